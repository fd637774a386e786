"""Plays the cluster for the simulator of copies."""

import json
import shutil
import tempfile
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from unittest.mock import patch

from lotkeeper.errors import Refused
from lotkeeper.keeper import records
from lotkeeper.keeper.coordinator import RunCoordinator
from lotkeeper.keeper.holds import locks
from lotkeeper.keeper.holds.pins import Pin
from lotkeeper.keeper.review.reviewer import Reviewer
from lotkeeper.keeper.runs import requests
from lotkeeper.keeper.scheduler import Scheduler
from lotkeeper.keeper.snapshot import AcceptedLots, Snapshot, Volume
from lotkeeper.keeper.usage import reports
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.protocol import Confirm, OrderVoid, Outcome, SenderAddress, reply_shape
from lotkeeper.volume.copying.reading import read_item
from lotkeeper.volume.copying.sender import Lists
from lotkeeper.volume.copying.sources import BrokenOff, CopySource
from lotkeeper.volume.copying.wire import CopyWish
from lotkeeper.volume.worker import carry_out
from tests.simulator.copies.oracle import ARCHIVE, Confirmed, Oracle
from tests.simulator.copies.peer import Peer
from tests.simulator.copies.volumes import OWN, Bucket, Claim
from tests.simulator.disk import Clock
from tests.simulator.oracle import BLOCK, CAPACITY, GRACE, HIGH, LOW, MIN_AGE, expect
from tests.simulator.runs import Run, interposed
from tests.simulator.world import ADMINISTRATOR, empty_tables
from tests.unit.stage import over_the_wire

CLAIMS = ("cache-0", "cache-1", "cache-2")
TWIN = "twin"  # a further claim on the folder of the first


def policy_spec(claims, *, suspend):
    cold = {"name": ARCHIVE, "url": "s3://cold", "endpoint": "https://s3.example", "secretName": "s3"}
    return {
        "volumes": {"claimNames": claims, "capacity": CAPACITY, "buckets": [cold | {"capacity": CAPACITY}]},
        "watermarks": {"high": f"{HIGH}B", "low": f"{LOW}B"},
        "purge": {"minAge": f"{MIN_AGE // 1000}s", "grace": f"{GRACE // 1000}s", "suspend": suspend},
        "scan": {"concurrency": 1, "interval": "1d"},  # only a run's own thread can be paused
        "sources": {"connections": 1},
        "inventory": {"enabled": True},
        "peers": [Peer.SPEC],
        "allowedSources": [Peer.SERVED_AT],
    }


def real_lot(wish):
    copies = {"min": wish.least} | ({"max": wish.least + wish.further} if wish.further else {})
    copies |= {"archive": {"volume": ARCHIVE, "quota": wish.archive * BLOCK}} if wish.archive else {}
    copies |= {"from": [Peer.SPEC["name"]]} if wish.mirrors else {}
    spec = {"policy": "cache", "paths": [{"path": f"/{wish.name}"}], "quota": {"dedicated": wish.dedicated * BLOCK}}
    return parse(LotSpec, spec | {"copies": copies, "counting": "Unique" if wish.unique else "Copies"}).to_lot(
        wish.name
    )


class CopyingRun(Run):
    def ask(self, request):
        """A sender answers in the thread of the run that asks it."""
        return super().ask(request) if threading.current_thread() is self else self.world.answer(self, request)


class Listening:
    """Stands for a sender's server."""

    def __init__(self, run, _):
        self.run, self.lists, self._job = run, Lists(run), threading.current_thread()
        self.address = SenderAddress("sender", self._job.row.id, "")
        self._job.world.senders[self.address] = self

    def close(self):
        del self._job.world.senders[self.address]


class Connected(CopySource):
    """Stands for a connection to it. The run pauses before each message."""

    def __init__(self, _, address, token):
        self._address, self._token, self._job = address, token, threading.current_thread()

    def _sender(self):
        if self._address not in self._job.world.senders:
            raise BrokenOff("the sender is gone")
        return self._job.world.senders[self._address]

    def read(self, order, offset):
        try:
            item, parts = self._sender().lists.look_up(CopyWish(self._token, order.id, offset))
        except OrderVoid:
            raise BrokenOff("the sender is given up on") from None
        with self._sender().run.reopened() as run, closing(read_item(run, item, parts, offset)) as messages:
            for message in messages:
                self._job.pause("copying")
                self._sender()
                yield message


class CopyWorld:
    def __init__(self, database, scratch, lots, *, has_twin):
        self.database, self.clock, self.lots = database, Clock(), lots
        self._top = tempfile.mkdtemp(dir=scratch)
        self.volumes = {name: Claim(f"{self._top}/{name}", self.clock) for name in CLAIMS} | {
            ARCHIVE: Bucket(self.clock)
        }
        self.disks = self.volumes | ({TWIN: self.volumes[CLAIMS[0]]} if has_twin else {})
        self.oracle = Oracle(self.volumes)
        self._stack = ExitStack()
        self._stack.enter_context(interposed(self.clock))
        self._stack.enter_context(patch("lotkeeper.volume.buckets.storage.S3Store", lambda *_: self.volumes[ARCHIVE]))
        self._stack.enter_context(patch("lotkeeper.volume.copying.sender.Server", Listening))
        self._stack.enter_context(patch("lotkeeper.volume.copying.copy_run.RemoteSource", Connected))
        self.peer = Peer(self.clock)
        self._stack.enter_context(patch("lotkeeper.volume.harvesting.harvest.PeerApi", lambda *_: self.peer))
        self._stack.enter_context(patch("lotkeeper.volume.copying.peer_source.HttpReader", lambda *_: self.peer))
        self.runs, self.senders, self.away, self.pins, self.reports = [], {}, set(), [], {}
        self.epoch, self.is_judging, self.is_suspended = 0, False, False
        self.has_lost_track = False  # then a copy may not be known for what it is
        self._purges = {}  # when each was last heard of, by when it began
        self.lose_database()
        self.has_lost_track = False

    def close(self):
        for run in self.runs:
            run.kill()
        self._stack.close()
        shutil.rmtree(self._top)

    def govern(self):
        spec = policy_spec(sorted(self.disks.keys() - {ARCHIVE}), suspend=self.is_suspended)
        policy = parse(PolicySpec, spec)
        accepted = AcceptedLots(policy.lot_rules(), map(real_lot, self.lots.values()))
        volumes = {name: Volume(name) for name in policy.volumes.claim_names}
        volumes[ARCHIVE] = Volume.of_bucket(*policy.volumes.buckets)
        self.snapshot = Snapshot(
            "space", "cache", "uid", spec, policy, accepted, volumes, grace=GRACE, changed_at=self.clock.now
        )
        records.register(self.database, self.snapshot, self.clock.now)

    def lose_database(self):
        empty_tables(self.database)
        self.epoch += 1
        self.has_lost_track, self._born = True, self.clock.now
        self.locks, self._seen, self._failures = {}, set(), {}
        self.restart_operator()
        self.govern()

    def restart_operator(self):
        self._scheduler, self._reviewer = Scheduler(self.database, UsageCache()), Reviewer(self.database)

    def look(self, *names, by_a_writer=False):
        with self._judging():
            for name in names or self.volumes:
                self.oracle.see(name, self.clock.now, self.volumes[name].contents(), by_a_writer=by_a_writer)

    def run_pass(self):
        self.clock.tick()
        self.reports = self._reviewer.review(self.snapshot, self.clock.now).reports
        self.last_pass = done = self._scheduler.run_pass(self.snapshot, self.pins, self._failures, self.clock.now)
        self._failures = {}
        names = {row.id: name for name, row in done.records.volumes.items()}
        for row in (row for row in done.running if row.slot and row.id not in self._seen):
            self._seen.add(row.id)
            if row.kind == "harvest":  # at once, since it touches no volume
                with self._judging():
                    carry_out(RunCoordinator(self.database, self.snapshot, row.id), "")
            elif names[row.volume_id] in self.away:
                self._failures[row.id] = Outcome(fault="NodeLost", message="its node is away")
            else:
                self.runs.append(CopyingRun(self, row, names[row.volume_id]))

    def step(self, run):
        volume = self._volume_of(run)
        self._before = self.oracle.contents[volume]
        run.step()
        if run.row.kind == "copy":
            self.look(volume)
            self.oracle.check_untouched(volume, self._before)
        if run.over:
            self.runs.remove(run)
            if run.outcome is None:
                self.give_up_on(run)
            else:
                expect(not run.outcome.fault, "a sound run has no fault", run.outcome)

    def kill(self, run, fault=""):
        run.kill()
        self.runs.remove(run)
        self.give_up_on(run, fault)
        self.look()

    def give_up_on(self, run, fault=""):
        self.has_lost_track |= run.row.kind == "copy"
        self._failures[run.row.id] = Outcome(fault=fault, interrupted=not fault, message="its Job is gone")

    def _volume_of(self, run):
        return CLAIMS[0] if run.volume == TWIN else run.volume

    def answer(self, run, request):
        if run.epoch != self.epoch:
            raise OrderVoid("the token is not that of this run's Job")
        if run.row.kind == "purge":
            self._purges[run.began] = self.clock.now
        with self._judging():
            reply = RunCoordinator(self.database, self.snapshot, run.row.id).ask(over_the_wire(type(request), request))
            if isinstance(request, Confirm) and not reply.is_early:
                expect(not reply.stop, "a sound run has no fault", reply.stop)
                struck = {*reply.refused, *reply.outdated}
                self._note_batch(run, [file for position, file in enumerate(request.files) if position not in struck])
            return over_the_wire(reply_shape(request), reply)

    def _note_batch(self, run, files):
        began = min([run.began, *(began for began, heard in self._purges.items() if heard >= run.began)])
        is_paused = self.is_suspended or self.clock.now < self._born + GRACE
        stages = {file.path: str(file.stage) for file in files}
        run.batch = Confirmed(self.clock.now, began, stages, dict(self.lots), is_paused)
        over = [(file.lot, file.size) for file in files if file.stage == "OverDedicated"]
        self.oracle.check_guarantee(self._volume_of(run), over, run.batch)
        if run.row.task.evict_path:
            self.oracle.note_eviction(self._volume_of(run), stages, run.began)

    @contextmanager
    def _judging(self):
        was_judging, self.is_judging = self.is_judging, True
        try:
            yield
        finally:
            self.is_judging = was_judging

    def _check_removal(self, run, item):
        expect(run.batch, "every deletion is explained", f"{run.volume}:{item} was in no batch")
        locked = {path for path, (since, until) in self.locks.items() if since < run.batch.at < self.clock.now < until}
        self.oracle.check_removal(self._volume_of(run), item, run.batch, run.row.kind, locked, self.clock.now)

    def _has_changed(self, run):
        self.look(volume := self._volume_of(run))
        self._before = self.oracle.contents[volume]

    @contextmanager
    def removal(self, run, path):
        """Around a call that removes or replaces whatever is at `path`."""
        self.look(volume := self._volume_of(run))
        is_there = path in self.oracle.contents[volume]
        if is_there and not (self.oracle.is_doomed(volume, path) or self._is_unpublished(volume, path)):
            self._check_removal(run, path)
        yield
        self._has_changed(run)

    def _is_unpublished(self, volume, path):
        """Whether it is an object of an entry that the journal has as being written."""
        objects = self.volumes[ARCHIVE].objects
        note = objects[path[1:]][2].get("lotkeeper-note") if volume == ARCHIVE else None
        return f"{OWN[1:]}journal/{note}" in objects

    @contextmanager
    def hiding(self, run, entry, _):
        self.look(self._volume_of(run))
        self._check_removal(run, entry)
        yield
        self._has_changed(run)

    def putting(self, run, path, body):
        """Around the write of an object."""
        if path.startswith(f"{OWN}journal/") and (intent := json.loads(body))[1]:
            return self.hiding(run, f"{intent[0]}/", None)
        return self.removal(run, path)

    def request(self, **request):
        with suppress(Refused):
            requests.enqueue(self.database, self.snapshot, ADMINISTRATOR, parse(requests.RunRequest, request))

    def harvest(self):
        with suppress(Refused):
            requests.enqueue_harvests(self.database, self.snapshot, ADMINISTRATOR, requests.HarvestRequest())
        self.run_pass()

    def report_reads(self, path, times):
        report = {"id": str(self.clock.now), "files": [{"path": path, "event": "read"}] * times}
        reports.receive(self.database, self.snapshot, CLAIMS[0], parse(reports.Report, report))

    def lock(self, path, lease):
        lock = locks.acquire(self.database, self.snapshot, ADMINISTRATOR, locks.LockRequest(path, "reader", lease))
        self.locks[path] = self.clock.now, lock.row.expires_at

    def pin(self, *paths):
        """In the place of the last."""
        spec = {"policy": "cache", "paths": [{"path": path} for path in paths], "ttl": "9d"}
        self.pins = [Pin("work", str(self.clock.now), parse(PinSpec, spec), self.clock.now)] if paths else []
