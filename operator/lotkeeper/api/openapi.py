"""The OpenAPI document, from the table of routes."""

import re
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaMode, models_json_schema

from lotkeeper import __version__
from lotkeeper.api.routes import ROUTES
from lotkeeper.api.routing import Route
from lotkeeper.jsontypes import Json
from lotkeeper.manifests.schema import structural_schema

_SCHEMAS = "#/components/schemas/"
_ERRORS = {
    "400": "The request is malformed. The message names the field.",
    "401": "The token is missing or not valid.",
    "403": "RBAC, or the lots' ownership, does not allow it.",
    "404": "There is no such policy, lot, volume, peer, file, run or lock.",
    "409": "The state of the cache does not allow it.",
    "413": "The body is larger than 16 MiB.",
    "503": "The operator or its database is not ready, or no holder of the file is up. Try again.",
}


def document() -> Json:
    answers: list[tuple[type[BaseModel], JsonSchemaMode]] = [(route.answer, "serialization") for route in ROUTES]
    _, schemas = models_json_schema(answers, ref_template=_SCHEMAS + "{model}")
    paths: dict[str, Json] = {}
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route)
    error = {"type": "object", "required": ["error"], "properties": {"error": {"type": "string"}}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "Lotkeeper", "version": __version__},
        "security": [{"kubernetes": []}],
        "paths": paths,
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {
                "kubernetes": {"type": "http", "scheme": "bearer", "description": "A Kubernetes token"}
            },
            "responses": {code: {"description": text, **_json(error)} for code, text in _ERRORS.items()},
        },
    }


def _json(schema: Json) -> Json:
    return {"content": {"application/json": {"schema": schema}}}


def _operation(route: Route) -> Json:
    schema = _plain(structural_schema(route.input))
    names = re.findall(r"{(\w+)}", route.path)
    parameters = [{"name": name, "in": "path", "required": True, "schema": {"type": "string"}} for name in names]
    if not route.takes_body:
        parameters += [
            {"name": name, "in": "query", "required": name in schema.get("required", ()), "schema": field}
            for name, field in schema["properties"].items()
        ]
    status, text = ("302", "Location has the answer's url.") if route.redirects else ("200", "The answer.")
    errors = {code: {"$ref": f"#/components/responses/{code}"} for code in _ERRORS}
    return {
        "operationId": route.name,
        "summary": route.summary,
        "description": f"Needs the right to `{route.right}` in the namespace.",
        "parameters": parameters,
        **({"requestBody": _json(schema)} if route.takes_body else {}),
        "responses": {
            status: {"description": text, **_json({"$ref": _SCHEMAS + route.answer.__name__})},
            **errors,
        },
    }


def _plain(schema: Any) -> Any:
    """Without Kubernetes' own spelling of a union."""
    if not isinstance(schema, dict):
        return schema
    plain = {key: _plain(value) for key, value in schema.items()}
    return plain | {"type": ["integer", "string"]} if plain.pop("x-kubernetes-int-or-string", False) else plain
