"""What a copy task was planned by. One whose terms have changed is dropped, and planned anew if it is still needed."""

from lotkeeper.keeper import records
from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.model import fingerprint
from lotkeeper.store.models import PolicyRow


class Terms:
    def __init__(self, snapshot: Snapshot, policy: PolicyRow, reach: Reach, now: int) -> None:
        pause = records.pause(snapshot, policy, now)
        # Why nothing may be replaced or removed.
        self.pause = pause.message if pause else records.DRY_RUN if snapshot.policy.purge.dry_run else ""
        self._snapshot = snapshot
        self._reach = reach
        self._now = now
        self._by_lot: dict[str, str] = {}

    def of(self, name: str) -> str:
        if name not in self._by_lot:
            reach = self._reach
            lot = self._snapshot.tree.lots.get(name)
            its_own = lot and (lot, lot.phase(self._now), lot.is_due(self._now), sorted(reach.selected(lot)))
            self._by_lot[name] = fingerprint((its_own, sorted(reach.usable), bool(self.pause)))
        return self._by_lot[name]
