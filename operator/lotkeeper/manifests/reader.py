"""Reads YAML and JSON as people save and type them, and remembers the line of every key."""

import codecs
import json
import re
import sys
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, BinaryIO

import yaml

from lotkeeper.errors import UserError

MAX_BYTES = 64 * 2**20
_MAX_NESTING = 100

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# YAML 1.1, which kubectl reads.
_WORDS: dict[str, bool | None] = {
    spelling: value
    for words, value in (("null ~", None), ("true yes on", True), ("false no off", False))
    for word in words.split()
    for spelling in (word, word.title(), word.upper())
} | {"": None}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9_]{0,40})")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]{1,3})?")
_OTHER_BASE = re.compile(r"[-+]?0([0-9_]+|x[0-9a-fA-F_]+|o[0-7_]+|b[01_]+)")
_ODD_INDENT = re.compile(r"^ *[\u00a0\u2000-\u200b\u202f\u3000]", re.MULTILINE)
_LIKELY_CAUSES = {
    r"\t": "indent with spaces, not tabs",
    r"\u00a0": "replace the no-break space (U+00A0) with a plain one",
    r"(?m)^```": "remove the Markdown fence",
    r"(?m)^\s*//": "remove the // comment, or write it with #",
}
_USUAL_FIX = "check the indentation, quotes and brackets"


class Unreadable(UserError):
    def __init__(self, source: str, line: int | None, message: str) -> None:
        super().__init__(f"{source}:{line}: {message}" if line else f"{source}: {message}")


class Fields(dict[str, Any]):
    """A mapping that knows where its keys were written."""

    __slots__ = ("line", "lines")

    def __init__(self, line: int) -> None:
        self.line = line
        self.lines: list[int] = []  # in the order of the keys

    def put(self, key: str, value: Any, line: int) -> None:
        self[sys.intern(key)] = value
        self.lines.append(line)

    def line_of(self, key: str) -> int:
        return self.lines[list(self).index(key)]


class OtherBase:
    """A number such as 0123, which kubectl would read in another base than its author meant."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return f"{self.text} (a number in another base)"


def line_of(value: object, field: str) -> int | None:
    """The line of a field such as `spec.paths[0].path`, or of the nearest one above it that was written."""
    line = value.line if isinstance(value, Fields) else None
    for key, index in re.findall(r"([^.\[\]]+)|\[([0-9]+)\]", field):
        if isinstance(value, Fields) and key in value:
            line = value.line_of(key)
            value = value[key]
        elif isinstance(value, list) and index and int(index) < len(value):
            value = value[int(index)]
            line = value.line if isinstance(value, Fields) else line
        else:
            break
    return line


def read_documents(stream: BinaryIO, source: str) -> list[Any]:
    data = stream.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise Unreadable(source, None, "it is larger than 64 MiB; split it into several files")
    text = _decode(data, source)
    try:
        return _Builder(text, source).documents()
    except yaml.YAMLError as error:
        if text.lstrip()[:1] in ("{", "[") and (documents := _json_sequence(text, source)) is not None:
            return documents
        raise _explained(error, text, source) from None


def _decode(data: bytes, source: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Unreadable(source, line, f"this is not {encoding.upper()} text; save the file as UTF-8") from None
    # Files that were joined bring their byte-order marks along, and old editors end with Ctrl-Z.
    text = re.sub("^\ufeff+", "", re.sub("\r+\n?", "\n", text), flags=re.MULTILINE).rstrip("\x1a\0")
    if odd := _ODD_INDENT.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise Unreadable(
            source, line, f"it is indented with the character U+{ord(odd.group()[-1]):04X}; use plain spaces"
        )
    return text


def _explained(error: yaml.YAMLError, text: str, source: str) -> Unreadable:
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        number = error.problem_mark.line
        nearby = "\n".join(text.split("\n")[max(number - 1, 0) : number + 1])
        fix = next((fix for sign, fix in _LIKELY_CAUSES.items() if re.search(sign, nearby)), _USUAL_FIX)
        return Unreadable(source, number + 1, f"this is not YAML or JSON ({error.problem}); {fix}")
    control = re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f]", text)
    line = text.count("\n", 0, control.start()) + 1 if control else None
    return Unreadable(source, line, "it holds a control character; remove it, and save the file as UTF-8 text")


def _json_sequence(text: str, source: str) -> list[Any] | None:
    """JSON that YAML cannot read: one value after another, or with escaped surrogate pairs."""
    line = 1

    def mapping(pairs: list[tuple[str, Any]]) -> Fields:
        fields = Fields(line)
        for key, value in pairs:
            if key in fields:
                raise Unreadable(source, line, f"the key {key!r} is repeated; keep one")
            fields.put(key, value, line)
        return fields

    decoder = json.JSONDecoder(object_pairs_hook=mapping, parse_float=Decimal)
    documents = []
    end = 0
    start = 0
    while found := re.compile(r"\S").search(text, end):
        line = line + text.count("\n", start, found.start())
        start = found.start()
        try:
            document, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            return None
        documents.append(document)
    return documents


class _Builder:
    """Builds values from the parser's events. PyYAML's loaders drop repeated keys, and expand aliases without end."""

    def __init__(self, text: str, source: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._source = source
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._size = 0

    def documents(self) -> list[Any]:
        starts = (event for event in self._events if isinstance(event, yaml.DocumentStartEvent))
        documents = [self._value(next(self._events), 0) for _ in starts]
        return [document for document in documents if document is not None]

    def _value(self, event: Any, depth: int) -> Any:
        size_before = self._size
        if depth > _MAX_NESTING:
            raise self._fault(event, f"it is nested more than {_MAX_NESTING} deep; flatten it")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, f"*{event.anchor} refers to no anchor above it; quote it if it is text")
            value, size = self._anchors[event.anchor]
            self._size += size
            if self._size > MAX_BYTES:
                raise self._fault(event, "with its aliases expanded it is larger than 64 MiB; use fewer of them")
            return value
        self._size += 1
        if isinstance(event, yaml.ScalarEvent):
            self._size += len(event.value)
            is_unquoted, _ = event.implicit
            value = _plain(event.value) if is_unquoted else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._until(yaml.SequenceEndEvent)]
        else:
            value = self._mapping(event, depth)
        if event.anchor:
            self._anchors[event.anchor] = value, self._size - size_before
        return value

    def _mapping(self, start: Any, depth: int) -> Fields:
        fields = Fields(start.start_mark.line + 1)
        merged = []
        for event in self._until(yaml.MappingEndEvent):
            line = event.start_mark.line + 1
            if not isinstance(event, yaml.ScalarEvent):
                raise self._fault(event, "a key must be plain text; if this is a template, render it first")
            key = event.value
            value = self._value(next(self._events), depth + 1)
            self._size += len(key)
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
            elif key in fields:
                fix = "keep one, or put --- between two documents"
                raise self._fault(event, f"the key {key!r} is repeated (first on line {fields.line_of(key)}); {fix}")
            else:
                fields.put(key, value, line)
        for other in merged:
            if not isinstance(other, Fields):
                raise self._fault(start, "<< merges only mappings; give it the alias of one")
            for (key, value), line in zip(other.items(), other.lines, strict=True):
                if key not in fields:
                    fields.put(key, value, line)
        return fields

    def _until(self, end: type) -> Iterator[Any]:
        for event in self._events:
            if isinstance(event, end):
                return
            yield event

    def _fault(self, event: Any, message: str) -> Unreadable:
        return Unreadable(self._source, event.start_mark.line + 1, message)


def _plain(text: str) -> object:
    """Dates stay text, and decimals stay exact."""
    if text in _WORDS:
        return _WORDS[text]
    if text[0] not in "0123456789+-.":
        return text
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    if _DECIMAL.fullmatch(text):
        return Decimal(text)
    return OtherBase(text) if _OTHER_BASE.fullmatch(text) else text
