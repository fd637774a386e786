"""Files that arrive with the dates of their source, on storage with and without birth times."""

import os
import subprocess
import time
from dataclasses import replace

import pytest

from lotkeeper.volume import worker
from lotkeeper.volume.scanning.arrival_order import _end_of_fill
from lotkeeper.volume.storage import posix
from tests.unit.folder import sized
from tests.unit.stores import Hub

DAY = 86400
MIN_AGE = 100


class Calendar:
    """Makes files seem to have been created earlier than they were, which no system call can do."""

    def __init__(self, root):
        self._root, self._ages = root, {}

    def pass_time(self, seconds):
        for path in (self._root, *self._root.rglob("*")):
            found = path.lstat()
            self._ages.setdefault((found.st_ino, "born"), 0)
            self._ages.setdefault((found.st_ino, found.st_ctime_ns), 0)
            if path.is_dir():
                self._ages.setdefault((found.st_ino, found.st_mtime_ns), 0)
        self._ages = {key: age + seconds * 10**9 for key, age in self._ages.items()}

    def earlier(self, inode, time_ns, key=None):
        return time_ns - self._ages.get((inode, key or time_ns), 0)

    def stat(self, real):
        def call(*arguments, **options):
            found = real(*arguments, **options)
            fields = {name: getattr(found, name) for name in ("st_blocks", "st_atime_ns")}
            fields |= {
                name: self.earlier(found.st_ino, getattr(found, name)) for name in ("st_mtime_ns", "st_ctime_ns")
            }
            return os.stat_result(tuple(found), fields)

        return call


@pytest.fixture(params=["birth times", "no birth times"])
def calendar(request, folder, monkeypatch):
    calendar = Calendar(folder.root)
    detect, births, lstat = posix.detect_filesystem, posix.PosixFolder.birth_times, os.lstat

    def detected(*arguments):
        found = detect(*arguments)
        return replace(found, capabilities=replace(found.capabilities, birth_times=request.param == "birth times"))

    def born(opened, names):
        inodes = (lstat(name, dir_fd=opened.descriptor).st_ino for name in names)
        return [calendar.earlier(*each, "born") for each in zip(inodes, births(opened, names), strict=True)]

    monkeypatch.setattr(posix, "detect_filesystem", detected)
    monkeypatch.setattr(posix.PosixFolder, "birth_times", born)
    monkeypatch.setattr(os, "lstat", calendar.stat(os.lstat))
    monkeypatch.setattr(os, "fstat", calendar.stat(os.fstat))
    return calendar


def purge_all_but(folder, blocks):
    folder.govern(sized(blocks + 1, high=blocks + 1, low=blocks, purge={"minAge": f"{MIN_AGE}s"}))
    assert folder.cli("purge").code in (0, 3)
    return folder.files()


def test_a_new_file_with_old_dates_is_young_and_then_ranks_by_its_arrival(folder, calendar):
    folder.fill("/data", 3, age=30 * DAY)
    calendar.pass_time(2 * DAY)
    folder.write("/data/fetched", age=400 * DAY)
    assert purge_all_but(folder, 2) == {"/data/002", "/data/fetched"}
    assert [each["kind"] for each in folder.answer("why", "/data/fetched")["protections"]] == ["MinAge"]
    calendar.pass_time(2 * MIN_AGE)
    assert folder.answer("why", "/data/fetched")["protections"] == []
    assert purge_all_but(folder, 1) == {"/data/fetched"}
    assert purge_all_but(folder, 0) == set()


@pytest.mark.parametrize("kind", ["plain", "entry", "linked", "model"])
def test_what_tar_has_just_unpacked_stays(folder, calendar, tmp_path, kind):
    """tar sets the dates of the folders back too."""
    source = type(folder)(tmp_path, "source")
    if kind == "model":
        (source.root / "new").mkdir()
        Hub(type(folder)(source.root, "new")).add("org", 400 * DAY)
    else:
        (source.entry if kind == "entry" else source.fill)("/new/deep", 2, age=400 * DAY)
    if kind == "linked":
        os.link(source.root / "new/deep/000", source.root / "new/link")
    subprocess.run(["find", source.root, "-exec", "touch", "-h", "-d", "400 days ago", "{}", "+"], check=True)
    folder.fill("/old", 2, age=30 * DAY)
    calendar.pass_time(2 * DAY)
    subprocess.run(f"tar -C {source.root} -c new | tar -C {folder.root} -x", shell=True, check=True)
    assert purge_all_but(folder, 0) == source.files()
    assert folder.answer("evict", "/new")["freedObjects"] == 0


@pytest.mark.parametrize("later", [0, 2 * MIN_AGE, 9 * DAY])
def test_a_cache_that_arrived_all_at_once_goes_by_its_own_dates(folder, calendar, later):
    for days in (3, 5, 1, 4, 2):
        folder.write(f"/data/{days}", age=(20 + days) * DAY)
    calendar.pass_time(later)
    assert purge_all_but(folder, 2) == {"/data/1", "/data/2"}


def test_an_initial_fill_stays_while_it_is_still_being_unpacked(folder, calendar, tmp_path):
    source = type(folder)(tmp_path, "source")
    unpacked = source.fill("/data", 5, age=400 * DAY)
    subprocess.run(f"tar -C {source.root} -c data | tar -C {folder.root} -x", shell=True, check=True)
    with (folder.root / "data/unfinished").open("w"):
        assert purge_all_but(folder, 2) == unpacked | {"/data/unfinished"}
        assert [each["kind"] for each in folder.answer("why", "/data/000")["protections"]] == ["MinAge"]
    calendar.pass_time(2 * MIN_AGE)
    assert len(purge_all_but(folder, 2) & unpacked) == 2


def test_a_trial_with_backdated_files_is_purged_beside_an_open_file(folder):
    folder.fill("/data", 5, age=400 * DAY)
    with (folder.root / "data/log").open("w"):
        assert purge_all_but(folder, 1) == {"/data/004", "/data/log"}


def test_an_initial_fill_stays_if_it_goes_on_during_the_walk(folder, calendar, monkeypatch):
    unpacked = folder.fill("/data", 5, age=400 * DAY)
    scan = worker.scan_volume

    def with_another_arrival(*arguments):
        time.sleep(0.02)  # The kernel's clock for timestamps is coarse.
        folder.write("/data/last", age=400 * DAY)
        return scan(*arguments)

    monkeypatch.setattr(worker, "scan_volume", with_another_arrival)
    assert purge_all_but(folder, 2) == unpacked | {"/data/last"}


def test_a_restore_that_took_longer_than_min_age_goes_by_its_own_dates(folder, calendar):
    for days in (1, 2, 3, 4, 5):
        folder.write(f"/data/{days}", age=(20 + days) * DAY)
        calendar.pass_time(MIN_AGE * 2 // 3)
    calendar.pass_time(MIN_AGE)
    assert purge_all_but(folder, 2) == {"/data/1", "/data/2"}


def test_files_that_arrive_together_later_keep_their_own_order(folder, calendar):
    folder.write("/old", age=30 * DAY)
    calendar.pass_time(2 * DAY)
    for days in (1, 3, 2):
        folder.write(f"/data/{days}", age=(400 + days) * DAY)
    calendar.pass_time(2 * MIN_AGE)
    assert purge_all_but(folder, 2) == {"/data/1", "/data/2"}


def test_a_chown_is_no_arrival(folder, calendar):
    folder.write("/untouched", age=10 * DAY)
    folder.fill("/data", 3, age=30 * DAY)
    calendar.pass_time(2 * DAY)
    time.sleep(0.02)  # The kernel's clock for timestamps is coarse.
    subprocess.run(["chown", "-R", str(os.geteuid()), folder.root / "data"], check=True)
    assert purge_all_but(folder, 2) == {"/untouched", "/data/002"}


@pytest.mark.parametrize(
    ("arrivals", "now", "end"),
    [
        ([0, 5], 6, 10),
        ([0, 8, 16, 24, 40], 99, 24.1),
        ([0, 8, 16, 24], 30, 10),
        ([15], 99, 10),
        (range(0, 2 * DAY, 8), 3 * DAY, 10),
    ],
    ids=["a trial", "a restore", "a stream that goes on", "a later file", "a stream of days"],
)
def test_the_initial_fill_ends_at_the_first_pause(arrivals, now, end):
    assert _end_of_fill((each * 10**9 for each in arrivals), 0, 10 * 10**9, now * 10**9) == round(end * 10**9)
