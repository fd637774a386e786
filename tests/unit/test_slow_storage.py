"""Requests are made side by side where the storage is slow, and give what they would one after another."""

import os
import tempfile
import threading
import time
from contextlib import closing

import pytest

from lotkeeper.protocol import Counted
from lotkeeper.volume.storage.pool import RequestPool, WidthTuner
from lotkeeper.volume.storage.posix import open_volume
from lotkeeper.volume.walk import Walker
from tests.builders import lot, require
from tests.unit.folder import blocks, sized


def widths_tried(rate_at, most=128, seconds=30):
    """With a storage that gets `rate_at(width, time)` done."""
    tuner = WidthTuner(most)
    for step in range(seconds * 10):
        yield tuner.width
        tuner.note(rate_at(tuner.width, step / 10), step / 10)


@pytest.mark.parametrize(("serves", "most", "settles_at"), [(1, 128, 2), (4, 128, 4), (64, 128, 64), (999, 100, 100)])
def test_the_width_settles_at_what_the_storage_rewards(serves, most, settles_at):
    widths = list(widths_tried(lambda width, _: min(width, serves), most))[100:]
    assert (max(set(widths), key=widths.count), max(widths) <= most) == (settles_at, True)


@pytest.mark.parametrize(("first", "then"), [(8, 64), (64, 8)])
def test_and_follows_it_when_its_load_changes(first, then):
    widths = list(widths_tried(lambda width, now: min(width, first if now < 10 else then)))[200:]
    assert max(set(widths), key=widths.count) == then


def test_threads_come_when_requests_wait_and_go_when_they_no_longer_do(monkeypatch):
    monkeypatch.setattr("lotkeeper.volume.storage.pool._FIRST_PROBE_SECONDS", 0.005)
    with closing(RequestPool()) as pool:
        assert pool.map(lambda number: time.sleep(0.002) or -number, range(200)) == [-number for number in range(200)]
        assert pool.width > 1
        while pool.width > 1:
            pool.map(abs, range(200))
        assert set(pool.map(lambda _: threading.get_ident(), range(200))) == {threading.get_ident()}


@pytest.mark.parametrize(
    ("seconds", "has_threads"),
    [
        ([0.001] * 50 + [-5], False),
        (([0.001] * 50 + [-5]) * 3, False),
        ([0.001, 0.001, -0.001] * 50, False),
        ([0.001] * 50 + [-5, -5], True),
        ([0.001] * 5000 + [-0.002] * 20, True),
        ([-0.001], True),
    ],
    ids=["a stall", "rare stalls", "mostly working", "two stalls", "turning slow", "slow from the start"],
)
def test_threads_come_only_when_waiting_outweighs_working(monkeypatch, seconds, has_threads):
    """Each request works for that many seconds, or waits for them where they are negative."""
    monkeypatch.setattr("lotkeeper.volume.storage.pool._seconds_worked_less_waited", lambda _, at: seconds[at])
    with closing(RequestPool()) as pool:
        pool.map(abs, seconds)
        assert (pool.width > 1) == has_threads


def test_when_one_thread_fails_the_others_begin_nothing_more():
    begun = []

    def slow_or_broken(number):
        begun.append(number)
        if number == 5:
            raise MemoryError
        time.sleep(0.05)

    with closing(RequestPool(8)) as pool, pytest.raises(MemoryError):
        pool.map(slow_or_broken, range(1000))
    assert len(begun) < 500


def test_a_walk_in_memory_starts_no_thread():
    require(os.path.isdir("/dev/shm"), "Linux")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as top:
        for number in range(300):
            os.makedirs(f"{top}/{number % 9}/{number}")
            os.mknod(f"{top}/{number % 9}/{number}/file")
        with open_volume(top, "/") as (_, cache):
            widths = [cache.pool.width for _ in Walker(cache, print).walk("/")]
    assert widths == [1] * 300


def mixed_cache(folder):
    for number in range(30):
        folder.fill(f"/a/{number}", 3, age=9000 - number * 10)
        folder.entry(f"/b/{number}", 2, age=8000 - number * 10)
    folder.entry("/b/large", 150, age=9500)
    for number in range(1100):  # more than one piece of a listing
        folder.write(f"/flat/{number}", 0)
    os.link(folder.root / "a/0/000", folder.root / "a/1/link")


def test_a_purge_counts_and_takes_the_same_as_with_one_request_at_a_time(stage_of, request):
    def purge(**scan):
        stage = stage_of(sized(300, low=50, scan=scan), lot("a", paths=["/a"], dedicated=blocks(30)))
        mixed_cache(stage.folder)
        told = []
        stage.listen(told.append)
        outcome = stage.purge()
        (counted,) = [each for each in told if isinstance(each, Counted)]
        files = stage.folder.files()
        stage.purge(evict_path="/", evict_lots=["a", "default"])
        assert os.listdir(stage.folder.root) == ["a"]
        return counted.lots, counted.inodes, outcome.taken, files

    alone = purge(concurrency=1)
    slow = request.getfixturevalue("slow_storage")
    assert purge() == alone
    assert slow.most_under_way > 8


@pytest.mark.parametrize("shape", ["one folder", "small folders", "small entries", "XRootD's links"])
@pytest.mark.parametrize("most", [1, 3])
def test_concurrency_is_reached_and_never_passed(stage_of, request, shape, most):
    layout = {"layout": "XRootD" if shape == "XRootD's links" else "Files"}
    stage = stage_of(sized(9999, volumes=layout, scan={"concurrency": most}))
    folder = stage.folder
    for number in range(40):
        folder.write(
            {"small folders": f"/{number}/f", "small entries": f"/{number}/.lotkeeper-entry"}.get(shape, f"/{number}")
        )
        if shape == "XRootD's links":
            (folder.root / f"link-{number}").symlink_to(folder.root / str(number))
    slow = request.getfixturevalue("slow_storage")
    stage.scan()
    assert (slow.most_under_way, stage.volume_row().file_bytes >= blocks(40)) == (most, True)
