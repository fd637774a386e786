"""Sizes and counts, as people spell them. None stands for unlimited.

The kubernetes package parses quantities too, but refuses 500GB, and reads 500m as half a byte.
"""

import math
import re
from fractions import Fraction

LARGEST = 2**63 - 1
MAX_RECORDED = 2**56  # 64Pi. It leaves room to add recorded sizes up in 64 bits.

_PREFIXES = "KMGTPE"
_QUANTITY = re.compile(
    r"\+?(?P<number>[0-9]{1,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40})"
    r"(?:[eE](?P<exponent>[+-]?[0-9]{1,2}))?\s*(?P<unit>[A-Za-z]*)"
)
_UNIT = re.compile(r"(?:(?P<prefix>[KMGTPE])(?P<binary>I)?)?B?")


def saturated(amount: int) -> int:
    """Limit a measured amount to what can be stored. Sparse files can claim more bytes than any volume has."""
    return max(-MAX_RECORDED, min(amount, MAX_RECORDED))


def parse_size(value: object) -> int | None:
    return _parse(value, "size", "2Ti, 500GB or a number of bytes")


def parse_count(value: object) -> int | None:
    if isinstance(value, str) and value.strip().upper().endswith("B"):
        raise ValueError(f"{value!r} is a size; write a count such as 50000 or 1M")
    return _parse(value, "count", "50000 or 1M")


def _parse(value: object, noun: str, examples: str) -> int | None:
    if type(value) is int and 0 <= value <= LARGEST:
        return value
    text = str(value).strip()
    if text.lower() in ("unlimited", "-1", "-1.0"):
        return None
    match = _QUANTITY.fullmatch(text)
    if not match or not (unit := _UNIT.fullmatch(match["unit"].upper())):
        raise ValueError(f"{value!r} is not a {noun}; write {examples}, or unlimited")
    if match["unit"] == "m":
        raise ValueError(f"{text!r} means thousandths in Kubernetes; write {match['number']}M or {match['number']}Mi")
    amount = Fraction(match["number"]) * Fraction(10) ** int(match["exponent"] or 0)
    if unit["prefix"]:
        amount *= (1024 if unit["binary"] else 1000) ** (_PREFIXES.index(unit["prefix"]) + 1)
    elif amount.denominator != 1:
        raise ValueError(f"{value!r} is not a whole number; add a unit, or write {math.ceil(amount)}")
    if amount > LARGEST:
        raise ValueError(f"{value!r} is too large; write less than 8Ei, or unlimited")
    return math.ceil(amount)  # as Kubernetes rounds 1.1Gi


def format_size(size: int | None) -> str:
    """The shortest spelling that reads back as exactly this size."""
    if size is None:
        return "unlimited"
    spellings = [str(size)]
    for power, prefix in enumerate(_PREFIXES, 1):
        for unit, suffix in ((1024**power, f"{prefix}i"), (1000**power, prefix.replace("K", "k"))):
            if size >= unit and size * 1000 % unit == 0:
                whole, thousandths = divmod(size * 1000 // unit, 1000)
                spellings.append(f"{whole}.{thousandths:03}".rstrip("0").rstrip(".") + suffix)
    return min(reversed(spellings), key=len)


def format_count(count: int | None) -> str:
    return "unlimited" if count is None else str(count)


def counted(number: int, noun: str) -> str:
    """Return the number with a regular noun in the singular or the plural, such as "1 file" or "2 files"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def round_size(size: int | None) -> str:
    """A size to read at a glance."""
    exact = format_size(size)
    if size is None or size < 1024:
        return exact
    # Some sums of whole blocks happen to be whole kilobytes, and 4096k would be mistaken for 4Mi.
    is_misleading = exact.endswith("k") and size % 1024 == 0
    if len(exact) <= 5 and not is_misleading:
        return exact
    power = min((size.bit_length() - 1) // 10, len(_PREFIXES))
    return f"{size / 1024**power:.1f}".removesuffix(".0") + f"{_PREFIXES[power - 1]}i"


def exceeds(amount: int | None, limit: int | None) -> bool:
    return limit is not None and (amount is None or amount > limit)
