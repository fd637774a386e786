"""Trees that break walkers, and real filesystems that are full."""

import os
import resource
import socket
import sys
import time

import pytest

from lotkeeper.protocol import Confirm, Counted
from tests.builders import lot, policy
from tests.unit.folder import BLOCK, in_own_mounts, sized
from tests.unit.stage import Stage

ANY_AGE = {"minAge": "0s"}


def test_names_that_are_not_text(folder):
    folder.govern(sized(4, low=0))
    names = ["/caf\udce9/\udcff\udcfe", "/two\nlines", "/\x1b[2J'; DROP TABLE deletions; --", "/-rf *%_\\"]
    for name in names:
        folder.write(name)
    run = folder.answer("purge")["runs"][0]["run"]
    assert folder.files() == set()
    assert all(folder.answer("why", name)["deletions"] for name in names)
    listing = folder.cli("history", "--run", run).out
    assert "/caf\\xe9/\\xff\\xfe" in listing
    assert "/two\\nlines" in listing
    assert "\x1b" not in listing


def test_two_thousand_levels_with_few_descriptors(folder):
    folder.govern(sized(20, low=0, purge=ANY_AGE))
    descriptor = os.open(folder.root, os.O_RDONLY)
    for level in range(1, 2001):
        os.mkdir("level", dir_fd=descriptor)
        above, descriptor = descriptor, os.open("level", os.O_RDONLY, dir_fd=descriptor)
        os.close(above)
        if level % 100 == 0:
            with open(os.open("file", os.O_WRONLY | os.O_CREAT, dir_fd=descriptor), "wb") as file:
                file.write(b"x")
    os.close(descriptor)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        assert folder.purge() == {"default": 20}
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert os.listdir(folder.root) == []


def test_many_files_with_one_timestamp_shared_among_processes(folder):
    folder.govern(sized(6000, low=5000), lot("a", paths=["/0", "/1"], dedicated=60 * BLOCK))
    for number in range(6000):
        os.utime(folder.write(f"/{number % 200}/{number}"), (1, 1))
    assert folder.usage() == {"a": (60, 60), "default": (5940, 5940)}
    assert folder.purge() == {"default": 1000}


def test_sockets_and_pipes_stay_and_links_are_not_followed(folder, tmp_path, monkeypatch):
    folder.govern(sized(1, low=0, purge=ANY_AGE), lot("a", paths=["/a"]))
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/precious").write_text("mine")
    monkeypatch.chdir(folder.write("/a/file").parent)
    os.mkfifo("pipe"), os.symlink(tmp_path / "outside", "door"), os.symlink(".", "loop")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    assert folder.usage()["a"][1] == 3
    folder.answer("evict", "/", "--yes")
    assert sorted(os.listdir()) == ["pipe", "socket"]
    assert (tmp_path / "outside/precious").read_text() == "mine"


def test_files_that_vanish_or_are_used_during_the_run(database, tmp_path):
    stage = Stage(database, tmp_path, sized(10, low=6))
    files, top = stage.folder.fill("/a", 10), stage.folder.root / "a"

    def meddle():
        (top / "000").unlink()
        os.utime(top / "001", (time.time(), (top / "001").stat().st_mtime))
        (top / "002").write_bytes(b"rewritten")

    assert stage.purge(after={Confirm: meddle}).freed() == (3 * BLOCK, 3)
    assert stage.folder.files() == files - {"/a/000", "/a/003", "/a/004", "/a/005"}


@pytest.mark.parametrize("moment", [Counted, Confirm])
def test_a_folder_swapped_for_a_symlink_in_mid_run(database, tmp_path, moment):
    stage = Stage(database, tmp_path, sized(4, low=0))
    stage.folder.fill("/a/b", 4)

    def swap():  # the very same files, so only the refusal to follow the link can save them
        (stage.folder.root / "a").rename(tmp_path / "outside")
        (stage.folder.root / "a").symlink_to(tmp_path / "outside")

    assert stage.purge(after={moment: swap}).freed() == (0, 0)
    assert len(os.listdir(tmp_path / "outside/b")) == 4


def own_filesystem(options=""):
    return f"mkfs.ext4 -q -b 4096 {options} ../disk 16M >&2; mount -o loop ../disk .; cd $PWD\n"


def test_a_mount_is_never_crossed(folder, tmp_path):
    folder.govern(sized(1, low=0, purge=ANY_AGE))
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/precious").write_text("mine")
    folder.write("/own")
    script = "mkdir 'bo und' other; mount --bind ../outside 'bo und'; mount -t tmpfs none other; echo x >other/file"
    answer = in_own_mounts(folder, f"{script}; $PURGE; test -f other/file")
    assert answer["freedObjects"] == 1
    assert (tmp_path / "outside/precious").exists()


def test_a_volume_with_no_free_byte(folder):
    folder.govern(policy(purge=ANY_AGE))
    fill = "for n in $(seq 999); do head -c 128K /dev/zero >$n 2>/dev/null || break; done; sync\n"
    check = "test $(df --output=avail . | tail -1) = 0; $PURGE; df --output=pcent . | grep -qE '(79|80)%'"
    assert in_own_mounts(folder, own_filesystem() + fill + check)["shortfallBytes"] == 0


def test_inodes_run_out_with_the_bytes_at_one_percent(folder):  # Pelican 3730
    folder.govern(policy(purge=ANY_AGE), lot("kept", paths=["/kept"], dedicated="1Mi"))
    script = "mkdir kept junk; touch kept/{1..100}; touch junk/{1..850}; $PURGE; df --output=ipcent . | grep -q 80%"
    assert list(in_own_mounts(folder, own_filesystem("-N 1024") + script)["lots"]) == ["default"]


def test_foreign_data_costs_no_file(folder):  # Kubernetes 81756
    folder.govern(policy(volumes={"subPath": "cache"}, purge=ANY_AGE), lot("kept", paths=["/kept"], dedicated="1Mi"))
    script = (
        "mkdir cache; head -c 512K /dev/zero >cache/kept; echo x >cache/junk; cat /dev/zero >foreign 2>&- || sync\n"
    )
    answer = in_own_mounts(folder, own_filesystem() + script + "$PURGE || test $? = 3; test -f cache/kept")
    assert list(answer["lots"]) == []
    assert "are not in the cache's files, which take only 516Ki" in answer["runs"][0]["holding"]


def test_unreadable_and_unwritable_folders_are_named_and_the_rest_is_purged(folder):
    folder.govern(sized(4, low=0))
    folder.fill("/open", 2), folder.fill("/secret", 2), folder.fill("/sealed", 2, age=9000)
    answer = in_own_mounts(folder, "chmod 0 secret; chmod 555 sealed; $PURGE || test $? = 3", capable=False)
    assert (answer["freedObjects"], answer["runs"][0]["reason"]) == (2, "PermissionDenied")
    assert "1 folders of cache-0 could not be read, such as /secret" in answer["stderr"]
    assert "could not delete /sealed/" in answer["stderr"]


def test_a_million_files_in_one_folder(folder):
    fill = f"{sys.executable} -c 'import os; [os.mknod(str(n)) for n in range(10**6)]'"
    script = f"mount -t tmpfs -o nr_inodes=1100k none .; cd $PWD; {fill}; $PURGE; test ! -e 0 -a -e 999999"
    folder.govern(policy(purge=ANY_AGE, watermarks={"inodesHigh": "88%", "inodesLow": "87.5%"}))
    assert in_own_mounts(folder, script)["freedObjects"] == 10**6 + 1 - 1100 * 1024 * 7 // 8
