"""What a volume's storage can show is told in status, by `init` and `doctor`, and as a warning."""

from dataclasses import replace

import pytest

from lotkeeper.cli import diagnosis
from lotkeeper.lots.capabilities import Reads
from lotkeeper.volume.scanning import results
from tests.unit.folder import cli, sized
from tests.unit.stage import TWO
from tests.unit.statuses import as_stored, policy_status

WARNING = "does not record reads in atime"


@pytest.fixture(autouse=True)
def without_reads(monkeypatch):
    def capabilities(run, _):
        return replace(run.cache.capabilities, reads=Reads.NOT_RECORDED)

    monkeypatch.setattr(results, "confirmed_capabilities", capabilities)


@pytest.mark.parametrize("verb", ["scan", "plan", "purge", "evict /a"])
def test_a_verb_warns_on_stderr(folder, verb):
    folder.govern(sized(9))
    for _ in ("without a record", "with one"):
        ran = folder.cli(*verb.split(), "-o", "json")
        assert (ran.code, ran.err.count(WARNING), bool(ran.json)) == (0, 1, True)
        folder.cli("plan")


def test_init_has_a_comment_and_a_warning(folder):
    ran = cli("init", "--root", folder.root)
    (comment,) = (line for line in ran.out.splitlines() if line.startswith("# Storage: "))
    assert ("does not record reads" in comment, WARNING in ran.err) == (True, True)


def test_doctor_warns_and_finds_no_fault(folder):
    folder.govern(sized(9))
    ran = folder.cli("doctor")
    assert (ran.code, "\nwarn  storage of cache-0: " in ran.out, WARNING in ran.out) == (0, True, True)


def test_the_policys_status_has_them_and_doctor_reads_them_there(stage_of):
    stage = stage_of(sized(9), volumes=TWO)
    stage.settle()
    status = policy_status(stage)
    assert [volume.capabilities.reads for volume in status.volumes] == ["NotRecorded"] * 2
    (check,) = diagnosis._volumes(as_stored(stage.manifests[0], status))
    assert (check.ok, check.warning, WARNING in check.detail, "cache-1" in check.subject) == (True,) * 4
