"""Turns what pydantic finds wrong into violations that name the field and the fix."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from lotkeeper.lots.violations import Reason, Rejected, Violation
from lotkeeper.manifests.schema import structural_schema

Parsed = TypeVar("Parsed", bound=BaseModel)

_SHAPES = {
    "model_type": "write a mapping of fields here",
    "dict_type": "write a mapping here",
    "list_type": "write a list here, such as [a, b]",
    "bool_type": "write true or false",
    "bool_parsing": "write true or false",
    "missing": "this field is required; add it",
}


class FieldError(ValueError):
    """Raised by a model's own validator, to blame one of its fields."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def parse(model: type[Parsed], data: object, prefix: str = "") -> Parsed:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise Rejected(_violation(model, details, prefix) for details in error.errors()) from None


def nearest(word: str, choices: Iterable[str]) -> str:
    by_lower_case = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5):
        return f"did you mean {by_lower_case[close[0]]}?"
    return f"write one of {', '.join(by_lower_case.values())}"


def _violation(model: type[BaseModel], error: ErrorDetails, prefix: str) -> Violation:
    location = [part for part in error["loc"] if part != "[key]"]
    context = error.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, FieldError):
        location.append(cause.field)
    field = (prefix + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)).lstrip(".")
    if error["type"] == "extra_forbidden":
        hint = nearest(str(location[-1]), _fields_at(model, location[:-1]))
        return Violation(Reason.INVALID, field, f"there is no such field; {hint}")
    if error["type"] == "too_long":
        message = f"it has {context['actual_length']} entries; keep it to {context['max_length']}"
    elif error["type"] in ("enum", "literal_error"):
        message = f"{error['input']!r} is not known; write {context['expected']}"
    else:
        message = str(cause) if cause else _SHAPES.get(error["type"], error["msg"].replace("Input", "it"))
    return Violation(Reason.INVALID, field, message)


def _fields_at(model: type[BaseModel], location: Sequence[int | str]) -> list[str]:
    schema = structural_schema(model)
    for part in location:
        schema = schema.get("items") or schema.get("additionalProperties") or schema["properties"][part]
    return list(schema["properties"])
