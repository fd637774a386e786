"""Shows what purges took, for `purge`, `plan` and `evict`."""

from collections.abc import Mapping, Sequence

import typer

from lotkeeper.answers.base import Answer
from lotkeeper.answers.runs import FreedFromLot, FreedInfo, PlannedFile, PlannedFiles, RunInfo
from lotkeeper.cli.options import Format
from lotkeeper.cli.output import note, say, show_json, table
from lotkeeper.cli.views.files import show_planned_files, warn_if_incomplete
from lotkeeper.lots.quantities import counted, round_size
from lotkeeper.lots.stages import RULES, Stage

FELL_SHORT = 3


class LotTotal(Answer):
    stages: dict[str, FreedInfo]
    freed_bytes: int
    freed_objects: int


class PurgeResult(FreedInfo):
    """The sums over the volumes, and then each volume's run."""

    shortfall_bytes: int
    shortfall_inodes: int
    dry_run: bool
    lots: dict[str, LotTotal]
    runs: list[RunInfo]


class PlanResult(PlannedFiles, PurgeResult):
    """The result of dry runs, with the files that they would delete."""


def show_purges(runs: list[RunInfo], output: Format, plans: Mapping[int, PlannedFiles] | None = None) -> None:
    """Print what the runs took, and exit with 3 if one fell short. `plans` has the files of dry runs, by run."""
    planned: list[PlannedFile] = [file for plan in (plans or {}).values() for file in plan.planned_files]
    if output is Format.JSON:
        result = _summed(runs)
        if plans is not None:
            pruned = any(plan.pruned for plan in plans.values())
            result = PlanResult(**dict(result), planned_files=planned, pruned=pruned)
        show_json(result)
    else:
        if planned:
            show_planned_files(planned)
            say()
        show_totals(runs)
    for run in runs:
        if plans:
            warn_if_incomplete(run, plans[run.run])
        if run.message:
            note(f"{run.volume}: {run.message}")
    if any(run.shortfall_bytes or run.shortfall_inodes or not run.succeeded for run in runs):
        raise typer.Exit(FELL_SHORT)


def show_totals(runs: list[RunInfo]) -> None:
    """Print what each lot gave, the largest entries, and a closing line for each run."""
    rows = [
        (run.volume, lot, round_size(freed.freed_bytes), freed.freed_objects, stage, RULES[Stage(stage)])
        for run in runs
        for lot, taken in run.lots.items()
        for stage, freed in taken.stages.items()
    ]
    table(("VOLUME", "LOT", "BYTES", "FILES", "STAGE", "WHY"), rows)
    _show_entries(runs)
    for run in runs:
        say(_conclusion(run))


def _show_entries(runs: list[RunInfo]) -> None:
    rows = [
        (run.volume, each.lot, round_size(each.freed_bytes), each.freed_objects, each.stage, each.path, each.kind)
        for run in runs
        for each in run.entries
    ]
    if rows:
        say("")
        table(("VOLUME", "LOT", "BYTES", "FILES", "STAGE", "ENTRY", "KIND"), rows)


def _summed(runs: list[RunInfo]) -> PurgeResult:
    by_lot: dict[str, list[FreedFromLot]] = {}
    for run in runs:
        for lot, taken in run.lots.items():
            by_lot.setdefault(lot, []).append(taken)
    return PurgeResult(
        freed_bytes=sum(run.freed_bytes for run in runs),
        freed_objects=sum(run.freed_objects for run in runs),
        shortfall_bytes=sum(run.shortfall_bytes for run in runs),
        shortfall_inodes=sum(run.shortfall_inodes for run in runs),
        dry_run=any(run.dry_run for run in runs),
        lots={lot: _lot_total(parts) for lot, parts in by_lot.items()},
        runs=runs,
    )


def _lot_total(parts: list[FreedFromLot]) -> LotTotal:
    by_stage: dict[str, list[FreedInfo]] = {}
    for part in parts:
        for stage, freed in part.stages.items():
            by_stage.setdefault(stage, []).append(freed)
    return LotTotal(stages={stage: _sum(freed) for stage, freed in by_stage.items()}, **dict(_sum(parts)))


def _sum(parts: Sequence[FreedInfo]) -> FreedInfo:
    return FreedInfo(
        freed_bytes=sum(part.freed_bytes for part in parts), freed_objects=sum(part.freed_objects for part in parts)
    )


def _conclusion(run: RunInfo) -> str:
    verb = "would free" if run.dry_run else "freed"
    text = f"{run.volume}: run {run.run} {verb} {round_size(run.freed_bytes)} in {counted(run.freed_objects, 'file')}"
    if run.freed_entries:
        text += ", with 1 whole entry" if run.freed_entries == 1 else f", with {run.freed_entries} whole entries"
    if run.shortfall_bytes or run.shortfall_inodes:
        missing = round_size(run.shortfall_bytes) if run.shortfall_bytes else f"{run.shortfall_inodes} inodes"
        return f"{text}, {missing} short of the low mark: {run.holding}"
    return text
