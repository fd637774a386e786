from lotkeeper.answers.base import Answer
from lotkeeper.answers.volumes import FillInfo
from lotkeeper.cli.options import At, Format, Output, TargetOptions, instant, instant_or_now, with_target_options
from lotkeeper.cli.output import say, show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.tree import show_tree
from lotkeeper.cli.warnings import print_warnings
from lotkeeper.lots.quantities import round_size
from lotkeeper.manifests.status import LotUsage


class ScanResult(Answer):
    lots: dict[str, LotUsage]
    volumes: dict[str, FillInfo]


@with_target_options
def command(options: TargetOptions, at: At = None, output: Output = Format.TEXT) -> None:
    ledger, fills, storage_warnings, unmatched = open_target(options).scan(instant("--at", at))
    print_warnings(storage_warnings, unmatched)
    if output is Format.JSON:
        lots = {name: LotUsage.of(ledger.usage(name)) for name in sorted(ledger.tree.lots)}
        show_json(ScanResult(lots=lots, volumes=fills))
        return
    show_tree(ledger, instant_or_now(at))
    for name, fill in fills.items():
        say(f"{name}: {_described(fill)}")


def _described(fill: FillInfo) -> str:
    used = round_size(fill.used_bytes)
    capacity = round_size(fill.capacity_bytes)
    percent = fill.used_bytes * 100 // (fill.capacity_bytes or 1)
    marks = f"high mark {round_size(fill.high_bytes)}, low mark {round_size(fill.low_bytes)}"
    text = f"{used} of {capacity} ({percent}%); {marks}"
    return f"{text}; a purge is due" if fill.pressure else text
