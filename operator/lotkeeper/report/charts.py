"""The geometry of the report's charts. Positions are percentages of the drawing's width or height."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.lots.model import Lot
from lotkeeper.lots.times import DAY, HOUR, MINUTE, NEVER, parse_time

_TICKS = 5


class Scale(NamedTuple):
    start: int
    end: int

    def __call__(self, value: float) -> float:
        return round(min(max((value - self.start) / ((self.end - self.start) or 1), 0), 1) * 100, 2)

    def time_ticks(self) -> list[tuple[float, str]]:
        span = self.end - self.start
        pattern = "%Y-%m-%d" if span > 4 * DAY else "%b %d %H:%M" if span > HOUR // 4 else "%H:%M:%S"
        times = (self.start + span * step // (_TICKS - 1) for step in range(_TICKS))
        return [(self(time), datetime.fromtimestamp(time // 1000, UTC).strftime(pattern)) for time in times]


class FillChart(NamedTuple):
    used: str  # each of these is the points of a polyline
    high: str
    low: str
    top: int  # the percentage of the capacity at the upper edge
    last: tuple[float, float]
    purges: list[float]
    ticks: list[tuple[float, str]]


def fill_chart(samples: Sequence[Json], purge_times: Sequence[int]) -> FillChart:
    times = [parse_time(sample["time"]) for sample in samples]
    across = Scale(times[0] if times[0] < times[-1] else times[0] - MINUTE, times[-1])

    def percent(sample: Json, key: str) -> float:
        return float(100 * sample[f"{key}Bytes"] / (sample["capacityBytes"] or 1))

    top = max(100, -int(-max(percent(sample, "used") for sample in samples) // 20) * 20)

    def points(key: str) -> list[tuple[float, float]]:
        heights = [round(100 - Scale(0, top)(percent(sample, key)), 2) for sample in samples]
        return [(0, heights[0]), *((across(time), height) for time, height in zip(times, heights, strict=True))]

    used, high, low = (" ".join(f"{x},{y}" for x, y in points(key)) for key in ("used", "high", "low"))
    purges = [across(time) for time in purge_times if across.start <= time]
    return FillChart(used, high, low, top, points("used")[-1], purges, across.time_ticks())


def usage_bar(lot: Lot, used: int) -> Json:
    """Widths on the lot's own scale, on which its quota and its usage both fit."""
    dedicated = used if lot.quota.dedicated is None else lot.quota.dedicated
    total = max(used, dedicated) if lot.quota.total_bytes is None else lot.quota.total_bytes
    across = Scale(0, max(total, used))
    edges = {"within": min(used, dedicated), "borrowed": min(used, total), "over": used}
    marks = [across(limit) for limit in (lot.quota.dedicated, lot.quota.total_bytes) if limit]
    return {name: across(edge) for name, edge in edges.items()} | {"marks": marks}


def timeline_scale(lots: Sequence[Lot], now: int) -> Scale:
    times = [now, *(time for lot in lots if lot.deletion != NEVER for time in (lot.creation, lot.deletion))]
    margin = max((max(times) - min(times)) // 25, DAY)
    return Scale(max(min(times) - margin, 0), min(max(times) + margin, parse_time("9999-12-31")))
