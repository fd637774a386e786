"""Plays the cluster: it shows the keeper what people have applied, and gives each run that the keeper starts a Job."""

import re
import shutil
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache

from lotkeeper import Caller
from lotkeeper.errors import NotFound, Refused
from lotkeeper.keeper import records
from lotkeeper.keeper.coordinator import RunCoordinator
from lotkeeper.keeper.holds import locks
from lotkeeper.keeper.holds.pins import Pin
from lotkeeper.keeper.queries.why import explain
from lotkeeper.keeper.review.reviewer import Reviewer
from lotkeeper.keeper.runs import lifecycle, requests
from lotkeeper.keeper.runs.lifecycle import RunState
from lotkeeper.keeper.scheduler import Scheduler
from lotkeeper.keeper.snapshot import AcceptedLots, Snapshot, Volume
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.lots.model import Claim
from lotkeeper.lots.model import Lot as RealLot
from lotkeeper.lots.times import parse_time
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.protocol import OrderVoid, Outcome, reply_shape
from lotkeeper.store.models import Base, RunRow
from tests.simulator import oracle
from tests.simulator.disk import EPOCH, Clock, Disk
from tests.simulator.entries import hidden_folder_of, is_being_fetched, is_hidden
from tests.simulator.oracle import GRACE, NEVER, Hold, Oracle, Request, expect, within
from tests.simulator.runs import Run, interposed
from tests.unit.stage import over_the_wire

ADMINISTRATOR = Caller("administrator", administrator=True)
STAGES = ["Deleted", "Expired", "OverOpportunistic", "OverObjects", "OverDedicated"]


def shards_of(rules):
    return 3 if rules.sharded else 1


def policy_spec(rules, volumes):
    return {
        "volumes": {
            "claimNames": volumes,
            "capacity": oracle.CAPACITY,
            "layout": "XRootD" if rules.xrootd else "Files",
        },
        "watermarks": {"high": f"{oracle.HIGH}B", "low": f"{oracle.LOW}B"},
        "purge": {
            "order": [*STAGES, "WithinDedicated"] if rules.within_dedicated else STAGES,
            "minAge": f"{oracle.MIN_AGE // 1000}s",
            "keep": ["/source", "/b/[!f]*"] if rules.keep else ["/source"],
            "grace": f"{GRACE // 1000}s",
            "dryRun": rules.dry_run,
            "suspend": rules.suspend,
            "enforceLimits": rules.enforce_limits,
        },
        "scan": {"concurrency": 1, "shards": shards_of(rules)},  # only a run's own thread can be paused
        "sources": {"connections": 1},
        "rules": {"strictHierarchy": False},
        "inventory": {"enabled": rules.inventory},
        "allowedSources": ["file:///"],
        "origins": [{"path": "/a", "url": "file:///source"}],
    }


@cache
def real_lot(lot):
    quota = {"dedicated": lot.dedicated, "opportunistic": -1 if lot.opportunistic is None else lot.opportunistic}
    spec = {
        "policy": "cache",
        "parents": [lot.parent] if lot.parent else [],
        "paths": [{"path": lot.path, "prefix": lot.path.endswith("--")}] if lot.path else [],
        "quota": quota if lot.objects is None else quota | {"maxObjects": lot.objects},
        "counting": "Unique" if lot.unique else "Copies",
    }
    if lot.deletes != NEVER:
        spec["lifetime"] = {"creationTime": EPOCH - 10**9, "expirationTime": lot.expires, "deletionTime": lot.deletes}
    elif lot.expires != NEVER:
        spec["lifetime"] = {"expirationTime": lot.expires}
    return replace(parse(LotSpec, spec).to_lot(lot.name), reclaimed=lot.reclaimed)


def _holds_on(volume, detail):
    return all(volume in limit for limit in detail.split("but only ")[1:])


def _holds_despite(changed, detail):
    """The operator cannot see when a file changed, so it tells of a frozen pin with that condition."""
    frozen = re.search(r"unless it changed after (\S+Z)", detail)
    return not frozen or changed < parse_time(frozen[1])


def empty_tables(database):
    with database.write() as session:
        for table in reversed(Base.metadata.sorted_tables):
            session.execute(table.delete())


class World:
    def __init__(self, database, scratch, volumes, rules, habits):
        self.database, self.clock, self.oracle = database, Clock(), Oracle(volumes)
        self._stack = ExitStack()
        self._top = tempfile.mkdtemp(dir=scratch)
        self._stack.enter_context(interposed(self.clock))
        self.disks = {name: Disk(f"{self._top}/{name}", self.clock, habits) for name in volumes}
        self.epoch, self.is_judging, self._is_alone = 0, False, False
        self.runs, self.pins, self.last_pass = [], {}, None
        self._rules, self._uid, self._policy = rules, 0, None
        self._locks, self._ready_pins = {}, {}
        self._running_pods = {}  # by the uid of their pin: what they were promised when they started
        self._purges_heard = {}  # by volume and start
        self.last_event_at = 0
        self.misplaces_a_job, self._pins_changed_at = False, 0
        self.lose_database()

    def close(self):
        for run in self.runs:
            run.kill()
        for disk in self.disks.values():
            disk.close()
        self._stack.close()
        shutil.rmtree(self._top)

    @property
    def rules(self):
        return replace(self._rules, now=self.clock.now)

    def govern(self, rules):
        spec = policy_spec(rules, list(self.disks))
        if not self._policy or self._policy[0] != spec:
            self._policy = spec, parse(PolicySpec, spec)
        self.oracle.see_replaced(self.rules)
        self._rules, self._changed_at = rules, self.clock.now
        self._accepted = AcceptedLots(self._policy[1].lot_rules(), map(real_lot, rules.lots.values()))

    @property
    def snapshot(self):
        paths = [path for path, until in self._rules.doubts.items() if self.clock.now < until]
        return Snapshot(
            "space",
            "cache",
            f"uid-{self._uid}",
            *self._policy,
            self._accepted,
            {name: Volume(name) for name in self.disks},
            grace=GRACE,
            in_grace=tuple(
                RealLot("in-doubt", claims=(Claim.written_as(path, prefix=path.endswith("--")),)) for path in paths
            ),
            changed_at=self._changed_at,
            pins_changed_at=self._pins_changed_at,
            clock_problem="the clock disagrees with the API server's" if self.clock.error else "",
        )

    def remake_policy(self):
        self._uid += 1
        self.govern(replace(self._rules, born=self.clock.now))
        records.register(self.database, self.snapshot, self.clock.now)

    def lose_database(self):
        empty_tables(self.database)
        self.epoch += 1
        self._locks, self._ready_pins, self._seen, self._failures = {}, {}, set(), {}
        self._running_pods = {}
        self.restart_operator()
        self.remake_policy()

    def restart_operator(self):
        self._usage_cache = UsageCache()
        self._scheduler, self._reviewer = Scheduler(self.database, self._usage_cache), Reviewer(self.database)

    def look(self):
        for name, disk in self.disks.items():
            disk.look()
            self.oracle.see(name, self.clock.now, disk.files)
            self.oracle.is_short_of_inodes[name] = bool(disk.inode_limit)

    def run_pass(self):
        self.clock.tick()
        self._reviewer.review(self.snapshot, self.clock.shown)
        self.last_pass = done = self._scheduler.run_pass(
            self.snapshot, list(self.pins.values()), self._failures, self.clock.shown
        )
        self._failures = {}
        names = {row.id: name for name, row in done.records.volumes.items()}
        for row in done.running:
            if row.state != RunState.QUEUED and row.id not in self._seen:
                self._seen.add(row.id)
                self._start_job(row, done.records.volumes[names[row.volume_id]])
        for name in done.emptied:
            self.oracle.check_reclaimed(self.rules, self._rules.lots[name])
            self.govern(oracle.with_lot(self._rules, self._rules.lots[name]._replace(reclaimed=True)))
        self._note_holds(done.pins)
        for name, row in done.records.volumes.items():
            claims_reads = bool(row.capabilities) and row.capabilities.reads == "Recorded"
            expect(self.disks[name].habits.records_reads or not claims_reads, "unseen reads are admitted", name)
        for purge in done.purges:
            is_sound = purge.outcome["fault"] in ("", "NodeLost", "WrongNode")
            expect(is_sound, "a sound purge has no fault", purge.outcome["message"])

    def _start_job(self, row, volume):
        """A Job can be told from one in the wrong place only once the right place is known."""
        is_misplaced = self.misplaces_a_job and bool(volume.location.node)
        self.misplaces_a_job &= not is_misplaced
        first = None
        for shard in range(row.task.shards):
            other_folder = tempfile.mkdtemp(dir=self._top) if is_misplaced and shard == row.task.shards - 1 else None
            self.runs.append(Run(self, row, volume.name, other_folder, shard, first))
            first = first or self.runs[-1]

    def _note_holds(self, states):
        for uid, state in states.items():
            self._note_pods(self.pins[uid], state)
            if not state.is_ready:
                self._ready_pins.pop(uid, None)
                continue
            pin, since = self.pins[uid], self._ready_pins[uid].since if uid in self._ready_pins else self.clock.now
            unchanged_since = pin.created if state.reason == "Frozen" else NEVER
            self._ready_pins[uid] = Hold(*pin.spec.fields_by_path(), since, state.expires_at, unchanged_since)
        for key, hold in self._locks.items():
            with suppress(NotFound):
                if hold.since == NEVER and not locks.look_up(self.database, self.snapshot, key).batch_under_way:
                    self._locks[key] = hold._replace(since=self.clock.now)

    def _note_pods(self, pin, state):
        """A pod that has started keeps its files whatever the pin says later, for as long as the lot lasts."""
        (path,) = pin.spec.fields_by_path()
        if pin.has_pods and state.is_ready and state.outlasts_pods:
            self._running_pods.setdefault(pin.uid, Hold(path, self.clock.now, NEVER, pin.created))
        if hold := self._running_pods.get(pin.uid):
            self._running_pods[pin.uid] = hold._replace(until=min(hold.until, self.rules.lot_of(path).deletes))

    def set_pods(self, name, *, has_pods):
        for uid in (uid for uid, pin in self.pins.items() if pin.name == name):
            self.pins[uid] = self.pins[uid]._replace(has_pods=has_pods)
            if not has_pods:
                self._running_pods.pop(uid, None)
                self._ready_pins.pop(uid, None)
                self._pins_changed_at = self.clock.now

    @property
    def held_paths(self):
        """Also those of pins that are not Ready, which may hold their files or not."""
        pinned = [path for pin in self.pins.values() for path in pin.spec.fields_by_path()]
        return pinned + [hold.path for hold in self._locks.values() if hold.until > self.clock.now - GRACE]

    def step(self, run):
        before = run.disk.files
        run.step()
        if run.row.kind == "fetch" or run.over or run.moment == "before Confirm":
            self.look()  # it may have written files, or removed folders
        if run.row.kind == "fetch":
            self.oracle.check_fetch(run.volume, before, run.batch)
        if run.over:
            self.runs.remove(run)
            if run.outcome is None:
                self.give_up_on(run)

    def kill(self, run, fault=""):
        run.kill()
        self.runs.remove(run)
        self.give_up_on(run, fault)
        self.look()

    def give_up_on(self, run, fault=""):
        self._failures[run.row.id] = Outcome(fault=fault, interrupted=True, message="its Job is gone")

    def answer(self, run, request):
        if run.epoch != self.epoch:
            raise OrderVoid("the token is not that of this run's Job")
        if run.row.kind == "purge" and not run.row.task.evict_path and type(request).__name__ != "Exchange":
            self._purges_heard[run.volume, run.began] = self.clock.now
        is_a_count = type(request).__name__ in ("Counted", "Measured")
        expect(not (is_a_count and run.is_misplaced), "another node's folder is not counted", run.volume)
        with self._judging():
            reply = RunCoordinator(self.database, self.snapshot, run.row.id).ask(over_the_wire(type(request), request))
            if type(request).__name__ in ("Confirm", "Replace"):
                stages = {name: file.stage for file in request.files for name in file.names}
                others = {id(each.batch): each.batch for each in self.runs if each.batch and each.volume != run.volume}
                batch = self.oracle.confirmed(self.rules, self._counts_since(run), stages, list(others.values()))
                for shard in run.shards:
                    shard.batch = batch
                for path in stages:
                    run.checked.setdefault(path, dict(run.disk.files))
            return over_the_wire(reply_shape(request), reply)

    def _counts_since(self, run):
        since = dict.fromkeys(self.disks, run.began)
        for (volume, began), last_heard in self._purges_heard.items():
            if last_heard >= run.began and volume != run.volume:
                since[volume] = min(since[volume], began)
        return since

    @contextmanager
    def _judging(self):
        self.is_judging = True
        try:
            yield
        finally:
            self.is_judging = False

    @contextmanager
    def removal(self, run, path):
        """Around a system call that removes or replaces whatever is at `path`."""
        with self._judging():
            self.look()
            is_real = path in run.disk.files and not (run.row.kind == "fetch" and is_being_fetched(path))
            if unhidden := next((entry for entry in run.unhidden if path.startswith(entry)), None):
                if not run.unhidden[unhidden]:
                    self._check_entry(run, unhidden)
                run.unhidden[unhidden] = True
            elif is_real and is_hidden(path) and run.row.kind != "fetch":
                self._check_is_taken(run, hidden_folder_of(path))
            elif is_real:
                self.oracle.check_deletion(run.volume, path, run.batch, *self._circumstances(run))
                self.oracle.check_given_once(run.volume, path, run.batch)
                self._check_overages_first(run, path)
                self._check_why(run, path)
            yield
            if is_real:
                self.oracle.deleted(run.volume, path)
            self.look()

    @contextmanager
    def hiding(self, run, entry, hidden):
        """Around the rename with which an entry goes."""
        with self._judging():
            self.look()
            if not run.unhidden.pop(entry, False):
                self._check_entry(run, entry)
            yield
            run.taken_entries.add(hidden)
            self.look()

    def _check_entry(self, run, entry):
        self.oracle.check_entry(run.volume, entry, run.batch, run.checked.get(entry), *self._circumstances(run))
        self.oracle.check_given_once(run.volume, entry, run.batch)
        self._check_overages_first(run, entry)
        self._check_why(run, entry)

    def _check_overages_first(self, run, path):
        """A run cannot be blamed for a file that has become free to go since it began."""
        if max(self.last_event_at, self._changed_at, self._pins_changed_at) < run.began:
            self.oracle.check_overages_first(
                run.volume, path, run.batch, run.row.task.incoming, run.began, self.held_paths
            )

    def _check_is_taken(self, run, hidden):
        """A leftover is not renamed again, and may be emptied once its batch is over."""
        # A hidden entry keeps its name if somebody moves a folder above it while it is being emptied.
        name = hidden.rstrip("/").rpartition("/")[2]
        is_taken = hidden in run.checked or any(each.rstrip("/").endswith(f"/{name}") for each in run.taken_entries)
        expect(is_taken, "every deletion is explained", f"{hidden} was in no confirmed batch")

    def _circumstances(self, run):
        task = run.row.task
        granted = (*self._ready_pins.values(), *self._running_pods.values(), *self._locks.values())
        holds = [hold for hold in granted if hold.since != NEVER]
        return Request(task.evict_path, task.repair, task.incoming, task.asked_at), holds, self.clock.now

    def _check_why(self, run, path):
        if run.epoch == self.epoch and (stage := run.batch.stages.get(path)):
            answer = self.why(path.rstrip("/"))
            told = {each["stage"] for each in answer["deletions"] if each["run"] == run.row.id}
            expect(
                told & {stage, "HardLink", "EntryPart"}, "every deletion is explained", f"{path} as {stage}: {answer}"
            )
            changed = max((file.changed for name, file in run.disk.files.items() if within(name, path)), default=0)
            protections = [
                each
                for each in answer["protections"]
                if _holds_on(run.volume, each["detail"]) and _holds_despite(changed, each["detail"])
            ]
            # These are no file lost, and the operator cannot see which a file is.
            if stage in ("Spare", "Orphan", "EntryPart", "Leftover", "Empty"):
                protections = [each for each in protections if each["kind"] != "Guarantee"]
            expect(not (self._is_alone and protections), "why agrees with the purge", f"{path} as {stage}: {answer}")

    def why(self, path):
        _, usage = self._usage_cache.read(self.database, self.snapshot)
        with self.database.read() as session:
            return explain(session, self.snapshot, usage, path, self.clock.now).to_json()

    def request(self, **request):
        """The numbers of the runs, or none if the request was refused."""
        try:
            asked = requests.enqueue(self.database, self.snapshot, ADMINISTRATOR, parse(requests.RunRequest, request))
        except Refused:
            return []
        return [run.id for run in asked]

    def is_steady(self, span):
        """Whether the clock alone changes nothing for so long."""
        rules, files = self.rules, [entry for disk in self.disks.values() for entry in disk.files.values()]
        times = [
            rules.born + GRACE,
            *rules.doubts.values(),
            *(time for lot in rules.lots.values() for time in (lot.expires, lot.deletes)),
            *(hold.until for hold in self._locks.values()),
            *(pin.created + pin.spec.ttl for pin in self.pins.values()),
            *(time + oracle.MIN_AGE for entry in files for time in (entry.written, entry.arrived)),
            *(entry.changed + oracle.MIN_AGE for entry in files if not self._has_birth_times),
        ]
        return not any(rules.now <= time <= rules.now + span for time in times)

    @property
    def _has_birth_times(self):
        return all(disk.habits.has_birth_times for disk in self.disks.values())

    def alone(self, volume, **request):
        """The outcome of a run during which nothing happens but scans of the other volumes. None if it is refused."""
        if not (asked := self.request(volume=volume, **request)):
            return None
        run = self._start(*asked, volume)
        for other in sorted(self.disks.keys() - {volume}):
            self._finish(self._start(*self.request(action="scan", volume=other), other))
        self._is_alone = True
        outcome = self._finish(run)
        self._is_alone = False
        return outcome

    def _start(self, run_id, volume):
        self.clock.tick()
        with self.database.write() as session:
            row = session.get_one(RunRow, run_id)
            lifecycle.start(row, records.require(session, self.snapshot).volumes[volume], self.clock.now)
        self._seen.add(run_id)
        self.runs.append(Run(self, row, volume))
        return self.runs[-1]

    def _finish(self, run):
        while not run.over:
            self.step(run)
        return run.outcome

    def pin(self, name, **spec):
        uid = f"{name}-{self.clock.now}"
        self.unpin(name)
        self.pins[uid] = Pin(name, uid, parse(PinSpec, {"policy": "cache", **spec}), self.clock.now)

    def unpin(self, name):
        self.set_pods(name, has_pods=False)
        self.pins = {uid: pin for uid, pin in self.pins.items() if pin.name != name}
        self._ready_pins = {uid: hold for uid, hold in self._ready_pins.items() if uid in self.pins}
        self._pins_changed_at = self.clock.now

    def lock(self, path, lease):
        with suppress(Refused):
            lock = locks.acquire(self.database, self.snapshot, ADMINISTRATOR, locks.LockRequest(path, "reader", lease))
            since = NEVER if lock.batch_under_way else self.clock.now
            self._locks[lock.row.key] = Hold(path, since, lock.row.expires_at)

    def unlock(self):
        for key in list(self._locks)[:1]:
            locks.release(self.database, self.snapshot, ADMINISTRATOR, key)
            del self._locks[key]
