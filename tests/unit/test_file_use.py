"""Files that a process has open or locked stay, and the probe for that disturbs nobody."""

import errno
import fcntl
import mmap
import os
import signal
import subprocess
import sys
import time

import pytest

from lotkeeper.volume.storage.posix import open_volume
from tests.unit.folder import failing, sized


def is_in_use(file):
    with open_volume(str(file.parent), "/") as (_, cache):
        return cache.open("/").inspect(file.name, 0).is_in_use


def mapped(file):
    with open(file, "rb") as opened:
        return mmap.mmap(opened.fileno(), 0, prot=mmap.PROT_READ)


@pytest.mark.parametrize("use", [lambda file: open(file, "rb"), lambda file: open(file, "ab"), mapped])  # noqa: SIM115
@pytest.mark.parametrize("is_entry", [False, True])
def test_an_open_file_stays_with_its_entry_until_it_is_closed(folder, use, is_entry):
    folder.govern(sized(4, high=4, low=2))
    cold = folder.entry("/cold", 2, age=9000) if is_entry else {"/cold/deep/000"}
    file = folder.write("/cold/deep/000", 1 if is_entry else 2, age=9000)
    folder.fill("/warm", 2)
    with use(file):
        os.utime(file, (0, 0))  # The process opened it long ago.
        assert folder.answer("why", "/cold/deep/000")["protections"][0]["kind"] == "InUse"
        assert folder.answer("plan")["freedBytes"] == folder.answer("purge")["freedBytes"]
        assert folder.files() == cold
    folder.answer("evict", "/cold")
    assert folder.files() == set()


def test_a_lease_counts_as_use_and_nothing_waits_for_it(folder):
    previous = signal.signal(signal.SIGIO, signal.SIG_IGN)
    with open(file := folder.write("/leased")) as leased:
        fcntl.fcntl(leased, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        assert is_in_use(file)
    signal.signal(signal.SIGIO, previous)


def test_a_process_that_opens_the_file_during_the_probe_does_not_end_the_run(folder):
    """The kernel signals the holder of a lease, and SIGIO would kill it."""
    script = """import fcntl, os, sys
from lotkeeper.volume.storage.posix import open_volume
real = fcntl.fcntl
def opening_meanwhile(descriptor, command, argument):
    result = real(descriptor, command, argument)
    if command == fcntl.F_SETLEASE:
        try:
            os.open(sys.argv[1] + "/file", os.O_RDONLY | os.O_NONBLOCK)
        except BlockingIOError:
            print("the lease was broken")
    return result
fcntl.fcntl = opening_meanwhile
with open_volume(sys.argv[1], "/") as (_, cache):
    cache.open("/").inspect("file", 0)
"""
    folder.write("/file")
    done = subprocess.run([sys.executable, "-c", script, folder.root], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "the lease was broken\n")


def test_a_symlink_is_not_in_use_because_its_target_is(folder):
    (link := folder.root / "link").symlink_to(file := folder.write("/file"))
    with open(file):
        assert (is_in_use(file), is_in_use(link)) == (True, False)


def test_locks_are_seen_on_files_whose_owner_is_another(folder, monkeypatch):
    """Locks must still be found when the lease is refused, as it is to everyone but the file's owner."""
    real = fcntl.fcntl
    refused = failing(errno.EACCES)
    monkeypatch.setattr(fcntl, "fcntl", lambda *given: (refused if given[1] == fcntl.F_SETLEASE else real)(*given))
    with open(file := folder.write("/file")) as opened:
        assert not is_in_use(file)
        fcntl.flock(opened, fcntl.LOCK_SH)
        assert is_in_use(file)


@pytest.mark.parametrize(
    ("module", "call", "code", "in_use"),
    [
        (os, "open", errno.EACCES, [True, False]),
        (fcntl, "flock", errno.EBADF, [False] * 2),
        (fcntl, "fcntl", errno.ENOLCK, [False] * 2),
    ],
)
def test_where_locks_cannot_be_seen_only_an_unreadable_empty_file_passes_for_one(
    folder, monkeypatch, module, call, code, in_use
):
    folder.write("/empty", 0), folder.write("/data")
    with open_volume(str(folder.root), "/") as (_, cache), monkeypatch.context() as patches:
        patches.setattr(module, call, failing(code))
        assert [cache.open("/").inspect(name, 0).is_in_use for name in ("empty", "data")] == in_use


@pytest.mark.parametrize("name", [".nfs00000000000a1b2c00000001", ".fuse_hidden0000001200000001"])
def test_a_file_that_was_deleted_while_open_is_in_use_for_a_week(folder, monkeypatch, name):
    file = folder.write(f"/{name}")
    assert is_in_use(file)
    later = time.time() + 8 * 86400
    monkeypatch.setattr(time, "time", lambda: later)
    assert not is_in_use(file)
