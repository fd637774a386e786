"""Instants and durations. Inside, both are whole milliseconds."""

import re
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction

ALWAYS = -(2**62)
NEVER = 2**62
SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
FIRST = 10**11  # 1973. A smaller Unix time is taken for one in seconds
LAST = 253_402_300_799_999  # the end of the year 9999
MAX_CLOCK_SKEW = MINUTE  # How far the clocks of two replicas may differ before a stored time counts as wrong.

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_UNITS = {"ms": 1, "s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_PART = r"([0-9]{1,12}(?:\.[0-9]{1,6})?)\s*(ms|s|m|h|d|w)\s*"


def is_in_future(instant: int, now: int) -> bool:
    """Return whether the recorded time of a past event is too late to be explained by ordinary clock skew."""
    return instant > now + MAX_CLOCK_SKEW


def parse_time(value: object) -> int:
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    if re.fullmatch(r"[0-9]{1,20}(\.0)?", text):
        return _unix_time(int(text.removesuffix(".0")))
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        raise ValueError(f"{value!r} is not a time; write 2027-01-31, 2027-01-31T12:00:00Z or Unix ms") from None
    if moment.tzinfo is None:
        if len(text) > len("2027-01-31"):
            raise ValueError(f"{text!r} has no time zone; write {moment.isoformat()}Z for UTC")
        moment = moment.replace(tzinfo=UTC)
    instant = from_datetime(moment)
    if not 0 <= instant <= LAST:
        raise ValueError(f"{text!r} is out of range; write a time from 1970 to 9999")
    return instant


def _unix_time(number: int) -> int:
    if 0 < number < FIRST:
        raise ValueError(
            f"{number} can only be seconds; write milliseconds ({number}000) or {format_time(number * SECOND)}"
        )
    if number > LAST:
        raise ValueError(f"{number} is after the year 9999; write Unix milliseconds, or a date")
    return number


def from_datetime(moment: datetime) -> int:
    if moment.utcoffset() is None:
        raise ValueError(f"{moment} has no time zone; pass an aware datetime")
    return (moment - _EPOCH) // _MILLISECOND


def rfc3339(instant: int) -> str:
    precision = "milliseconds" if instant % SECOND else "seconds"
    return (_EPOCH + instant * _MILLISECOND).isoformat(timespec=precision).replace("+00:00", "Z")


def format_time(instant: int) -> str:
    if instant <= ALWAYS:
        return "the beginning"
    return "never" if instant > LAST else rfc3339(instant).removesuffix("T00:00:00Z")


def format_second(instant: int) -> str:
    return format_time(instant - instant % SECOND)


def format_window(start: int, end: int) -> str:
    if end >= NEVER:
        return "at all times" if start <= ALWAYS else f"from {format_time(start)} on"
    return f"until {format_time(end)}" if start <= ALWAYS else f"from {format_time(start)} to {format_time(end)}"


def parse_duration(value: object) -> int:
    text = str(value).strip()
    if text == "0":
        return 0
    if not re.fullmatch(f"(?:{_PART})+", text):
        raise ValueError(f"{value!r} is not a duration; write a number with a unit, such as 90s, 5m, 1h30m or 7d")
    duration = int(sum(Fraction(number) * _UNITS[unit] for number, unit in re.findall(_PART, text)))
    if duration > 36500 * DAY:
        raise ValueError(f"{value!r} is too long; write at most 36500d")
    return duration
