"""Everything that a run works with: its order, made ready for use, and the volume."""

import logging
import math
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from lotkeeper.lots.fill import Fill
from lotkeeper.lots.model import Lot
from lotkeeper.lots.paths import split
from lotkeeper.lots.protection import Hold, Protection
from lotkeeper.lots.tree import Tree
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.protocol import Coordinator, Order, OrderVoid, Progress, RunKind
from lotkeeper.volume.layouts.base import Layout
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.layouts.plain import PlainLayout
from lotkeeper.volume.layouts.xrootd import XRootDLayout
from lotkeeper.volume.mounts import Mounts
from lotkeeper.volume.shards.helpers import Helpers
from lotkeeper.volume.shards.mailbox import Mailbox
from lotkeeper.volume.shards.messages import Begin
from lotkeeper.volume.storage.arrival import arrival_at
from lotkeeper.volume.storage.base import GONE, Stat, Storage
from lotkeeper.volume.storage.pool import MOST_REQUESTS
from lotkeeper.volume.storage.posix import open_volume
from lotkeeper.volume.symlinks import Followed, Links

_PROGRESS_SECONDS = 2
_LONGEST_TICK = 2 * 10**9  # of a filesystem's clock, in nanoseconds

log = logging.getLogger(__name__)


@dataclass
class _ProgressTimer:
    """A run and its reopened copies share one."""

    last_told: float = field(default_factory=time.monotonic)


@dataclass
class VolumeRun:
    order: Order
    coordinator: Coordinator
    policy: PolicySpec
    volume: Storage
    cache: Storage
    layout: Layout
    links: Links
    began: int  # in nanoseconds, by this node's clock
    began_monotonic: float
    mounted: Path | None  # the folder with the Secrets and the CA. None without a cluster
    helpers: Helpers = field(init=False)
    holds: list[Hold] = field(init=False)  # those of the order, and what their links lead to
    protection: Protection = field(init=False)
    _timer: _ProgressTimer = field(default_factory=_ProgressTimer)
    _telling: threading.Lock = field(default_factory=threading.Lock)

    @property
    def tree(self) -> Tree:
        return self.protection.tree

    @property
    def dates_arrivals(self) -> bool:
        """Whether the run needs to know when files arrived, which costs a system call for each one with old dates."""
        return (self.order.kind == RunKind.PURGE or self.order.task.explain is not None) and not self.layout.has_halves

    @property
    def holds_to_measure(self) -> list[Hold]:
        return [hold for hold in self.order.holds if hold.id > self.order.measured_through]

    def go_by(self, lots: list[Lot], in_grace: list[Lot], at: int) -> None:
        """From here on, files are judged by these lots."""
        tree = Tree(self.policy.lot_rules(), lots)
        holds = list(self.order.holds)
        if self.order.kind != RunKind.FETCH:
            for hold in self.holds_to_measure:
                holds += self.follow(hold, tree, at).holds
                self.progress("following the links under pins and locks")
        self.holds = holds
        self.protection = self.protection_by(tree, at, holds, in_grace)

    def protection_by(self, tree: Tree, at: int, holds: Iterable[Hold], in_grace: Iterable[Lot]) -> Protection:
        order = self.order
        return self.policy.protection(tree, holds, in_grace, at=at, now=order.now, asked_at=order.task.asked_at)

    def follow(self, hold: Hold, tree: Tree, at: int) -> Followed:
        return Followed([], "") if self.layout.owns_symlinks else self.links.follow(hold, tree, at)

    def is_archive_of(self, lot: str) -> bool:
        """Then the lot's files here count against its archive's quota alone, and not against its cap."""
        return self.tree[lot].archive == self.order.volume

    def look_at(self, path: str) -> File | None:
        folder, name = split(path)
        self.cache.rewind()
        try:
            return self.layout.look(self.cache.open(folder), name)
        except OSError as error:
            if error.errno not in GONE:
                raise
            return None

    def look_through_links(self, path: str) -> File | None:
        """The object that a reader of the path would get, if it is in the cache."""
        self.cache.rewind()
        target = path if self.layout.owns_symlinks else self.links.resolve(path).target
        return self.look_at(target) if target else None

    def may_have_changed(self, folder: Stat) -> bool:
        """Whether a folder's names may have changed since the run began, or may do so within the same tick."""
        return folder.st_ctime_ns >= self.began - _LONGEST_TICK

    def fill(self, file_bytes: int) -> Fill:
        """By the filesystem's figures as they are. What a purge must free is for the keeper to say."""
        return self.policy.measure(self.cache.disk(), file_bytes, self.order.claim_size, self.order.volume)

    def progress(self, activity: str) -> None:
        """Tells the coordinator now and then, which also shows that the run is alive."""
        if time.monotonic() - self._timer.last_told >= _PROGRESS_SECONDS:
            self._timer.last_told = time.monotonic()
            log.info("%s", activity)
            with self._telling:  # a helper's mailbox is for one thread at a time
                self.coordinator.ask(Progress(activity))

    @contextmanager
    def reopened(self, *, is_silent: bool = False) -> Iterator["VolumeRun"]:
        """The same run, with storage of its own. In another process it must be silent: the connection is not its."""
        with closing(self.volume.reopened()) as volume, closing(self.cache.reopened()) as cache:
            other = replace(self, volume=volume, cache=cache, layout=_layout(self.order, self.policy, volume))
            other.protection = self.protection
            if is_silent:
                other._timer = _ProgressTimer(math.inf)
            yield other


@contextmanager
def open_run(
    order: Order, coordinator: Coordinator, root: str, node: str = "", mounted: Path | None = None
) -> Iterator[VolumeRun]:
    """`node` is empty without a cluster. A bucket has no `root`."""
    with _opened(order, coordinator, root, node, mounted) as run:
        run.go_by(order.lots, order.in_grace, order.at)
        run.helpers = Helpers(Mailbox(coordinator, order.lead_shard, order.task.shards), run.progress)
        run.helpers.invite(Begin(order, run.holds, run.began))
        yield run


@contextmanager
def join_run(begin: Begin, coordinator: Coordinator, root: str, node: str) -> Iterator[VolumeRun]:
    """As a helper, which has no helpers."""
    order = begin.order
    with _opened(order, coordinator, root, node, None) as run:
        run.began = min(run.began, begin.began)
        tree = Tree(run.policy.lot_rules(), order.lots)
        run.protection = run.protection_by(tree, order.at, begin.holds, order.in_grace)
        yield run


@contextmanager
def _opened(order: Order, coordinator: Coordinator, root: str, node: str, mounted: Path | None) -> Iterator[VolumeRun]:
    policy = parse(PolicySpec, order.policy, "spec")
    is_claim = not policy.volumes.bucket(order.volume)
    if is_claim and node and (why_not := coordinator.ask(arrival_at(root, policy.volumes.sub_path, node))):
        raise OrderVoid(why_not)
    may_write = order.kind in (RunKind.PURGE, RunKind.FETCH, RunKind.COPY) or order.task.repair
    with open_storage(policy, order.volume, root, mounted, may_write=may_write and not order.task.dry_run) as (
        volume,
        cache,
    ):
        links = Links(cache, policy.volumes.sub_path, _mounts(order, policy, volume), sees_blobs=policy.entries.detect)
        yield VolumeRun(
            order,
            coordinator,
            policy,
            volume,
            cache,
            _layout(order, policy, volume),
            links,
            time.time_ns(),
            time.monotonic(),
            mounted,
        )


@contextmanager
def open_storage(
    policy: PolicySpec, name: str, root: str, mounted: Path | None, *, may_write: bool = False
) -> Iterator[tuple[Storage, Storage]]:
    """The whole volume, and the folder that the lot path / stands for."""
    if bucket := policy.volumes.bucket(name):
        # botocore takes longer to import than a small scan lasts.
        from lotkeeper.volume.buckets.storage import open_bucket

        with open_bucket(policy, bucket, mounted) as storage:
            yield storage, storage
    else:
        most_requests = policy.scan.concurrency or MOST_REQUESTS
        with open_volume(root, policy.volumes.sub_path, most_requests, may_write=may_write) as both:
            yield both


def _mounts(order: Order, policy: PolicySpec, volume: Storage) -> Mounts:
    whole = [volume.location, policy.volumes.mount_path or order.task.mount_path]
    return Mounts(order.task.sub_mounts | {path: "/" for path in whole if path})


def _layout(order: Order, policy: PolicySpec, volume: Storage) -> Layout:
    if policy.volumes.layout == "XRootD":
        return XRootDLayout(volume, policy.volumes.sub_path, _mounts(order, policy, volume))
    return PlainLayout()
