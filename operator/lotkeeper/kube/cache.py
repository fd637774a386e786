"""This replica's copy of the watched objects, and whether it can be trusted to be complete."""

import asyncio
import json
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from pydantic import BaseModel

from lotkeeper.jsontypes import Json
from lotkeeper.kube.objects import ObjectMeta, StoredObject
from lotkeeper.kube.resource_types import ResourceType

_SILENCE_SECONDS = 15
_TOMBSTONE_SECONDS = 120

Part = TypeVar("Part", bound=BaseModel)


def compact(value: object) -> str:
    """Equal values give equal text."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


class ObjectVersion(NamedTuple):
    namespace: str
    name: str
    uid: str
    version: int

    @staticmethod
    def of(metadata: ObjectMeta) -> "ObjectVersion":
        return ObjectVersion(metadata.namespace, metadata.name, metadata.uid, int(metadata.resource_version))


@dataclass(slots=True)
class CachedResource:
    namespace: str
    name: str
    uid: str
    version: int
    generation: int
    created: int
    deleting: bool
    finalizers: tuple[str, ...]
    labels: dict[str, str]
    # As JSON text, which takes a fifth of the memory.
    spec_text: str
    status_text: str

    @staticmethod
    def of(stored: StoredObject) -> "CachedResource":
        metadata = stored.metadata
        return CachedResource(
            namespace=metadata.namespace,
            name=metadata.name,
            uid=metadata.uid,
            version=int(metadata.resource_version),
            generation=metadata.generation,
            created=metadata.created,
            deleting=metadata.deleting,
            finalizers=metadata.finalizers,
            labels=metadata.labels,
            spec_text=compact(stored.spec),
            status_text=compact(stored.status),
        )

    @property
    def spec(self) -> Json:
        spec: Json = json.loads(self.spec_text)
        return spec

    def spec_as(self, model: type[Part]) -> Part:
        return model.model_validate_json(self.spec_text)

    def status_as(self, model: type[Part]) -> Part:
        return model.model_validate_json(self.status_text)


class ObjectCache:
    """Only the event loop touches it."""

    def __init__(self, types: Iterable[ResourceType]) -> None:
        self.loaded = False
        self.may_be_stale = asyncio.Event()  # set while events may have been missed
        self.changed = asyncio.Event()
        self.last_contact = 0.0
        # By namespace, and then by name.
        self._objects: dict[ResourceType, dict[str, dict[str, CachedResource]]] = {kind: {} for kind in types}
        self._tombstones: dict[str, float] = {}  # when each uid was seen to go

    @property
    def is_current(self) -> bool:
        """Whether it has every change, as far as can be told."""
        in_contact = time.monotonic() < self.last_contact + _SILENCE_SECONDS
        return self.loaded and in_contact and not self.may_be_stale.is_set()

    def find(self, kind: ResourceType, namespace: str, name: str) -> CachedResource | None:
        return self.within(kind, namespace).get(name)

    def within(self, kind: ResourceType, namespace: str) -> dict[str, CachedResource]:
        return self._objects[kind].get(namespace, {})

    def all(self, kind: ResourceType) -> list[CachedResource]:
        return [resource for by_name in self._objects[kind].values() for resource in by_name.values()]

    def has_seen(self, kind: ResourceType, seen: ObjectVersion) -> bool:
        known = self.find(kind, seen.namespace, seen.name)
        return seen.uid in self._tombstones or (known is not None and known.version >= seen.version)

    def see(self, kind: ResourceType, body: Json) -> None:
        """Lists, watches and the answers to our own writes all come through here, in any order."""
        stored = StoredObject.model_validate(body)
        metadata = stored.metadata
        if self.has_seen(kind, ObjectVersion.of(metadata)):
            return
        known = self.find(kind, metadata.namespace, metadata.name)
        if known and known.uid != metadata.uid:  # its deletion was missed
            self.forget(kind, known.namespace, known.name, known.uid)
        resource = CachedResource.of(stored)
        self._objects[kind].setdefault(resource.namespace, {})[resource.name] = resource
        self.changed.set()
        self.on_seen(kind, resource, stored)

    def forget(self, kind: ResourceType, namespace: str, name: str, uid: str) -> None:
        self._tombstones[uid] = time.monotonic()
        known = self.find(kind, namespace, name)
        if known and known.uid == uid:
            del self._objects[kind][namespace][name]
            self.changed.set()
            self.on_gone(kind, known)

    def clear(self) -> None:
        self.loaded = False
        for kind in self._objects:
            for known in self.all(kind):
                self.forget(kind, known.namespace, known.name, known.uid)
        self._tombstones.clear()

    def drop_old_tombstones(self) -> None:
        recent = time.monotonic() - _TOMBSTONE_SECONDS
        self._tombstones = {uid: when for uid, when in self._tombstones.items() if when > recent}

    def on_seen(self, kind: ResourceType, resource: CachedResource, stored: StoredObject) -> None:
        """For subclasses. `stored` also has what the cache does not keep, such as annotations."""

    def on_gone(self, kind: ResourceType, resource: CachedResource) -> None:
        """For subclasses."""
