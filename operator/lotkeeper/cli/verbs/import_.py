import re
from enum import StrEnum
from typing import Annotated

import typer
import yaml

from lotkeeper.answers.base import Answer
from lotkeeper.cli.options import instant_or_now
from lotkeeper.cli.output import note, show_json
from lotkeeper.errors import UserError
from lotkeeper.jsontypes import Json
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.fields import is_name
from lotkeeper.manifests.importers.detect import convert
from lotkeeper.manifests.review import review


class ManifestFormat(StrEnum):
    YAML = "yaml"
    JSON = "json"


class ManifestList(Answer):
    api_version: str
    kind: str
    items: list[Json]  # as people would write them, also where they do not pass their models


class _Dumper(yaml.SafeDumper):
    """Also quotes the text that kubectl would read as a boolean or a number, and PyYAML would not."""


_Dumper.add_implicit_resolver("!other", re.compile(r"^([yYnN]|[-+0-9.]+[eE][-+]?[0-9]+|0o?[0-9_]+)$"), None)


def command(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="LotMan's database or JSON, a Pelican configuration, or -.")
    ],
    policy: Annotated[str, typer.Option(metavar="NAME", help="The name of the LotPolicy.")] = "cache",
    output: Annotated[
        ManifestFormat, typer.Option("-o", "--output", help="The format of the manifests.")
    ] = ManifestFormat.YAML,
) -> None:

    if not is_name(policy):
        raise UserError(f"--policy: {policy!r} is not a Kubernetes name; use lower-case letters, digits and '-'")
    conversion = convert(file, policy, instant_or_now(None))
    manifests = conversion.manifests()
    if output is ManifestFormat.JSON:
        show_json(ManifestList(api_version="v1", kind="List", items=manifests))
    else:
        print(yaml.dump_all(manifests, Dumper=_Dumper, sort_keys=False), end="")
    result = review([Document(manifest) for manifest in manifests], [], instant_or_now(None), None)
    for text in (*conversion.notes, *result.warnings):
        note(f"note: {text}")
    for finding in result.findings:
        note(f"clash: {finding}")
    if result.findings:
        raise typer.Exit(1)
