"""Column types: file names, and JSON that is parsed as it is read."""

from typing import Any, get_origin

from sqlalchemy import JSON, ColumnElement, LargeBinary
from sqlalchemy.engine import Dialect
from sqlalchemy.orm import InstrumentedAttribute
from sqlalchemy.types import TypeDecorator

from lotkeeper.lots.paths import join
from lotkeeper.protocol import adapter


def path_bytes(path: str) -> bytes:
    return path.encode(errors="surrogateescape")


def is_below(column: InstrumentedAttribute[str], folder: str) -> ColumnElement[bool]:
    """Return the condition that a path lies below a folder. It is a range, so no character acts as a wildcard."""
    prefix = join(folder, "")
    return (column > prefix) & (column < prefix[:-1] + chr(ord("/") + 1))


class FileName(TypeDecorator[str]):
    """Bytes, since a file's name need not be UTF-8."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> bytes | None:
        return None if value is None else path_bytes(value)

    def process_result_value(self, value: bytes | None, dialect: Dialect) -> str | None:
        return None if value is None else value.decode(errors="surrogateescape")


class JsonOf(TypeDecorator[Any]):
    """JSON in the database, and a value of the type `shape` here. Assign a new value: a change in place is not seen."""

    impl = JSON
    cache_ok = True

    def __init__(self, shape: Any) -> None:
        super().__init__()
        self.shape = shape

    def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
        return value if self._is_empty(value) else adapter(self.shape).dump_python(value)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return value if self._is_empty(value) else adapter(self.shape).validate_python(value)

    def _is_empty(self, value: Any) -> bool:
        """Most lists and mappings are, and then need no adapter, which takes milliseconds to build."""
        return not value and get_origin(self.shape) in (list, dict)


class OptionalTuple(JsonOf):
    """A named tuple, or None, which is stored as an empty list."""

    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
        return list(value or ())

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return self.shape(*value) if value else None
