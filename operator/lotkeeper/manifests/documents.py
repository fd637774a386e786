"""Finds Lotkeeper's resources among files, and parses them."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from lotkeeper.lots.violations import Reason, Rejected, Violation
from lotkeeper.manifests.crds import RESOURCES
from lotkeeper.manifests.fields import API_VERSION, GROUP, Metadata
from lotkeeper.manifests.parsing import Parsed, nearest, parse
from lotkeeper.manifests.reader import Unreadable, line_of, read_documents

_SUFFIXES = (".yaml", ".yml", ".json")
_TOP_FIELDS = ("apiVersion", "kind", "metadata", "spec", "status")
_METADATA_FIELDS = (
    *("name", "namespace", "labels", "annotations", "finalizers", "ownerReferences", "generateName", "generation"),
    *("uid", "resourceVersion", "managedFields", "selfLink"),
    *("creationTimestamp", "deletionTimestamp", "deletionGracePeriodSeconds"),
)


@dataclass(frozen=True, slots=True)
class Document:
    body: Mapping[str, Any]
    source: str = ""

    @property
    def kind(self) -> str:
        return str(self.body.get("kind"))

    @property
    def metadata(self) -> Mapping[str, Any]:
        metadata = self.body.get("metadata")
        return metadata if isinstance(metadata, Mapping) else {}

    @property
    def name(self) -> str:
        return str(self.metadata.get("name", ""))

    def line(self, field: str) -> int | None:
        return line_of(self.body, field)

    def place(self, field: str = "") -> str:
        line = self.line(field)
        return f"{self.source}:{line}" if line else self.source

    def parse(self, model: type[Parsed]) -> tuple[Metadata, Parsed]:
        violations = list(self._envelope_faults())
        try:
            metadata = parse(Metadata, self.body.get("metadata") or {}, "metadata")
        except Rejected as rejected:
            violations += rejected.violations
        try:
            spec = parse(model, self.body.get("spec") or {}, "spec")
        except Rejected as rejected:
            violations += rejected.violations
        if violations:
            raise Rejected(violations)
        return metadata, spec

    def _envelope_faults(self) -> Iterator[Violation]:
        if self.body.get("apiVersion", API_VERSION) != API_VERSION:
            yield Violation(Reason.INVALID, "apiVersion", f"this version is not known; write {API_VERSION}")
        yield from _unknown_keys(self.body, _TOP_FIELDS, "")
        yield from _unknown_keys(self.metadata, _METADATA_FIELDS, "metadata.")


def _unknown_keys(fields: Iterable[str], known: tuple[str, ...], prefix: str) -> Iterator[Violation]:
    for key in fields:
        if key not in known:
            yield Violation(Reason.INVALID, f"{prefix}{key}", f"there is no such field; {nearest(str(key), known)}")


def load(arguments: Iterable[str]) -> list[Document]:
    """The resources in these files, folders or `-`. Those of other API groups are passed over."""
    sources = {os.path.realpath(source): source for argument in arguments for source in _files(argument)}
    return [document for source in sources.values() for body in read_file(source) for document in ours(body, source)]


def read_file(source: str) -> list[Any]:
    if source == "-":
        return read_documents(sys.stdin.buffer, source)
    try:
        with open(source, "rb") as stream:
            return read_documents(stream, source)
    except OSError as error:
        raise Unreadable(source, None, f"{error.strerror}; check the path") from None


def _files(argument: str) -> Iterator[str]:
    if not os.path.isdir(argument):
        yield argument
        return

    def refuse(error: OSError) -> None:
        raise Unreadable(str(error.filename), None, f"{error.strerror}; its lots would be missed, so make it readable")

    for folder, subfolders, names in os.walk(argument, onerror=refuse):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        visible = (name for name in sorted(names) if not name.startswith("."))
        yield from (str(Path(folder, name)) for name in visible if name.lower().endswith(_SUFFIXES))


def ours(body: object, source: str = "") -> Iterator[Document]:
    if isinstance(body, list):
        for item in body:
            if isinstance(item, Mapping):
                yield from ours(item, source)
        return
    if not isinstance(body, Mapping):
        raise Unreadable(source, None, "this is text, not a manifest; it needs apiVersion, kind, metadata and spec")
    # A slip in the envelope must not pass for another API group: the lot's files would lose their guarantee.
    envelope = {str(key).strip().lower(): str(value) for key, value in body.items() if isinstance(value, str)}
    kind = envelope.get("kind", "")
    group, _, _ = envelope.get("apiversion", "").partition("/")
    if kind.endswith("List") and isinstance(body.get("items"), list):
        yield from ours(body["items"], source)
    elif body.get("kind") in tuple(RESOURCES) and body.get("apiVersion") and group == GROUP:
        yield Document(body, source)
    elif group == GROUP:
        hint = nearest(kind, RESOURCES) if kind not in RESOURCES else "write the keys apiVersion and kind exactly so"
        raise Unreadable(source, line_of(body, "kind"), f"kind: {kind!r} is not understood; {hint}")
    elif kind in RESOURCES and ("." not in group or get_close_matches(group.lower(), [GROUP], cutoff=0.8)):
        raise Unreadable(source, line_of(body, "apiVersion"), f"a {kind} needs `apiVersion: {API_VERSION}`; write that")
