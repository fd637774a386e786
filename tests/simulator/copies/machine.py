"""The events. Each waits for a drawn moment in the life of some run."""

import itertools
from collections import Counter

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from tests.simulator.copies.oracle import ARCHIVE, Wish, item_of, versions
from tests.simulator.copies.volumes import content_of
from tests.simulator.copies.world import CLAIMS, CopyWorld
from tests.simulator.entries import MARKER, is_hidden
from tests.simulator.machine import HOUR, MINUTE, SECOND, choose, event, index
from tests.simulator.oracle import BLOCK, GRACE, HIGH, MIN_AGE, expect

COPYING = ["copying", "after NextCopies", "before NoteCopies", "before Confirm", "after Confirm"]
_MOST_STEPS = 5000  # of one run
_MOST_RUNS = 250

volumes = st.sampled_from([*CLAIMS, CLAIMS[0], ARCHIVE])
items = st.builds(
    "/{}/{}".format, st.sampled_from("aau"), st.sampled_from(["f0", "f1", "f2", "f3", "d/f", "m0/", "m1/"])
)


def wishes(name, **choices):
    choices = {"dedicated": [12, 40, 6, 0], "unique": [False, True], "further": [0], "archive": [0], **choices}
    choices["mirrors"] = [False, True]
    return st.builds(Wish, st.just(name), **{field: st.sampled_from(values) for field, values in choices.items()})


mirrored = wishes("a", least=[2, 1, 3], further=[0, 2])
everywhere = wishes("a", least=["all"])
archived = wishes("u", least=[1, 1, 2], archive=[20, 3])


class CopySimulation(RuleBasedStateMachine):
    def __init__(self, database, scratch):
        super().__init__()
        self._place, self.world, self._numbers = (database, scratch), None, itertools.count()

    @initialize(
        lots=st.tuples(mirrored | mirrored | everywhere, archived),
        content=st.lists(st.tuples(items, st.sets(volumes, min_size=1, max_size=3)), min_size=3, max_size=8),
        has_twin=st.sampled_from([False, False, False, True]),
        settles=st.booleans(),
    )
    def begin(self, lots, content, has_twin, settles):
        self.world = world = CopyWorld(*self._place, {lot.name: lot for lot in lots}, has_twin=has_twin)
        for item, holders in dict(content).items():
            tag = next(self._numbers)
            world.has_lost_track |= len(holders) > 1
            for volume in sorted(holders):
                self._write(volume, item, 1, 5 * HOUR, tag)
        world.clock.tick(GRACE)
        if settles:
            self._finish_runs()

    def teardown(self):
        if self.world:
            self.world.close()

    # Runs

    def run_until(self, moment, number):
        world, to_pass = self.world, number % 4
        if not world.runs:
            world.clock.tick(MIN_AGE + SECOND)
            world.request(action="scan")
        for run in itertools.islice(self._steps(number), 400):
            if run.moment == moment and not run.over:
                if not to_pass:
                    return
                to_pass -= 1

    def _steps(self, number=0):
        """Advances the runs, a drawn one most of all, until there are none or all wait for something else."""
        world, idle = self.world, 0
        for count in itertools.count():
            for _ in range(3):  # a run that cannot start is ended by the next pass
                if not world.runs:
                    world.run_pass()
            if not world.runs or idle > 30:
                return
            run = choose(number + count // (1 + number % 4 * 5), world.runs)
            world.step(run)
            yield run
            if run.over or run.moment in ("after Counted", "after NoteCopies", "after AwaitCounts", "after AskTurn"):
                world.run_pass()
            idle = 0 if run.over else idle
            if all(each.moment == "sleeping" for each in world.runs) and world.runs:
                idle += 1
                world.run_pass()
                world.clock.tick(idle * SECOND)

    def _finish_runs(self):
        steps = Counter()
        for run in self._steps():
            steps[run.row.id] += 1
            expect(steps[run.row.id] < _MOST_STEPS, "a run ends", (run.row.kind, run.moment))
            expect(len(steps) < _MOST_RUNS, "runs come to an end", (run.row.kind, run.row.trigger))

    @event(mostly=[*COPYING, "deleting"], number=index, fault=st.sampled_from(["", "NodeLost"]))
    def kill_a_run(self, number, fault):
        if run := choose(number, self.world.runs):
            self.world.kill(run, fault)

    @event(mostly=COPYING, number=index)
    def give_up_on_a_run_that_goes_on(self, number):
        if run := choose(number, self.world.runs):
            self.world.give_up_on(run)
            self.world.run_pass()

    @event(mostly=COPYING, volume=volumes)
    def a_volume_goes_away_or_comes_back(self, volume):
        self._toggle(volume)

    def _toggle(self, volume):
        world = self.world
        world.away ^= {volume}
        for run in [run for run in world.runs if run.volume == volume]:
            world.kill(run, "NodeLost")
        world.request(action="scan", volume=volume)

    @event(
        mostly=[None],
        number=index,
        lot=st.sampled_from([Wish("a", 0, 2), Wish("a", 40, 2, unique=True), None]),
        differing=st.sampled_from([None, None, None, *CLAIMS]),
        stops=st.sampled_from(["before Settle", "before Settle", "after Confirm"]),
    )
    def every_volume_is_purged_at_once(self, number, lot, differing, stops):
        """Each has the same files, or one has others by their names. A run stops in its batch, and the others go on."""
        world = self.world
        if lot:
            world.lots[lot.name] = lot
            world.govern()
        world.has_lost_track = True
        for item in ("/a/s0", "/a/s1", "/a/s2"):
            tag = next(self._numbers)
            for volume in CLAIMS:
                self._write(volume, item, 1, HOUR, None if volume == differing else tag)
        world.request(action="scan")
        self._finish_runs()
        for volume in CLAIMS:
            self._fill(volume)
        world.request(action="purge")
        steps = itertools.islice(self._steps(number), 600)
        stopped = next((run for run in steps if run.moment == stops), None)
        world.clock.tick(number % 2 * 45 * SECOND)
        for run in [run for run in world.runs if run is not stopped] * 80:
            if not run.over:
                world.step(run)

    @event(span=st.sampled_from([11 * SECOND, 2 * MINUTE, 2 * HOUR]))
    def time_passes(self, span):
        self.world.clock.tick(span)

    @event(mostly=COPYING, what=st.sampled_from(["restart_operator", "restart_operator", "lose_database"]))
    def the_operator_suffers(self, what):
        getattr(self.world, what)()

    # People

    @event(mostly=COPYING, item=items | st.sampled_from(["/a", "/u"]))
    def evict(self, item):
        self.world.request(action="evict", path=item)

    @event(mostly=COPYING, lot=mirrored | everywhere | archived)
    def apply_a_lot(self, lot):
        self.world.lots[lot.name] = lot
        self.world.govern()

    @event(mostly=COPYING)
    def suspend_or_resume(self):
        self.world.is_suspended ^= True
        self.world.govern()

    @event(mostly=["before Confirm", "copying"], volume=volumes, number=index)
    def lock_a_file(self, volume, number):
        if path := self._file(volume, number):
            self.world.lock(path, 10 * MINUTE)

    @event(paths=st.sampled_from([["/u"], ["/u/f0", "/u/m0"], []]))
    def pin_or_unpin(self, paths):
        self.world.pin(*paths)

    @event(mostly=[None], volume=volumes, number=index)
    def read_a_file_often(self, volume, number):
        if path := self._file(volume, number):
            self.world.report_reads(path, 12)

    # Writers

    def _file(self, volume, number):
        files = self.world.oracle.contents[volume]
        return choose(number, sorted(path for path in files if path[1] in "au" and files[path] and not is_hidden(path)))

    def _write(self, volume, item, blocks, age, tag=None):
        disk, tag = self.world.volumes[volume], next(self._numbers) if tag is None else tag
        for path in [f"{item}p", f"{item}q"] if item[-1] == "/" else [item]:
            disk.write(path, content_of(f"{tag}", blocks), age)
        if item[-1] == "/":
            disk.write(item + MARKER, b"", age)
        self.world.look(volume, by_a_writer=True)

    def _fill(self, volume, lot="junk"):
        used = sum(map(len, self.world.oracle.contents[volume].values()))
        for _ in range((HIGH - used) // BLOCK + 1):
            number = next(self._numbers)
            self.world.volumes[volume].write(f"/{lot}/g{number}", content_of(f"{number}", 1), HOUR)
        self.world.look(volume, by_a_writer=True)

    @event(
        mostly=COPYING, volume=volumes, item=items, blocks=st.sampled_from([1, 1, 2]), age=st.sampled_from([0, 0, HOUR])
    )
    def write(self, volume, item, blocks, age):
        self._write(volume, item, blocks, age)

    @event(mostly=COPYING, volume=volumes, number=index)
    def rewrite_in_place(self, volume, number):
        if path := self._file(volume, number):
            self.world.volumes[volume].write(path, content_of(f"{next(self._numbers)}", 1), 0, in_place=True)
            self.world.look(volume, by_a_writer=True)

    @event(mostly=[*COPYING, "after Counted"], volume=volumes, number=index)
    def lose_a_copy(self, volume, number):
        if path := self._file(volume, number):
            self._lose(volume, path)

    def _lose(self, volume, path):
        for each in [each for each in self.world.oracle.contents[volume] if item_of(each) == item_of(path)]:
            self.world.volumes[volume].remove(each)
        self.world.look(volume, by_a_writer=True)

    @event(mostly=[None], volume=st.sampled_from(CLAIMS), number=index, repair=st.booleans())
    def a_copy_rots(self, volume, number, repair):
        if path := self._file(volume, number):
            self.world.volumes[volume].rot(path)
            self.world.look(volume, by_a_writer=True)
            self.world.request(action="validate", checksums=True, repair=repair)

    @event(volume=volumes, lot=st.sampled_from(["u", "a", "junk"]))
    def fill_a_volume(self, volume, lot):
        self._fill(volume, lot)
        self.world.request(action="scan", volume=volume)

    @event(mostly=[None], volume=volumes)
    def wipe_a_volume(self, volume):
        world = self.world
        for run in [run for run in world.runs if run.disk is world.volumes[volume]]:
            world.kill(run)
        world.volumes[volume].wipe()
        world.look(volume, by_a_writer=True)

    # The peer

    @event(
        mostly=COPYING, item=items, blocks=st.sampled_from([1, 1, 2, 0]), is_listed=st.sampled_from([True, True, False])
    )
    def the_peer_writes_or_deletes(self, item, blocks, is_listed):
        self._write_at_the_peer(item, blocks)
        if is_listed:
            self.world.peer.scan()
            self.world.harvest()

    def _write_at_the_peer(self, item, blocks):
        content = content_of(f"{next(self._numbers)}", blocks)
        files = {f"{item}p": content, f"{item}q": content, item + MARKER: b""} if item[-1] == "/" else {item: content}
        self.world.peer.write(files if blocks else dict.fromkeys(files))
        self.world.oracle.see_the_peer(self.world.peer.contents())

    @event(mostly=[None], volume=st.sampled_from(CLAIMS))
    def a_copy_is_lost_while_the_others_are_away(self, volume):
        """The peer has a later version of it, and a file that is new."""
        world, item = self.world, f"/a/p{next(self._numbers)}"
        world.lots["a"] = Wish("a", 40, 3, mirrors=True)
        world.govern()
        self._write(volume, item, 1, HOUR)
        world.request(action="scan")
        self._finish_runs()
        others = sorted(world.volumes.keys() - world.away - {volume})
        for other in others:
            self._toggle(other)
        self._lose(volume, item)
        self._write_at_the_peer(item, 2)
        self._write_at_the_peer(f"{item}-new", 1)
        world.clock.tick(MIN_AGE + SECOND)
        world.request(action="scan", volume=volume)
        world.peer.scan()
        world.harvest()
        self._finish_runs()
        for other in others:
            self._toggle(other)
        self._finish_runs()

    # What holds once things are quiet

    def _let_time_pass(self):
        """For longer than any grace, lock, or pause between attempts."""
        self.world.clock.tick(7 * HOUR)
        self.world.request(action="scan")
        self._finish_runs()

    @rule()
    def things_go_quiet(self):
        world, oracle = self.world, self.world.oracle
        world.away, world.is_suspended = set(), False
        world.govern()
        world.peer.scan()
        world.harvest()
        for _ in range(8):
            before = oracle.changes
            self._let_time_pass()
            if oracle.changes == before and not world.runs:
                break
        for _ in range(2):
            self._let_time_pass()
        expect(oracle.changes == before and not world.runs, "copying and purging come to rest", world.reports)
        for name, lot in world.lots.items():
            oracle.check_report(lot, world.reports[name], is_held=bool(world.pins))
            if lot.mirrors:
                oracle.check_mirror(lot, world.reports[name], world.peer.contents())
        if not world.has_lost_track:
            oracle.check_evicted(is_held=bool(world.pins))
        self._check_pin()
        left = [path for claim in CLAIMS for path in world.volumes[claim].root.glob(".lotkeeper-volume/staging/*")]
        left += [key for key in world.volumes[ARCHIVE].objects if "/journal/" in key]
        expect(not left or world.pins, "a later run clears away what was cut off", left)

    def _check_pin(self):
        world = self.world
        for pin in (pin for pin in world.pins if world.last_pass.pins[pin.uid].reason == "Pinned"):
            on_claims = {item for claim in CLAIMS for item in versions(world.oracle.contents[claim])}
            for item, version in versions(world.oracle.contents[ARCHIVE]).items():
                is_pinned = any(f"{item}/".startswith(f"{path}/") for path in pin.spec.fields_by_path())
                is_missing = is_pinned and item not in on_claims and version not in world.oracle.evicted
                expect(not is_missing, "a Ready pin has its files back", item)
