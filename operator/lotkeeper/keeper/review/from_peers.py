"""Plans the files that a lot mirrors from peers. It fills only paths that no volume has, so nothing is ever replaced.

Once such a file is here, it is the lot's own like any other, and the rest of a review gives it its further copies.
"""

from collections.abc import Collection, Iterable, Iterator

from lotkeeper.keeper.peer_volumes import KnownVolume, known_volumes
from lotkeeper.keeper.records import Records
from lotkeeper.keeper.review import search
from lotkeeper.keeper.review.headroom import Headroom, weight_of_peers
from lotkeeper.keeper.review.planner import Setting
from lotkeeper.keeper.review.reports import Shortage
from lotkeeper.keeper.review.worklist import Worklist
from lotkeeper.lots.model import Lot
from lotkeeper.lots.violations import Cause, list_names
from lotkeeper.manifests.peers import url_of_file
from lotkeeper.protocol import MOST_FOLDER_FILES, PeerFile
from lotkeeper.store import absent_files, inventory, mirror, peers
from lotkeeper.store.absent_files import EntryFiles
from lotkeeper.store.database import Session
from lotkeeper.store.inventory import Stored
from lotkeeper.store.peers import PeerCopy

_FETCHING = Cause(Shortage.COPYING, "it is being fetched from a peer")
_IN_AN_ENTRY = Cause(Shortage.CONFLICT, "it lies in an entry only here; give both policies the same entries")
_NO_FILES = EntryFiles(0, 0, 0, 0, None)


def _why_unknown(lot: Lot, found: Records, volumes: Collection[KnownVolume]) -> Cause | None:
    """Why the lot's peers may have files that are not known here."""
    for name in lot.peers:
        if name not in found.peers:
            return Cause(Shortage.PEER_AWAY, f"the policy has no peer named {name}; add it to spec.peers")
        if found.peers[name].fault:
            return Cause(Shortage.PEER_AWAY, found.peers[name].fault_message)
        if not found.peers[name].scanned_at or any(each.peer == name and not each.row.is_listed for each in volumes):
            return Cause("Scanning", f"waiting until {name} has been scanned and harvested")
    return None


class PeerPlanner:
    """A file that is new on a volume passes for a rewrite of any that was there before, and would replace the copies of
    that one. So a path counts as absent only if no such copy is known, not even on a volume that has left the policy.
    """

    def __init__(self, session: Session, setting: Setting, found: Records, headroom: Headroom, work: Worklist) -> None:
        self._session = session
        self._snapshot, self._reach, self._protection, _, self._now = setting
        self._headroom = headroom
        self._work = work
        self._lots = {lot.name: lot for lot in self._snapshot.accepted.with_copies if lot.peers}
        self._starts = {start for lot in self._lots.values() for start in search.starts_of(self._snapshot, lot)}
        known = known_volumes(session, self._snapshot, found)
        self.unknown = {name: _why_unknown(lot, found, known.values()) for name, lot in self._lots.items()}
        wanted = {name for lot in self._lots.values() for name in lot.peers}
        # Until a volume has been read to its end, a file may have come without the entry that it lies in.
        self._sources = {n: each for n, each in known.items() if each.peer in wanted and each.row.harvested_at}
        marked = (row for row in mirror.volumes(session, found.policy.id).values() if row.marker)
        self._departed = {row.id: row.name for row in marked if row.name not in self._snapshot.volumes}
        self._entries: dict[tuple[int, frozenset[int]], dict[str, EntryFiles]] = {}

    def plan(self) -> Iterator[tuple[str, str, Cause]]:
        """Gives the lot and the path of each file that is absent, and why it is."""
        if not self._sources:
            return
        session = self._session
        own_entries = search.EntryFolders(lambda paths: inventory.at_paths(session, self._reach.volumes, paths))
        their_entries = search.EntryFolders(
            lambda paths: {copy.file.path for copy in peers.at_paths(session, self._sources, paths)}
        )
        left_alone = search.left_alone(session, self._reach)
        for page in absent_files.pages(session, self._sources, self._reach.volumes, self._starts):
            own_entries.look_around(page)
            their_entries.look_around(page)
            departed = inventory.at_paths(session, self._departed, page) if self._departed else {}
            for path, copies in page.items():
                lot = self._lots.get(self._protection.place_of(path).lot)
                if not lot or not lot.is_active(self._now) or their_entries.holds(path) or path.startswith(left_alone):
                    continue
                offered = [each for each in copies if self._sources[each.peer_volume_id].peer in lot.peers]
                if offered and own_entries.holds(path):
                    yield lot.name, path, _IN_AN_ENTRY
                elif offered and (cause := self._plan_one(lot, offered, departed.get(path, []))):
                    yield lot.name, path, cause

    def _plan_one(self, lot: Lot, offered: list[PeerCopy], departed: list[Stored]) -> Cause | None:
        """None for an entry whose files are all here, though this policy does not know them as one."""
        offered.sort(key=lambda copy: (-copy.file.written_at, copy.peer_volume_id))
        latest = self._files_of(offered[0], self._reach.volumes)
        if 0 < latest.files == latest.here:
            return None
        if self._work.under_way(offered[0].file.path):
            return _FETCHING
        obstacles = [self._obstacle(lot, copy, departed) for copy in offered]
        if not (sound := [copy for copy, obstacle in zip(offered, obstacles, strict=True) if not obstacle]):
            return obstacles[0]
        if self._work.waits_for_age([sound[0].file.written_at], self._snapshot.policy.purge.min_age):
            return Cause(Shortage.BEING_WRITTEN, "it is younger than purge.minAge")
        first, files = sound[0].file, self._files_of(sound[0], self._reach.volumes)
        alike = [
            each
            for each in sound
            if each.file.length == first.length and self._files_of(each, self._reach.volumes) == files
        ]
        return self._place(lot, alike, files.volume_id)

    def _files_of(self, copy: PeerCopy, volume_ids: Iterable[int]) -> EntryFiles:
        """Of an entry, with how many of them those volumes have."""
        if copy.file.entry_files is None:
            return _NO_FILES
        key = copy.peer_volume_id, frozenset(volume_ids)
        if key not in self._entries:
            self._entries[key] = absent_files.entry_files(self._session, *key, self._starts)
        return self._entries[key].get(copy.file.path, _NO_FILES)

    def _obstacle(self, lot: Lot, copy: PeerCopy, departed: list[Stored]) -> Cause | None:
        file = copy.file
        volume = self._sources[copy.peer_volume_id]
        if volume.is_away or not volume.row.is_up:
            return Cause(Shortage.PEER_AWAY, f"it is on {volume}, which is out of reach")
        if not volume.url:
            return Cause(Shortage.NOT_FETCHABLE, f"no URL is known for {volume}; set volumes.url in the peer's policy")
        if refusal := self._snapshot.policy.source_refusal(url_of_file(volume.url, file.path), file.path):
            return Cause(Shortage.NOT_FETCHABLE, refusal[:1000])
        files = self._files_of(copy, self._reach.volumes)
        if file.entry_files is not None and (flaw := self._flaw_of_entry(lot, file, files)):
            return Cause(Shortage.NOT_FETCHABLE, flaw)
        if files.here and not files.volume_id:
            return Cause(Shortage.CONFLICT, "some files of the entry are here, on several volumes; evict them")
        differs = any((row.length, row.written_at) != (file.length, file.written_at) for row in departed)
        if differs or (self._departed and not departed and self._files_of(copy, self._departed).here):
            names = list_names(self._departed.values())
            return Cause(Shortage.VOLUME_AWAY, f"another version is on a volume that has left the policy ({names})")
        return None

    def _flaw_of_entry(self, lot: Lot, entry: PeerFile, files: EntryFiles) -> str:
        if entry.entry != entry.path or not 0 < files.files == files.inside == entry.entry_files:
            return "the entry has parts outside its folder, or its peer has not listed all of it"
        if files.length != entry.length:
            return "the entry's files do not add up to it, as when it is being written"
        if files.files > MOST_FOLDER_FILES:
            return f"the entry has more than {MOST_FOLDER_FILES:,} files"
        if others := self._snapshot.tree.holders_within(entry.path.removesuffix("/"), self._now) - {lot.name}:
            return f"a part of the entry would belong to {list_names(others)}"
        return ""

    def _place(self, lot: Lot, sources: list[PeerCopy], begun_on: int | None) -> Cause:
        """An entry of which some files have come by themselves is completed where those are."""
        weight = weight_of_peers(sources[0].file)
        if over := self._headroom.quota_obstacle(lot, weight):
            return Cause(Shortage.OVER_QUOTA, over)
        selected = self._reach.selected(lot) if begun_on is None else {begun_on}
        obstacle = None
        for volume_id in self._headroom.most_room_first(selected & self._reach.usable):
            name = self._reach.volumes[volume_id].name
            if not self._headroom.has_room(volume_id, weight):
                obstacle = obstacle or Cause(Shortage.NO_ROOM, f"{name} would reach its high mark")
            elif failure := self._work.failure_from_peer(volume_id, sources):
                return Cause(Shortage.FAILED, f"on {name}: {failure}")
            else:
                self._work.add_from_peer(lot.name, volume_id, sources)
                return _FETCHING
        if obstacle or not selected:
            return obstacle or Cause(Shortage.TOO_FEW_VOLUMES, "no volume can hold its copies; add one")
        return Cause(Shortage.VOLUME_AWAY, f"{list_names(self._reach.names(selected))} is out of reach")
