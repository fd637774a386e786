from lotkeeper.cli.options import At, Format, Output, TargetOptions, instant, instant_or_now, with_target_options
from lotkeeper.cli.output import say, show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.targets.files import FilesTarget
from lotkeeper.cli.views.tree import show_tree
from lotkeeper.errors import UserError
from lotkeeper.jsontypes import Json
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.usage import Ledger, Tally


@with_target_options
def command(options: TargetOptions, at: At = None, output: Output = Format.TEXT) -> None:
    if options.files:
        folder = FilesTarget(options)
        ledger, fill = folder.scan(instant("--at", at))
        fills = {folder.volume: fill}
    else:
        cluster = open_target(options)
        for run in cluster.run("scan", at=instant("--at", at)):
            if run["state"] != "Succeeded":
                raise UserError(f"{run['volume']}: {run['message']}")
        own = {lot["name"]: Tally(*lot["usage"]["self"].values()) for lot in cluster.get("/lots")["lots"]}
        ledger = Ledger(cluster.cache.tree(), own)
        fills = {volume["name"]: volume["fill"] for volume in cluster.get("/volumes")["volumes"] if volume["fill"]}
    if output is Format.JSON:
        show_json({"lots": {name: ledger.usage(name).to_json() for name in sorted(ledger.tree.lots)}, "volumes": fills})
        return
    show_tree(ledger, instant_or_now(at))
    for name, fill in fills.items():
        say(f"{name}: {_described(fill)}")


def _described(fill: Json) -> str:
    used, capacity, high, low = (round_size(fill[f"{key}Bytes"]) for key in ("used", "capacity", "high", "low"))
    percent = fill["usedBytes"] * 100 // (fill["capacityBytes"] or 1)
    return f"{used} of {capacity} ({percent}%); high mark {high}, low mark {low}" + "; a purge is due" * bool(
        fill["pressure"]
    )
