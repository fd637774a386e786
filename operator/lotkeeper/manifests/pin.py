"""The LotPin resource."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from lotkeeper.lots.model import MAX_PATHS
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.paths import normalise
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.view import Mount, overlap, repository_around, shared_blobs
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.fields import UNLIMITED, Duration, Model, Name, Path, Size, Text, spelled
from lotkeeper.manifests.parsing import FieldError
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.sources import Url, parse_source

MOST_MOUNTS = 100

_DIGITS = {"md5": 32, "sha1": 40, "sha256": 64, "sha512": 128}


def _checksum(text: str) -> str:
    algorithm, _, digest = text.strip().lower().partition(":")
    if algorithm not in _DIGITS or not re.fullmatch(f"[0-9a-f]{{{_DIGITS[algorithm]}}}", digest):
        raise ValueError(f"{text!r} is not a checksum; write sha256: and 64 hex digits (or sha512, sha1, md5)")
    return f"{algorithm}:{digest}"


def _mount_path(path: str) -> str:
    if not path.startswith("/") or (normal := normalise(path)) == "/" or ":" in path:
        raise ValueError(f"{path!r} is no place to mount at; write an absolute path below /, without a colon")
    return normal


MountPath = Annotated[Text, AfterValidator(_mount_path)]


class PinnedPath(Model):
    path: Path
    """A file, or a folder with all that is below it."""
    source: Url | None = None
    """A folder to fetch the absent files from: an s3 or root(s) URL, or file:///PATH for a copy within the volume."""
    mount_path: MountPath | None = None
    """Where the pin's pods see it, read-only."""

    @model_validator(mode="after")
    def _can_be_fetched_and_mounted(self) -> Self:
        source = parse_source(self.source) if self.source else None
        if source and source.family == "http":
            raise FieldError("source", "HTTP cannot list a folder; give each file under spec.files")
        if source and source.is_copy and overlap(source.path, self.path):
            raise FieldError("source", "one of the two folders is in the other; copy to a folder beside it")
        if self.mount_path and (repository := repository_around(self.path)) not in (None, self.path):
            raise FieldError("path", f"its links would not resolve; mount the Hugging Face repository {repository}")
        return self


class PinnedFile(Model):
    path: Path
    """Where the file belongs in the cache."""
    source: Url | None = None
    """An http(s), s3 or root(s) URL, or file:///PATH for a copy within the volume. Omitted: by the policy's origins."""
    checksum: Annotated[Text, AfterValidator(_checksum)] | None = None
    """What the content must match, such as sha256:HEX."""
    size: Size | None = None
    """The size that the file must have."""
    mount_path: MountPath | None = None
    """Where the pin's pods see it, read-only."""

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
    """Folders or files to keep. A folder with a source is fetched too."""
    files: list[PinnedFile] = Field(default=[], max_length=MAX_PATHS)
    """Files to keep, and to fetch if they are absent."""
    volume: Name | None = None
    """The claim that files are fetched to, and that pods mount. Omitted: the first of the policy's claims, by name."""
    ttl: Duration = spelled("24h")
    """How long the pin lasts, from its creation, and longer while one of its pods lives. It never
    outlasts the lot's deletionTime."""

    @model_validator(mode="after")
    def _pins_something(self) -> Self:
        if not self.paths and not self.files:
            raise FieldError("paths", "the pin holds nothing; give paths or files")
        if len({file.path for file in self.files}) < len(self.files):
            raise FieldError("files", "a path is listed twice; list each once")
        listed = Counter(item.path for _, item in self.items())
        for field, item in self.items():
            if listed[item.path] > 1 and isinstance(item, PinnedPath) and (item.source or item.mount_path):
                raise FieldError(f"{field}.path", f"{item.path} is listed twice; list it once")
        return self

    @model_validator(mode="after")
    def _mounts_are_apart(self) -> Self:
        if sum(item.mount_path is not None for _, item in self.items()) > MOST_MOUNTS:
            raise FieldError("paths", f"more than {MOST_MOUNTS} items have a mountPath; mount folders above them")
        placed: list[Mount] = []
        for field, mount in self._mounts_by_field():
            for other in placed:
                if other[:2] != mount[:2] and overlap(other.mount_path, mount.mount_path):
                    clash = f"{mount.path} at {mount.mount_path} overlaps {other.path} at {other.mount_path}"
                    raise FieldError(f"{field}.mountPath", f"{clash}; mount them side by side")
            placed.append(mount)
        return self

    def items(self) -> list[tuple[str, PinnedPath | PinnedFile]]:
        """Its paths and files, each with its field."""
        paths: list[tuple[str, PinnedPath | PinnedFile]] = [(f"paths[{n}]", item) for n, item in enumerate(self.paths)]
        return paths + [(f"files[{n}]", item) for n, item in enumerate(self.files)]

    def mounts(self) -> list[Mount]:
        """All that its pods mount, sorted."""
        mounts = sorted(mount for _, mount in self._mounts_by_field())
        return sorted({mount.mount_path: mount for mount in reversed(mounts)}.values())

    def _mounts_by_field(self) -> Iterator[tuple[str, Mount]]:
        for field, item in self.items():
            if item.mount_path:
                yield field, (mount := Mount(item.path, item.mount_path))
                if blobs := shared_blobs(mount):
                    yield field, blobs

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
    def check_owner(path: str, lots: Iterable[str], field: str) -> Iterator[Violation]:
        for lot in sorted(lots):
            if caller and not may_use(tree, caller, lot):
                message = f"{path} is in the lot {lot}, which {caller.user} does not own; name paths of your own lots"
                yield Violation(Reason.NOT_OWNER, field, message)

    if spec.volume and policy.volumes.bucket(spec.volume):
        message = f"{spec.volume} is a bucket, and files are fetched to claims; name one, or omit it"
        yield Violation(Reason.INVALID, "spec.volume", message)
    for path, field in spec.fields_by_path().items():
        yield from check_owner(path, [tree.holder(path, now, until_emptied=True)], field)
    for field, item in spec.items():
        if (item.source or item.mount_path) and not policy.volumes.has_claims:
            message = "the policy has only buckets, to which nothing is fetched and which no pod mounts; remove it"
            yield Violation(Reason.INVALID, f"spec.{field}.{'source' if item.source else 'mountPath'}", message)
        if item.mount_path and policy.volumes.layout == "XRootD":
            message = "an XRootD cache's files may be incomplete; remove it, and read them through the cache"
            yield Violation(Reason.INVALID, f"spec.{field}.mountPath", message)
        if item.source and (refusal := policy.source_refusal(item.source, item.path)):
            yield Violation(Reason.INVALID, f"spec.{field}.source", refusal)
        elif item.source and (source := parse_source(item.source)).is_copy:
            copied = source.path
            is_folder = isinstance(item, PinnedPath)
            lots = tree.holders_within(copied, now) if is_folder else [tree.holder(copied, now, until_emptied=True)]
            yield from check_owner(f"some of {copied}" if is_folder else copied, lots, f"spec.{field}.source")
