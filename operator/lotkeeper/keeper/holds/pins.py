"""Turns LotPins into holds and transfers, and says how each stands."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from lotkeeper.keeper.holds import cap
from lotkeeper.keeper.holds.rows import sign
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.ownership import Caller, may_use
from lotkeeper.lots.times import NEVER, format_second
from lotkeeper.lots.violations import Cause, describe, list_names
from lotkeeper.manifests.pin import PinnedFile, PinnedPath, PinSpec, pin_violations
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.protocol import TransferState
from lotkeeper.store import holds, runs
from lotkeeper.store.database import Session
from lotkeeper.store.holds import HoldSize
from lotkeeper.store.models import HoldRow, HoldState, RunRow, TransferRow

LOOKING_IN_THE_ARCHIVE = Cause("Fetching", "the archive is being searched for its files")


class Pin(NamedTuple):
    name: str
    uid: str
    spec: PinSpec
    created: int
    author: Caller | None = None
    has_pods: bool = False  # that have not ended, whether they wait or run
    mounted_volume: str | None = None  # by them

    @property
    def end(self) -> int:
        """Unless a lot ends it sooner."""
        return NEVER if self.has_pods else self.created + self.spec.ttl

    def volume_among(self, volumes: Iterable[str]) -> str | None:
        """The one that its files are fetched to, and that its pods mount."""
        return self.spec.volume or self.mounted_volume or min(volumes, default=None)


@dataclass
class PinState:
    reason: str
    message: str
    expires_at: int | None = None
    held_bytes: int | None = None
    transfers: list[TransferRow] = field(default_factory=list)
    outlasts_pods: bool = False  # whether its holds last for as long as their lots do

    @property
    def is_ready(self) -> bool:
        return self.reason in ("Pinned", "Frozen")


def synchronise(
    session: Session, snapshot: Snapshot, records: Records, pins: Sequence[Pin], now: int
) -> dict[str, PinState]:
    """Bring the holds and transfers in line with the pins, and return each pin's state by its uid.

    Call it within the policy's transaction. All holds are written before any is checked against the caps, so that
    the database is read once, however many pins there are. The oldest pins get room first.
    """
    rows: dict[str, dict[str, HoldRow]] = {}
    for row in holds.of_pins(session, records.policy.id):
        rows.setdefault(row.key, {})[row.path] = row
    keeper = _PinSynchroniser(session, snapshot, records, now)
    for uid in rows.keys() - {pin.uid for pin in pins}:
        keeper.drop(rows[uid])
    ordered = sorted(pins, key=lambda pin: (pin.created, pin.name))
    held = [(pin, keeper.write_holds(pin, rows.get(pin.uid, {}))) for pin in ordered]
    session.flush()
    states = {pin.uid: own if isinstance(own, PinState) else keeper.advance(pin, own) for pin, own in held}
    session.flush()
    return states


class _PinSynchroniser:
    def __init__(self, session: Session, snapshot: Snapshot, records: Records, now: int) -> None:
        self._session = session
        self._snapshot = snapshot
        self._records = records
        self._now = now
        self._volumes = list(records.volumes.values())

    @cached_property
    def _measurements(self) -> cap.Measurements:
        return cap.Measurements(self._volumes)

    @cached_property
    def _ledger(self) -> cap.CapLedger:
        granted = holds.granted(self._session, self._records.policy.id, self._now)
        return cap.CapLedger(self._snapshot.tree, self._measurements, granted)

    @cached_property
    def _purging(self) -> list[RunRow]:
        return runs.with_open_batches(self._session, self._records.policy.id, self._now)

    @cached_property
    def _stored_transfers(self) -> dict[int, TransferRow]:
        return holds.transfers_of_pins(self._session, self._records.policy.id)

    def drop(self, rows: dict[str, HoldRow]) -> None:
        for row in rows.values():
            self._session.delete(row)

    def write_holds(self, pin: Pin, rows: dict[str, HoldRow]) -> list[HoldRow] | PinState:
        """Create, update and drop a pin's holds, and return them. A pin that cannot proceed gets its state instead."""
        if obstacle := self._obstacle(pin):
            # What was granted stays until it ends: a lot that is being renamed must not unpin its files.
            for row in rows.values():
                row.expires_at = min(row.expires_at, pin.end)
            return PinState(*obstacle)
        if (end := pin.end) <= self._now:
            self.drop(rows)
            return PinState("Expired", f"its ttl ended at {format_second(end)}; raise it, or delete the pin", end)
        wanted = pin.spec.fields_by_path()
        self.drop({path: rows.pop(path) for path in rows.keys() - wanted.keys()})
        sizes = {file.path: file.size or 0 for file in reversed(pin.spec.files)}
        return [self._hold(pin, path, sizes.get(path, 0), rows.get(path)) for path in wanted]

    def advance(self, pin: Pin, own: list[HoldRow]) -> PinState:
        """Grant or freeze a pin's holds, queue its transfers, and return its state."""
        refusal = self._grant(own)
        overgrown = self._freeze(own)
        transfers = self._transfers(pin, own)
        state = PinState(*self._verdict(own, transfers, refusal, overgrown), min(row.expires_at for row in own))
        state.held_bytes = self._measurements.held_bytes(map(_size_of, own))
        state.transfers = transfers
        state.outlasts_pods = all(row.expires_at == self._snapshot.tree[row.lot].deletion for row in own)
        return state

    def _obstacle(self, pin: Pin) -> Cause | None:
        snapshot = self._snapshot
        if found := list(pin_violations(snapshot.tree, snapshot.policy, pin.spec, pin.author, self._now)):
            return Cause(found[0].reason, describe(found))
        if (volume := pin.volume_among(snapshot.claims)) and volume not in snapshot.claims:
            named_by = "spec.volume" if pin.spec.volume else "its pods' volume"
            return Cause("VolumeNotFound", f"{named_by}: the policy has no bound claim named {volume}")
        return None

    def _hold(self, pin: Pin, path: str, size: int, row: HoldRow | None) -> HoldRow:
        tree = self._snapshot.tree
        lot = tree[tree.holder(path, self._now, until_emptied=True)]
        end = min(pin.end, lot.deletion)
        if row is None:
            row = HoldRow(policy_id=self._records.policy.id, is_pin=True, key=pin.uid, holder=pin.name, path=path)
            row.recursive = True
            row.state = HoldState.MEASURING
            row.fitted_at = self._now
            row.expires_at = end
            row.expected_bytes = size
            self._session.add(row)
        elif row.expires_at <= self._now < end:
            row.state = HoldState.REFUSED  # it had lapsed, and has to fit again
            row.frozen = False
        if not row.frozen or end < row.expires_at:  # above the cap there is no renewal
            row.expires_at = end
        row.lot = lot.name
        sign(row, pin.author)
        within = tree.holders_within(path, self._now)
        row.strangers = sorted(name for name in within if not may_use(tree, pin.author, name))
        self._await_archives(pin, row, any(tree[name].archive for name in within.difference(row.strangers)))
        return row

    def _await_archives(self, pin: Pin, row: HoldRow, has_archive: bool) -> None:
        """Until a review has found that none of its files is only in an archive."""
        name = pin.volume_among(self._snapshot.claims)
        target = self._records.volumes[name].id if name and (pin.spec.volume or pin.spec.mounts()) else None
        if not (has_archive and name and self._snapshot.compares_copies):
            row.restoring = None
        elif row.state != HoldState.GRANTED or row.restore_to != target:
            row.restoring = LOOKING_IN_THE_ARCHIVE
        row.restore_to = target

    def _grant(self, rows: list[HoldRow]) -> str:
        """Grants the waiting holds once they are measured on every volume. Says why, if they do not fit."""
        waiting = [row for row in rows if row.state != HoldState.GRANTED]
        measured_through = min((volume.holds_through for volume in self._volumes), default=0)
        if not waiting or any(row.id > measured_through for row in waiting):
            return ""
        sizes = list(map(_size_of, waiting))
        refusal = next(filter(None, (self._ledger.excess(lot, sizes) for lot in {row.lot for row in waiting})), "")
        for row in waiting:
            if refusal:
                row.state = HoldState.REFUSED
            elif row.state == HoldState.REFUSED:
                row.state = HoldState.MEASURING
                row.fitted_at = self._now
            elif all(_batch_knew_of(run, row) for run in self._purging):
                row.state = HoldState.GRANTED
                row.fitted_at = self._now
                if row.expires_at > self._now:
                    self._ledger.add([_size_of(row)])
        return refusal

    def _freeze(self, rows: list[HoldRow]) -> str:
        """While a lot is above its cap, its pins keep what they had, and take in nothing new."""
        granted = [row for row in rows if row.state == HoldState.GRANTED]
        excess = {lot: self._ledger.excess(lot) for lot in {row.lot for row in granted}}
        counted_at = min((volume.scan_started_at for volume in self._volumes), default=0)
        for row in granted:
            row.frozen = bool(excess[row.lot])
            if not row.frozen:
                row.fitted_at = max(row.fitted_at, counted_at)
        return max(excess.values(), default="")

    def _transfers(self, pin: Pin, rows: list[HoldRow]) -> list[TransferRow]:
        if not (volume_name := pin.volume_among(self._snapshot.claims)):
            return []
        volume = self._records.volumes[volume_name]
        existing = {row.id: self._stored_transfers[row.id] for row in rows if row.id in self._stored_transfers}
        by_path = {row.path: row for row in rows}
        transfers = []
        for path, what in _to_transfer(pin.spec, self._snapshot.policy):
            hold = by_path[path]
            wanted = {"volume_id": volume.id, **what}
            transfer = existing.get(hold.id)
            if transfer is None or _is_outdated(transfer, wanted, hold):
                transfer = TransferRow(hold_id=hold.id, path=path, state=TransferState.INITIALIZING, **wanted)
                self._session.add(transfer)
            else:
                del existing[hold.id]
            if transfer.state == TransferState.INITIALIZING and hold.state == HoldState.GRANTED and not hold.restoring:
                transfer.state = TransferState.QUEUED
            transfers.append(transfer)
        for outdated in existing.values():
            self._session.delete(outdated)
        return transfers

    def _faults(self) -> str:
        """Why the Jobs that it waits for may not be getting on."""
        return "".join(f"; {volume.fault_message}" for volume in self._volumes if volume.fault)

    def _verdict(self, rows: list[HoldRow], transfers: list[TransferRow], refusal: str, overgrown: str) -> Cause:
        if ended := [row for row in rows if row.expires_at <= self._now]:
            return Cause("Expired", f"its hold in the lot {ended[0].lot} ended at {format_second(ended[0].expires_at)}")
        if refusal:
            return Cause("OverCap", refusal)
        if any(row.state != HoldState.GRANTED for row in rows):
            return Cause("Measuring", f"what it holds is being measured on each volume{self._faults()}")
        if restoring := [row.restoring for row in rows if row.restoring]:
            return max(restoring, key=lambda cause: cause.reason != "Fetching")
        if failed := [transfer for transfer in transfers if transfer.state == TransferState.FAILED]:
            return Cause("FetchFailed", "; ".join(f"{transfer.path}: {transfer.message}" for transfer in failed[:5]))
        if (done := sum(transfer.state == TransferState.DONE for transfer in transfers)) < len(transfers):
            things = "files and folders" if any(transfer.is_folder for transfer in transfers) else "files"
            return Cause("Fetching", f"{done} of {len(transfers)} {things} are there{self._faults()}")
        unheld = {row.id: volume.unheld[row.id] for row in rows for volume in self._volumes if row.id in volume.unheld}
        if overgrown and (lost := [unheld[each.hold_id] for each in transfers if each.hold_id in unheld]):
            return Cause("OverCap", f"{lost[0]}: {overgrown}")
        notes = sorted(unheld.values())[:3]
        if overgrown:
            text = f"files changed after {format_second(rows[0].fitted_at)} are not pinned: {overgrown}"
            return Cause("Frozen", "; ".join([text, *notes]))
        strangers = list_names({name for row in rows for name in row.strangers})
        exceptions = f", apart from those of others' lots: {strangers}" if strangers else ""
        return Cause("Pinned", "; ".join([f"no purge takes its files{exceptions}", *notes]))


def _to_transfer(spec: PinSpec, policy: PolicySpec) -> Iterator[tuple[str, dict[str, object]]]:
    """By path, the columns of its transfers. A path that is only checked comes last, since others may fill it."""
    mounts = spec.mounts()

    def columns(item: PinnedPath | PinnedFile, **others: object) -> tuple[str, dict[str, object]]:
        usual = {"source": item.source, "checksum": None, "size": None, "is_folder": isinstance(item, PinnedPath)}
        return item.path, {**usual, "mounts": mounts if item.mount_path else [], **others}

    yield from (columns(folder) for folder in spec.paths if folder.source)
    for file in spec.files:
        yield columns(file, source=file.source or policy.origin_of(file.path), checksum=file.checksum, size=file.size)
    yield from (columns(item) for item in spec.paths if item.mount_path and not item.source)


def _is_outdated(transfer: TransferRow, wanted: dict[str, object], hold: HoldRow) -> bool:
    """What was fetched before a hold lapsed may have been purged since."""
    has_lapsed = hold.state != HoldState.GRANTED and transfer.state != TransferState.INITIALIZING
    return has_lapsed or any(getattr(transfer, key) != value for key, value in wanted.items())


def _batch_knew_of(run: RunRow, hold: HoldRow) -> bool:
    return run.batch_holds_through >= hold.id and run.batch_confirmed_at > hold.fitted_at


def _size_of(row: HoldRow) -> HoldSize:
    return HoldSize(row.id, row.path, row.expected_bytes, row.lot)
