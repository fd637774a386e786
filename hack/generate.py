"""Writes the files that come from the models: the CRDs and the field reference. With --check, fails if one is stale."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from lotkeeper.manifests.crds import RESOURCES, definition

ROOT = Path(__file__).resolve().parent.parent
NOTICE = "Generated from the models by `make generate`. Do not edit."
INTRODUCTION = f"""<!-- {NOTICE} -->
# Field reference

All resources are namespaced, in `lotkeeper.io/v1alpha1`. `kubectl explain` shows the same text.
[Concepts](concepts.md#spelling) gives the spellings of sizes, times and durations.
"""


def files() -> dict[str, str]:
    generated, reference = {}, [INTRODUCTION]
    for resource in RESOURCES.values():
        crd = definition(resource)
        text = f"# {NOTICE}\n{yaml.safe_dump(json.loads(json.dumps(crd)), sort_keys=False, width=120)}"
        # A chart can read no file outside its folder.
        generated |= {f"{folder}/{resource.plural}.yaml": text for folder in ("crds", "charts/lotkeeper/definitions")}
        schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
        reference += [f"## {resource.kind}\n\n{schema['description']}\n", "| Field | Type | Default | Meaning |"]
        reference += ["|---|---|---|---|", *rows(schema, ""), ""]
    return generated | {"docs/reference.md": "\n".join(reference)}


def rows(schema: dict[str, Any], prefix: str) -> Iterator[str]:
    for name, field in schema.get("properties", {}).items():
        inner = field.get("items") or field.get("additionalProperties") or field
        path = prefix + name + ("[]" if "items" in field else ".NAME" if "additionalProperties" in field else "")
        kind = ", ".join(f"`{choice}`" for choice in inner.get("enum", ())) or inner.get("type", "integer or string")
        default = "" if "properties" in field or "default" not in field else f"`{json.dumps(field['default'])}`"
        required = name in schema.get("required", ()) and not path.startswith("status")
        yield f"| `{path}` | {kind} | {'required' if required else default} | {field.get('description', '')} |"
        if name != "conditions":
            yield from rows(inner, f"{path}.")


def main() -> None:
    stale = {name: text for name, text in files().items() if not (f := ROOT / name).exists() or f.read_text() != text}
    if "--check" in sys.argv:
        sys.exit(f"stale: {', '.join(stale)}; run `make generate`" if stale else 0)
    for name, text in stale.items():
        (ROOT / name).write_text(text)


if __name__ == "__main__":
    main()
