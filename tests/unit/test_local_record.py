"""Purges without a cluster, when the last one was killed, the disk is full, or the record is damaged."""

import fcntl
import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from lotkeeper.cli.targets import record
from lotkeeper.errors import UserError
from tests.builders import policy
from tests.unit.folder import in_own_mounts, sized

KILLED_AT_THE_20TH_FILE = """
import itertools, os
from lotkeeper.cli.app import main
unlink, calls = os.unlink, itertools.count(1)
os.unlink = lambda *given, **named: unlink(*given, **named) if next(calls) < 20 else os.kill(os.getpid(), 9)
main()
"""


def killed(folder, *arguments):
    command = [sys.executable, "-c", KILLED_AT_THE_20TH_FILE, *arguments, "-f", folder.manifests, "--root", folder.root]
    (scratch := folder.root.parent / "scratch").mkdir()
    assert subprocess.run(command, env=os.environ | {"TMPDIR": str(scratch)}).returncode == -signal.SIGKILL


def test_a_killed_purge_is_taken_up_below_the_high_mark(folder):
    folder.govern(sized(100, low=50))
    folder.fill("/data", 100)
    killed(folder, "purge")
    left = len(folder.files())
    assert 50 < left < 90
    assert folder.answer("plan")["freedObjects"] == left - 50
    folder.purge()
    assert len(folder.files()) == 50
    folder.fill("/more", 20)
    assert folder.purge() == {}


def test_history_and_why_do_not_guess_what_a_killed_purge_deleted(folder):
    folder.govern(sized(100, low=0))
    folder.fill("/data", 100)
    killed(folder, "purge")
    descriptor = os.open(folder.root, os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)  # This is how a purge that is still alive looks.
    assert folder.answer("history")["runs"][0]["state"] == "Running"
    os.close(descriptor)
    for _ in ("before the next run", "after it"):
        assert folder.cli("history").out.splitlines()[-1].split()[5:7] == ["Interrupted", "unknown"]
        folder.purge()
    told = folder.cli("why", "/data").out
    assert ("an unknown number of files below /data" in told, "100 files below" in told) == (True, False)


def test_a_question_does_not_warn_that_its_scan_is_not_recorded(folder, tmp_path, monkeypatch):
    def refuse(*_):
        raise UserError("the disk is full")

    folder.govern(sized(9))
    monkeypatch.setattr(record, "roomier_folder", lambda *_: str(tmp_path))
    monkeypatch.setattr(record.Database, "copy_to", refuse)
    assert "not recorded" in folder.cli("purge").err
    assert "not recorded" not in folder.cli("why", "/file").err


def test_a_killed_eviction_is_pointed_out_and_not_repeated(folder):
    folder.govern(sized(999))
    folder.fill("/data", 40)
    killed(folder, "evict", "/data")
    left = folder.files()
    assert "the eviction in run 1 was stopped" in folder.cli("purge").err
    assert folder.files() == left


@pytest.mark.parametrize("earlier_runs", [0, 1])
def test_a_purge_frees_the_disk_that_holds_its_record_and_scratch_folder(folder, earlier_runs):
    folder.govern(policy(volumes={"subPath": "data"}, purge={"minAge": "0"}))
    disk = folder.root.parent / "disk"
    script = f"""
        mkdir {disk}; mount -t tmpfs -o size=20m tmpfs {disk}
        mkdir -p {disk}/cache/data {disk}/tmp; mount --bind {disk}/cache {folder.root}; cd {folder.root}/data
        export XDG_STATE_HOME={disk}/state TMPDIR={disk}/tmp
        for n in $(seq 15); do head -c 1M /dev/zero >$n; done
        for n in $(seq {earlier_runs}); do $PURGE >/dev/null; done
        cat /dev/zero >last || true
        $PURGE
        ${{PURGE/ purge / history }} | grep -c '"run"' >&2
        ls {disk}/state/lotkeeper/*.sqlite >/dev/null
    """
    answer = in_own_mounts(folder, script)
    assert answer["freedBytes"] >= 2 * 2**20
    assert answer["stderr"].endswith(f"\n{earlier_runs + 1}\n")


def test_a_working_copy_does_not_overwrite_what_another_process_has_recorded(tmp_path, monkeypatch, capsys):
    file = tmp_path / "record.sqlite"
    record.LocalRecord(file, None).database.close()
    monkeypatch.setattr(record, "roomier_folder", lambda *_: str(tmp_path))
    diverted = record.LocalRecord(file, None)
    with closing(sqlite3.connect(file)) as other:
        other.execute("CREATE TABLE theirs (x)")
        diverted.save()
        other.execute("SELECT * FROM theirs")
    assert "this run is not recorded" in capsys.readouterr().err


def truncate(file):
    os.truncate(file, 100)


def make_newer(file):
    with closing(sqlite3.connect(file)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")


@pytest.mark.parametrize("damage", [truncate, make_newer])
def test_an_unusable_record_is_named_with_the_way_out(folder, tmp_path, damage):
    folder.govern(sized(9))
    subprocess.run([sys.executable, "-m", "lotkeeper", "purge", "-f", folder.manifests, "--root", folder.root])
    (file,) = (tmp_path / "state").rglob("*.sqlite")
    damage(file)
    ran = folder.cli("purge")
    assert (ran.code, str(file) in ran.err, "--state" in ran.err) == (2, True, True), ran
