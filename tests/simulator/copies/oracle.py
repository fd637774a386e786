"""The promises about copies, without any of Lotkeeper's code.

An item is a file or an entry. Its version is the set of its files' names and tags. A run may go by any state that a
volume has had since the run began, but never by a copy that Lotkeeper has taken as spare.
"""

from collections import defaultdict
from typing import NamedTuple

from tests.simulator.copies.volumes import is_rotten, tag_of
from tests.simulator.entries import MARKER, is_hidden
from tests.simulator.oracle import BATCH_TIME, BLOCK, expect

ARCHIVE = "cold"
PRESSURE = ("Spare", "OverOpportunistic", "OverDedicated")


class Wish(NamedTuple):
    """A lot, whose path is its name."""

    name: str
    dedicated: int = 0  # in blocks
    least: int | str = 1
    further: int = 0
    unique: bool = False
    archive: int = 0  # its quota in blocks
    mirrors: bool = False  # the peer's files

    def counted(self, volumes):
        return [volume for volume in volumes if not (self.archive and volume == ARCHIVE)]

    def required(self, volumes):
        return len(self.counted(volumes)) if self.least == "all" else self.least


def item_of(path):
    """An entry's folder is named m and a number."""
    _, lot, name, *inside = path.split("/")
    return f"/{lot}/{name}/" if inside and name[0] == "m" else path


def versions(contents):
    """By item. The files of an entry without its marker count for nothing."""
    found = defaultdict(set)
    for path, content in contents.items():
        if not is_hidden(path):
            found[item_of(path)].add((path, tag_of(content), len(content)))
    whole = (item for item in found if item[-1] != "/" or item + MARKER in contents)
    return {item: frozenset(found[item]) for item in whole}


class Confirmed(NamedTuple):
    at: int
    began: int  # the run, or the purges that were under way then
    stages: dict  # by item
    lots: dict
    is_paused: bool


class Oracle:
    def __init__(self, volumes):
        self.contents = {volume: {} for volume in volumes}
        self.evicted = set()  # versions
        self.changes = 0  # by Lotkeeper
        self._history = {volume: [] for volume in volumes}  # times, each with the files from then on
        self._ever = defaultdict(set)  # by volume and item: each version that it has had
        self._ancestors = defaultdict(set)  # by version
        self._doomed = defaultdict(set)  # by volume: the files of entries that a run has taken
        self._written = set()  # versions
        self._files_written = set()
        self._of_the_peer = set()  # each version that it has had

    def see(self, volume, now, contents, *, by_a_writer):
        before, self.contents[volume] = self.contents[volume], contents
        if contents == before and self._history[volume]:
            return
        self._history[volume].append((now, dict(contents)))
        self.changes += not by_a_writer
        self._files_written |= set(contents.items()) if by_a_writer else set()
        old = versions(before)
        for item, version in versions(contents).items():
            if by_a_writer and version != old.get(item):
                for earlier in self._ever[volume, item]:
                    self._ancestors[version] |= {earlier, *self._ancestors[earlier]}
                self._written.add(version)
            elif item not in old and item[-1] == "/":
                expect(version in self._written, "an entry appears whole", f"{volume}:{item} is {sorted(version)}")
            self._ever[volume, item].add(version)
        for path in () if by_a_writer else (path for path in contents if contents[path] != before.get(path)):
            is_real = is_hidden(path) or (path, contents[path]) in self._files_written
            expect(is_real, "a copy is what its source had", f"{volume}:{path}")

    def see_the_peer(self, contents):
        """Its versions may appear here. They are written over nothing, so none of them may replace a copy."""
        self._files_written |= set(contents.items())
        self._of_the_peer.update(versions(contents).values())
        self._written |= self._of_the_peer

    def _states(self, volume, since):
        history = self._history[volume]
        first = max((index for index, (time, _) in enumerate(history) if time < since), default=0)
        return [files for _, files in history[first:]]

    def _had(self, volume, item, since):
        return {versions(files).get(item) for files in self._states(volume, since)} - {None}

    def check_untouched(self, volume, before):
        """After a step in which no removal was judged."""
        for path, content in before.items():
            expect(self.contents[volume].get(path) == content, "nothing goes or changes unasked", f"{volume}:{path}")

    def is_doomed(self, volume, path):
        """Whether it is what remains of an entry that has gone."""
        return is_hidden(path) or (path, self.contents[volume][path]) in self._doomed[volume]

    def check_removal(self, volume, item, batch, kind, locked, now):
        files = {path: content for path, content in self.contents[volume].items() if item in (path, item_of(path))}
        expect(batch and item in batch.stages, "every deletion is explained", f"{volume}:{item} was in no batch")
        stage, lot = batch.stages[item], batch.lots.get(item.split("/")[1])
        what = f"{volume}:{item} went as {stage}, from {lot}"
        expect(now <= batch.at + BATCH_TIME + 1000, "a confirmation lapses", what)
        expect(not batch.is_paused, "nothing goes while purges are paused", what)
        expect(not locked & files.keys(), "locked files stay", what)
        version = versions(files).get(item)
        if version and lot:
            self._check_stage(volume, item, version, batch, kind, what)
            expect(stage != "Corrupt" or any(map(is_rotten, files.values())), "a repair takes only corrupt files", what)
        self._doomed[volume] |= set(files.items()) if item[-1] == "/" else set()
        for _, state in self._history[volume] if stage == "Spare" else ():
            for path in (path for path in files if tag_of(state.get(path, b"-")) == tag_of(files[path])):
                del state[path]

    def _check_stage(self, volume, item, version, batch, kind, what):
        stage, lot = batch.stages[item], batch.lots[item.split("/")[1]]
        if stage == "Superseded":
            descends = any(version in ancestors for ancestors in self._ancestors.values())
            expect(descends, "only a version that was written over is superseded", what)
        elif stage == "Evicted" and kind == "copy":
            is_meant = any(version == each or version in self._ancestors[each] for each in self.evicted)
            expect(is_meant, "an eviction never takes a later version", what)
        elif stage == "Spare":
            others = [each for each in lot.counted(self.contents) if each != volume]
            holders = [each for each in others if version in self._had(each, item, batch.began)]
            expect(len(holders) >= lot.required(self.contents), "no spare copy takes a file below its min", what)
        if stage in PRESSURE and lot.archive:
            archived = self._had(ARCHIVE, item, batch.began)
            is_there = any(version == each or version in self._ancestors[each] for each in archived)
            expect(is_there and volume != ARCHIVE, "a file goes only once it is archived", what)

    def note_eviction(self, volume, items, since):
        for item in items:
            self.evicted |= self._had(volume, item, since)

    def check_guarantee(self, volume, files, batch):
        """Of the files that a batch takes from lots for being over, each with its lot and bytes."""
        for name in {lot for lot, _ in files} & batch.lots.keys():
            lot, sizes = batch.lots[name], [size for its_lot, size in files if its_lot == name]
            left = self._most_used(lot, batch.began) - sum(sizes) + max(sizes)
            is_over = left > lot.dedicated * BLOCK or not lot.dedicated
            expect(is_over, "a guarantee is a guarantee", f"{volume} takes {sizes} from {lot}, which has {left}")

    def _most_used(self, lot, since):
        sizes = defaultdict(dict)  # by path, and then by volume
        for volume in lot.counted(self.contents):
            for path, content in (file for files in self._states(volume, since) for file in files.items()):
                if path.startswith(f"/{lot.name}/"):
                    sizes[path][volume] = max(sizes[path].get(volume, 0), len(content))
        charged = lot.required(self.contents) if lot.unique or lot.further else None
        return sum(sum(sorted(each.values(), reverse=True)[:charged]) for each in sizes.values())

    def check_report(self, lot, report, is_held):
        """At rest, with every volume within reach."""
        passing = {"Copying", "BeingWritten", "VolumeAway", "ArchiveAway"} & report.short.keys()
        expect(report.reason != "Scanning" and not passing, "copying comes to an end", report.message)
        expect(is_held or "Held" not in report.short, "a report is true", report.message)
        told = {each.path: each.reason for each in report.examples}
        by_volume = {volume: versions(contents) for volume, contents in self.contents.items()}
        for item in {item for found in by_volume.values() for item in found if item.startswith(f"/{lot.name}/")}:
            copies = {volume: found[item] for volume, found in by_volume.items() if item in found}
            is_archived_only = bool(lot.archive) and list(copies) == [ARCHIVE]
            has_enough = is_archived_only or len(lot.counted(copies)) >= lot.required(self.contents)
            is_whole = has_enough and len(set(copies.values())) == 1 and (ARCHIVE in copies or not lot.archive)
            has_rot = any(is_rotten(self.contents[each][path]) for each in copies for path, *_ in copies[each])
            what = f"{item} of {lot} is {told.get(item)}: {copies}"
            expect(is_whole or item in told, "a file that is short is reported", what)
            expect(not is_whole or item not in told or has_rot or told[item] == "Held", "a report is true", what)

    def check_evicted(self, is_held):
        for volume, contents in self.contents.items():
            for item, version in versions(contents).items():
                may_stay = is_held or version in self._of_the_peer or version not in self.evicted
                expect(may_stay, "an eviction reaches every copy", f"{volume}:{item}")

    def check_mirror(self, lot, report, of_the_peer):
        """At rest."""
        here = {item_of(path) for contents in self.contents.values() for path in contents}
        told = {each.path for each in report.examples}
        for item in (item for item in versions(of_the_peer) if item.startswith(f"/{lot.name}/")):
            expect(item in here or item in told, "a peer's file is here, or reported", item)
