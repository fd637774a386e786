"""Finds in the inventory the files and entries that a review has to look at."""

from collections.abc import Callable, Container, Iterable, Iterator
from itertools import islice

from lotkeeper.keeper.reach import Reach
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.lots.model import Lot
from lotkeeper.lots.paths import is_unfinished, parent_of, upwards
from lotkeeper.lots.prefixes import path_of
from lotkeeper.lots.versions import Version
from lotkeeper.protocol import bucket_of
from lotkeeper.store import inventory, replication, usage
from lotkeeper.store.database import Session
from lotkeeper.store.inventory import Stored
from lotkeeper.store.replication import CopyNeed

_PAGE = 5000


def starts_of(snapshot: Snapshot, lot: Lot) -> set[str]:
    if lot.name == snapshot.policy.default_lot:
        return {"/"}
    return {path_of(claim.path) for claim in lot.claims if not claim.exclude}


def _needs_of(reach: Reach, lot: Lot) -> Iterator[CopyNeed]:
    everywhere = frozenset(reach.volumes)
    archive = frozenset([reach.ids[lot.archive]] if lot.archive in reach.ids else [])
    yield CopyNeed(everywhere - archive, reach.selected(lot) & reach.usable, reach.required(lot))
    if lot.archive:
        yield CopyNeed(everywhere, archive & reach.usable, 1)


def unsettled_paths(
    session: Session, snapshot: Snapshot, reach: Reach, more_needs: Iterable[tuple[CopyNeed, str]]
) -> list[str]:
    needs: dict[CopyNeed, set[str]] = {}
    for lot in snapshot.accepted.with_copies:
        for need in _needs_of(reach, lot):
            needs.setdefault(need, set()).update(starts_of(snapshot, lot))
    for need, start in more_needs:
        needs.setdefault(need, set()).add(start)
    starts = {start for lot in snapshot.accepted.with_spares for start in starts_of(snapshot, lot)}
    return replication.unsettled_paths(session, reach.volumes, starts, needs)


def items(
    session: Session, policy_id: int, reach: Reach, paths: set[str]
) -> Iterator[tuple[list[Stored], Version | None]]:
    """The rows of each, and of what was evicted, with the version that was.

    A file that lies in an entry on any volume is left out, since it is the entry that is copied. So is one in a store
    that keeps its own index.
    """
    stores = left_alone(session, reach)
    entries = EntryFolders(lambda folders: inventory.at_paths(session, reach.volumes, folders))
    evicted_paths = set(replication.evicted_paths(session, policy_id))
    ordered = iter(sorted(paths | evicted_paths, key=lambda path: (bucket_of(path), path)))
    while page := list(islice(ordered, _PAGE)):
        found = inventory.at_paths(session, reach.volumes, page)
        evicted = replication.evictions(session, policy_id, list(evicted_paths.intersection(page)))
        entries.look_around(found)
        for path in filter(found.__contains__, page):
            is_inside = entries.holds(path) or not all(row.is_item for row in found[path])
            if not (is_inside or is_unfinished(path) or path.startswith(stores)):
                yield sorted(found[path], key=lambda row: row.volume_id), evicted.get(path)


def left_alone(session: Session, reach: Reach) -> tuple[str, ...]:
    """The folders of the stores that keep their own index."""
    seen = (entry for volume_id in reach.volumes for entry in usage.entries_on(session, volume_id))
    return tuple(entry.path for entry in seen if entry.is_left_alone)


class EntryFolders:
    """Tells which paths lie in an entry."""

    def __init__(self, listed_among: Callable[[list[str]], Container[str]]) -> None:
        self._listed_among = listed_among
        self._are_entries = {"/": False}  # by folder: whether it is one, or lies in one

    def look_around(self, paths: Iterable[str]) -> None:
        """Before they are asked about."""
        known = self._are_entries
        folders = {parent_of(path.removesuffix("/")) for path in paths} - known.keys()
        unknown = sorted({above for folder in folders for above in upwards(folder)} - known.keys())
        entries = self._listed_among([f"{folder}/" for folder in unknown])
        for folder in unknown:  # each after the one that it is in
            known[folder] = f"{folder}/" in entries or known[parent_of(folder)]

    def holds(self, path: str) -> bool:
        return self._are_entries[parent_of(path.removesuffix("/"))]
