"""Counts the entries and stores at which a walk stops. Each is walked by one process, so it is counted once."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from itertools import compress, islice
from operator import itemgetter

from lotkeeper.lots.paths import is_within, join, printable, upwards
from lotkeeper.lots.prefixes import spell
from lotkeeper.lots.protection import ObjectionKind
from lotkeeper.lots.violations import Cause
from lotkeeper.volume.entries.indexed import IndexedKind
from lotkeeper.volume.entries.recognition import LEFTOVER, FoundEntry, FoundStores, Recogniser
from lotkeeper.volume.entries.survey import Survey, read_if_small
from lotkeeper.volume.layouts.objects import SIZE, SOUND, EntryFacts, File
from lotkeeper.volume.parts import Summary
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.counter import FileCounter
from lotkeeper.volume.scanning.entry_offers import partly_evicted, spool_entry
from lotkeeper.volume.scanning.store_parts import CountedEntry, StoreParts, spool_stores
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.storage.base import BLOCK, Folder, Names
from lotkeeper.volume.walk import Listing, Walker

_CLAIM_ALL = "claim all of it instead, or remove what marks it as an entry"

_Counting = Generator[int, None, CountedEntry | None]


class EntryCounter:
    """Its methods yield the number of names that they have dealt with, now and then."""

    def __init__(
        self, run: VolumeRun, spool: Spool, files: FileCounter, recogniser: Recogniser, is_wanted: Callable[[str], bool]
    ) -> None:
        self._run = run
        self._spool = spool
        self._files = files
        self._totals = files.totals
        self._recogniser = recogniser
        self._is_wanted = is_wanted

    def count(self, found: list[FoundEntry | FoundStores]) -> Iterator[int]:
        yield from self._count_entries([each for each in found if isinstance(each, FoundEntry)], lambda _: None)
        for each in found:
            if isinstance(each, FoundStores):
                yield from self._count_stores(each.top)

    def _count_entries(
        self, entries: list[FoundEntry], store_of: Callable[[FoundEntry], StoreParts | None]
    ) -> Iterator[int]:
        cache = self._run.cache
        read: list[list[Listing] | None] = [None] * len(entries)
        if len(entries) > 1:  # which a step of the walk finds only on slow storage
            read = cache.pool.map(
                lambda found: read_if_small(cache, found.folder, dates_arrivals=self._run.dates_arrivals), entries
            )
        for found, listings in zip(entries, read, strict=True):
            yield from self._count_entry(found, store_of(found), listings)

    def _count_stores(self, top: str) -> Iterator[int]:
        stores: dict[str, StoreParts] = {}  # by their tops; one may lie in another
        entries: list[FoundEntry] = []

        def stores_around(path: str) -> list[StoreParts]:
            """The outermost first."""
            return [stores[folder] for folder in upwards(path) if folder in stores][::-1]

        def stops_at(folder: Folder, names: Names | None) -> bool:
            above = [store.found for store in stores_around(folder.path)]
            found = self._recogniser.recognise(folder, names, above)
            if isinstance(found, FoundStores):
                stores[found.top] = StoreParts(self._run, found)
            elif found and self._is_wanted(found.folder):
                entries.append(found)
            elif not found:
                self._files.note_if_fileless(folder, names)
            return isinstance(found, FoundEntry)

        def store_of(found: FoundEntry) -> StoreParts | None:
            around = stores_around(found.folder if found.kind is LEFTOVER else found.store)
            return around[-1] if around else None

        walker = Walker(
            self._run.cache, self._files.note_unread, stops_at=stops_at, dates_arrivals=self._run.dates_arrivals
        )
        with closing(walker):
            walker.pending.append(top)
            while walker.has_work:
                for listing in walker.step():
                    self._add_to_store(listing, stores_around(listing.folder.path))
                    yield len(listing.names)
                yield from self._count_entries(entries, store_of)
                entries.clear()
                self._files.spool_fileless_folders()
        self._totals.inodes += walker.entered
        for store in stores.values():
            self._finish_store(store)

    def _add_to_store(self, listing: Listing, stores: list[StoreParts]) -> None:
        if any(store.take(listing) for store in stores):
            self._files.observe(listing)
            self._totals.files += len(listing.names)
            return
        are_own = [
            any(store.is_own_file(join(listing.folder.path, name), found.st_size) for store in stores)
            for name, found in zip(listing.names, listing.stats, strict=True)
        ]
        if any(are_own):
            self._files.add_tools_own(_part_of(listing, are_own))
        if not all(are_own):
            self._files.add(_part_of(listing, [not is_own for is_own in are_own]))

    def _finish_store(self, store: StoreParts) -> None:
        spool_stores(self._spool, store.found)
        for file, holders in store.assign():
            self._files.deferred.add([file.row], holders, are_apart=True)
        for entry in store.entries.values():
            spool_entry(self._spool, entry)
        if store.doubt:
            top = printable(store.found.top[:200])
            self._totals.note_entry_problem(
                "StoreUnreadable", f"nothing in {top} is purged, since {store.doubt}; remove it"
            )

    def _count_entry(self, found: FoundEntry, store: StoreParts | None, read: list[Listing] | None) -> Iterator[int]:
        path = join(found.folder, "")
        survey = Survey(found.folder, found.kind, self._run.protection)
        trouble = self._why_left_alone(found, path)
        listings = survey.listings(
            self._run.cache, self._files.note_unread, read, dates_arrivals=self._run.dates_arrivals
        )
        if store:
            listings = store.noting_links(path, listings)
        if trouble:
            entry = yield from self._count_left_alone(found, survey, listings, trouble)
        else:
            entry = yield from self._count_whole(found, survey, listings)
        self._totals.inodes += survey.folders
        if entry and store:  # even one that is left alone keeps its blobs
            store.entries[path] = entry
        elif entry:
            spool_entry(self._spool, entry)

    def _count_whole(self, found: FoundEntry, survey: Survey, listings: Iterator[Listing]) -> _Counting:
        run = self._run
        path = join(found.folder, "")
        size = objects = 0
        kept = ""
        summary = Summary()
        for listing in listings:
            rows = self._files.add_to_entry(listing, path)
            size += sum(map(itemgetter(SIZE), rows))
            objects += len(rows)
            kept = kept or run.protection.why_kept(join(listing.folder.path, name) for name in listing.names)
            if run.policy.inventory.enabled:
                paths = (join(listing.folder.path, name) for name in listing.names)
                summary = summary.plus_stats(zip(paths, listing.stats, strict=True))
            yield len(listing.names)
        if not survey.names and not (found.kind is LEFTOVER and survey.folders):
            return None  # an empty folder stays, as any other does
        self._note_claims_inside(found, path)
        file = _as_file(found, survey, size, objects)
        if not survey.is_complete:
            cause = "it holds a mount, a snapshot or a folder that cannot be read"
            return CountedEntry(file, Cause(ObjectionKind.ENTRY, cause), summary=summary)
        stays = Cause(ObjectionKind.KEPT, kept) if kept else None
        return CountedEntry(file, stays, last_changed=survey.last_changed, summary=summary)

    def _why_left_alone(self, found: FoundEntry, path: str) -> Cause | None:
        what = _describe(found)
        if isinstance(found.kind, IndexedKind):
            fix = f"let it limit itself ({found.kind.own_limit})"
            return Cause("OwnIndex", f"{what} keeps its own index, so it is counted and left alone; {fix}")
        if found.folder == "/":
            fix = "set spec.volumes.subPath to the folder above it, or move it into a folder"
            return Cause("WholeCache", f"the whole cache is one {found.kind.name}, so nothing is purged; {fix}")
        if stranger := self._run.protection.place_of(path).stranger:
            return Cause("ClaimInside", f"{what} is left alone, since {stranger}; {_CLAIM_ALL}")
        return None

    def _count_left_alone(
        self, found: FoundEntry, survey: Survey, listings: Iterator[Listing], trouble: Cause
    ) -> _Counting:
        run = self._run
        totals = self._totals
        evict_path = run.order.task.evict_path
        is_evicted = bool(evict_path) and not isinstance(found.kind, IndexedKind)
        if evict_path and (is_within(evict_path, found.folder) or is_within(found.folder, evict_path)):
            totals.eviction_note = partly_evicted(found.kind.name, found.folder) if is_evicted else trouble.message
        size = 0
        for listing in listings:
            self._files.add_left_alone(listing, may_go_by_name=is_evicted)
            size += sum(each.st_blocks for each in listing.stats) * BLOCK
            yield len(listing.names)
        totals.note_entry_problem(*trouble)
        file = _as_file(found, survey, size, survey.names)
        return CountedEntry(file, Cause(ObjectionKind.ENTRY, trouble.message), is_left_alone=True)

    def _note_claims_inside(self, found: FoundEntry, path: str) -> None:
        protection = self._run.protection
        for lot, claim in islice(protection.claims_inside(path), 1):
            loss = f"the lot {lot} gets no guarantee from {printable(spell(claim)[:200])}"
            cause = f"{_describe(found)} counts for {protection.place_of(path).lot}, and goes whole"
            self._totals.note_entry_problem("ClaimInside", f"{loss}, since {cause}; {_CLAIM_ALL}")


def _as_file(found: FoundEntry, survey: Survey, size: int, objects: int) -> File:
    facts = EntryFacts(found.kind.name, found.store, (), survey.stamp, size, objects, objects + survey.folders)
    return File(
        used=survey.used,
        inode=survey.inode,
        size=size,
        objects=objects,
        inodes=facts.inodes,
        folder=found.folder,
        name="",
        written=survey.written,
        changed=survey.changed if survey.names else 0,
        length=size,
        links=1,
        oddity=SOUND,
        other_names=(),
        facts=facts[:],
        arrived=survey.arrived,
    )


def _describe(found: FoundEntry) -> str:
    return f"the {found.kind.name} {printable(found.folder[:200])}"


def _part_of(listing: Listing, chosen: list[bool]) -> Listing:
    return listing._replace(names=list(compress(listing.names, chosen)), stats=list(compress(listing.stats, chosen)))
