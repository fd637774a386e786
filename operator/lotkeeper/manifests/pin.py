"""The LotPin resource."""

import re
from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from lotkeeper.lots.model import MAX_PATHS
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.fields import UNLIMITED, Duration, Model, Name, Path, Size, Text, spelled
from lotkeeper.manifests.parsing import FieldError
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.sources import Url, parse_source

_DIGITS = {"md5": 32, "sha1": 40, "sha256": 64, "sha512": 128}


def _checksum(text: str) -> str:
    algorithm, _, digest = text.strip().lower().partition(":")
    if algorithm not in _DIGITS or not re.fullmatch(f"[0-9a-f]{{{_DIGITS[algorithm]}}}", digest):
        raise ValueError(f"{text!r} is not a checksum; write sha256: and 64 hex digits (or sha512, sha1, md5)")
    return f"{algorithm}:{digest}"


class PinnedPath(Model):
    path: Path
    """A file, or a folder with all that is below it."""


class PinnedFile(Model):
    path: Path
    """Where the file belongs in the cache."""
    source: Url | None = None
    """An http(s), s3 or root(s) URL, or file:///PATH for a copy within the volume. Omitted: by the policy's origins."""
    checksum: Annotated[Text, AfterValidator(_checksum)] | None = None
    """What the content must match, such as sha256:HEX."""
    size: Size | None = None
    """The size that the file must have."""

    @model_validator(mode="after")
    def _is_a_file(self) -> Self:
        if self.path == "/":
            raise FieldError("path", "/ is a folder; name a file, or list the folder under spec.paths")
        if self.size == UNLIMITED:
            raise FieldError("size", "a file's size is not unlimited; give it, or omit it")
        return self


class PinSpec(Model):
    """Keeps files in the cache while work needs them."""

    policy: Name = Field(
        json_schema_extra={
            "x-kubernetes-validations": [
                {"rule": "self == oldSelf", "message": "the policy cannot change; make a new LotPin instead"}
            ]
        }
    )
    """The LotPolicy, in this namespace, of the cache. It cannot change."""
    paths: list[PinnedPath] = Field(default=[], max_length=MAX_PATHS)
    """What to keep of the files that are there."""
    files: list[PinnedFile] = Field(default=[], max_length=MAX_PATHS)
    """Files to keep, and to fetch if they are absent."""
    volume: Name | None = None
    """The claim that files are fetched to. Omitted: the first of the policy's claims, by name."""
    ttl: Duration = spelled("24h")
    """How long the pin lasts, from its creation. It never outlasts the lot's deletionTime."""

    @model_validator(mode="after")
    def _pins_something(self) -> Self:
        if not self.paths and not self.files:
            raise FieldError("paths", "the pin holds nothing; give paths or files")
        if len({file.path for file in self.files}) < len(self.files):
            raise FieldError("files", "a path is listed twice; list each once")
        return self

    def wildcards(self) -> list[str]:
        """Warnings for the paths that look like globs."""
        return [
            f"{field}: the * in {path} is no wildcard, and matches only a *; name each path, or a folder above"
            for path, field in self.fields_by_path().items()
            if "*" in path
        ]

    def fields_by_path(self) -> dict[str, str]:
        folders = {entry.path: f"spec.paths[{index}].path" for index, entry in enumerate(self.paths)}
        return folders | {file.path: f"spec.files[{index}].path" for index, file in enumerate(self.files)}


def pin_violations(
    tree: Tree, policy: PolicySpec, spec: PinSpec, caller: Caller | None, now: int
) -> Iterator[Violation]:
    paths = spec.fields_by_path()
    for index, file in enumerate(spec.files):
        if file.source and (refusal := policy.source_refusal(file.source, file.path)):
            yield Violation(Reason.INVALID, f"spec.files[{index}].source", refusal)
        elif file.source and (source := parse_source(file.source)).is_copy:
            paths.setdefault(source.path, f"spec.files[{index}].source")
    for path, field_name in paths.items():
        lot = tree.holder(path, now, until_emptied=True)
        if caller and not may_use(tree, caller, lot):
            message = f"{path} is in the lot {lot}, which {caller.user} does not own; name paths of your own lots"
            yield Violation(Reason.NOT_OWNER, field_name, message)
