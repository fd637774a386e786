"""Each shard is a thread here, with its own connection to the keeper."""

import os
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from lotkeeper.clock import clock
from lotkeeper.protocol import BATCH_SECONDS, Confirm, Exchange, GetOrder, OrderVoid, Progress, RunKind
from lotkeeper.store import chunks
from lotkeeper.store.retention import Retention, prune
from lotkeeper.volume.scanning.shared_walk import Folders
from lotkeeper.volume.shards.mailbox import Mailbox
from lotkeeper.volume.shards.messages import from_line
from lotkeeper.volume.spool import Spool
from lotkeeper.volume.worker import carry_out
from tests.builders import lot
from tests.unit.folder import blocks, sized
from tests.unit.stage import Stage

SHARDS = 3


class Lost(BaseException):
    pass


class Shards:
    """Shard 0 leads. It opens no folder until the others have begun, or it would do a small volume alone."""

    def __init__(self, stage, monkeypatch, kind=RunKind.PURGE, **task):
        self.stage, self.run = stage, stage.begin(kind, shards=SHARDS, **task)
        self.listed, self.unlinked = Counter(), Counter()  # by shard
        self.hears = lambda shard, message: None
        self._own, self._begun = threading.local(), threading.Barrier(SHARDS)
        for name, calls in (("scandir", self.listed), ("unlink", self.unlinked)):
            monkeypatch.setattr(os, name, self._counting(getattr(os, name), calls))

    def _counting(self, real, calls):
        def call(*arguments, **options):
            place = options.get("dir_fd", arguments[0])
            if hasattr(self._own, "shard") and self._is_on_the_volume(place):
                calls[self._own.shard] += 1
                time.sleep(0.01)
            return real(*arguments, **options)

        return call

    def _is_on_the_volume(self, place):
        return isinstance(place, int) and os.readlink(f"/proc/self/fd/{place}").startswith(str(self.stage.folder.root))

    def ask(self, request):
        reply = self.stage.ask(self.run, request)
        if isinstance(request, Exchange):
            if request.sent and request.sent[0].number == 1:
                self._begun.wait(60)
            for chunk in reply.chunks:
                self.hears(request.shard, type(from_line(chunk.text)).__name__)
        return reply

    def _carry_out(self, shard):
        self._own.shard = shard
        with suppress(Lost):
            return carry_out(self, str(self.stage.folder.root), shard)

    def carry_out(self):
        self.stage.ask(self.run, GetOrder(0))
        with ThreadPoolExecutor(SHARDS) as threads:
            lead, *_ = threads.map(self._carry_out, range(SHARDS))
        return lead


def policy(*marks, **spec):
    return sized(*marks, scan={"concurrency": 1}, **spec)


def mixed(folder):
    """66 blocks in 60 folders, all below one, with hard links and entries spread among them."""
    for number in range(30):
        place = f"/top/{'ab'[number % 2]}/{number}"
        file = folder.write(f"{place}/caf\udce9", age=5000 + number)
        folder.write(f"{place}/deep/f", age=4000 + number)
        if number % 5 == 0:
            (other := folder.root / f"top/links/{number}").mkdir(parents=True)
            os.link(file, other / "name")
    for number in range(3):
        folder.entry(f"/top/a/{number}/model", 2, age=6000 + 10 * number)


LOTS = lot("a", paths=["/top/a"], dedicated=blocks(20)), lot("b", paths=["/top/b"], dedicated=blocks(5))


def test_shards_take_the_same_files_as_one_pod(database, stage_of, tmp_path, monkeypatch):
    manifests = policy(100, 60, 36), *LOTS
    (tmp_path / "sharded").mkdir()
    alone, sharded = stage_of(*manifests), Stage(database, tmp_path / "sharded", *manifests)
    for stage in (alone, sharded):
        mixed(stage.folder)
    expected = alone.purge()
    shards = Shards(sharded, monkeypatch)
    assert shards.carry_out() == expected
    assert expected.freed().bytes >= blocks(30)
    assert sharded.folder.files() == alone.folder.files()
    assert len(shards.listed) == len(shards.unlinked) == SHARDS


def test_shards_count_and_list_each_file_once(stage_of, monkeypatch):
    stage = stage_of(policy(100, inventory={"enabled": True}), *LOTS)
    mixed(stage.folder)
    shards = Shards(stage, monkeypatch, RunKind.SCAN)
    shards.carry_out()
    assert len(shards.listed) == SHARDS
    assert stage.volume_row().file_bytes == blocks(66)
    assert all(stage.why(path)["present"] for path in stage.folder.files() if "model" not in path)
    validation = stage.begin(RunKind.VALIDATE)
    stage.listen(lambda request: getattr(request, "files", None) and pytest.fail("the inventory differs"))
    stage.carry_out(validation)


def test_the_target_of_an_xrootd_link_is_no_orphan_in_another_shard(stage_of, monkeypatch):
    stage = stage_of(policy(100, 1, 0, volumes={"layout": "XRootD"}), lot("a", paths=["/a"], dedicated=blocks(99)))
    for number in range(20):
        stage.folder.write(f"/a/{number}/f.cinfo", 0)
        (stage.folder.root / f"a/{number}/f").symlink_to(stage.folder.write(f"/space/{number}/data%"))
    stage.scan()
    before = stage.folder.files(), stage.volume_row().file_bytes
    shards = Shards(stage, monkeypatch)
    assert shards.carry_out().taken == {}
    assert len(shards.listed) == SHARDS
    assert (stage.folder.files(), stage.volume_row().file_bytes) == before
    assert stage.volume_row().orphans_kept is None


def test_a_lead_needs_no_helper_that_never_starts(stage_of):
    stage = stage_of(policy(100, 60, 36), *LOTS)
    mixed(stage.folder)
    run = stage.begin(shards=SHARDS)
    assert stage.carry_out(run, shard=2).freed().bytes >= blocks(30)
    with pytest.raises(OrderVoid, match="is over"):
        stage.carry_out(run, shard=0)
    with stage.database.read() as session:
        assert chunks.backlog(session, run, 2) == 2
    prune(stage.database, Retention(), clock())
    with stage.database.read() as session:
        assert chunks.backlog(session, run, 2) == 0


@pytest.mark.parametrize("task", ["Folders", "EndWalk", "Recheck", "Remove"])
def test_the_lead_falls_silent_with_a_lost_helper_and_the_next_run_finishes(stage_of, monkeypatch, task):
    monkeypatch.setattr("lotkeeper.volume.shards.helpers._SILENT_AFTER_SECONDS", 0)
    stage = stage_of(policy(100, 60, 36), *LOTS)
    mixed(stage.folder)
    shards, lost, polls = Shards(stage, monkeypatch), threading.Event(), []

    def lose_a_helper(shard, message):
        if (shard, message) == (1, task):
            lost.set()
            raise Lost

    def give_up_once_it_only_waits(request):
        if lost.is_set() and getattr(request, "shard", 0) == 0:
            polls.append(isinstance(request, Exchange) and not request.sent)
            if polls[-30:] == [True] * 30:
                stage.amend(shards.run, finished_at=clock(), slot=None, batch_deadline=0)

    shards.hears = lose_a_helper
    stage.listen(give_up_once_it_only_waits)
    assert shards.carry_out().interrupted
    lost.clear()
    monkeypatch.setattr(time, "sleep", lambda _: None)  # for the open batch to be over
    stage.purge(draining=stage.volume_row().draining)
    assert blocks(34) <= stage.volume_row().file_bytes <= blocks(36)


def test_a_helper_deletes_nothing_once_the_batch_s_time_is_over(stage_of, monkeypatch):
    stage = stage_of(policy(100, 6, 0))
    files = {path for number in range(6) for path in stage.folder.fill(f"/{number}", 1)}
    shards, left = Shards(stage, monkeypatch), []

    def hold_up_the_first_batch(request):
        if isinstance(request, Exchange) and stage.run_row(shards.run).batch == 1:
            stage.amend(shards.run, batch_confirmed_at=clock() - 1000 * BATCH_SECONDS)
        if isinstance(request, Confirm):
            left.append(len(stage.folder.files()))

    stage.listen(hold_up_the_first_batch)
    assert shards.carry_out().freed().objects == len(files)
    assert left[:2] == [6, 4]


class LosesEachReplyOnce:
    def __init__(self, stage, run):
        self._stage, self._run = stage, run

    def ask(self, request):
        self._stage.ask(self._run, request)
        return self._stage.ask(self._run, request)


def test_long_messages_arrive_whole_once_and_in_order(database, tmp_path, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.shards.mailbox._CHUNK_LENGTH", 20)
    stage = Stage(database, tmp_path, policy(100))
    run = stage.begin(shards=SHARDS)
    stage.ask(run, Progress("counting"))
    heard_at = stage.run_row(run).heard_at
    lead, *helpers = (Mailbox(LosesEachReplyOnce(stage, run), shard, SHARDS) for shard in range(SHARDS))
    messages = [Folders([os.urandom(30).hex(), "/caf\udce9\n"]) for _ in range(3)]
    for helper in helpers:
        for message in messages:
            helper.post(message, 0)
        helper.send()
    assert helpers[0].backlog > len(messages)
    for _ in range(10):
        lead.exchange()
    for shard in (1, 2):
        assert [message for sender, message in lead.inbox if sender == shard] == messages
    helpers[0].exchange()
    assert (helpers[0].backlog, stage.run_row(run).heard_at) == (0, heard_at)


def test_the_spool_merges_only_so_many_runs_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.spool._MOST_IN_MEMORY", 4)
    monkeypatch.setattr("lotkeeper.volume.spool._MOST_RUNS_MERGED", 3)
    rows, key = [(number * 37 % 101,) for number in range(101)], ("pile", "lot")
    with closing(Spool(str(tmp_path))) as spool:
        for row in rows:
            spool.add(key, [row])
        assert list(spool.read(key)) == sorted(rows)
        assert len(spool.runs[key]) <= 3 * 4
