"""The geometry of the report's charts. Positions are percentages of the drawing's width or height."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from lotkeeper.answers.volumes import FillPoint
from lotkeeper.lots.model import Lot
from lotkeeper.lots.times import ALWAYS, DAY, HOUR, MINUTE, NEVER, parse_time

_TICKS = 5


class Scale(NamedTuple):
    start: int
    end: int

    def __call__(self, value: float) -> float:
        return round(min(max((value - self.start) / ((self.end - self.start) or 1), 0), 1) * 100, 2)

    def time_ticks(self) -> list[tuple[float, str]]:
        span = self.end - self.start
        if span > 4 * DAY:
            pattern = "%Y-%m-%d"
        elif span > HOUR // 4:
            pattern = "%b %d %H:%M"
        else:
            pattern = "%H:%M:%S"
        times = (self.start + span * step // (_TICKS - 1) for step in range(_TICKS))
        return [(self(time), datetime.fromtimestamp(time // 1000, UTC).strftime(pattern)) for time in times]


class Point(NamedTuple):
    x: float
    y: float


class FillChart(NamedTuple):
    used: str  # each of these is the points of a polyline
    high: str
    low: str
    top: int  # the percentage of the capacity at the upper edge
    last: Point
    purges: list[float]
    ticks: list[tuple[float, str]]


class UsageBar(NamedTuple):
    """Where each part of the usage ends, and where the limits are."""

    within: float
    borrowed: float
    over: float
    marks: list[float]


def fill_chart(samples: Sequence[FillPoint], purge_times: Sequence[int]) -> FillChart:
    times = [parse_time(sample.time) for sample in samples]
    first = times[0]
    last = times[-1]
    across = Scale(first if first < last else first - MINUTE, last)
    used = [_percent(sample.used_bytes, sample) for sample in samples]
    top = max(100, math.ceil(max(used) / 20) * 20)

    def line(percentages: list[float]) -> list[Point]:
        heights = [round(100 - Scale(0, top)(percentage), 2) for percentage in percentages]
        points = [Point(across(time), height) for time, height in zip(times, heights, strict=True)]
        return [points[0]._replace(x=0), *points]

    return FillChart(
        used=_polyline(line(used)),
        high=_polyline(line([_percent(sample.high_bytes, sample) for sample in samples])),
        low=_polyline(line([_percent(sample.low_bytes, sample) for sample in samples])),
        top=top,
        last=line(used)[-1],
        purges=[across(time) for time in purge_times if across.start <= time],
        ticks=across.time_ticks(),
    )


def _percent(size: int, sample: FillPoint) -> float:
    return 100 * size / (sample.capacity_bytes or 1)


def _polyline(points: list[Point]) -> str:
    return " ".join(f"{point.x},{point.y}" for point in points)


def usage_bar(lot: Lot, used: int) -> UsageBar:
    """Widths on the lot's own scale, on which its quota and its usage both fit."""
    dedicated = used if lot.quota.dedicated is None else lot.quota.dedicated
    total = max(used, dedicated) if lot.quota.total_bytes is None else lot.quota.total_bytes
    across = Scale(0, max(total, used))
    marks = [across(limit) for limit in (lot.quota.dedicated, lot.quota.total_bytes) if limit]
    return UsageBar(across(min(used, dedicated)), across(min(used, total)), across(used), marks)


def timeline_scale(lots: Sequence[Lot], now: int) -> Scale:
    ends = (time for lot in lots for time in (lot.creation, lot.expiration, lot.deletion))
    times = [now, *(time for time in ends if ALWAYS < time < NEVER)]
    margin = max((max(times) - min(times)) // 25, DAY)
    return Scale(max(min(times) - margin, 0), min(max(times) + margin, parse_time("9999-12-31")))
