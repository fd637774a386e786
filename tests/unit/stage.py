"""The keeper and the volume engine on real folders and SQL, with a way to act between two steps of a run."""

import json
import threading
from dataclasses import replace

from lotkeeper import Caller
from lotkeeper.clock import clock
from lotkeeper.keeper import records
from lotkeeper.keeper.coordinator import RunCoordinator
from lotkeeper.keeper.holds import locks, pins
from lotkeeper.keeper.holds.pins import Pin
from lotkeeper.keeper.queries.why import explain
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.scheduler import Scheduler
from lotkeeper.keeper.snapshot import AcceptedLots, Snapshot, Volume
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.manifests.bundle import Bundle
from lotkeeper.manifests.documents import Document
from lotkeeper.protocol import RunKind, Task, adapter, reply_shape, to_wire
from lotkeeper.store import runs
from lotkeeper.store.models import RunRow
from lotkeeper.volume.worker import carry_out
from tests.builders import eventually
from tests.unit.folder import Folder

ADMINISTRATOR = Caller("owner", administrator=True)
TWO = ("cache-0", "cache-1")


def over_the_wire(shape, value):
    return adapter(shape).validate_python(json.loads(to_wire(shape, value)))


def heard(stage, kind):
    requests = []
    stage.listen(lambda request: isinstance(request, kind) and requests.append(request))
    return requests


class Stage:
    def __init__(self, database, parent, *manifests, volumes=("cache-0",)):
        self.database, self.folders = database, {name: Folder(parent, name) for name in volumes}
        self.folder, self.scheduler = self.folders[volumes[0]], Scheduler(database, UsageCache())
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
            {name: Volume(name) for name in self.folders},
        )
        self.snapshot = replace(
            Snapshot("space", cache.name, "uid", manifests[0]["spec"], cache.policy, accepted, volumes), **snapshot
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
            run = lifecycle.enqueue(session, row, kind, lifecycle.Trigger.REQUEST, Task(**task), clock())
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

        return carry_out(Coordinator(), str(self.folders[volume].root), shard, mounted=self._mount_for(run))

    def _mount_for(self, run):
        """As the kubelet would: only the Secrets that the run names."""
        files = {"ca/ca.crt": self.authority} if self.authority else {}
        for name in self.run_row(run).task.secrets if self.secrets else ():
            files |= {f"secrets/{name}/{key}": value for key, value in self.secrets.get(name, {}).items()}
        for path, text in files.items():
            (file := self._mounted / str(run) / path).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        return self._mounted / str(run)

    def purge(self, before=None, after=None, **task):
        return self.carry_out(self.begin(**task), before=before, after=after)

    def scan(self, volume="cache-0"):
        return self.carry_out(self.begin(RunKind.SCAN, volume), volume)

    def settle(self, later=0):
        """Makes passes, and the runs that they start, until none starts. Returns each run's kind and trigger."""
        done = []
        while (last := self.run_pass(later)).running:
            names = {row.id: name for name, row in last.records.volumes.items()}
            run = min(last.running, key=lambda run: run.kind != RunKind.SCAN)
            self.carry_out(run.id, names[run.volume_id])
            done.append((run.kind, run.trigger))
            assert len(done) < 20, done
            later = 0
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

    def volume_row(self, volume="cache-0"):
        with self.database.read() as session:
            return records.require(session, self.snapshot).volumes[volume]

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
