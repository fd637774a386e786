"""Shows what purges took, for `purge`, `plan` and `evict`."""

import typer

from lotkeeper.cli.options import Format
from lotkeeper.cli.output import note, say, show_json, table
from lotkeeper.jsontypes import Json
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.stages import RULES, Stage

FELL_SHORT = 3
_SUMS = ("freedBytes", "freedObjects", "shortfallBytes", "shortfallInodes")


def show_purges(runs: list[Json], output: Format) -> None:
    """Exits with 3 if one fell short."""

    total = _summed(runs)
    if output is Format.JSON:
        show_json(total)
    else:
        rows = [
            (run["volume"], lot, round_size(freed["freedBytes"]), freed["freedObjects"], stage, RULES[Stage(stage)])
            for run in runs
            for lot, taken in run["lots"].items()
            for stage, freed in taken["stages"].items()
        ]
        table(("VOLUME", "LOT", "BYTES", "FILES", "STAGE", "WHY"), rows)
        for run in runs:
            say(_conclusion(run))
    for run in runs:
        if run["message"]:
            note(f"{run['volume']}: {run['message']}")
    if total["shortfallBytes"] or total["shortfallInodes"] or any(run["state"] != "Succeeded" for run in runs):
        raise typer.Exit(FELL_SHORT)


def _summed(runs: list[Json]) -> Json:
    lots: dict[str, Json] = {}
    for lot, taken in (item for run in runs for item in run["lots"].items()):
        total = lots.setdefault(lot, {"stages": {}})
        _add(total, taken)
        for stage, freed in taken["stages"].items():
            _add(total["stages"].setdefault(stage, {}), freed)
    sums = {key: sum(run[key] for run in runs) for key in _SUMS}
    return sums | {"dryRun": any(run["dryRun"] for run in runs), "lots": lots, "runs": runs}


def _add(total: Json, part: Json) -> None:
    for key in _SUMS[:2]:
        total[key] = total.get(key, 0) + part[key]


def _conclusion(run: Json) -> str:
    verb = "would free" if run["dryRun"] else "freed"
    told = f"{run['volume']}: run {run['run']} {verb} {round_size(run['freedBytes'])} in {run['freedObjects']} files"
    if run["shortfallBytes"] or run["shortfallInodes"]:
        missing = round_size(run["shortfallBytes"]) if run["shortfallBytes"] else f"{run['shortfallInodes']} inodes"
        return f"{told}, {missing} short of the low mark: {run['holding']}"
    return told
