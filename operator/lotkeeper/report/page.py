"""Fills the report's template. Jinja escapes whatever users wrote."""

from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from lotkeeper.answers.copies import CopyOverview, ShortFileInfo
from lotkeeper.answers.holds import PinSummary
from lotkeeper.answers.runs import RunInfo
from lotkeeper.answers.volumes import VolumeInfo
from lotkeeper.lots.paths import printable
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.times import format_second, parse_time
from lotkeeper.lots.usage import Ledger
from lotkeeper.report.charts import fill_chart, timeline_scale, usage_bar

MOST_LOTS = 300
_MOST_PINS = 100
_MOST_ROWS = 20  # of purges, and of files that lack a copy or are being copied


def render(
    title: str,
    ledger: Ledger,
    volumes: Sequence[VolumeInfo],
    runs: Sequence[RunInfo],
    copies: CopyOverview | None,
    pins: Sequence[PinSummary],
    now: int,
) -> str:
    loader = PackageLoader(__package__, ".")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"size": round_size, "time": format_second, "printable": printable}
    outline = list(ledger.tree.outline())
    # An ancestor uses at least as much as its descendant, so the largest lots still form a tree.
    levels = {lot.name: level for level, lot in outline}
    names = set(sorted(levels, key=lambda name: (-ledger.total(name).bytes, levels[name]))[:MOST_LOTS])
    shown = [(level, lot, ledger.total(lot.name)) for level, lot in outline if lot.name in names]
    purges = [run for run in runs if run.kind in ("purge", "evict") and run.end_time]
    charts = {
        volume.name: fill_chart(volume.history, _purge_times(purges, volume.name))
        for volume in volumes
        if volume.history
    }
    reservations = [lot for _, lot, _ in shown if lot.expires]
    return environment.get_template("report.html.j2").render(
        title=title,
        now=now,
        volumes=volumes,
        charts=charts,
        lots=[(level, lot, used, usage_bar(lot, used.bytes)) for level, lot, used in shown],
        lots_left_out=len(outline) - len(shown),
        reservations=reservations,
        timeline=timeline_scale(reservations, now),
        copies=copies,
        short_files=_stuck_files(copies)[:_MOST_ROWS] if copies else [],
        copy_tasks=copies.tasks[:_MOST_ROWS] if copies else [],
        pins=sorted(pins, key=lambda pin: (pin.ready, not pin.pods, pin.name))[:_MOST_PINS],
        pins_left_out=max(len(pins) - _MOST_PINS, 0),
        purges=purges[:_MOST_ROWS],
    )


def _stuck_files(copies: CopyOverview) -> list[ShortFileInfo]:
    return [file for lot in copies.lots for file in lot.examples if file.reason != "Copying"]


def _purge_times(purges: Sequence[RunInfo], volume: str) -> list[int]:
    real = (run for run in purges if run.volume == volume and run.freed_objects and not run.dry_run)
    return [parse_time(run.end_time) for run in real]
