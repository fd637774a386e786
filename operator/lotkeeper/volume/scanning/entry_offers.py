"""Judges the entries once the whole volume is counted, since only then is it known what they share."""

import heapq
from collections.abc import Iterator
from contextlib import suppress

from lotkeeper.lots.paths import entries_around, is_entry_folder, is_within, printable
from lotkeeper.lots.protection import ObjectionKind
from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import PATH_BUDGET, SeenEntry
from lotkeeper.volume.entries.recognition import LEFTOVER
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.parts import Summary
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.candidates import Candidates
from lotkeeper.volume.scanning.inventory_sync import list_entry
from lotkeeper.volume.scanning.store_parts import CountedEntry
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import NANOSECONDS
from lotkeeper.volume.walk import Walker

_ENTRIES = ("entries", "")
_MOST_NOTABLE = 1000


def spool_entry(spool: Spool, entry: CountedEntry) -> None:
    stays = tuple(map(str, entry.stays or ()))
    facts = (stays, sorted(entry.holds), entry.is_left_alone, entry.last_changed, entry.summary[:])
    spool.add(_ENTRIES, [(entry.file.row, *facts)])


def counted_entries(spool: Spool) -> Iterator[CountedEntry]:
    for row, stays, holds, is_left_alone, last_changed, summary in spool.read(_ENTRIES):
        cause = Cause(*stays) if stays else None
        yield CountedEntry(File._make(row), cause, set(holds), is_left_alone, last_changed, Summary._make(summary))


def partly_evicted(kind: str, folder: str) -> str:
    return f"warning: this takes only a part of the {kind} {printable(folder[:200])}, and the rest may be of no use"


class EntryOffers:
    def __init__(self, run: VolumeRun, spool: Spool, totals: ScanTotals, candidates: Candidates | None) -> None:
        self._run = run
        self._spool = spool
        self._totals = totals
        self._shares = totals.shares
        self._candidates = candidates
        self._holds: dict[str, set[int]] = {}  # of the entries that have any
        self._notable: list[tuple[int, int, str, SeenEntry]] = []  # a heap, by rank and size

    def make(self) -> None:
        for entry in counted_entries(self._spool):
            if entry.is_left_alone:
                self._note(self._as_seen(entry), is_held=False)
            else:
                self._judge(entry)
            self._run.progress("adding up the entries")
        for share in self._shares.all.values():
            holds = share.holds.union(*(self._holds.get(holder, ()) for holder in share.holders))
            if holds and not self._run.is_archive_of(self._run.protection.place_of(share.holders[0]).lot):
                self._totals.held[tuple(sorted(holds))] += share.size
        ranked = [seen for *_, seen in sorted(self._notable, reverse=True)]
        self._totals.notable_entries = {seen.path: seen for seen in _within_budget(ranked)}

    def _judge(self, entry: CountedEntry) -> None:
        totals = self._totals
        protection = self._run.protection
        file = entry.file
        place = protection.place_of(file.path)
        totals.names[place.lot] += 1
        if self._run.policy.inventory.enabled and file.entry.kind != LEFTOVER.name:
            list_entry(self._spool, totals, file.path, entry.summary)
        if (holds := entry.holds | {hold.id for hold in place.holds}) and not self._run.is_archive_of(place.lot):
            self._holds[file.path] = holds
            totals.held[tuple(sorted(holds))] += file.entry.size
        seen = self._as_seen(entry)
        is_free = not (entry.stays or protection.objection(file.path, *file.times_since(totals.filled_until)))
        if is_free and file.entry.kind == LEFTOVER.name:
            totals.leftovers += 1
        self._note(seen, is_held=bool(holds))
        if self._candidates and entry.stays:
            self._candidates.note_staying(file._replace(size=seen.size), ObjectionKind(entry.stays.reason))
        elif self._candidates:
            # One old file keeps an entry under a frozen pin, and one new file keeps it from a late eviction.
            is_new = protection.is_newer_than_eviction(entry.last_changed // NANOSECONDS)
            changed = entry.last_changed if is_new else file.changed
            self._candidates.offer(file._replace(size=seen.size, changed=changed))
        if self._candidates and self._run.order.task.evict_path:
            self._offer_evicted_part(self._candidates, self._run.order.task.evict_path, seen, is_free=is_free)

    def _as_seen(self, entry: CountedEntry) -> SeenEntry:
        file = entry.file
        shares = self._shares.charged_to(file.path)
        parts = [*file.companions, *(blob for share in shares for blob in share.blobs)]
        return SeenEntry(
            path=file.path,
            kind=file.entry.kind,
            size=file.entry.size + sum(share.size for share in shares),
            files=file.entry.objects + sum(share.objects for share in shares),
            used=file.used // NANOSECONDS,
            written=file.times_since(self._totals.filled_until)[0],
            changed=file.changed // NANOSECONDS,
            parts=tuple(part.path for part in parts),
            stays=entry.stays,
            is_left_alone=entry.is_left_alone,
        )

    def _note(self, seen: SeenEntry, *, is_held: bool) -> None:
        asked = self._run.order.task.explain
        is_asked_about = asked is not None and (seen.path in entries_around(asked) or asked in seen.parts)
        is_notable = is_held or seen.stays or any(self._run.protection.claims_inside(seen.path))
        heapq.heappush(self._notable, (2 if is_asked_about else int(bool(is_notable)), seen.size, seen.path, seen))
        if len(self._notable) > _MOST_NOTABLE:
            heapq.heappop(self._notable)

    def _offer_evicted_part(self, candidates: Candidates, path: str, entry: SeenEntry, *, is_free: bool) -> None:
        totals = self._totals
        what = f"the {entry.kind} {printable(entry.path[:200])}"
        if is_within(entry.path, path):
            return
        if any(is_within(part, path) for part in entry.parts):
            totals.eviction_note = f"the files there that {what} needs go only with it; evict that"
        elif is_entry_folder(entry.path) and path.startswith(entry.path):
            if not is_free:
                totals.eviction_note = f"it is a part of {what}, which is protected; `lotkeeper why` says by what"
                return
            totals.eviction_note = partly_evicted(entry.kind, entry.path)
            for file in self._files_at(path):
                candidates.offer_by_name(file)

    def _files_at(self, path: str) -> Iterator[File]:
        run = self._run
        with suppress(OSError):  # the scan has reported what cannot be read
            yield from filter(None, [run.look_at(path)])
        for listing in Walker(run.cache, lambda *_: None).walk(path):
            yield from map(File._make, run.layout.rows(listing))
            run.progress("listing the files to evict")


def _within_budget(entries: list[SeenEntry]) -> list[SeenEntry]:
    """They go to the keeper in one request."""
    left = PATH_BUDGET // 2
    fitting = []
    for entry in entries:
        left -= len(entry.path)
        length = sum(map(len, entry.parts))
        if left >= 0:
            fitting.append(entry if length <= left else entry._replace(parts=()))
            left -= length if length <= left else 0
    return fitting
