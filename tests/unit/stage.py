"""The keeper and the volume engine on real folders and SQL, with a way to act between two steps of a run."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

from lotkeeper import Caller
from lotkeeper.clock import clock
from lotkeeper.keeper import records
from lotkeeper.keeper.coordinator import RunCoordinator
from lotkeeper.keeper.holds import locks, pins
from lotkeeper.keeper.holds.pins import Pin
from lotkeeper.keeper.queries.locations import locate
from lotkeeper.keeper.queries.why import explain
from lotkeeper.keeper.review.reviewer import Reviewer
from lotkeeper.keeper.runs import lifecycle, requests
from lotkeeper.keeper.scheduler import Scheduler
from lotkeeper.keeper.snapshot import AcceptedLots, Snapshot, Volume
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.manifests.bundle import Bundle
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.parsing import parse
from lotkeeper.protocol import OrderVoid, Outcome, RunKind, Task, adapter, reply_shape, to_wire
from lotkeeper.store import runs
from lotkeeper.store.models import Base, RunRow
from lotkeeper.store.values import Trigger
from lotkeeper.volume.worker import carry_out
from tests.builders import eventually
from tests.s3 import WRITER_KEYS
from tests.unit.folder import Folder

ADMINISTRATOR = Caller("owner", administrator=True)
TWO = ("cache-0", "cache-1")


def over_the_wire(shape, value):
    return adapter(shape).validate_python(json.loads(to_wire(shape, value)))


class Died(BaseException):
    """A Job's pod is gone."""


def die():
    raise Died


def heard(stage, kind):
    requests = []
    stage.listen(lambda request: isinstance(request, kind) and requests.append(request))
    return requests


def names_in(found):
    return {row.id: row.name for row in (*found.volumes.values(), *found.peers.values())}


class Stage:
    def __init__(self, database, parent, *manifests, volumes=("cache-0",), uid="uid"):
        self.uid = uid
        self.database, self.folders = database, {name: Folder(parent, name) for name in volumes}
        self.folder, self.scheduler = next(iter(self.folders.values()), None), Scheduler(database, UsageCache())
        self.reviewer = Reviewer(database)
        self.away = set()  # the volumes whose nodes do not answer
        self.labels = {}  # of each claim
        self.bucket_keys = WRITER_KEYS
        self._listeners = []
        self._mounted = parent / "mounted"
        self.secrets = {}  # the keys and values of each
        self.authority = None  # what the policy's caConfigMap holds
        self.govern(*manifests)

    def govern(self, *manifests, **snapshot):
        self.manifests = manifests
        bundle = Bundle(map(Document, manifests))
        assert not bundle.findings
        (cache,) = bundle.caches
        accepted, volumes = (
            AcceptedLots(cache.policy.lot_rules(), cache.lots.values()),
            {name: Volume(name, labels=self.labels.get(name, {})) for name in self.folders}
            | {bucket.name: Volume.of_bucket(bucket) for bucket in cache.policy.volumes.buckets},
        )
        self.snapshot = replace(
            Snapshot("space", cache.name, self.uid, manifests[0]["spec"], cache.policy, accepted, volumes), **snapshot
        )
        self.pins = [Pin(name, name, spec, clock()) for name, spec in cache.pins.items()]
        records.register(self.database, self.snapshot, clock())

    def run_pass(self, later=0):
        return self.scheduler.run_pass(self.snapshot, self.pins, {}, clock() + later)

    def keep_pins(self):
        """Without a pass, which would start runs."""
        with self.database.write() as session:
            pins.synchronise(session, self.snapshot, records.require(session, self.snapshot), self.pins, clock())

    def begin(self, kind=RunKind.PURGE, volume="cache-0", **task):
        with self.database.write() as session:
            row = records.require(session, self.snapshot).volumes[volume]
            run = lifecycle.enqueue(session, row, kind, Trigger.REQUEST, Task(**task), clock())
            lifecycle.start(run, row, clock())
        return run.id

    def listen(self, listener):
        """It is told of each request, before the keeper is."""
        self._listeners.append(listener)

    def ask(self, run, request):
        for listener in self._listeners:
            listener(request)
        reply = RunCoordinator(self.database, self.snapshot, run).ask(over_the_wire(type(request), request))
        return over_the_wire(reply_shape(request), reply)

    def carry_out(self, run, volume="cache-0", shard=0, before=None, after=None):
        """`before` and `after` give, by type of request, what happens around the first of them."""
        stage, before, after = self, dict(before or {}), dict(after or {})

        class Coordinator:
            def ask(self, request):
                before.pop(type(request), lambda: None)()
                reply = stage.ask(run, request)
                after.pop(type(request), lambda: None)()
                return reply

        root = str(self.folders[volume].root) if volume in self.folders else ""
        return carry_out(Coordinator(), root, shard, mounted=self._mount_for(run))

    def _mount_for(self, run):
        """As the kubelet would: only the Secrets that the run names."""
        files = {"ca/ca.crt": self.authority} if self.authority else {}
        of_peers = [peer.secret_name for peer in self.snapshot.policy.peers]
        for name in [*self.run_row(run).task.secrets, *of_peers] if self.secrets else ():
            files |= {f"secrets/{name}/{key}": value for key, value in self.secrets.get(name, {}).items()}
        for bucket in self.snapshot.policy.volumes.buckets:
            files |= {f"secrets/{bucket.secret_name}/{key}": value for key, value in self.bucket_keys.items()}
        for path, text in files.items():
            (file := self._mounted / str(run) / path).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        return self._mounted / str(run)

    def purge(self, before=None, after=None, volume="cache-0", **task):
        return self.carry_out(self.begin(volume=volume, **task), volume, before=before, after=after)

    def scan(self, volume="cache-0"):
        return self.carry_out(self.begin(RunKind.SCAN, volume), volume)

    def settle(self, later=0):
        """Makes passes, and the runs that they start, until none starts. Returns each run's kind and trigger."""
        done = []
        while (last := self.run_pass(later)).running:
            names = names_in(last.records)
            run = min(last.running, key=lambda run: run.kind != RunKind.SCAN)
            self.carry_out(run.id, names[run.volume_id])
            done.append((run.kind, run.trigger))
            assert len(done) < 20, done
            later = 0
        return done

    def review(self, later=0):
        """Returns each lot's report."""
        return self.reviewer.review(self.snapshot, clock() + later).reports

    def run_jobs(self, later=0, reviewed_later=0, **hooks):
        """One review and one pass, and all the runs that this starts, side by side. Returns their kinds and volumes.

        `hooks` are as for `carry_out`, and apply to each run.
        """
        self.review(later or reviewed_later)
        started, jobs = {}, []
        with ThreadPoolExecutor(50) as threads:
            while True:  # a purge may wait for scans, which a further pass starts
                last, later = self.run_pass(later), 0
                names = names_in(last.records)
                for run in (run for run in last.running if run.slot and run.id not in started):
                    started[run.id] = run.kind, (name := names[run.volume_id])
                    if name in self.away:
                        self.cut_off(run.id, "NodeLost")
                    else:
                        jobs.append(threads.submit(self._as_a_job, run.id, name, hooks))
                if not wait(jobs, 0.05).not_done:
                    break
        for job in jobs:
            job.result()
        return list(started.values())

    def carry_out_together(self, volumes, **hooks):
        """`volumes` is by run."""
        with ThreadPoolExecutor(len(volumes)) as threads:
            list(threads.map(lambda run: self._as_a_job(run, volumes[run], hooks), volumes))

    def _as_a_job(self, run, volume, hooks):
        try:
            self.carry_out(run, volume, **hooks)
        except Died:
            self.cut_off(run, "")
        except OrderVoid:
            pass
        except BaseException:
            self.cut_off(run, "JobFailed")  # or the others would wait for it
            raise

    def cut_off(self, number, fault):
        with self.database.write() as session:
            run, volume, _ = runs.find(session, number)
            if not run.finished_at:
                lifecycle.cut_off(session, run, volume, Outcome(fault=fault, interrupted=not fault), clock())

    def compare_copies(self):
        """Has the volumes scanned and marked, and their copies compared, without a pass that could start a purge."""
        for kind in (RunKind.SCAN, RunKind.COPY, RunKind.COPY):
            self.review()
            for name in self.folders:
                self.carry_out(self.begin(kind, name), name)
        time.sleep(0.002)

    def give_up_evictions(self):
        """As happens after a day, to those that wait for a volume."""
        with self.database.read() as session:
            waiting = runs.unfinished(session, self.volume_row().policy_id)
        for run in waiting:
            self.amend(run.id, state="Interrupted", finished_at=clock(), slot=None)

    def lose_database(self):
        with self.database.write() as session:
            for table in reversed(Base.metadata.sorted_tables):
                session.execute(table.delete())
        self.govern(*self.manifests)

    def ask_for(self, **request):
        return requests.enqueue(self.database, self.snapshot, ADMINISTRATOR, parse(requests.RunRequest, request))

    def come_to_rest(self, later=0, *, scan=True):
        """Has each volume scanned, and goes on until nothing is left to do. Returns the runs' kinds and volumes."""
        for name in sorted(self.snapshot.volumes) if scan else ():
            self.ask_for(action="scan", volume=name)
        done = self.run_jobs(later)
        while started := self.run_jobs(reviewed_later=later) or self.run_jobs(reviewed_later=later):
            done += started
            assert len(done) < 80, done
        return done

    def side_by_side(self):
        """Carries out all runs, each in a thread, until the pin has its answer."""
        threads = {}

        def is_done():
            last = self.run_pass()
            for run in last.running:
                if run.id not in threads:
                    threads[run.id] = threading.Thread(target=self.carry_out, args=(run.id,))
                    threads[run.id].start()
            return not last.running and last.pins["work"].reason not in ("Measuring", "Fetching") and last.pins["work"]

        return eventually(is_done, 30, pause=0.02)

    def lock(self, path, lease=60_000, size=0, caller=ADMINISTRATOR):
        return locks.acquire(self.database, self.snapshot, caller, locks.LockRequest(path, "reader", lease, size))

    def why(self, path):
        _, usage = UsageCache().read(self.database, self.snapshot)
        with self.database.read() as session:
            return explain(session, self.snapshot, usage, path, clock()).to_json()

    def locate(self, path):
        with self.database.read() as session:
            copies = locate(session, self.snapshot, path).copies
        return {f"{copy.peer}/{copy.volume}" if copy.peer else copy.volume: copy for copy in copies}

    def records(self):
        with self.database.read() as session:
            return records.require(session, self.snapshot)

    def volume_row(self, volume="cache-0"):
        return self.records().volumes[volume]

    def end_grace(self):
        """So that a snapshot with a grace can have lots in it, and still purge."""
        with self.database.write() as session:
            records.require(session, self.snapshot).policy.first_seen = 0

    def amend(self, run, **columns):
        with self.database.write() as session:
            runs.amend(session, run, columns)

    def amend_volume(self, volume="cache-0", **columns):
        with self.database.write() as session:
            row = records.require(session, self.snapshot).volumes[volume]
            for column, value in columns.items():
                setattr(row, column, value)

    def run_row(self, run):
        with self.database.read() as session:
            return session.get(RunRow, run)
