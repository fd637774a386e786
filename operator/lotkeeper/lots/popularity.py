"""How much a file is used, and how many further copies that is worth."""

from lotkeeper.lots.times import DAY

_HALF_LIFE = 7 * DAY
_USES_FOR_A_COPY = 5
LEAST_POPULAR = _USES_FOR_A_COPY - 0.5  # the score at which a file gets its first further copy


def decayed(score: float, elapsed: int) -> float:
    return float(score * 0.5 ** (max(elapsed, 0) / _HALF_LIFE))


def copies_earned(score: float) -> int:
    return int(score + 0.5) // _USES_FOR_A_COPY
