"""The events. Each waits for a drawn moment in the life of some run, since that is where the faults are."""

import itertools
import shutil
from collections import Counter
from dataclasses import replace

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from lotkeeper.keeper.runs.lifecycle import RunState
from tests.simulator.disk import SOURCE_FOLDER, SOURCES
from tests.simulator.entries import MARKER, blob_of, entry_of, is_hidden, is_of_a_store
from tests.simulator.oracle import BLOCK, GRACE, HIGH, NEVER, Lot, Rules, expect, fill, with_lot, within
from tests.simulator.storage import KINDS
from tests.simulator.world import World, shards_of

SECOND, MINUTE, HOUR = 1000, 60_000, 3_600_000
LOTS = {
    "a": (None, "/a"),
    "b": (None, "/b"),
    "one": ("a", "/a/one"),
    "two": ("a", "/a/two"),
    "org": ("a", "/a/models--org--"),
    "deep": ("one", "/a/one/deep"),
    "default": (None, None),
}
FOLDERS = ["/a", "/a/x", "/a/one", "/a/one/deep", "/a/two", "/b", "/b/x/y", "/junk", "/a/.snapshot", "/junk/lost+found"]
ENTRIES = ["/a/x", "/a/two", "/a/one", "/a/one/model", "/b/x", "/b/model", "/junk/model"]
REPOSITORIES = ["/a/models--org--x", "/a/models--org--y", "/a/models--other--z"]
WHEELS = [f"/b/uv/archive-v0/wheel-{name}" for name in "xyz"]
MOMENTS = [
    "walking",
    "after Counted",
    "before Confirm",
    "after Confirm",
    "deleting",
    "before GetOrder",
    "before Finish",
]
BEFORE_DELETING = ["walking", "after Counted", "before Confirm"]
_MOST_STEPS = 5000  # of one shard of a run
_MOST_RUNS = 60  # on each volume: a purge that falls short is tried again for each trigger, at first within seconds

index = st.integers(0, 11)
folders = st.sampled_from(FOLDERS)
paths = st.builds("{}/{}".format, folders, st.sampled_from(["f0", "f1", "f2", "f3", "index"]))
ages = st.sampled_from([HOUR, 2 * HOUR, 3 * HOUR, 4 * HOUR, 0])
sizes = st.sampled_from([1, 2, 1, 3, 0])
files = st.tuples(paths, sizes, ages)
entries = st.tuples(st.sampled_from(ENTRIES), st.lists(sizes, max_size=3), ages)
blobs = st.sampled_from(["a" * 64, "b" * 64])
models = st.tuples(st.sampled_from(REPOSITORIES + WHEELS), blobs, ages)
quotas = st.fixed_dictionaries(
    {
        "dedicated": st.sampled_from([blocks * BLOCK for blocks in (6, 0, 3, 10, 16, 40)]),
        "opportunistic": st.sampled_from([None, 0, 2 * BLOCK]),
        "objects": st.sampled_from([None, None, None, 3, 6]),
        "unique": st.booleans(),
        "life": st.sampled_from(
            [*[None] * 4, (-SECOND, HOUR), (10 * SECOND, 3 * MINUTE), (-9, SECOND), (SECOND, NEVER)]
        ),
    }
)
settings = st.sampled_from(["enforce_limits", "keep", "within_dedicated", "dry_run", "suspend", "inventory", "sharded"])


def event(*, mostly=MOMENTS, **strategies):
    """A rule that first lets the runs go on until some moment, `mostly` one at which it could do harm."""
    moments = st.tuples(st.sampled_from(mostly), index) | st.tuples(st.sampled_from([*MOMENTS, None, None]), index)

    def decorate(happen):
        def at_some_moment(self, moment, **given):
            if moment[0]:
                self.run_until(*moment)
            self.world.clock.tick()
            self.world.last_event_at = NEVER
            happen(self, **given)
            self.world.last_event_at = self.world.clock.now
            self.world.look()

        at_some_moment.__name__ = happen.__name__
        return rule(moment=moments, **strategies)(at_some_moment)

    return decorate


def choose(number, among):
    return among[number % len(among)] if among else None


class Simulation(RuleBasedStateMachine):
    def __init__(self, database, scratch):
        super().__init__()
        self._place, self.world, self._numbers = (database, scratch), None, itertools.count()

    @initialize(
        volumes=st.integers(1, 3),
        lots=st.dictionaries(st.sampled_from(list(LOTS)), quotas, min_size=2),
        content=st.lists(st.tuples(files, st.integers(1, 7)), min_size=6, max_size=14),
        wholes=st.lists(st.tuples(entries | models, st.integers(1, 7)), max_size=5),
        switched_on=st.sets(st.sampled_from(["inventory", "enforce_limits", "keep", "sharded"])),
        xrootd=st.sampled_from([False] * 5 + [True]),
        habits=st.sampled_from(KINDS),
    )
    def begin(self, volumes, lots, content, wholes, switched_on, xrootd, habits):
        rules = Rules(xrootd=xrootd, **dict.fromkeys(switched_on, True))
        self.world = World(*self._place, [f"cache-{number}" for number in range(volumes)], rules, habits)
        self.world.clock.tick(GRACE)
        for name in (name for name in LOTS if name in lots):
            self._apply(name, **lots[name])
        for file, holders in content:
            for number, disk in enumerate(self.world.disks.values()):
                if number == 0 or holders >> number & 1:
                    self._add(disk, *file)
        for entry, holders in wholes:
            for number, disk in enumerate(self.world.disks.values()):
                if number == 0 or holders >> number & 1:
                    self._add_entry(disk, *entry)
        self.world.look()

    def teardown(self):
        if self.world:
            self.world.close()

    # Runs

    def run_until(self, moment, number):
        """Until a run is at that moment. Where none is under way, a volume is filled so that a purge starts."""
        world, to_pass = self.world, number % (8 if moment == "walking" else 2)
        if not world.runs:
            disk = choose(number, list(world.disks.values()))
            self._fill(disk, choose(number, FOLDERS), HOUR)
            world.look()
            world.request(action="purge", volume=disk.root.name)
        for run in itertools.islice(self._steps(number), 150):
            if run.moment == moment and not run.over and (run.row.kind != "scan" or number % 3 == 0):
                if not to_pass:
                    return
                to_pass -= 1

    def _steps(self, number=0):
        """Advances the runs, a drawn one most of all, until there are none or all wait for something else."""
        world, idle = self.world, 0
        world.run_pass()
        for count in itertools.count():
            if not world.runs or idle > 8:
                return
            run = choose(number + count // (1 + number % 4 * 5), world.runs)
            world.step(run)
            yield run
            if run.over or run.moment in ("sleeping", "after Counted"):
                world.run_pass()
            if run.moment == "sleeping" and all(each.moment == "sleeping" for each in world.runs):
                idle += 1
                world.clock.tick(idle * 5 * SECOND)

    def _bounded_steps(self):
        """Fails if one run goes on for ever, or if one follows another for ever."""
        world, steps = self.world, Counter()
        for run in self._steps():
            steps[run.row.id] += 1
            expect(steps[run.row.id] < _MOST_STEPS * len(run.shards), "a run ends", (run.row.kind, run.moment))
            expect(len(steps) < _MOST_RUNS * len(world.disks), "runs come to an end", (run.row.kind, run.row.trigger))
            yield run

    def _finish_runs(self):
        for _ in self._bounded_steps():
            pass

    @event(mostly=["deleting"], number=index, fault=st.sampled_from(["", "NodeLost"]))
    def kill_a_run(self, number, fault):
        if run := choose(number, self.world.runs):
            self.world.kill(run, fault)

    @event(path=folders, steps=index, file=st.tuples(st.just("f0"), sizes, ages))
    def lose_a_node_in_an_eviction(self, path, steps, file):
        world = self.world
        asked = world.request(action="evict", path=path)
        self.run_until("before Confirm", steps)
        for run in [run for run in world.runs if run.row.id in asked]:
            world.kill(run, "NodeLost")
            world.clock.tick(2 * MINUTE)
            self._add(run.disk, f"{path}/{file[0]}", *file[1:])

    @event(mostly=["before Confirm", "after Confirm", "deleting"], number=index)
    def a_run_falls_silent_while_the_others_go_on(self, number):
        world = self.world
        if silent := choose(number, world.runs):
            world.clock.tick(45 * SECOND)
            for run in [run for run in world.runs if run is not silent] * 40:
                if not run.over:
                    world.step(run)

    @event(mostly=[None], name=st.sampled_from(["a", "b"]), over=st.integers(1, 4), number=index)
    def every_volume_is_purged_at_once(self, name, over, number):
        """For a lot that is a little over in all. One run stops in its batch, and the others go on meanwhile."""
        world = self.world
        self._finish_runs()
        for disk in world.disks.values():
            self._fill(disk, LOTS[name][1], 5 * HOUR)
        world.look()
        self._apply(name, None, dedicated=0)
        rules = world.rules
        used, _ = rules.usage(rules.family(rules.lots[name]), [disk.files for disk in world.disks.values()])
        self._apply(name, None, dedicated=max(used - over * BLOCK, BLOCK))
        world.request(action="purge")
        stopped = next(
            (run for run in itertools.islice(self._steps(number), 400) if run.moment == "after Confirm"), None
        )
        for run in [run for run in world.runs if run is not stopped] * 80:
            if not run.over:
                world.step(run)

    @event()
    def send_a_job_to_a_node_with_another_folder(self):
        self.world.misplaces_a_job = True

    @event(mostly=["after Confirm"], number=index)
    def give_up_on_a_run_that_goes_on(self, number):
        if run := choose(number, self.world.runs):
            self.world.give_up_on(run)

    @event(span=st.sampled_from([11 * SECOND, 25 * SECOND, 3 * MINUTE, 20 * MINUTE]))
    def time_passes(self, span):
        self.world.clock.tick(span)

    @event(mostly=[None], error=st.sampled_from([365 * 24 * HOUR, -2 * HOUR, 3 * HOUR]))
    def the_operators_clock_is_wrong_for_a_while(self, error):
        self._finish_runs()
        self.world.clock.error = error
        self.world.request(action="scan")
        self._finish_runs()
        self.world.clock.error = 0

    @event(what=st.sampled_from(["restart_operator", "remake_policy", "lose_database"]))
    def the_operator_suffers(self, what):
        getattr(self.world, what)()

    @event(path=folders | st.sampled_from(REPOSITORIES + WHEELS))
    def evict(self, path):
        self.world.request(action="evict", path=path)

    @event(checksums=st.booleans(), repair=st.booleans())
    def validate(self, checksums, repair):
        self.world.request(action="validate", checksums=checksums, repair=repair)

    @event(mostly=[None], number=index, action=st.sampled_from(["rot", "rewrite"]))
    def repair_a_file_that_has_changed(self, number, action):
        self.world.request(action="validate", checksums=True)
        self._finish_runs()
        disk, path = self._file(0, number)
        if path:
            disk.rot(path) if action == "rot" else disk.rewrite(path, None, HOUR)
        self.world.request(action="validate", checksums=True, repair=True)

    # Lots, policies, pins and locks

    def _apply(self, name, life, **quota):
        rules, (parent, path) = self.world.rules, LOTS[name]
        expires, deletes = [min(rules.now + span, NEVER) for span in life] if life and path else (NEVER, NEVER)
        if parent is None or parent in rules.lots:
            self.world.govern(with_lot(rules, Lot(name, parent, path, expires=expires, deletes=deletes, **quota)))

    @event(mostly=BEFORE_DELETING, name=st.sampled_from(list(LOTS)), quota=quotas)
    def apply_a_lot(self, name, quota):
        self._apply(name, **quota)

    def _delete(self, name):
        rules = self.world.rules
        gone = rules.family(rules.lots[name])
        doubts = {lot.path: rules.now + GRACE for lot in gone if not lot.reclaimed}
        lots = {name: lot for name, lot in rules.lots.items() if lot not in gone}
        self.world.govern(replace(rules, lots=lots, doubts=rules.doubts | doubts))

    @event(mostly=BEFORE_DELETING, number=index)
    def delete_a_lot(self, number):
        if name := choose(number, [name for name in self.world.rules.lots if name != "default"]):
            self._delete(name)

    @event(mostly=BEFORE_DELETING, path=folders)
    def a_lot_waits_to_be_accepted(self, path):
        rules = self.world.rules
        self.world.govern(replace(rules, doubts=rules.doubts | {path: rules.now + GRACE}))

    @event(setting=settings)
    def change_the_policy(self, setting):
        rules = self.world.rules
        self.world.govern(replace(rules, **{setting: not getattr(rules, setting)}))

    @event(
        name=st.sampled_from("pqr"),
        path=folders | paths | st.sampled_from(REPOSITORIES + WHEELS),
        ttl=st.sampled_from(["9h", "4m"]),
    )
    def pin_a_path(self, name, path, ttl):
        self.world.pin(name, paths=[{"path": path}], ttl=ttl)

    @event(mostly=[None], name=st.sampled_from("pqr"), number=index, link=paths)
    def pin_a_symlink(self, name, number, link):
        disk, path = self._file(0, number)
        if path and not self.world.rules.xrootd:
            disk.symlink(path, link, HOUR)
            self.world.pin(name, paths=[{"path": link}])

    @event(name=st.sampled_from("pqr"), path=paths, source=st.sampled_from(list(SOURCES)), sized=st.booleans())
    def pin_a_file_to_fetch(self, name, path, source, sized):
        file = {"path": path, "source": f"file:///source/{source}"}
        self.world.pin(name, files=[file | {"size": SOURCES[source]} if sized else file])

    @event(name=st.sampled_from("pqr"), path=folders | st.sampled_from(["/a/night", "/b/x/night"]), steps=index)
    def pin_a_folder_to_fetch(self, name, path, steps):
        """It is left somewhere in mid-fetch."""
        self.world.pin(name, paths=[{"path": path, "source": "file:///source/folder"}])
        fetching = (run for run in itertools.islice(self._steps(), 300) if run.row.kind == "fetch")
        next(itertools.islice(fetching, 3 * steps, None), None)

    @event(mostly=[None], name=st.sampled_from("pqr"), path=folders, number=index)
    def a_pod_runs_past_the_ttl_of_its_pin(self, name, path, number):
        world = self.world
        world.pin(name, paths=[{"path": path}], ttl="4m")
        world.set_pods(name, has_pods=True)
        self._finish_runs()
        world.run_pass()
        world.clock.tick(5 * MINUTE)
        world.request(action="evict", path=path if number % 2 else choose(number, FOLDERS))

    @event(name=st.sampled_from("pqr"), has_pods=st.booleans())
    def pods_come_or_end(self, name, has_pods):
        self.world.set_pods(name, has_pods=has_pods)

    @event(name=st.sampled_from("pqr"))
    def release(self, name):
        self.world.unpin(name)
        self.world.unlock()

    @event(mostly=["before Confirm", "after Confirm"], number=index, lease=st.sampled_from([HOUR, 5 * SECOND]))
    def lock_a_file(self, number, lease):
        self.world.lock(self._file(0, number, of_a_store=True)[1] or "/a/f0", lease)

    # Writers

    def _file(self, volume, number, *, of_a_store=False):
        """A volume, and one of its files: the least recently written first, as those are the next to go."""
        disk = choose(volume, list(self.world.disks.values()))
        own = [path for path in disk.files if not within(path, "/source") and not path.endswith((".partial", ".cinfo"))]
        own = [path for path in own if not is_hidden(path) and (of_a_store or not is_of_a_store(path))]
        return disk, choose(number, sorted(own, key=lambda path: disk.files[path].written))

    def _add(self, disk, path, blocks, age):
        disk.add(path, blocks, age)
        if self.world.rules.xrootd and not path.endswith("index"):
            disk.add(f"{path}.cinfo", 0, age)

    def _add_entry(self, disk, folder, content, age):
        disk.look()
        if self.world.rules.xrootd:
            return
        if folder in REPOSITORIES:
            disk.download(folder, content, age)
            return
        if folder in WHEELS:
            disk.install(folder, content, age)
            return
        for number, blocks in enumerate(content):
            disk.add(f"{folder}/{'deep/' * (number % 2)}f{number}", blocks, age)
        disk.add(f"{folder}/{MARKER}", 0, age)

    def _fill(self, disk, folder, age):
        disk.look()
        for _ in range((HIGH - fill(disk.files)) // BLOCK + 1):
            self._add(disk, f"{folder}/f{4 + next(self._numbers)}", 1, age)

    @event(volume=index, file=files)
    def add_a_file(self, volume, file):
        self._add(self._file(volume, 0)[0], *file)

    @event(mostly=[None], volume=index, path=paths | st.sampled_from(ENTRIES).map("{}/fetched".format), blocks=sizes)
    def a_file_arrives_with_old_dates(self, volume, path, blocks):
        """Add a file whose old timestamps would make the next purge take it first, if its arrival were ignored."""
        disk, _ = self._file(volume, 0)
        if not self.world.rules.xrootd:
            disk.arrive(path, blocks)
            self._fill(disk, path.rpartition("/")[0], HOUR)
            self.world.look()
            self.world.request(action="purge", volume=disk.root.name)
            self._finish_runs()

    @event(mostly=[None], number=index, action=st.sampled_from(["hold_open", "rewrite"]))
    def use_a_file_that_is_about_to_go(self, number, action):
        self.run_until("before Confirm", number)
        for run in (run for run in self.world.runs if run.moment == "before Confirm"):
            run.disk.look()
            for path in (file.path for file in run.request.files if file.path in run.disk.files):
                if not (is_of_a_store(path) or is_hidden(path)):
                    run.disk.hold_open(path) if action == "hold_open" else run.disk.rewrite(path, None, 0)

    @event(mostly=[None, "before Confirm"], volume=index, room=st.sampled_from(["above", "nowhere"]), entry=entries)
    def a_volume_has_no_room_for_another_name(self, volume, room, entry):
        disk, _ = self._file(volume, 0)
        disk.room_for_names = room
        self._add_entry(disk, *entry)
        self.world.request(action="evict", path=entry[0])

    @event(volume=index, folder=folders)
    def add_an_empty_folder(self, volume, folder):
        self._file(volume, 0)[0].add_folder(f"{folder}/empty/{next(self._numbers)}")

    @event(mostly=[None, "after Counted", "deleting"], volume=index, entry=entries | models)
    def add_an_entry(self, volume, entry):
        self._add_entry(self._file(volume, 0)[0], *entry)

    @event(mostly=BEFORE_DELETING, volume=index, entry=st.sampled_from(REPOSITORIES + WHEELS[:1]))
    def a_download_hangs(self, volume, entry):
        disk, _ = self._file(volume, 0)
        disk.look()
        disk.hold_download_lock(entry)

    @event(mostly=[None], wheel=st.sampled_from(WHEELS), blob=blobs, other=st.none() | st.sampled_from(WHEELS))
    def uv_starts_between_a_wheel_and_its_blob(self, wheel, blob, other):
        """It installs the other wheel, or hangs."""
        self._add_entry(self._file(0, 0)[0], wheel, blob, HOUR)
        self.world.look()
        self.world.request(action="evict", path=wheel)
        for run in itertools.islice(self._steps(), 300):
            if run.moment == "after Confirm" and not run.over and any(map(blob_of, run.batch.stages)):
                run.disk.look()
                self._add_entry(run.disk, other, blob, 0) if other else run.disk.hold_download_lock(wheel)
                return

    def _run_until_an_entry_is_chosen(self):
        """The volume and the entry, just before its run asks to take it."""
        for run in itertools.islice(self._steps(), 300):
            if run.moment == "before Confirm" and not run.over:
                run.disk.look()
                for name in (name for file in run.request.files for name in file.names):
                    if entry_of(name, run.disk.files) == name and not is_hidden(name):
                        return run.disk, name
        return None, None

    @event(
        mostly=[None], entry=entries | models, number=index, action=st.sampled_from(["flock", "hold_open", "rewrite"])
    )
    def use_an_entry_that_is_about_to_go(self, entry, number, action):
        """The scan is over by then, so only the run's last look at the entry can notice."""
        self._add_entry(self._file(0, 0)[0], *entry)
        self.world.look()
        self.world.request(action="evict", path=entry[0])
        disk, chosen = self._run_until_an_entry_is_chosen()
        if chosen and is_of_a_store(chosen):
            disk.hold_download_lock(chosen)
        elif chosen and (path := choose(number, sorted(path for path in disk.files if path.startswith(chosen)))):
            disk.rewrite(path, None, 0) if action == "rewrite" else getattr(disk, action)(path)

    @event(volume=index, folder=folders, age=ages)
    def fill_a_volume(self, volume, folder, age):
        self._fill(self._file(volume, 0)[0], folder, age)
        self.world.request(action="scan")

    @event(
        mostly=BEFORE_DELETING,
        volume=index,
        number=index,
        action=st.sampled_from(["remove", "read", "rot", "flock", "hold_open"]),
    )
    def use_a_file(self, volume, number, action):
        disk, path = self._file(volume, number)
        if path:
            getattr(disk, action)(path)

    @event(volume=index, number=index, blocks=st.none() | sizes, age=ages)
    def rewrite_a_file(self, volume, number, blocks, age):
        disk, path = self._file(volume, number)
        if path:
            disk.rewrite(path, blocks, age)

    @event(
        mostly=[None, "walking"],
        volume=index,
        number=index,
        name=paths,
        how=st.sampled_from(["move", "link", "symlink"]),
    )
    def give_a_file_another_name(self, volume, number, name, how):
        disk, path = self._file(volume, number)
        if path and not self.world.rules.xrootd:
            disk.symlink(path, name, HOUR) if how == "symlink" else getattr(disk, how)(path, name)

    @event(mostly=["walking"], volume=index, number=index, destination=folders)
    def move_a_folder(self, volume, number, destination):
        disk, _ = self._file(volume, 0)
        disk.look()  # a run may have removed folders
        movable = [folder for folder in disk.folders if not (is_hidden(f"{folder}/") or is_of_a_store(folder))]
        if folder := choose(number, sorted(set(movable) - {"/", "/source"})):
            disk.move(folder, f"{destination}/moved-{next(self._numbers)}")

    @event(volume=index)
    def wipe_a_volume(self, volume):
        self._file(volume, 0)[0].wipe()

    # What holds once things are quiet

    def _unpause(self):
        self.world.govern(replace(self.world.rules, dry_run=False, suspend=False))

    def _add_a_sub_lot(self, run):
        """As a CI system does for each job: a change that matters to no file."""
        rules, name = self.world.rules, f"job-{next(self._numbers)}"
        if run.moment.startswith("before") and "a" in rules.lots:
            lots = {name: lot for name, lot in rules.lots.items() if not name.startswith("job-")}
            self.world.govern(with_lot(replace(rules, lots=lots), Lot(name, "a", f"/a/{name}")))

    def _run_among_new_lots(self):
        """A purge that falls short is retried after each change, so only requests and earlier runs have to end."""
        earlier = list(self.world.runs)
        steps_left = 300 * shards_of(self.world.rules)
        for run in self._bounded_steps():
            self._add_a_sub_lot(run)
            if all(row.state != RunState.QUEUED for row in self.world.last_pass.running):
                steps_left -= 1
            if steps_left <= 0 and all(each.over for each in earlier):
                return

    def _longest_pause(self):
        """Of any grace, or between attempts or scans. A scan during which the clock jumped counts as a long one."""
        volumes = self.world.last_pass.records.volumes.values() if self.world.last_pass else ()
        return max([16 * MINUTE, *(10 * row.scan_duration for row in volumes)])

    @rule(with_new_lots=st.booleans())
    def things_go_quiet(self, with_new_lots):
        world = self.world
        self._unpause()
        world.misplaces_a_job = False
        for _ in range(3):
            world.clock.tick(self._longest_pause())
            rules = world.rules
            if with_new_lots:
                self._run_among_new_lots()
            else:
                self._finish_runs()
        expect(with_new_lots or not world.runs, "runs come to an end", [run.moment for run in world.runs])
        world.clock.tick(11 * SECOND)
        world.run_pass()
        rules = replace(world.rules, now=rules.now)
        for name, row in world.last_pass.records.volumes.items():
            world.oracle.check_at_rest(name, rules, world.held_paths, row.shortfall)
        self._check_pins(rules)

    @rule(is_entry=st.booleans(), over=st.integers(1, 3), age=st.sampled_from([0, HOUR]))
    def a_neighbour_bursts(self, is_entry, over, age):
        """A lot is a little above its guarantee, and its coldest file is larger than that."""
        world = self.world
        self._finish_runs()
        disk = world.disks["cache-0"]
        if is_entry:
            self._add_entry(disk, "/b/model", [3, 2], 9 * HOUR)
        else:
            self._add(disk, "/b/f0", 5, 9 * HOUR)
        world.look()
        self._apply("b", None, dedicated=0)
        used, _ = world.rules.usage([world.rules.lots["b"]], [each.files for each in world.disks.values()])
        self._apply("b", None, dedicated=max(used - over * BLOCK, BLOCK))
        world.clock.tick(2 * MINUTE)
        self._finish_runs()
        for _ in range(8):
            self._add(disk, f"/junk/f{4 + next(self._numbers)}", 1, age)
        self._fill(disk, "/junk", age)
        world.look()
        world.last_event_at = world.clock.now
        world.request(action="purge", volume="cache-0")
        self._finish_runs()

    @rule(name=st.sampled_from(["a", "b", "two"]), with_files=st.booleans())
    def one_lot_uses_up_the_inodes(self, name, with_files):
        """The oracle lets no other lot pay for that, since the volume is not full of bytes."""
        world, top = self.world, f"{LOTS[name][1]}/flood"
        self.things_go_quiet(with_new_lots=False)
        rules, disk = world.rules, world.disks["cache-0"]
        lot = rules.lot_of(top)
        is_protected = rules.entry_of(f"{top}/", disk.files) or any(within(top, path) for path in world.held_paths)
        has_only_a_guarantee = lot.dedicated and all(each.objects is None for each in rules.lineage(lot))
        if is_protected or rules.xrootd or lot.expires != NEVER or (with_files and not has_only_a_guarantee):
            return
        for number in range(2 * (len(disk.files) + len(disk.folders))):
            disk.add(f"{top}/{number}", 0, HOUR) if with_files else disk.add_folder(f"{top}/{number}")
        disk.look()
        world.clock.tick(2 * MINUTE)
        disk.inode_limit = len(disk.files) + len(disk.folders)
        world.look()
        world.request(action="purge", volume="cache-0")
        self._finish_runs()
        world.oracle.check_not_jammed("cache-0", *disk.inodes())
        disk.inode_limit = 0
        shutil.rmtree(disk.root / top[1:], ignore_errors=True)
        world.look()
        world.request(action="scan")
        self._finish_runs()

    def _check_pins(self, rules):
        world, pinned = self.world, []
        for uid, state in world.last_pass.pins.items():
            spec = world.pins[uid].spec
            fetched = [f"{folder.path}/{name}" for folder in spec.paths if folder.source for name in SOURCE_FOLDER]
            for path in [*fetched, *(file.path for file in spec.files)] if state.is_ready else ():
                expect(path in world.disks["cache-0"].files, "a Ready pin has its files", path)
            pinned += spec.fields_by_path() if state.reason == "Pinned" else ()
        world.oracle.check_cap(rules, pinned)

    @rule(volume=index)
    def plan_and_why_agree_with_the_purge(self, volume):
        world = self.world
        self._finish_runs()
        name = choose(volume, list(world.disks))
        self._fill(world.disks[name], choose(volume, FOLDERS), HOUR)
        world.look()
        if world.runs or not world.is_steady(MINUTE):
            return
        plan = world.alone(action="purge", volume=name, dryRun=True)
        before = fill(world.disks[name].files)
        purge = world.alone(action="purge", volume=name)
        if plan and purge and not purge.interrupted and not world.rules.dry_run:
            expect((plan.taken, plan.shortfall) == (purge.taken, purge.shortfall), "plan agrees", f"{plan} {purge}")
            freed = before - fill(world.disks[name].files)
            expect(purge.freed()[0] == freed, "a purge says what it freed", f"{freed} bytes, not {purge}")
