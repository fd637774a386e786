"""What is detected of each filesystem. tests/storage holds the network filesystems to these claims."""

import os
import stat

import pytest

from lotkeeper.lots.capabilities import Attributes, Reads, Scope
from lotkeeper.volume.storage import posix
from lotkeeper.volume.storage.filesystems import detect_filesystem
from lotkeeper.volume.storage.mount_table import MountEntry, _parse, mount_of
from tests.unit.folder import in_own_mounts, sized


def detected(filesystem, *options):
    return detect_filesystem(MountEntry("/", filesystem, frozenset(options)), -1)


def pretend(monkeypatch, filesystem):
    monkeypatch.setattr(posix, "mount_of", lambda *_: MountEntry("/", filesystem, frozenset()))


@pytest.mark.parametrize(
    ("mount", "expected"),
    [
        (["ext4", "relatime"], (Reads.RECORDED, Scope.NODE, Scope.NODE, Attributes.FRESH)),
        (["xfs", "noatime"], (Reads.NOT_RECORDED, Scope.NODE, Scope.NODE, Attributes.FRESH)),
        (["nfs4", "noatime"], (Reads.UNCONFIRMED, Scope.NONE, Scope.ALL_NODES, Attributes.CACHED)),
        (["nfs", "nolock"], (Reads.UNCONFIRMED, Scope.NONE, Scope.NODE, Attributes.CACHED)),
        (["ceph", "relatime"], (Reads.NOT_RECORDED, Scope.NONE, Scope.ALL_NODES, Attributes.FRESH)),
        (["fuse.s3fs", "relatime"], (Reads.UNCONFIRMED, Scope.NODE, Scope.NODE, Attributes.CACHED)),
        (["lustre"], (Reads.UNCONFIRMED, Scope.NONE, Scope.NODE, Attributes.CACHED)),
    ],
)
def test_capabilities_follow_the_type_and_the_options(monkeypatch, mount, expected):
    monkeypatch.setattr("lotkeeper.volume.storage.filesystems.has_capability", lambda _: True)
    found = detected(*mount).capabilities
    assert (found.reads, found.open_files, found.locks, found.attributes) == expected
    assert ("atime" in found.warning()) == (found.reads is not Reads.RECORDED)


def test_the_latest_and_deepest_mount_holds_a_path():
    lines = [
        b"1 0 8:1 / / rw - ext4 /dev/a rw\n",
        b"2 1 0:9 / /my\\040cache rw,relatime shared:1 - tmpfs none rw\n",
        b"3 2 0:8 / /my\\040cache ro - nfs server:/a\\040b rw,nolock\n",
    ]
    table = list(map(_parse, lines))
    assert mount_of("/my cache/x", table) == ("/my cache", "nfs", {"ro", "rw", "nolock"})
    assert mount_of("/my cache2", table).filesystem == "ext4"


@pytest.mark.parametrize(
    ("filesystem", "name", "owner", "is_snapshots"),
    [
        ("ext4", ".snapshot", 0, False),
        ("btrfs", ".snapshots", 0, False),
        ("ceph", ".snap", 1000, True),
        ("ceph", ".snapshot", 0, False),
        ("zfs", ".zfs", 0, True),
        ("nfs", ".snapshot", 0, True),
        ("nfs4", ".zfs", 65534, True),
        ("nfs4", ".snapshot", 1000, False),
    ],
)
def test_a_folder_holds_snapshots_only_where_the_filesystem_could_have_made_it(filesystem, name, owner, is_snapshots):
    found = os.stat_result((stat.S_IFDIR, 1, 1, 1, owner, 0, 0, 0, 0, 0))
    assert detected(filesystem).is_snapshot_folder(name, found, found) == is_snapshots


@pytest.mark.parametrize(
    ("filesystem", "own"),
    [
        *(("ext4", f"/{name}/f") for name in (".snapshot", ".snapshots", ".snap", ".zfs", "lost+found")),
        ("ceph", "/a/.snap/daily/f"),
        ("fuse.juicefs", "/.trash/2090-01-01-00/f"),
        ("fuse.juicefs", "/.stats"),
    ],
)
def test_a_filesystems_own_files_are_neither_counted_nor_deleted(folder, monkeypatch, filesystem, own):
    pretend(monkeypatch, filesystem)
    folder.govern(sized(2, low=0))
    folder.fill("/a", 2), folder.write(own, 9)
    assert folder.usage() == {"default": (2, 2)}
    assert (folder.purge(), folder.files()) == ({"default": 2}, {own})


def test_an_entry_that_holds_snapshots_stays(folder, monkeypatch):
    pretend(monkeypatch, "zfs")
    folder.govern(sized(2, low=0))
    files = folder.entry("/model", 2) | folder.fill("/model/.zfs", 1)
    assert ("cannot go whole" in folder.answer("purge", code=3)["runs"][0]["holding"], folder.files()) == (True, files)


def test_one_read_proves_that_a_server_records_them(stage_of, monkeypatch):
    pretend(monkeypatch, "nfs")
    stage = stage_of(sized(9))
    file = stage.folder.write("/a")
    stage.scan()
    assert stage.volume_row().capabilities.reads is Reads.UNCONFIRMED
    while file.stat().st_atime_ns <= file.stat().st_ctime_ns:
        file.read_bytes()
    stage.scan()
    assert stage.volume_row().capabilities.reads is Reads.RECORDED


@pytest.mark.parametrize(("owner", "is_warned"), [(0, False), (1000, True)])
def test_a_job_admits_that_it_cannot_see_whether_other_users_files_are_open(folder, owner, is_warned):
    folder.govern(sized(9))
    folder.write("/file")
    told = in_own_mounts(folder, f"chown {owner} file; $PURGE", capable=False)["stderr"]
    assert ("files of other users are open" in told) == is_warned


@pytest.mark.parametrize("is_entry", [False, True])
def test_a_plan_through_a_read_only_mount_says_what_its_user_cannot_delete(folder, is_entry):
    folder.govern(sized(4, high=4, low=2))
    folder.entry("/theirs/model", 2, age=9000) if is_entry else folder.fill("/theirs", 2, age=9000)
    folder.fill("/ours", 2)
    script = "chown -R 1000 theirs; mount --bind -o ro . .; $PURGE --dry-run || test $? = 3"
    (run,) = in_own_mounts(folder, script, capable=False)["runs"]
    assert (run["reason"], run["freedObjects"], "only root" in run["message"]) == ("PermissionDenied", 2, True)
    listed = folder.answer("history", "--run", run["run"])["plannedFiles"]
    assert {each["path"] for each in listed} == {"/ours/000", "/ours/001"}


@pytest.mark.parametrize("capable", [False, True])
def test_a_plan_says_that_another_users_files_in_a_sticky_folder_cannot_be_deleted(folder, capable):
    folder.govern(sized(1, low=0))
    folder.write("/shared/file").parent.chmod(0o1777)
    script = "chown -R 1000 shared; $PURGE --dry-run || test $? = 3"
    (run,) = in_own_mounts(folder, script, capable=capable)["runs"]
    assert (run["reason"] == "PermissionDenied", run["freedObjects"]) == (not capable, int(capable))


@pytest.mark.parametrize("may_lease", [False, True])
@pytest.mark.parametrize("filesystem", ["fuse.ceph-fuse", "fuse.juicefs", "fuse.s3fs", "fuse", "fuseblk", "ext4"])
def test_fuse_admits_that_it_misses_the_open_files_of_other_clients(monkeypatch, filesystem, may_lease):
    monkeypatch.setattr("lotkeeper.volume.storage.filesystems.has_capability", lambda _: may_lease)
    found = detected(filesystem).capabilities
    is_shared = filesystem not in ("fuseblk", "ext4")
    assert ("only through the Job's own mount" in found.describe()) == is_shared
    assert ("open on other clients" in found.warning()) == is_shared
