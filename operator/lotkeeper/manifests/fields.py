"""The base of every model, and the types of its fields."""

import re
from collections.abc import Callable
from datetime import date
from fractions import Fraction
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema, model_validator
from pydantic.alias_generators import to_camel

from lotkeeper.lots import paths, quantities, times
from lotkeeper.lots.fill import Mark

GROUP = "lotkeeper.io"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"
UNLIMITED = -1

_LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_NAME = re.compile(rf"{_LABEL}(\.{_LABEL})*")
_INT_OR_STRING = WithJsonSchema({"x-kubernetes-int-or-string": True})
_STRING = WithJsonSchema({"type": "string"})


class Model(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel,
        serialize_by_alias=True,
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _null_is_omitted(cls, data: Any) -> Any:
        if isinstance(data, dict) and None in data.values():
            known = {field.alias for field in cls.model_fields.values()}
            return {key: value for key, value in data.items() if value is not None or key not in known}
        return data


def spelled(default: object) -> Any:
    """A default written as a user would write it, so that the CRD shows it that way."""
    return Field(default=default, validate_default=True)


def is_name(text: str) -> bool:
    return len(text) <= 253 and _NAME.fullmatch(text) is not None


def _text(value: object) -> str:
    if isinstance(value, str):
        if "\0" in value or (not value.isascii() and any(0xD800 <= ord(char) <= 0xDFFF for char in value)):
            raise ValueError(f"{value!r} holds a character that is not text; remove it")
        return value
    if type(value) is int or type(value) is date:
        return str(value)
    if isinstance(value, dict | list):
        raise ValueError(f"this is a {'list' if isinstance(value, list) else 'mapping'}; write one piece of text")
    raise ValueError(f"YAML reads this as {value}, not as text; put it in quotes")


def _name(value: object) -> str:
    name = _text(value)
    if not is_name(name):
        raise ValueError(f"{name!r} is not a Kubernetes name; use up to 253 lower-case letters, digits, '-' and '.'")
    return name


def _owner(value: object) -> str:
    owner = _text(value)
    if not owner.removeprefix("group:").strip():
        raise ValueError("the owner is empty; write a Kubernetes user name, or group:NAME")
    return owner


def _limit(parse: Callable[[object], int | None]) -> PlainValidator:
    return PlainValidator(lambda value: UNLIMITED if (amount := parse(value)) is None else amount)


def parse_capacity(value: object) -> int:
    if not (size := quantities.parse_size(value)):
        raise ValueError(f"{value!r} is no capacity; write a size above 0, such as 10Ti, or omit it")
    return size


def _copy_count(value: object) -> int:
    if value == "all":
        return UNLIMITED
    if isinstance(value, bool) or not re.fullmatch(r"[1-9][0-9]{0,2}", str(value)):
        raise ValueError(f"{value!r} is no number of copies; write one from 1 to 999, or all")
    return int(str(value))


def _percentage(value: object) -> Fraction:
    match = re.fullmatch(r"(?P<number>[0-9]{1,3}(?:\.[0-9]{1,9})?)\s*%", str(value).strip())
    if not match or Fraction(match["number"]) > 100:
        raise ValueError(f"{value!r} is not a percentage; write one from 0% to 100%, with the sign")
    return Fraction(match["number"]) / 100


def _mark(value: object) -> Mark:
    text = str(value).strip()
    if text.endswith("%"):
        return _percentage(text)
    if not text[-1:].isalpha() or (size := quantities.parse_size(text)) is None:
        raise ValueError(f"{text} could be a percentage or a size; write it with % (90%) or with a unit (900Gi)")
    return size


def _interval(value: object) -> int | None:
    if value == "auto":
        return None
    try:
        return times.parse_duration(value)
    except ValueError as error:
        raise ValueError(f"{error}, or auto") from None


Text = Annotated[str, PlainValidator(_text), _STRING]
Name = Annotated[str, PlainValidator(_name), _STRING]
Owner = Annotated[str, PlainValidator(_owner), _INT_OR_STRING]
Path = Annotated[Text, AfterValidator(paths.normalise)]
FilePath = Annotated[str, AfterValidator(paths.normalise)]  # of a file that exists, whose name need not be UTF-8
Size = Annotated[int, _limit(quantities.parse_size), _INT_OR_STRING]
Count = Annotated[int, _limit(quantities.parse_count), _INT_OR_STRING]
Capacity = Annotated[int, PlainValidator(parse_capacity), _INT_OR_STRING]
CopyCount = Annotated[int, PlainValidator(_copy_count), _INT_OR_STRING]  # UNLIMITED for all
Time = Annotated[int, PlainValidator(times.parse_time), _INT_OR_STRING]
Duration = Annotated[int, PlainValidator(times.parse_duration), _INT_OR_STRING]
Interval = Annotated[int | None, PlainValidator(_interval), _INT_OR_STRING]  # None for auto
Percentage = Annotated[Fraction, PlainValidator(_percentage), _INT_OR_STRING]
Watermark = Annotated[Mark, PlainValidator(_mark), _INT_OR_STRING]
Quantity = Annotated[str, PlainValidator(str), _INT_OR_STRING]


class Metadata(Model):
    model_config = ConfigDict(extra="ignore")

    name: Name
    namespace: Text | None = None


def bound(limit: int) -> int | None:
    return None if limit == UNLIMITED else limit
