"""A model's schema in the structural form that Kubernetes asks for."""

from functools import cache
from typing import Any

from pydantic import BaseModel

Schema = dict[str, Any]


@cache
def structural_schema(model: type[BaseModel]) -> Schema:
    schema = model.model_json_schema()
    return _inline(schema, schema.get("$defs", {}))


def _inline(schema: Schema, definitions: dict[str, Schema]) -> Schema:
    if "anyOf" in schema:  # only ever `X | None`
        schema = schema["anyOf"][0] | schema
    if "$ref" in schema:
        schema = definitions[schema["$ref"].removeprefix("#/$defs/")] | schema
    result = {key: value for key, value in schema.items() if key not in ("$ref", "$defs", "anyOf", "title")}
    result.pop("propertyNames", None)
    if result.get("default", []) in (None, []):
        result.pop("default", None)
    if "description" in result:
        result["description"] = " ".join(result["description"].split())
    if "items" in result:
        result["items"] = _inline(result["items"], definitions)
    if "properties" in result:
        result["properties"] = {name: _inline(field, definitions) for name, field in result["properties"].items()}
    match result.pop("additionalProperties", False):
        case True:
            result["x-kubernetes-preserve-unknown-fields"] = True
        case dict(values):
            result["additionalProperties"] = _inline(values, definitions)
    return result
