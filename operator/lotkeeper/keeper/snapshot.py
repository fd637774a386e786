"""What Kubernetes says of one policy at one moment. It never changes, so any thread may read it."""

import hashlib
import json
import threading
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.lots.fill import Disk, Fill
from lotkeeper.lots.model import Lot, Rules, fingerprint
from lotkeeper.lots.times import NEVER
from lotkeeper.lots.tree import Tree
from lotkeeper.manifests.buckets import Bucket
from lotkeeper.manifests.policy import PolicySpec


class Volume(NamedTuple):
    name: str
    uid: str = ""
    size: int | None = None  # of the claim
    labels: Mapping[str, str] = {}

    @staticmethod
    def of_bucket(bucket: Bucket) -> "Volume":
        return Volume(bucket.name, bucket.identity, None, bucket.labels)


class AcceptedLots:
    """Shared by a policy's snapshots until a lot changes. The first thread that needs the tree builds it."""

    def __init__(self, rules: Rules, lots: Iterable[Lot]) -> None:
        self.rules = rules
        self.lots = tuple(lots)
        self._tree: Tree | None = None
        self._building = threading.Lock()

    @property
    def tree(self) -> Tree:
        with self._building:
            self._tree = self._tree or Tree(self.rules, self.lots)
        return self._tree

    @cached_property
    def _turning_points(self) -> list[int]:
        return sorted({instant for lot in self.lots for instant in (lot.creation, lot.expiration, lot.deletion)})

    def era(self, at: int) -> int:
        """The same number for all times at which every lot is in the same phase."""
        return bisect_right(self._turning_points, at)

    def era_began(self, at: int) -> int:
        return self._turning_points[era - 1] if (era := self.era(at)) else 0

    def era_ends(self, at: int) -> int:
        return self._turning_points[era] if (era := self.era(at)) < len(self._turning_points) else NEVER

    @cached_property
    def digest(self) -> str:
        return fingerprint(sorted(self.lots, key=lambda lot: lot.name))

    @cached_property
    def _by_deletion(self) -> list[Lot]:
        return sorted((lot for lot in self.lots if not lot.reclaimed), key=lambda lot: lot.deletion)

    @cached_property
    def with_spares(self) -> list[Lot]:
        """Those for which the copies of a file on several volumes are told apart."""
        return [lot for lot in self.lots if lot.may_have_spares and not lot.reclaimed]

    @cached_property
    def with_copies(self) -> list[Lot]:
        return [lot for lot in self.with_spares if lot.copies]

    @cached_property
    def has_popular_files(self) -> bool:
        return any(lot.copies and lot.copies.further for lot in self.with_copies)

    def due(self, at: int) -> list[Lot]:
        return self._by_deletion[: bisect_right(self._by_deletion, at, key=lambda lot: lot.deletion)]


@dataclass(frozen=True)
class Snapshot:
    namespace: str
    name: str
    uid: str
    spec: Json  # as it was written
    policy: PolicySpec
    accepted: AcceptedLots
    volumes: dict[str, Volume]
    grace: int = 0
    in_grace: tuple[Lot, ...] = ()  # just deleted, or new and not yet accepted
    unsettled: frozenset[str] = field(default_factory=frozenset)  # lots with a change that is still to be judged
    changed_at: int = 0  # the policy or its lots
    pins_changed_at: int = 0
    is_whole: bool = True  # whether every claim that the policy names or selects is among the volumes
    conflict: str = ""  # why no run may work on its volumes
    clock_problem: str = ""  # Why the operator's clock cannot be trusted at the moment.
    # By volume, the nodes on which a watch may run: those with a pod that writes to it. None while that is not known.
    watch_nodes: dict[str, frozenset[str]] | None = None
    served: frozenset[str] | None = None  # the claims that a running pod mounts. None while that is not known

    @property
    def tree(self) -> Tree:
        return self.accepted.tree

    @property
    def last_change(self) -> int:
        return max(self.changed_at, self.pins_changed_at)

    @property
    def mutex(self) -> int:
        """The lock under which the policy's deletions, pins and locks are decided."""
        return zlib.crc32(f"{self.namespace}/{self.name}".encode()) // 2 + 1

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.spec, sort_keys=True, default=str).encode()).hexdigest()[:16]

    @property
    def claims(self) -> list[str]:
        """The volumes that pods can mount, and that files are fetched to."""
        return [name for name in self.volumes if not self.policy.volumes.bucket(name)]

    @property
    def compares_copies(self) -> bool:
        """Whether its volumes are marked, and the files that several of them have are compared."""
        is_wanted = self.accepted.with_copies or (self.accepted.with_spares and len(self.volumes) > 1)
        return bool(is_wanted) and not self.policy.no_copies

    @property
    def row_names(self) -> list[str]:
        """Of all that has a row in the table `volumes`."""
        return [*sorted(self.volumes), *(peer.key for peer in self.policy.peers)]

    def identity(self, volume: str) -> str:
        """Figures measured under another identity say nothing about the volume. Empty if the policy has none such."""
        if volume not in self.volumes:
            peer = self.policy.peer_by_key(volume)
            return peer.policy_url if peer else ""
        if bucket := self.policy.volumes.bucket(volume):
            return bucket.identity
        return f"{self.volumes[volume].uid} {self.policy.volumes.layout} {self.policy.volumes.sub_path}"

    def fill(self, volume: str, disk: Disk, file_bytes: int) -> Fill:
        return self.policy.measure(disk, file_bytes, self.volumes[volume].size, volume)
