"""Which files are used enough to get further copies."""

from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.review.worklist import Worklist
from lotkeeper.lots.model import Lot
from lotkeeper.lots.popularity import LEAST_POPULAR, copies_earned
from lotkeeper.lots.times import HOUR, is_in_future
from lotkeeper.store import inventory, runs, uses
from lotkeeper.store.database import Session
from lotkeeper.store.inventory import Stored

_PAUSE_AFTER_A_PURGE = HOUR


class Popularity:
    def __init__(self, work: Worklist) -> None:
        self.scores: dict[str, float] = {}  # by the path of a file's or an entry's row
        self._work = work
        self._purged: dict[str, int] = {}

    def read(self, session: Session, policy_id: int, reach: Reach, now: int) -> None:
        """An entry is as popular as the most used of its files."""
        scores = dict(uses.scores(session, policy_id, LEAST_POPULAR, now))
        for path, rows in inventory.at_paths(session, reach.usable, scores).items():
            key = path if (entry := rows[0].entry) is None else f"{entry.removesuffix('/')}/"
            self.scores[key] = max(self.scores.get(key, 0), scores[path])
        purged = runs.taken_as_spare(session, policy_id, now - _PAUSE_AFTER_A_PURGE) if scores else {}
        self._purged = {path: time for path, time in purged.items() if not is_in_future(time, now)}

    def further_copies_of(self, lot: Lot, row: Stored) -> int:
        if not lot.copies or not (earned := min(copies_earned(self.scores.get(row.path, 0)), lot.copies.further)):
            return 0
        if purged_at := self._purged.get(row.item.path):
            self._work.wait_until(purged_at + _PAUSE_AFTER_A_PURGE)
            return 0
        return earned
