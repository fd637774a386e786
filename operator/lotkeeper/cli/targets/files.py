"""Manifests in files, and perhaps the folder that they govern."""

from __future__ import annotations

import fcntl
import hashlib
import os
import stat
from collections.abc import Iterable
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from lotkeeper.answers.volumes import FillInfo, UnmatchedInfo
from lotkeeper.cli.options import TargetOptions, instant_or_now
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.base import Remaining, Scanned, choose_policy
from lotkeeper.cli.targets.paths import absolute_path, path_in_folder
from lotkeeper.errors import UserError
from lotkeeper.keeper.snapshot import AcceptedLots, Snapshot, Volume
from lotkeeper.lots.paths import RESERVED_FOLDERS, is_within, join, printable, split
from lotkeeper.lots.usage import Ledger
from lotkeeper.manifests.buckets import Bucket
from lotkeeper.manifests.bundle import Bundle, Cache, Finding
from lotkeeper.manifests.documents import Document, load
from lotkeeper.protocol import Order, RunKind, Task
from lotkeeper.volume.run import VolumeRun, open_run
from lotkeeper.volume.storage.base import GONE
from lotkeeper.volume.unrecorded import UnrecordedCoordinator, scan_unrecorded

# Only for types, so that a plain scan need not load the models of every answer.
if TYPE_CHECKING:
    from lotkeeper.answers.files import Explanation
    from lotkeeper.answers.holds import PinSummary
    from lotkeeper.answers.runs import RunInfo
    from lotkeeper.cli.targets.local_keeper import LocalKeeper
    from lotkeeper.cli.targets.record import LocalRecord
    from lotkeeper.client.routes import PolicyApi, RunAction, RunOptions

_GET_GENERATION = 0x80087601  # FS_IOC_GETVERSION


class InvalidManifests(UserError):
    exit_code = 1

    def __init__(self, findings: Iterable[Finding]) -> None:
        super().__init__("\n".join(printable(str(finding)) for finding in findings))


class FilesTarget:
    def __init__(self, options: TargetOptions) -> None:
        self._options = options
        bundle = Bundle(load(options.files or ()))
        if bundle.findings:
            raise InvalidManifests(bundle.findings)
        caches = [
            cache
            for cache in bundle.caches
            if options.namespace is None or cache.namespace in (None, options.namespace)
        ]
        self.cache: Cache = caches[choose_policy([cache.name for cache in caches], options.policy, "in the manifests")]
        if findings := self.cache.violations(instant_or_now(None)):
            raise InvalidManifests(findings)
        bare = Document({})
        for name in self.cache.lots:  # what was written, with its lines, takes more memory than all the rest
            annotations = self.cache.documents["Lot", name].metadata.get("annotations")
            kept = Document({"metadata": {"annotations": annotations}}) if annotations else bare
            self.cache.documents["Lot", name] = kept
        claims = self.cache.policy.volumes.claim_names
        self._bucket = _bucket_at(options.root, self.cache.policy.volumes.buckets)
        self.volume = options.volume or (claims[0] if len(claims) == 1 else "local")
        if self._bucket:
            self.volume = self._bucket.name
        elif options.root and self.cache.policy.volumes.bucket(self.volume):
            raise UserError(f"--volume: {self.volume} is a bucket; give its url as --root, or name a claim")

    @cached_property
    def root(self) -> str:
        if self._options.root is None:
            raise UserError("this needs the volume's folder; add --root DIR")
        if self._bucket:
            return self._bucket.url
        if not os.path.isdir(self._options.root):
            raise UserError(f"--root: {self._options.root} is not a folder; check that the volume is mounted there")
        return os.path.realpath(self._options.root)

    def cache_path(self, text: str, *, deletes: bool = False) -> str:
        root = self._options.root
        if not root or self._bucket:
            return absolute_path(text)
        claimed = (claim.path for lot in self.cache.lots.values() for claim in lot.claims)
        return path_in_folder(text, root, self.cache.policy.volumes.sub_path, claimed, deletes=deletes)

    @cached_property
    def _state_file(self) -> Path:
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        file = self._options.state or Path(home, "lotkeeper", f"{_identity(self.root, self._bucket)}.sqlite")
        if self._options.root and is_within(os.path.realpath(file), self.root):
            raise UserError(f"the record {file} would be inside the cache; give another place with --state")
        return file

    def _snapshot(self) -> Snapshot:
        cache = self.cache
        spec = dict(cache.documents["LotPolicy", cache.name].body["spec"])
        accepted = AcceptedLots(cache.policy.lot_rules(), cache.lots.values())
        return Snapshot("", cache.name, "", spec, cache.policy, accepted, {self.volume: Volume(self.volume)})

    @cached_property
    def _record(self) -> LocalRecord:
        from lotkeeper.cli.targets.record import LocalRecord

        return LocalRecord(self._state_file, self.root if self._options.root else None)

    def _keeper(self, at: int | None) -> LocalKeeper:
        # SQLAlchemy takes longer to import than a small scan lasts.
        from lotkeeper.cli.targets.local_keeper import LocalKeeper

        return LocalKeeper(self._record, self._snapshot(), self.cache, at)

    def scan(self, at: int | None) -> Scanned:
        """Scans the folder. The scan goes on record where there is one."""
        # Only a keeper turns pins into the holds whose paths a scan checks.
        if self._options.state or self.cache.policy.inventory.enabled or self.cache.pins or self._state_file.exists():
            return self._keeper(at).scan(self.root)
        snapshot = self._snapshot()
        counted = scan_unrecorded(_scan_order(snapshot, self.volume, at), self.root, note)
        if counted.unreadable:
            note(f"warning: {counted.unreadable} folders could not be read, such as {counted.unreadable_example}")
        if counted.entries.problem:
            note(f"warning: {counted.entries.problem.message}")
        file_bytes = sum(tally.bytes for tally in counted.lots.values())
        fill = snapshot.fill(self.volume, counted.disk.beside(file_bytes, counted.inodes), file_bytes)
        warnings = {self.volume: counted.capabilities.warning()} if counted.capabilities else {}
        unmatched = list(map(UnmatchedInfo.of, counted.unmatched))
        return Scanned(Ledger(snapshot.tree, counted.lots), {self.volume: FillInfo.of(fill)}, warnings, unmatched)

    def ledger(self, at: int) -> Ledger:
        return self.scan(at).ledger if self._options.root else Ledger(self.cache.tree())

    @property
    def api(self) -> PolicyApi:
        return self._keeper(None)

    def run(self, action: RunAction, **options: Unpack[RunOptions]) -> list[RunInfo]:
        return [self._keeper(options.get("at")).run(self.root, action, options)]

    def why(self, path: str, at: int | None) -> Explanation:
        keeper = self._keeper(at)
        if not self._options.root:
            return keeper.why(path, None)
        keeper.scan(self.root, explain=path)
        order = _scan_order(self._snapshot(), self.volume, None)
        with open_run(order, UnrecordedCoordinator(order, note), self.root) as run:
            return keeper.why(path, run)

    def remaining(self, path: str, at: int | None, limit: int) -> Remaining:
        keeper = self._keeper(at)
        order = _scan_order(self._snapshot(), self.volume, None)
        with open_run(order, UnrecordedCoordinator(order, note), self.root) as run:
            try:
                paths = _first_files(run, path, limit + 1)
            except OSError:
                return Remaining(None)
            if paths is None:
                return Remaining(False)
            return Remaining(True, [keeper.why(each, run) for each in paths[:limit]], len(paths) > limit)

    def pins(self) -> list[PinSummary]:
        return self._keeper(None).pin_summaries()


def _first_files(run: VolumeRun, path: str, limit: int) -> list[str] | None:
    """Return up to `limit` of the files at or below a path, or None if nothing has that path."""
    if path != "/":
        parent, name = split(path)
        try:
            if not stat.S_ISDIR(run.cache.open(parent).stat_of(name).st_mode):
                return [path]
        except OSError as error:
            if error.errno not in GONE:
                raise
            return None
    files: list[str] = []
    folders = [path]
    while folders:
        folder = folders.pop()
        with closing(run.cache.open(folder).names()) as pieces:
            for names in pieces:
                files += [join(folder, name) for name in sorted(names.files)]
                if len(files) >= limit:
                    return files[:limit]
                subfolders = (name for name in names.subfolders if folder != "/" or name not in RESERVED_FOLDERS)
                folders += [join(folder, name) for name in sorted(subfolders, reverse=True)]
    return files


def _scan_order(snapshot: Snapshot, volume: str, at: int | None) -> Order:
    now = instant_or_now(None)
    return Order(
        0, RunKind.SCAN, Task(), now if at is None else at, now, volume, snapshot.spec, list(snapshot.accepted.lots)
    )


def _bucket_at(root: str | None, buckets: list[Bucket]) -> Bucket | None:
    if not root or not root.startswith("s3://"):
        return None
    for bucket in buckets:
        if bucket.url.removesuffix("/") == root.removesuffix("/"):
            return bucket
    raise UserError(f"--root: the policy has no bucket with the url {printable(root)}; add it to spec.volumes.buckets")


def _identity(root: str, bucket: Bucket | None) -> str:
    """A folder made anew at the same path is another cache, with another record."""
    if bucket:
        return hashlib.sha256(bucket.identity.encode()).hexdigest()[:16]
    generation = b""
    with suppress(OSError):
        descriptor = os.open(root, os.O_RDONLY)
        try:
            generation = fcntl.ioctl(descriptor, _GET_GENERATION, bytes(8))
        finally:
            os.close(descriptor)
    return hashlib.sha256(os.fsencode(f"{root} {os.stat(root).st_ino} ") + generation).hexdigest()[:16]
