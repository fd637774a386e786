"""The promises, written plainly and without any of Lotkeeper's code. Sizes are in bytes, and times in milliseconds.

A purge cannot see a writer at work, so the oracle lets it go by any state that a volume has had since the run began,
or since a purge of that volume began that was then under way. What an earlier batch takes is no longer part of any.
Lots and policies count as they were when the batch was confirmed. Pins, locks and the file itself count as they are.
"""

import itertools
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tests.simulator.entries import (
    blob_of,
    entry_of,
    home_of,
    is_being_fetched,
    is_busy,
    is_hidden,
    is_of_a_store,
    is_of_uv,
    is_tools_own,
    lock_of,
    needing,
    parts_of,
)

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


class File(NamedTuple):
    inode: int
    size: int
    length: int
    written: int
    changed: int
    target: str | None  # of a symlink
    rotten: bool
    flocked: bool
    is_open: bool  # And the storage can show that.
    arrived: int  # When it came with its source's dates, or 0.

    @property
    def is_in_use(self):
        return self.flocked or self.is_open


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

    def claims(self, path):
        return bool(self.path) and (path.startswith(self.path) if self.path.endswith("--") else within(path, self.path))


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
    sharded: bool = False

    def lot_of(self, path):
        claiming = [lot for lot in self.lots.values() if lot.claims(path) and not lot.reclaimed]
        return max(claiming, key=lambda lot: len(lot.path), default=self.lots["default"])

    def lineage(self, lot):
        return [lot, *self.lineage(self.lots[lot.parent])] if lot.parent else [lot]

    def family(self, lot):
        return [other for other in self.lots.values() if lot in self.lineage(other)]

    def is_doubted(self, path):
        return any(Lot("", path=claim).claims(path) and self.now < until for claim, until in self.doubts.items())

    def entry_of(self, path, files):
        return None if self.xrootd else entry_of(path, files, self.is_divided)

    def home_of(self, path, files):
        return path if self.xrootd else home_of(path, files, self.is_divided)

    def is_divided(self, folder):
        """Whether it is a lot's own folder, with a descendant's guarantee inside it. No marker makes that an entry."""
        lot = self.lot_of(folder)
        inside = (other for other in self.family(lot) if other is not lot and not other.reclaimed)
        return f"{lot.path}/" == folder and any(other.dedicated and self.now < other.expires for other in inside)

    def is_kept(self, path):
        return within(path, "/source") or (self.keep and within(path, "/b") and path[len("/b/")] != "f")

    @property
    def is_paused(self):
        return self.dry_run or self.suspend or self.now < self.born + GRACE

    def objects(self, files):
        """Each object's bytes, by its path. Hard links count once, and so does a file with its .cinfo."""
        first_names = {file.inode: path for path, file in sorted(files.items(), reverse=True)}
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
                home = self.home_of(path, files)
                if (lot := self.lot_of(home)) in lots and not self.is_doubted(home):
                    is_copy = lot.unique and self.inventory and not self.is_half(path, files)
                    key = (home, path) if is_copy else (number, path)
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
    asked_at: int = 0  # of an eviction that is taken up again


@dataclass
class Batch:
    rules: Rules
    stages: dict  # by path
    states: dict  # by volume: each state that it has had since the run began
    followed: set = field(default_factory=set)  # the blobs that went after their entries
    gone: dict = field(default_factory=dict)  # the files that went, by the path of each file or entry taken
    later: list = field(default_factory=list)  # the other volumes' batches that were confirmed while it was open
    to_check_again: list = field(default_factory=list)  # the arguments of each check of a guarantee so far


class Oracle:
    def __init__(self, volumes):
        self._history = {volume: [] for volume in volumes}  # times, each with the files from then on
        self._fullest = dict.fromkeys(volumes, 0)
        self.is_short_of_inodes = dict.fromkeys(volumes, False)
        self._former_rules = []  # each with the time at which it was replaced

    def see(self, volume, now, files):
        if not self._history[volume] or self._history[volume][-1][1] != files:
            self._history[volume].append((now, dict(files)))
            self._fullest[volume] = max(self._fullest[volume], fill(files))

    def see_replaced(self, rules):
        self._former_rules.append(rules)

    def files(self, volume):
        return self._history[volume][-1][1]

    def states(self, volume, since):
        history = self._history[volume]
        first = max((index for index, (time, _) in enumerate(history) if time < since), default=0)
        distinct = {tuple((path, *file[:3]) for path, file in files.items()): files for _, files in history[first:]}
        return [dict(files) for files in reversed(distinct.values())]

    def confirmed(self, rules, began, stages, open_batches):
        """`began` has, for each volume, the time from which its states count."""
        batch = Batch(rules, stages, {volume: self.states(volume, began[volume]) for volume in self._history})
        for earlier in open_batches:
            earlier.later.append(batch)
        return batch

    def check_given_once(self, volume, path, batch):
        """The later batches must have been right without this file or entry, even if they were done first."""
        for later in batch.later:
            later.states[volume] = [
                {name: file for name, file in files.items() if not within(name, path)} for files in later.states[volume]
            ]
            for other_volume, other_path, request, what in later.to_check_again:
                self._check_guarantee(other_volume, other_path, later, request, f"{what}, beside {volume}:{path}")

    def check_fetch(self, volume, before, batch):
        """After each of its steps. It moves whole folders, and by more calls than the runs pause at."""
        files = self.files(volume)
        for path, file in before.items():
            if not is_being_fetched(path) and not (batch and path in batch.stages):
                is_untouched = path in files and files[path][:4] == file[:4]
                expect(is_untouched, "a fetch replaces nothing unasked", f"{volume}:{path}")

    def deleted(self, volume, path):
        """What Lotkeeper took can never again be a reason to take more."""
        inode = self.files(volume)[path].inode
        last_name = sum(file.inode == inode for file in self.files(volume).values()) == 1
        for _, files in self._history[volume]:
            for name in [name for name, file in files.items() if file.inode == inode and (last_name or name == path)]:
                del files[name]

    def check_deletion(self, volume, path, batch, request, holds, now):
        files = self.files(volume)
        if batch and batch.rules.is_info(path, files) and path not in batch.stages:
            return self.check_deletion(volume, path.removesuffix(".cinfo"), batch, request, holds, now)
        # A process can be stopped between any two system calls, so what it has begun to remove it may finish.
        is_begun = batch and any(
            gone[name].inode == files[path].inode for name, gone in batch.gone.items() if name in gone
        )
        if batch and path.endswith(".refs") and blob_of(path) in (*batch.gone, *batch.followed):
            return None  # it is of no use without its blob
        if is_begun and batch.rules.xrootd:
            return None  # it was judged when its .cinfo went, and is of no use without that, wherever it is now
        what = self._check_batch(volume, path, batch, now, is_begun)
        rules, stage = batch.rules, batch.stages[path]
        self._check_unprotected(path, files[path], rules, now, what)
        expect(not files[path].is_in_use, "open and locked files stay", what)
        if stage not in ("Replaced", "Corrupt"):
            self._check_not_just_arrived(volume, files[path], batch, now, what)
        if rules.lot_of(path).deletes > rules.now and stage != "Replaced" and not is_begun:
            self._check_holds(volume, path, batch, [hold for hold in holds if hold.until > now], what)
        if stage not in ("Evicted", "Replaced"):
            always = all(rules.entry_of(path, state) for state in batch.states[volume] if path in state)
            expect(not always, "an entry goes whole or stays whole", what)
        if stage not in ("Evicted", "Deleted", "OverObjects"):
            expect(not all(is_tools_own(path, state) for state in batch.states[volume]), "a tool's locks stay", what)
        if (blob := blob_of(path)) and not rules.entry_of(path, files):
            return self._check_blob(volume, path, blob, batch, request, now, what)
        batch.gone[path] = {path: files[path]}
        return self._check_stage(volume, path, batch, request, what)

    @staticmethod
    def _check_batch(volume, path, batch, now, is_begun=False):
        expect(batch and path in batch.stages, "every deletion is explained", f"{path} was in no confirmed batch")
        what = f"{volume}:{path} went as {batch.stages[path]}"
        expect(is_begun or now <= batch.rules.now + BATCH_TIME + 100, "a confirmation lapses", what)
        expect(not batch.rules.is_paused, "nothing goes while purges are paused", what)
        return what

    @staticmethod
    def _check_unprotected(path, file, rules, now, what):
        expect(not rules.is_kept(path), "kept files stay", what)
        expect(not rules.is_doubted(path), "files within grace stay", what)
        expect(file.written <= now - MIN_AGE, "young files stay", what)

    @staticmethod
    def _check_not_just_arrived(volume, file, batch, now, what):
        """Unless all of the cache has arrived at about that time."""
        first, *others = batch.states[volume]
        older = (name for name, other in first.items() if other.changed < file.arrived - MIN_AGE)
        is_in_older_cache = any(all(state.get(name) == first[name] for state in others) for name in older)
        expect(file.arrived <= now - MIN_AGE or not is_in_older_cache, "a file that has just arrived stays", what)

    def _check_blob(self, volume, path, blob, batch, request, now, what):
        files = self.files(volume)
        entries = set(needing(blob, files))
        if is_of_uv(blob):  # a wheel that has come meanwhile keeps the file by its own link
            entries = entries.intersection(*(needing(blob, state) for state in batch.states[volume]))
            may_be_overdue = any(batch.rules.lot_of(each).deletes + GRACE <= now for each in (blob, *entries))
            expect(not is_busy(blob, files) or may_be_overdue, "a blob stays while uv runs", what)
        if path == blob:
            expect(all(map(is_hidden, entries)), "a blob goes after the last of its entries", what)
        if batch.stages[path] == "EntryPart":
            batch.followed.add(path)
        else:
            batch.gone[path] = {name: files[name] for name in (path, f"{path}.refs") if name in files}
            self._check_stage(volume, path, batch, request, what)

    def check_entry(self, volume, entry, batch, checked, request, holds, now):
        """A run takes it. `checked` are the files as they were when it was first confirmed, and so before its check."""
        files, what = self.files(volume), self._check_batch(volume, entry, batch, now)
        rules = batch.rules
        outermost = any(rules.entry_of(entry, state) == entry for state in batch.states[volume])
        expect(outermost, "an entry goes whole or stays whole", what)
        lot, holds = rules.lot_of(entry), [hold for hold in holds if hold.until > now]
        parts = {path: files[path] for path in parts_of(entry, files) if checked.get(path) == files[path]}
        for path in (path for path in parts if path.startswith(entry)):
            self._check_unprotected(path, files[path], rules, now, f"{what}, with {path}")
            if batch.stages[entry] != "Corrupt":
                self._check_not_just_arrived(volume, files[path], batch, now, f"{what}, with {path}")
            if lot.deletes > rules.now:
                self._check_holds(volume, path, batch, holds, f"{what}, with {path}")
        if lot.deletes + GRACE > now:
            locks = [checked[path] for path in (*parts, lock_of(entry)) if path in checked and path in files]
            expect(not any(file.is_in_use for file in locks), "a busy entry stays", what)
        batch.gone[entry] = {path: file for path, file in checked.items() if path in parts_of(entry, checked)}
        if batch.stages[entry] == "Leftover":
            expect(is_hidden(entry), "only what was hidden is a leftover", what)
        else:
            self._check_stage(volume, entry, batch, request, what)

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
            is_old = all(
                file.changed <= request.asked_at for name, file in batch.gone[path].items() if within(name, path)
            )
            expect(is_old or not request.asked_at, "a late eviction leaves what has come since", what)
        elif stage == "Corrupt":
            rotten = any(
                file.rotten for files in here for name, file in files.items() if within(name, path) or blob_of(name)
            )
            expect(request.repair and rotten, "a repair takes only corrupt files", what)
        elif stage == "Replaced":
            expect(not batch.gone[path][path].target, "a fetch replaces no symlink", what)
        elif stage == "Deleted":
            expect(lot.deletes <= rules.now, "only a lot that is due is emptied", what)
        elif stage == "Empty":
            is_needed = self.is_short_of_inodes[volume] and not batch.gone[path][path].length
            expect(is_needed, "only empty files go for their inodes", what)
        elif stage == "Orphan":
            expect(any(rules.is_half(path, files) for files in here), "only halves are orphans", what)
            few = any(len(self._orphans(rules, files)) * 2 <= max(len(rules.objects(files)), 4) for files in here)
            expect(few, "a cache is not taken for orphans", what)
        else:
            self._check_need(volume, path, batch, request, what)
            self._check_guarantee(volume, path, batch, request, what)
            batch.to_check_again.append((volume, path, request, what))

    @staticmethod
    def _orphans(rules, files):
        old = [path for path in rules.objects(files) if files[path].written < rules.now - 10 * MIN_AGE]
        return [path for path in old if rules.is_half(path, files) and not rules.is_kept(path)]

    def _check_need(self, volume, path, batch, request, what):
        if batch.rules.enforce_limits and batch.stages[path] in ("OverOpportunistic", "OverObjects"):
            return
        expect(request.incoming <= CAPACITY, "no room is made for a file that cannot fit", what)
        expect(self._fullest[volume] + request.incoming >= HIGH, "only a full volume is purged", what)
        alike = {name: gone for name, gone in batch.gone.items() if batch.stages[name] == batch.stages[path]}
        fullest = max(fill(_without_all_but_one(files, alike)) for files in batch.states[volume])
        expect(fullest + request.incoming > LOW, "a purge stops at the low mark", what)

    def _check_guarantee(self, volume, path, batch, request, what):
        rules, stage = batch.rules, batch.stages[path]
        lot = rules.lot_of(path)
        elsewhere = [states for name, states in batch.states.items() if name != volume]
        if stage == "Spare":
            lengths = {name: file.length for name, file in batch.gone[path].items()}
            copied = any(
                all(name in files and files[name].length == length for name, length in lengths.items())
                for states in elsewhere
                for files in states
            )
            expect(lot.unique and copied, "a last copy is not spare", what)
        elif stage == "WithinDedicated":
            expect(rules.within_dedicated, "only stages of the policy run", what)
        else:
            own = {name: gone for name, gone in batch.gone.items() if rules.lot_of(name) == lot}
            here = [_without_all_but_one(files, own) for files in batch.states[volume]]
            is_over = any(
                not rules.is_guaranteed(lot, volumes) or rules.is_over_objects(lot, volumes)
                for volumes in itertools.product(here, *elsewhere)
            )
            expect(is_over, "a guarantee is a guarantee", f"{what} from {lot}")
            if stage == "OverDedicated" and lot.dedicated and path.endswith("/"):
                self._check_half(volume, path, batch, request, f"{what} from {lot}")

    @staticmethod
    def _check_half(volume, entry, batch, request, what):
        rules, states = batch.rules, batch.states
        lot = rules.lot_of(entry)
        most = max(rules.usage(rules.family(lot), volumes)[0] for volumes in itertools.product(*states.values()))
        is_full = any(fill(files) + request.incoming >= HIGH for files in states[volume])
        expect(
            is_full or 2 * (most - lot.dedicated) >= fill(batch.gone[entry]),
            "a small overage costs no large entry",
            what,
        )

    def check_overages_first(self, volume, path, batch, incoming, began, held_paths):
        """No lot is taken below its guarantee while another lot's overage could serve, now or once it is old enough."""
        rules, stage, files = batch.rules, batch.stages.get(path), self.files(volume)
        lot = rules.lot_of(path)
        stages = ("OverDedicated", "WithinDedicated", *(() if rules.enforce_limits else ("OverOpportunistic",)))
        if (
            stage not in stages
            or lot.expires <= rules.now
            or rules.xrootd
            or (rules.inventory and len(batch.states) > 1)
        ):
            return
        inodes = Counter(file.inode for file in files.values())
        size = sum(file.size for name, file in files.items() if within(name, path) and inodes[file.inode] == 1)
        states = [[files, *each] if name == volume else each for name, each in batch.states.items()]
        most = max(rules.usage(rules.family(lot), volumes)[0] for volumes in itertools.product(*states))
        if not size or most - size >= lot.dedicated:
            return
        what = f"{volume}:{path} took {lot} below its guarantee"
        serving = 0
        for name, overage in self._overage_of_others(volume, lot, batch, held_paths):
            is_old = max(files[name].written, files[name].changed) < began - MIN_AGE
            expect(not is_old, "another lot's overage goes first", f"{what}, although {name} could have gone")
            serving += overage
        needed = max(map(fill, batch.states[volume])) + incoming - LOW
        expect(not serving or serving < needed, "a purge waits for young overage", f"{what}, with {serving} bytes")

    def _overage_of_others(self, volume, lot, batch, held_paths):
        """Plain files that nothing but their age protects, and that other trees of lots can spare."""
        rules, files = batch.rules, self.files(volume)
        spare = {}
        for name in self._unprotected(files, rules, held_paths, min_age=-NEVER):
            other, size = rules.lot_of(name), files[name].size
            is_lasting = all(state.get(name) == files[name] for state in batch.states[volume])
            is_plain = rules.home_of(name, files) == name and not is_of_a_store(name) and not is_being_fetched(name)
            is_unrelated = rules.lineage(other)[-1] != rules.lineage(lot)[-1]
            if size and is_lasting and is_plain and is_unrelated and name not in batch.stages:
                remaining = [
                    {each: file for each, file in state.items() if each not in batch.stages}
                    for state in batch.states[volume]
                ]
                used = min(rules.usage([other], [state])[0] for state in remaining)
                spare.setdefault(other, used - (other.dedicated if rules.now < other.expires else 0))
                if size <= spare[other]:
                    spare[other] -= size
                    yield name, size

    @staticmethod
    def check_not_jammed(volume, used, free):
        """Once things are quiet after one lot has used up the inodes with what takes no bytes."""
        expect(10 * used < 9 * (used + free), "no single lot can keep a volume full", f"{volume} uses {used} inodes")

    def check_at_rest(self, volume, rules, held_paths, shortfall):
        """Once things are quiet: the volume is below its high mark, or says truly that nothing more may go."""
        files, volumes = self.files(volume), [self.files(name) for name in self._history]
        for path in self._unprotected(files, rules, held_paths):
            lot = rules.lot_of(rules.home_of(path, files))
            expect(not is_hidden(path), "a later run finishes leftovers", f"{volume}:{path} is still there")
            expect(lot.deletes > rules.now, "a lot that is due is emptied", f"{volume}:{path} of {lot} is still there")
            if fill(files) >= HIGH and files[path].size:
                may_go = lot.expires <= rules.now or rules.usage([lot], volumes)[0] > lot.dedicated
                promise = "no single lot can keep a volume full"
                expect(not may_go, promise, f"{volume}:{path} of {lot} could go. {shortfall}")
        expect(shortfall or fill(files) < HIGH, "a full volume is purged or reports a shortfall", volume)

    @staticmethod
    def _unprotected(files, rules, held_paths, min_age=2 * MIN_AGE):
        inodes, targets = [file.inode for file in files.values()], {file.target for file in files.values()}

        def may_stay(path):
            file = files[path]
            is_shielded = rules.is_kept(path) or rules.is_doubted(path) or file.written > rules.now - min_age
            has_other_names = inodes.count(file.inode) > 1 and not is_of_uv(path)
            is_linked = has_other_names or (path in targets and not blob_of(path))
            is_held = file.is_in_use or any(within(path, held) for held in held_paths)
            return is_shielded or is_linked or is_held or is_tools_own(path, files)

        for path in rules.objects(files):
            home, parts = rules.home_of(path, files), [path]
            if home.endswith("/"):
                inside = [*held_paths, *rules.doubts, *filter(None, targets)]
                if any(each.startswith(home) for each in inside) or is_busy(home, files):
                    continue
                parts = [name for name in files if name.startswith(home) or blob_of(name)]
            elif blob_of(path):
                parts = [name for name in files if blob_of(name) == blob_of(path)]
                if is_busy(path, files):
                    continue
            if not any(map(may_stay, parts)):
                yield path

    def check_reclaimed(self, rules, lot):
        """Files that came after its deletion time, even from another lot, may have come after the last look, too."""
        since = [rules, *(former for former in self._former_rules if former.now >= lot.deletes)]
        for volume in self._history:
            for path, file in self.files(volume).items():
                states = self.states(volume, lot.deletes)
                was_there = all(files.get(path) == file for files in states)
                holders = {each.lot_of(each.home_of(path, files)).name for files in states for each in since}
                is_its = was_there and holders == {lot.name}
                expect(not is_its, "a lot is due until it is empty", f"{volume}:{path} of {lot} is still there")

    def check_cap(self, rules, pinned_paths):
        """With children that fit in it, all that is pinned in a lot's family fits in its quota."""
        for lot in (lot for lot in rules.lots.values() if lot.opportunistic is not None):
            family, cap = rules.family(lot), lot.dedicated + lot.opportunistic
            paths = [path for path in pinned_paths if rules.lot_of(path) in family]
            held = 0
            for files in map(self.files, self._history):
                for name, size in rules.objects(files).items():
                    home = rules.home_of(name, files)
                    is_held = any(
                        within(home, path) or (home.endswith("/") and path.startswith(home)) for path in paths
                    )
                    held += size if is_held and rules.lot_of(home).deletes > rules.now else 0
            expect(held <= cap, "nobody hoards", f"{paths} hold {held} bytes in {lot}")


def fill(files):
    return sum({file.inode: file.size for file in files.values()}.values())


def _without_all_but_one(files, gone):
    """A batch is deleted in any order, so its largest file or entry may have been the last to be chosen."""
    last = {file.inode for file in max(gone.values(), key=fill).values()}
    inodes = {path: file.inode for taken in gone.values() for path, file in taken.items() if file.inode not in last}
    return {path: file for path, file in files.items() if inodes.get(path) != file.inode}


def with_lot(rules, lot):
    return replace(rules, lots=rules.lots | {lot.name: lot})
