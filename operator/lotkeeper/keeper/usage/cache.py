"""The present fill and usage of a policy, read from SQL only as far as it has changed."""

import threading
from dataclasses import dataclass
from functools import cached_property

from lotkeeper.clock import clock
from lotkeeper.keeper import records
from lotkeeper.keeper.reach import twins
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import AcceptedLots, Snapshot
from lotkeeper.keeper.usage.estimate import Estimate
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.times import is_in_future
from lotkeeper.lots.usage import EMPTY, Ledger, Tally, add_up, charged
from lotkeeper.store import usage
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import VolumeRow


@dataclass
class PolicyUsage:
    """The last scans, with the reports since. It is the same object for as long as nothing changes."""

    accepted: AcceptedLots
    fills: dict[str, Fill]  # of the volumes that have been measured
    reported_at: dict[str, int]  # by volume
    disk_growth: dict[str, int]  # by volume: how far the bytes in use on its filesystem have risen since its scan
    by_volume: dict[str, dict[str, Tally]]  # and then by lot
    young: dict[str, Tally]  # by lot, the files younger than minAge
    duplicates: dict[str, Tally]  # by lot, the copies that count against no quota
    twins: dict[str, str]  # the volumes whose files are another's, each with what is wrong

    @cached_property
    def charged(self) -> dict[str, dict[str, Tally]]:
        """As `by_volume`, as far as it counts against the quotas."""
        tree = self.accepted.tree
        return {name: charged(tree, name, lots) for name, lots in self.by_volume.items() if name not in self.twins}

    def archived_on(self, volume: str) -> int:
        """The bytes that no pressure takes from it, and that count against no lot's dedicated ones."""
        lots = (lot.name for lot in self.accepted.with_copies if lot.archive == volume)
        return sum(self.by_volume[volume].get(name, EMPTY).bytes for name in lots)

    @cached_property
    def committed(self) -> Ledger:
        """For the room that is left: what is being written counts on top of the bytes."""
        total = add_up(*self.charged.values())
        for lot in self.duplicates.keys() & total.keys():
            total[lot] = total[lot].minus(self.duplicates[lot]).at_least_zero()
        return Ledger(self.accepted.tree, total)

    @cached_property
    def shown(self) -> Ledger:
        """For status: files younger than minAge show as being written too."""
        tree = self.accepted.tree
        own = {name: self.committed.own(name) for name in tree.lots}
        return Ledger(tree, add_up({name: tally for name, tally in own.items() if any(tally)}, self.young))


class UsageCache:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._estimates: dict[int, Estimate] = {}  # by volume id
        self._basis: object = None
        self._usage: PolicyUsage | None = None

    def read(self, database: Database, snapshot: Snapshot) -> tuple[Records, PolicyUsage]:
        """The rows are those that the usage goes with."""
        with self._lock, database.read() as session:
            found = records.require(session, snapshot)
            revisions = [(row.id, row.revision, row.scanned_at, row.marker) for row in found.volumes.values()]
            basis = (revisions, snapshot.accepted, snapshot.spec, snapshot.volumes)
            if self._usage is None or basis != self._basis:
                self._usage = self._add_up(session, snapshot, found)
                self._basis = basis
            return found, self._usage

    def _add_up(self, session: Session, snapshot: Snapshot, found: Records) -> PolicyUsage:
        self._estimates = {row.id: self._estimate(session, row) for row in found.volumes.values()}
        estimates = {name: self._estimates[row.id] for name, row in found.volumes.items()}
        same = twins(snapshot, found.volumes.values())
        return PolicyUsage(
            accepted=snapshot.accepted,
            fills={
                name: snapshot.fill(name, each.disk, each.file_bytes) for name, each in estimates.items() if each.disk
            },
            reported_at={name: each.reported_at for name, each in estimates.items()},
            disk_growth={name: each.disk_growth for name, each in estimates.items()},
            by_volume={name: each.lots() for name, each in estimates.items()},
            young=add_up(
                *(charged(snapshot.tree, name, each.young()) for name, each in estimates.items() if name not in same)
            ),
            twins=same,
            duplicates=found.policy.duplicates,
        )

    def _estimate(self, session: Session, volume: VolumeRow) -> Estimate:
        estimate = self._estimates.get(volume.id)
        if estimate and estimate.scanned_at == volume.scanned_at and not is_in_future(estimate.reported_at, clock()):
            new = usage.reports(session, volume.id, volume.scanned_at, estimate.last_report)
            if not new or new[0].time >= estimate.reported_at:  # else one came late, and all are taken in anew
                estimate.absorb(new)
                return estimate
        estimate = Estimate(volume, usage.of_volume(session, volume.id))
        estimate.absorb(usage.reports(session, volume.id, volume.scanned_at))
        return estimate
