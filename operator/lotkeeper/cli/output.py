"""Prints answers. Users' text never steers the terminal, and a pipe gets plain columns."""

import json
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress

from pydantic_core import PydanticSerializationError, to_json

from lotkeeper.answers.base import Answer
from lotkeeper.lots.paths import printable

_MAX_ROWS_DRAWN = 1000  # rich takes about a second for every few thousand rows.


def show_json(answer: Answer) -> None:
    fields = answer.to_json()
    # With an indent, Python's encoder takes ten times as long. Only it can escape a name that is not UTF-8, though.
    with suppress(PydanticSerializationError):
        if (text := to_json(fields, indent=2).decode()).isascii() and "\x7f" not in text:
            print(text)
            return
    print(json.dumps(fields, indent=2))


def say(text: str = "") -> None:
    print(_encodable(printable(text)))


def note(text: str, end: str = "\n") -> None:
    """Beside the answer, not part of it."""
    print(printable(text), end=end, file=sys.stderr, flush=True)


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, errors="backslashreplace").decode(encoding)


def is_terminal() -> bool:
    return sys.stdout.isatty() and "utf" in sys.stdout.encoding.lower()


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "") -> None:
    cells = [[printable("-" if cell in (None, "") else str(cell)) for cell in row] for row in rows]
    if not cells:
        if empty:
            note(empty)
    elif is_terminal() and len(cells) <= _MAX_ROWS_DRAWN:
        _draw(headings, cells)
    else:  # rich would wrap or cut a long path to the width of a terminal that is not there
        widths = [max(map(len, column)) for column in zip(headings, *cells, strict=True)]
        for row in (headings, *cells):
            say("  ".join(map(str.ljust, row, widths)).rstrip())


def _draw(headings: Sequence[str], cells: list[list[str]]) -> None:
    # rich is slow to import, and only a terminal needs it.
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    drawn = Table(*(Column(heading, overflow="fold") for heading in headings), box=None, pad_edge=False)
    for row in cells:
        drawn.add_row(*map(Text, row))
    Console().print(drawn)


def short_time(time: str | None) -> str | None:
    return time and f"{time[:19]}Z"
