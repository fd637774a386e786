"""Absurd modification times and huge sparse files crash nothing, on either database."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest

from lotkeeper.keeper.queries import samples
from lotkeeper.keeper.usage import reports
from lotkeeper.lots.quantities import LARGEST
from lotkeeper.lots.stages import Stage as PurgeStage
from lotkeeper.lots.usage import Tally
from lotkeeper.manifests.parsing import parse
from lotkeeper.protocol import Counted, Finish, GetOrder, Need, Outcome, RunKind
from lotkeeper.store import runs
from lotkeeper.volume.parts import split_mtime
from tests.builders import lot, pin, require
from tests.unit.copying import SOON, copying, holders, listed, mirrored
from tests.unit.stage import TWO, Stage, heard

SECONDS = [2**62, 2**53, 2**40, -1, -(2**40), -(2**62)]


@pytest.fixture
def tmpfs():
    require(os.path.ismount("/dev/shm"), "a tmpfs, which accepts any time and length")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        yield Path(folder)


def write_dated(folder):
    for number, seconds in enumerate(SECONDS):
        for path in (f"/a/dated-{number}", f"/a/entry-{number}/.lotkeeper-entry"):
            os.utime(folder.write(path), (seconds, seconds))
    return [path for path in folder.files() if "dated" in path]


def write_sparse(folder):
    paths = ["/a/sparse", "/a/huge/.lotkeeper-entry", "/a/huge/1", "/a/huge/2"]
    for path in paths:
        os.truncate(file := folder.write(path, 0), LARGEST)
        os.utime(file, (1, 1))
    return paths


@pytest.mark.parametrize("write", [write_dated, write_sparse])
def test_a_volume_is_listed_explained_validated_and_purged(database, tmpfs, write):
    stage = Stage(database, tmpfs, copying(), lot("a", paths=["/a"]))
    paths = write(stage.folder)
    assert stage.scan().fault == ""
    for path in paths:
        assert stage.why(path)
        (copy,) = stage.locate(path).values()
        assert 0 <= copy.size < 2**62  # A peer refuses a whole page for a larger one.
    assert stage.carry_out(stage.begin(RunKind.VALIDATE, checksums=True, repair=True)).fault == ""
    with database.read() as session:
        samples.volumes(session, stage.snapshot, stage.records(), {}, 1).to_json()
    stage.folder.fill("/junk", 95)
    assert stage.purge().freed().objects > 40
    assert stage.purge(evict_path="/a", evict_lots=["a"]).fault == ""
    assert not [path for path in stage.folder.files() if path.startswith("/a/")]


def test_odd_files_are_mirrored_where_they_fit(database, tmpfs):
    stage = Stage(database, tmpfs, copying(), mirrored(), volumes=TWO)
    dated = write_dated(stage.folder)
    write_sparse(stage.folder)
    stage.come_to_rest(SOON)
    assert {tuple(holders(stage, path)) for path in dated} == {TWO}
    assert holders(stage, "/a/sparse") == ["cache-0"]
    assert listed(stage).to_json()


def test_a_mounted_folder_of_sparse_files_can_be_pinned(database, tmpfs):
    mounted = pin("work")
    mounted["spec"]["paths"] = [{"path": "/a/huge", "mountPath": "/data"}]
    stage = Stage(database, tmpfs, copying(), lot("a", paths=["/a"], dedicated="1Gi"), mounted)
    write_sparse(stage.folder)
    assert stage.side_by_side().reason == "Pinned"


def test_two_absurd_times_are_told_apart():
    folded = {split_mtime(seconds * 10**9) for seconds in (2**62, 2**62 + 1, -(2**62))}
    assert len(folded) == 3
    assert all(abs(written) < 2**62 for written, _ in folded)


def test_storage_that_counts_holes_overflows_no_sum(database, tmp_path):
    stage = Stage(database, tmp_path, copying(), lot("a", paths=["/a"]))
    told = heard(stage, Counted)
    stage.scan()
    stage.amend_volume(scanned_at=stage.volume_row().scanned_at - 2000)
    stage.ask(run := stage.begin(), GetOrder(0))
    stage.ask(run, replace(told[0], lots={"a": Tally(2**70, 9)}))
    stage.amend(run, batch=1, settled_batch=1)
    with database.write() as session:
        row = runs.find(session, run).run
        runs.write_batch(
            session, row, 1, [(f"/a/{each}", "a", PurgeStage.EVICTED, 2**70, 1, "") for each in range(200)]
        )
    stage.ask(run, Finish(Outcome(shortfall=Need(2**70))))
    assert stage.run_row(run).freed_objects == 200


def test_reports_overflow_no_figure_of_a_status(database, tmp_path):
    stage = Stage(database, tmp_path, copying(), lot("a", paths=["/a"]))
    stage.scan()
    stage.amend_volume(scanned_at=stage.volume_row().scanned_at - 2000)
    report = {"id": "1", "files": [{"path": "/a/f", "event": "put", "bytes": 2**60}] * 20}
    reports.receive(database, stage.snapshot, "cache-0", parse(reports.Report, report))
    usage = stage.run_pass().usage
    assert max(usage.shown.total("a").bytes, usage.fills["cache-0"].used) <= LARGEST
