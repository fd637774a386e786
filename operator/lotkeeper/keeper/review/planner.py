"""Decides what one file or entry needs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.review.comparison import compare, unread_among
from lotkeeper.keeper.review.headroom import Headroom, weight_of
from lotkeeper.keeper.review.popular import Popularity
from lotkeeper.keeper.review.reports import Shortage
from lotkeeper.keeper.review.restores import Restores
from lotkeeper.keeper.review.worklist import Worklist, growth
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.model import Lot
from lotkeeper.lots.protection import Protection
from lotkeeper.lots.times import MINUTE
from lotkeeper.lots.versions import Version
from lotkeeper.lots.violations import Cause, list_names
from lotkeeper.store.inventory import Stored
from lotkeeper.store.models import Damage, Purpose

_HOLDS_MAY_END_AFTER = MINUTE  # a lock that lapses wakes nobody
_COPYING = Cause(Shortage.COPYING, "it is being copied")
_COMPARING = Cause(Shortage.COPYING, "its copies are being compared")


class Setting(NamedTuple):
    """What a review goes by."""

    snapshot: Snapshot
    reach: Reach
    protection: Protection
    pause: str  # why nothing may be replaced or removed
    now: int


class CopyPlanner:
    def __init__(
        self, setting: Setting, headroom: Headroom, work: Worklist, restores: Restores, popularity: Popularity
    ) -> None:
        self._snapshot, self._reach, self._protection, self._pause, self._now = setting
        self._headroom = headroom
        self._work = work
        self._restores = restores
        self._popularity = popularity
        self._selected: dict[str, frozenset[int]] = {}

    def plan(self, lot: Lot, rows: Sequence[Stored], evicted: Version | None) -> list[Cause]:
        """`rows` are of all volumes. Returns why it is short, if it is."""
        usable = [row for row in rows if row.volume_id in self._reach.usable]
        if not lot.copies:
            if not self._work.under_way(rows[0].path) and not self._being_written(usable):
                self._compare(lot, unread_among(usable))
            return []
        living = [row for row in rows if not (evicted and evicted.includes(row.lineage))]
        present = [row for row in living if row in usable]
        if under_way := self._work.under_way(rows[0].path):
            self._restores.note_under_way(lot, present)
            return [] if under_way.purpose in (Purpose.POPULARITY, Purpose.PIN) else [_COPYING]
        causes = [self._replace(lot, Purpose.EVICTION, [], row) for row in usable if row not in living]
        if living and not present:
            causes.append(self._out_of_reach(lot, living))
        elif present:
            causes += self._plan_living(lot, present, {row.volume_id for row in rows})
        self._restores.note_still_missing(lot, living, causes)
        return causes

    def _out_of_reach(self, lot: Lot, rows: Sequence[Stored]) -> Cause:
        names = self._reach.names(row.volume_id for row in rows)
        reason = Shortage.ARCHIVE_AWAY if names == [lot.archive] else Shortage.VOLUME_AWAY
        return Cause(reason, f"it is only on {list_names(names)}, which is out of reach")

    def _plan_living(self, lot: Lot, rows: Sequence[Stored], occupied: set[int]) -> list[Cause]:
        compared = compare(rows)
        if self._being_written(rows):
            return [Cause(Shortage.BEING_WRITTEN, "it is younger than purge.minAge")]
        if compared.unread:
            return self._compare(lot, compared.unread)
        if compared.rivals:
            return self._complete(lot, compared.rivals)
        # Claims first, since reading a bucket may cost money.
        sound = sorted((row for row in compared.current if not row.damage), key=self._is_in_a_bucket)
        if not sound:
            return [Cause(Shortage.CORRUPT, f"no volume has a sound copy; restore it on {self._on(compared.current)}")]
        causes = [self._replace(lot, Purpose.UPDATE, sound, row) for row in compared.outdated]
        for row in (row for row in compared.current if row.damage):
            if row.damage == Damage.TO_REPAIR:
                causes.append(self._replace(lot, Purpose.REPAIR, sound, row))
            else:
                causes.append(Cause(Shortage.CORRUPT, f"the copy on {self._on([row])} is corrupt; validate --repair"))
        # A copy that is being replaced will count soon.
        replaced = [*compared.outdated, *(row for row in compared.current if row.damage)]
        holders = {row.volume_id for row in sound}
        holders |= {row.volume_id for row, cause in zip(replaced, causes, strict=True) if cause is _COPYING}
        if restored_to := self._restores.bring_back(lot, sound, occupied):
            holders |= restored_to
            occupied = occupied | restored_to
        causes += self._archive(lot, sound, occupied)
        if holders != {self._reach.ids.get(lot.archive)}:  # there it stays until a pin asks for it
            causes += self._mirror(lot, sound, holders, occupied)
        if not causes:
            self._add_popular_copies(lot, sound, holders, occupied)
        return causes

    def _is_in_a_bucket(self, row: Stored) -> bool:
        return bool(self._snapshot.policy.volumes.bucket(self._reach.volumes[row.volume_id].name))

    def _on(self, rows: Sequence[Stored]) -> str:
        return list_names(self._reach.names(row.volume_id for row in rows))

    def _being_written(self, rows: Sequence[Stored]) -> bool:
        """A copy is as old as its source."""
        dates = [row.written_at for row in rows if not row.sha256]
        return self._work.waits_for_age(dates, self._snapshot.policy.purge.min_age)

    def _failure(self, volume_id: int, sources: Sequence[Stored], own: Stored | None = None) -> Cause | None:
        message = self._work.failure(volume_id, (own or sources[0]).path, sources, own)
        return Cause(Shortage.FAILED, f"on {self._reach.volumes[volume_id].name}: {message}") if message else None

    def _compare(self, lot: Lot, unread: Sequence[Stored]) -> list[Cause]:
        causes = []
        for row in unread:
            if not (failure := self._failure(row.volume_id, [], row)):
                self._work.add(lot.name, Purpose.COMPARISON, row.volume_id, [], row)
            causes.append(failure or _COMPARING)
        return causes

    def _complete(self, lot: Lot, rivals: Sequence[Stored]) -> list[Cause]:
        """An entry may only lack some files of the other. Its copy run finds out, and adds them only if that is so."""
        conflict = Cause(Shortage.CONFLICT, f"it differs on {self._on(rivals)}; remove the copies that are wrong")
        if rivals[0].entry_files is None or any(row.damage for row in rivals):
            return [conflict]
        fullest = max(rivals, key=lambda row: (row.entry_files, row.length))
        causes = []
        for row in (row for row in rivals if row is not fullest and not (row.sha256 and row.sha256 == fullest.sha256)):
            may_be_a_part = (row.entry_files or 0) < (fullest.entry_files or 0) and row.length <= fullest.length
            if not may_be_a_part or self._failure(row.volume_id, [fullest], row):
                causes.append(conflict)
            elif obstacle := self._obstacle_to_growing(lot, fullest, row):
                causes.append(obstacle)
            else:
                self._work.add(lot.name, Purpose.COMPLETION, row.volume_id, [fullest], row)
                causes.append(_COPYING)
        return causes

    def _obstacle_to_growing(self, lot: Lot, source: Stored, own: Stored) -> Cause | None:
        """The lot's own quota is none: its owner has made the file larger, and no further copy is made."""
        name = self._reach.volumes[own.volume_id].name
        if name == lot.archive:
            obstacle = self._headroom.archive_obstacle(lot, growth(source, own))
            return Cause(Shortage.ARCHIVE_FULL, obstacle) if obstacle else None
        has_room = self._headroom.has_room(own.volume_id, growth(source, own))
        return None if has_room else Cause(Shortage.NO_ROOM, f"{name} would reach its high mark")

    def _replace(self, lot: Lot, purpose: Purpose, sources: Sequence[Stored], own: Stored) -> Cause:
        """Without sources, it is removed."""
        what = f"the {'corrupt' if purpose is Purpose.REPAIR else 'old'} copy on {self._on([own])} stays"
        if self._pause:
            return Cause(Shortage.HELD, f"{what}: {self._pause}")
        for objection in self._protection.objections(own.item.path, own.written_at, own.written_at):
            self._work.wait_until(self._now + _HOLDS_MAY_END_AFTER)
            return Cause(Shortage.HELD, f"{what}, since {objection.detail}")
        obstacle = self._failure(own.volume_id, sources, own)
        if obstacle := obstacle or (self._obstacle_to_growing(lot, sources[0], own) if sources else None):
            return obstacle
        self._work.add(lot.name, purpose, own.volume_id, sources, own)
        return _COPYING

    def _archive(self, lot: Lot, sound: Sequence[Stored], occupied: set[int]) -> list[Cause]:
        archive = self._reach.ids.get(lot.archive)
        if not lot.archive or (archive in occupied and archive in self._reach.usable):
            return []
        if archive is None or archive not in self._reach.usable:
            state = "no volume of the policy" if archive is None else "out of reach"
            return [Cause(Shortage.ARCHIVE_AWAY, f"the archive {lot.archive} is {state}")]
        if obstacle := self._headroom.archive_obstacle(lot, weight_of(sound[0])):
            return [Cause(Shortage.ARCHIVE_FULL, obstacle)]
        if not (failure := self._failure(archive, sound)):
            self._work.add(lot.name, Purpose.ARCHIVE, archive, sound)
        return [failure or _COPYING]

    def _selected_by(self, lot: Lot) -> frozenset[int]:
        if lot.name not in self._selected:
            self._selected[lot.name] = self._reach.selected(lot)
        return self._selected[lot.name]

    def _destinations(self, lot: Lot, occupied: set[int]) -> list[int]:
        return self._headroom.most_room_first((self._selected_by(lot) & self._reach.usable) - occupied)

    def _mirror(self, lot: Lot, sound: Sequence[Stored], holders: set[int], occupied: set[int]) -> Iterator[Cause]:
        selected = self._selected_by(lot)
        if (missing := self._reach.required(lot) - len(holders & selected)) <= 0:
            return
        if not lot.is_active(self._now):
            yield Cause(Shortage.OVER_QUOTA, "the lot has expired")
            return
        weight = weight_of(sound[0])
        obstacle = None
        for volume_id in self._destinations(lot, occupied):
            if over := self._headroom.quota_obstacle(lot, weight):
                obstacle = Cause(Shortage.OVER_QUOTA, over)
            elif not self._headroom.has_room(volume_id, weight):
                name = self._reach.volumes[volume_id].name
                obstacle = obstacle or Cause(Shortage.NO_ROOM, f"{name} would reach its high mark")
            elif failure := self._failure(volume_id, sound):
                obstacle = failure
            else:
                self._work.add(lot.name, Purpose.MIRROR, volume_id, sound)
                yield _COPYING
                if not (missing := missing - 1):
                    return
        if obstacle:
            yield obstacle
        elif away := self._reach.names(selected & self._reach.away):
            yield Cause(Shortage.VOLUME_AWAY, f"{list_names(away)} is out of reach")
        elif len(selected) < self._reach.required(lot):
            yield Cause(Shortage.TOO_FEW_VOLUMES, f"only {len(selected)} volumes can hold its copies; add one")

    def _add_popular_copies(self, lot: Lot, sound: Sequence[Stored], holders: set[int], occupied: set[int]) -> None:
        earned = self._popularity.further_copies_of(lot, sound[0])
        held = len(holders & self._selected_by(lot))
        missing = self._reach.required(lot) + earned - held
        if not earned or held < self._reach.required(lot) or not lot.is_active(self._now):
            return
        for volume_id in self._destinations(lot, occupied):
            has_room = self._headroom.has_room(volume_id, weight_of(sound[0]), below_low_mark=True)
            if missing > 0 and has_room and not self._failure(volume_id, sound):
                self._work.add(lot.name, Purpose.POPULARITY, volume_id, sound)
                missing -= 1
