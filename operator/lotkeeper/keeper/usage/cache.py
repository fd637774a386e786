"""The present fill and usage of a policy, read from SQL only as far as it has changed."""

import threading
from dataclasses import dataclass
from functools import cached_property

from lotkeeper.keeper import records
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.snapshot import AcceptedLots, Snapshot
from lotkeeper.keeper.usage.estimate import Estimate
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.usage import Ledger, Tally, add_up
from lotkeeper.store import usage
from lotkeeper.store.database import Database, Session
from lotkeeper.store.models import VolumeRow


@dataclass
class Figures:
    """Usage by lot. The same object for as long as nothing changes."""

    accepted: AcceptedLots
    by_volume: dict[str, dict[str, Tally]]
    young: dict[str, Tally]
    duplicates: dict[str, Tally]

    @cached_property
    def committed(self) -> Ledger:
        """For the room that is left: what is being written counts on top of the bytes."""
        total = add_up(*self.by_volume.values())
        for lot in self.duplicates.keys() & total.keys():
            total[lot] = total[lot].minus(self.duplicates[lot]).at_least_zero()
        return Ledger(self.accepted.tree, total)

    @cached_property
    def shown(self) -> Ledger:
        """For status: files younger than minAge show as being written too."""
        own = {name: self.committed.own(name) for name in self.accepted.tree.lots}
        return Ledger(
            self.accepted.tree, add_up({name: tally for name, tally in own.items() if any(tally)}, self.young)
        )


@dataclass
class Reading:
    records: Records
    figures: Figures
    fills: dict[str, Fill]  # of the volumes that have been measured
    reported_at: dict[str, int]


class UsageCache:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._estimates: dict[int, Estimate] = {}
        self._state: object = None
        self._figures: Figures | None = None

    def read(self, database: Database, snapshot: Snapshot) -> Reading:
        with self._lock, database.read() as session:
            found = records.require(session, snapshot)
            state = [(row.id, row.revision, row.scanned_at) for row in found.volumes.values()]
            if self._figures is None or state != self._state or self._figures.accepted is not snapshot.accepted:
                self._estimates = {row.id: self._estimate(session, row) for row in found.volumes.values()}
                by_volume = {name: self._estimates[row.id].lots() for name, row in found.volumes.items()}
                young = add_up(*(estimate.young() for estimate in self._estimates.values()))
                duplicates = {lot: Tally(*tally) for lot, tally in found.policy.duplicates.items()}
                self._state, self._figures = state, Figures(snapshot.accepted, by_volume, young, duplicates)
            estimates = {name: self._estimates[row.id] for name, row in found.volumes.items()}
            fills = {
                name: snapshot.fill(name, each.disk, each.file_bytes) for name, each in estimates.items() if each.disk
            }
            return Reading(found, self._figures, fills, {name: each.reported_at for name, each in estimates.items()})

    def _estimate(self, session: Session, volume: VolumeRow) -> Estimate:
        estimate = self._estimates.get(volume.id)
        if estimate and estimate.scanned_at == volume.scanned_at:
            new = usage.reports(session, volume.id, volume.scanned_at, estimate.last_report)
            if not new or new[0][0] >= estimate.reported_at:  # else one came late, and all are taken in anew
                estimate.absorb(new)
                return estimate
        estimate = Estimate(volume, usage.of_volume(session, volume.id))
        estimate.absorb(usage.reports(session, volume.id, volume.scanned_at))
        return estimate
