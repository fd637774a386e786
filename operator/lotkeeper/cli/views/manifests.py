"""Prints manifests that kubectl reads as they are meant."""

import re
from collections.abc import Sequence
from enum import StrEnum
from typing import Annotated

import typer
import yaml

from lotkeeper.answers.base import Answer
from lotkeeper.cli.output import note, say, show_json
from lotkeeper.jsontypes import Json


class ManifestFormat(StrEnum):
    YAML = "yaml"
    JSON = "json"


ManifestOutput = Annotated[ManifestFormat, typer.Option("-o", "--output", help="The format of the manifests.")]


class ManifestList(Answer):
    api_version: str
    kind: str
    items: list[Json]  # as people would write them, also where they do not pass their models


class _Dumper(yaml.SafeDumper):
    """Also quotes the text that kubectl would read as a boolean or a number, and PyYAML would not."""


_Dumper.add_implicit_resolver("!other", re.compile(r"^([yYnN]|[-+0-9.]+[eE][-+]?[0-9]+|0o?[0-9_]+)$"), None)


def show_manifests(manifests: list[Json], output: ManifestFormat) -> None:
    if output is ManifestFormat.JSON:
        show_json(ManifestList(api_version="v1", kind="List", items=manifests))
    else:
        print(yaml.dump_all(manifests, Dumper=_Dumper, sort_keys=False), end="")


def show_commented(documents: Sequence[tuple[Json, list[str]]], output: ManifestFormat) -> None:
    """JSON has no comments, so there those of the first manifest go beside the answer."""
    if output is ManifestFormat.JSON:
        show_manifests([manifest for manifest, _ in documents], output)
        for _, comments in documents[:1]:
            note(" ".join(comments))
        return
    for position, (manifest, comments) in enumerate(documents):
        if position:
            say("---")
        for comment in comments:
            say(f"# {comment}")
        show_manifests([manifest], output)
