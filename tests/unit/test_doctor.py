"""The faults that `doctor` finds in a folder, and the fix that it gives for each."""

import os

import pytest

from lotkeeper.lots.fill import Disk
from lotkeeper.volume.storage.posix import PosixStorage
from tests.builders import lot, policy
from tests.unit.folder import blocks, sized


def faults(folder):
    checks = folder.answer("doctor", code=1)["checks"]
    return {check["subject"]: check["mend"] for check in checks if not check["ok"]}


@pytest.mark.parametrize(("files", "fix"), [(2, "set spec.volumes.capacity"), (95, "remove snapshots")])
def test_a_disk_that_a_purge_cannot_free_gets_the_fix_for_its_cause(folder, monkeypatch, files, fix):
    monkeypatch.setattr(PosixStorage, "disk", lambda _: Disk(blocks(95), blocks(5), 0, 0))
    monkeypatch.setattr("lotkeeper.volume.purging.purge._RELEASE_SECONDS", 0)
    folder.govern(policy(purge={"minAge": "0"}))
    folder.fill("/a", files)
    folder.cli("purge")
    assert {subject: text[: len(fix)] for subject, text in faults(folder).items()} == {"free space": fix}


def test_a_misplaced_marker_is_a_fault_of_the_entries(folder):
    folder.govern(sized(99), lot("k", paths=["/x/k"], dedicated=blocks(9)))
    folder.entry("/x", 1), folder.write("/x/k/f1")
    assert faults(folder) == {"entries": "let that Lot claim all of the entry, or remove what marks the folder as one"}


def test_a_cache_that_is_full_of_protected_files_is_short_of_space(folder):
    folder.govern(sized(2, purge={"keep": ["/a"]}), lot("a", paths=["/a"]))
    folder.fill("/a", 2)
    assert faults(folder)["free space"].startswith("release pins")
    assert "manifests: 1 lot is valid\n" in folder.cli("doctor").out


def test_without_a_cluster_the_fix_for_permissions_names_no_job(folder, monkeypatch):
    folder.govern(sized(1, low=0))
    folder.write("/shared/file").parent.chmod(0o1777)
    monkeypatch.setattr(os, "geteuid", lambda: 4711)
    monkeypatch.setattr("lotkeeper.volume.storage.base.has_capability", lambda _: False)
    assert "run lotkeeper as a user" in faults(folder)["purge"]
