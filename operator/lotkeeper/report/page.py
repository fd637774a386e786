"""Fills the report's template. Jinja escapes whatever users wrote."""

from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from lotkeeper.jsontypes import Json
from lotkeeper.lots.paths import printable
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.times import NEVER, format_second, parse_time
from lotkeeper.lots.usage import Ledger
from lotkeeper.report.charts import fill_chart, timeline_scale, usage_bar

MOST_LOTS = 300


def render(title: str, ledger: Ledger, volumes: Sequence[Json], runs: Sequence[Json], now: int) -> str:
    loader = PackageLoader(__package__, ".")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"size": round_size, "time": format_second, "printable": printable}
    outline = list(ledger.tree.outline())
    # An ancestor uses at least as much as its descendant, so the largest lots still form a tree.
    largest = sorted(outline, key=lambda entry: (-ledger.total(entry[1].name).bytes, entry[0]))[:MOST_LOTS]
    names = {lot.name for _, lot in largest}
    shown = [(level, lot, ledger.total(lot.name)) for level, lot in outline if lot.name in names]
    purges = [run for run in runs if run["kind"] in ("purge", "evict") and run["endTime"]]
    charts = {
        volume["name"]: fill_chart(volume["history"], _purge_times(purges, volume["name"]))
        for volume in volumes
        if volume["history"]
    }
    reservations = [lot for _, lot, _ in shown if lot.deletion != NEVER]
    return environment.get_template("report.html.j2").render(
        title=title,
        now=now,
        volumes=volumes,
        charts=charts,
        lots=[(level, lot, used, usage_bar(lot, used.bytes)) for level, lot, used in shown],
        lots_left_out=len(outline) - len(shown),
        reservations=reservations,
        timeline=timeline_scale(reservations, now),
        purges=purges[:20],
    )


def _purge_times(purges: Sequence[Json], volume: str) -> list[int]:
    real = (run for run in purges if run["volume"] == volume and run["freedObjects"] and not run["dryRun"])
    return [parse_time(run["endTime"]) for run in real]
