"""The promises, written plainly and without any of Lotkeeper's code. Sizes are in bytes, and times in milliseconds.

A purge cannot see a writer at work, so the oracle lets it go by any state that a volume has had since the run began.
Lots and policies count as they were when the batch was confirmed. Pins, locks and the file itself count as they are.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

BLOCK = 4096
CAPACITY, HIGH, LOW = 24 * BLOCK, 18 * BLOCK, 12 * BLOCK
MIN_AGE, GRACE, BATCH_TIME = 60_000, 120_000, 20_000
NEVER = 2**62


class Broken(AssertionError):
    def __init__(self, promise, detail):
        super().__init__(f"{promise}: {detail}")
        self.promise = promise


def expect(holds, promise, detail):
    if not holds:
        raise Broken(promise, detail)


def within(path, folder):
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


class Entry(NamedTuple):
    inode: int
    size: int
    length: int
    written: int
    changed: int
    target: str | None  # of a symlink
    rotten: bool
    flocked: bool


class Lot(NamedTuple):
    name: str
    parent: str | None = None
    path: str | None = None
    dedicated: int = 0
    opportunistic: int | None = None
    objects: int | None = None
    expires: int = NEVER
    deletes: int = NEVER
    unique: bool = False
    reclaimed: bool = False


class Hold(NamedTuple):
    """A pin that is Ready, or a lock that is granted."""

    path: str
    since: int
    until: int
    unchanged_since: int = NEVER  # a frozen pin holds at least the files that are no newer than itself


@dataclass(frozen=True)
class Rules:
    """What people have asked for, at the time `now`."""

    now: int = 0
    born: int = 0  # the policy, or the database
    lots: dict = field(default_factory=lambda: {"default": Lot("default")})
    doubts: dict = field(default_factory=dict)  # until when each path is left alone
    xrootd: bool = False
    inventory: bool = False
    dry_run: bool = False
    suspend: bool = False
    enforce_limits: bool = False
    within_dedicated: bool = False
    keep: bool = False  # /b/[!f]*

    def lot_of(self, path):
        claiming = [lot for lot in self.lots.values() if lot.path and within(path, lot.path) and not lot.reclaimed]
        return max(claiming, key=lambda lot: len(lot.path), default=self.lots["default"])

    def lineage(self, lot):
        return [lot, *self.lineage(self.lots[lot.parent])] if lot.parent else [lot]

    def family(self, lot):
        return [other for other in self.lots.values() if lot in self.lineage(other)]

    def is_doubted(self, path):
        return any(within(path, folder) and self.now < until for folder, until in self.doubts.items())

    def is_kept(self, path):
        return within(path, "/source") or (self.keep and within(path, "/b") and path[len("/b/")] != "f")

    @property
    def is_paused(self):
        return self.dry_run or self.suspend or self.now < self.born + GRACE

    def objects(self, files):
        """Each object's bytes, by its path. Hard links count once, and so does a file with its .cinfo."""
        first_names = {entry.inode: path for path, entry in sorted(files.items(), reverse=True)}
        return {path: files[path].size for path in first_names.values() if not self.is_info(path, files)}

    def is_info(self, path, files):
        return self.xrootd and path.endswith(".cinfo") and path.removesuffix(".cinfo") in files

    def is_half(self, path, files):
        return self.xrootd and not self.is_info(path, files) and f"{path}.cinfo" not in files

    def usage(self, lots, volumes):
        """The bytes and objects of these lots together, apart from what is in doubt."""
        counted = {}
        for number, files in enumerate(volumes):
            for path, size in self.objects(files).items():
                if (lot := self.lot_of(path)) in lots and not self.is_doubted(path):
                    key = path if lot.unique and self.inventory else (number, path)
                    counted[key] = max(counted.get(key, 0), size)
        return sum(counted.values()), len(counted)

    def is_over_bytes(self, lot, volumes):
        return lot.dedicated == 0 or self.usage(self.family(lot), volumes)[0] > lot.dedicated

    def is_over_objects(self, lot, volumes):
        """Lots that share a limit are each entitled to an equal part of it."""
        head = next((above for above in self.lineage(lot) if above.objects is not None), None)
        if head is None or self.usage(self.family(head), volumes)[1] <= head.objects:
            return False
        shared = head.objects - sum(other.objects or 0 for other in self.family(head) if other is not head)
        return self.usage([lot], volumes)[1] * len(self.family(head)) > shared

    def is_guaranteed(self, lot, volumes):
        return self.now < lot.expires and not self.is_over_bytes(lot, volumes)


class Request(NamedTuple):
    """What a run was made for."""

    evict: str | None = None
    repair: bool = False
    incoming: int = 0


@dataclass
class Batch:
    rules: Rules
    stages: dict  # by path
    states: dict  # by volume: each state that it has had since the run began
    gone: dict = field(default_factory=dict)


class Oracle:
    def __init__(self, volumes):
        self._history = {volume: [] for volume in volumes}  # times, each with the files from then on
        self._fullest = dict.fromkeys(volumes, 0)

    def see(self, volume, now, files):
        if not self._history[volume] or self._history[volume][-1][1] != files:
            self._history[volume].append((now, dict(files)))
            self._fullest[volume] = max(self._fullest[volume], fill(files))

    def files(self, volume):
        return self._history[volume][-1][1]

    def states(self, volume, since):
        history = self._history[volume]
        first = max((index for index, (time, _) in enumerate(history) if time < since), default=0)
        distinct = {tuple((path, *entry[:3]) for path, entry in files.items()): files for _, files in history[first:]}
        return [dict(files) for files in reversed(distinct.values())]

    def confirmed(self, rules, began, stages):
        return Batch(rules, stages, {volume: self.states(volume, began) for volume in self._history})

    def deleted(self, volume, path):
        """What Lotkeeper took can never again be a reason to take more."""
        inode = self.files(volume)[path].inode
        last_name = sum(entry.inode == inode for entry in self.files(volume).values()) == 1
        for _, files in self._history[volume]:
            for name in [name for name, entry in files.items() if entry.inode == inode and (last_name or name == path)]:
                del files[name]

    def check_deletion(self, volume, path, batch, request, holds, now):
        files = self.files(volume)
        if batch and batch.rules.is_info(path, files) and path not in batch.stages:
            return self.check_deletion(volume, path.removesuffix(".cinfo"), batch, request, holds, now)
        # A process can be stopped between any two system calls, so what it has begun to remove it may finish.
        is_begun = batch and any(gone.inode == files[path].inode for gone in batch.gone.values())
        if is_begun and batch.rules.xrootd:
            return None  # it was judged when its .cinfo went, and is of no use without that, wherever it is now
        expect(batch and path in batch.stages, "every deletion is explained", f"{path} was in no confirmed batch")
        rules, stage, entry = batch.rules, batch.stages[path], files[path]
        what = f"{volume}:{path} went as {stage}"
        expect(is_begun or now <= rules.now + BATCH_TIME + 100, "a confirmation lapses", what)
        expect(not rules.is_paused, "nothing goes while purges are paused", what)
        expect(not rules.is_kept(path), "kept files stay", what)
        expect(not rules.is_doubted(path), "files within grace stay", what)
        expect(entry.written <= now - MIN_AGE, "young files stay", what)
        expect(not entry.flocked, "files under flock stay", what)
        if rules.lot_of(path).deletes > rules.now and stage != "Replaced" and not is_begun:
            self._check_holds(volume, path, batch, [hold for hold in holds if hold.until > now], what)
        batch.gone[path] = entry
        return self._check_stage(volume, path, batch, request, what)

    def _check_holds(self, volume, path, batch, holds, what):
        files = self.files(volume)
        for hold in (hold for hold in holds if files[path].changed < hold.unchanged_since):
            expect(not within(path, hold.path), "pinned and locked files stay", what)
            for name, link in files.items():
                is_lasting = all(state.get(name) == link for state in batch.states[volume])
                if within(name, hold.path) and link.target == path and is_lasting and hold.since < batch.rules.now:
                    is_held = batch.rules.lot_of(hold.path).deletes > batch.rules.now
                    expect(not is_held, "the targets of held links stay", f"{what}, though {name} is held")

    def _check_stage(self, volume, path, batch, request, what):
        rules, stage, here = batch.rules, batch.stages[path], batch.states[volume]
        lot = rules.lot_of(path)
        if stage == "Evicted":
            expect(request.evict and within(path, request.evict), "only what was asked for is evicted", what)
        elif stage == "Corrupt":
            expect(request.repair and batch.gone[path].rotten, "a repair takes only corrupt files", what)
        elif stage == "Replaced":
            expect(not batch.gone[path].target, "a fetch replaces no symlink", what)
        elif stage == "Deleted":
            expect(lot.deletes <= rules.now, "only a lot that is due is emptied", what)
        elif stage == "Orphan":
            expect(any(rules.is_half(path, files) for files in here), "only halves are orphans", what)
            few = any(len(self._orphans(rules, files)) * 2 <= max(len(rules.objects(files)), 4) for files in here)
            expect(few, "a cache is not taken for orphans", what)
        else:
            self._check_need(volume, path, batch, request, what)
            self._check_guarantee(volume, path, batch, what)

    @staticmethod
    def _orphans(rules, files):
        old = [path for path in rules.objects(files) if files[path].written < rules.now - 10 * MIN_AGE]
        return [path for path in old if rules.is_half(path, files) and not rules.is_kept(path)]

    def _check_need(self, volume, path, batch, request, what):
        if batch.rules.enforce_limits and batch.stages[path] in ("OverOpportunistic", "OverObjects"):
            return
        expect(request.incoming <= CAPACITY, "no room is made for a file that cannot fit", what)
        expect(self._fullest[volume] + request.incoming >= HIGH, "only a full volume is purged", what)
        alike = {name: entry for name, entry in batch.gone.items() if batch.stages[name] == batch.stages[path]}
        fullest = max(fill(_without_all_but_one(files, alike)) for files in batch.states[volume])
        expect(fullest + request.incoming > LOW, "a purge stops at the low mark", what)

    def _check_guarantee(self, volume, path, batch, what):
        rules, stage = batch.rules, batch.stages[path]
        lot = rules.lot_of(path)
        elsewhere = [states for name, states in batch.states.items() if name != volume]
        if stage == "Spare":
            length = batch.gone[path].length
            copied = any(path in files and files[path].length == length for states in elsewhere for files in states)
            expect(lot.unique and copied, "a last copy is not spare", what)
        elif stage == "WithinDedicated":
            expect(rules.within_dedicated, "only stages of the policy run", what)
        else:
            own = {name: entry for name, entry in batch.gone.items() if rules.lot_of(name) == lot}
            here = [_without_all_but_one(files, own) for files in batch.states[volume]]
            is_over = any(
                not rules.is_guaranteed(lot, volumes) or rules.is_over_objects(lot, volumes)
                for volumes in itertools.product(here, *elsewhere)
            )
            expect(is_over, "a guarantee is a guarantee", f"{what} from {lot}")

    def check_at_rest(self, volume, rules, held_paths, shortfall):
        """Once things are quiet: the volume is below its high mark, or says truly that nothing more may go."""
        files, volumes = self.files(volume), [self.files(name) for name in self._history]
        for path in self._unprotected(files, rules, held_paths):
            lot = rules.lot_of(path)
            expect(lot.deletes > rules.now, "a lot that is due is emptied", f"{volume}:{path} of {lot} is still there")
            if fill(files) >= HIGH and files[path].size:
                may_go = lot.expires <= rules.now or rules.usage([lot], volumes)[0] > lot.dedicated
                expect(not may_go, "a shortfall is true", f"{volume}:{path} of {lot} could go. {shortfall}")
        expect(shortfall or fill(files) < HIGH, "a full volume is purged or reports a shortfall", volume)

    @staticmethod
    def _unprotected(files, rules, held_paths):
        inodes, targets = [entry.inode for entry in files.values()], {entry.target for entry in files.values()}
        for path in rules.objects(files):
            entry = files[path]
            is_shielded = rules.is_kept(path) or rules.is_doubted(path) or entry.written > rules.now - 2 * MIN_AGE
            is_linked = inodes.count(entry.inode) > 1 or path in targets
            if not (is_shielded or is_linked or entry.flocked or any(within(path, held) for held in held_paths)):
                yield path

    def check_reclaimed(self, rules, lot):
        """Files that came after its deletion time may have come after the last look, too."""
        for volume in self._history:
            for path, entry in self.files(volume).items():
                was_there = all(files.get(path) == entry for files in self.states(volume, lot.deletes))
                is_its = was_there and rules.lot_of(path) == lot
                expect(not is_its, "a lot is due until it is empty", f"{volume}:{path} of {lot} is still there")

    def check_cap(self, rules, pinned_paths):
        """With children that fit in it, all that is pinned in a lot's family fits in its quota."""
        for lot in (lot for lot in rules.lots.values() if lot.opportunistic is not None):
            family, cap = rules.family(lot), lot.dedicated + lot.opportunistic
            paths = [path for path in pinned_paths if rules.lot_of(path) in family]
            held = sum(
                size
                for volume in self._history
                for name, size in rules.objects(self.files(volume)).items()
                if any(within(name, path) for path in paths) and rules.lot_of(name).deletes > rules.now
            )
            expect(held <= cap, "nobody hoards", f"{paths} hold {held} bytes in {lot}")


def fill(files):
    return sum({entry.inode: entry.size for entry in files.values()}.values())


def _without_all_but_one(files, gone):
    """A batch is deleted in any order, so its largest file may have been the last to be chosen."""
    last = max(gone.values(), key=lambda entry: entry.size).inode
    inodes = {entry.inode for entry in gone.values()} - {last}
    return {path: entry for path, entry in files.items() if not (entry.inode in inodes and path in gone)}


def with_lot(rules, lot):
    return replace(rules, lots=rules.lots | {lot.name: lot})
