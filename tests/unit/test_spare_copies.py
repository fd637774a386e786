"""Which copies a purge takes first, and the further ones that much-used files get."""

import os
import time
from itertools import cycle, islice

import pytest

from lotkeeper.clock import clock
from lotkeeper.keeper.usage import reports
from lotkeeper.lots.popularity import copies_earned, decayed
from lotkeeper.lots.times import DAY, HOUR
from lotkeeper.manifests.parsing import parse
from lotkeeper.protocol import AskTurn, AwaitCounts, Confirm, Counted, RunKind
from lotkeeper.store import runs
from tests.builders import lot
from tests.unit.copying import THREE, copying, holders, listed, mirrored, replicated, stages_of, state
from tests.unit.folder import blocks
from tests.unit.stage import TWO, Died, Stage, die

_numbers = iter(range(10**6))


def report_reads(stage, path, times):
    report = {"id": str(next(_numbers)), "files": [{"path": path, "event": "read"}] * times}
    reports.receive(stage.database, stage.snapshot, "cache-0", parse(reports.Report, report))


def everywhere(stage_of, the_lot, count=10):
    """Its files are on three volumes, and compared. Then all three fill."""
    stage = stage_of(copying(high=20, low=2), the_lot, lot("b", paths=["/b"], dedicated="1Gi"), volumes=THREE)
    for folder in stage.folders.values():
        files = folder.fill("/a", count)
    stage.come_to_rest()
    for folder in stage.folders.values():
        folder.fill("/b", 10)
    return stage, sorted(files)


@pytest.mark.parametrize("spec", [{"counting": "Unique"}, {}])
def test_three_volumes_that_purge_at_once_leave_each_file_its_minimum(stage_of, spec):
    stage, files = everywhere(stage_of, lot("a", paths=["/a"], dedicated=blocks(20), copies={"min": 2}, **spec))
    stage.ask_for(action="purge")
    stage.come_to_rest()
    assert [len(holders(stage, path)) for path in files] == [2] * 10
    assert {rule for path in files for _, rule in stages_of(stage, path)} == {"Spare"}
    assert state(stage) == "Replicated"


def test_copies_that_a_lot_pays_for_are_guaranteed(stage_of):
    stage, files = everywhere(stage_of, mirrored(dedicated=30))
    stage.come_to_rest()
    assert [len(holders(stage, path)) for path in files] == [3] * 10


def test_a_copy_in_a_batch_that_is_not_over_makes_no_other_spare(stage_of):
    stage, files = everywhere(stage_of, mirrored(dedicated=20, max=3), count=1)
    for folder in stage.folders.values():
        folder.fill("/b/more", 10)
    first = stage.begin()

    def purge_the_second():
        stage.amend(first, heard_at=0)  # so that it loses its turn
        second = stage.begin(volume="cache-1")
        stage.amend(second, started_at=stage.run_row(first).started_at)
        assert stage.carry_out(second, "cache-1").taken == {}

    counts = {Counted: lambda: (stage.scan("cache-1"), stage.scan("cache-2"))}
    stage.carry_out(first, after=counts | {Confirm: purge_the_second})
    assert len(holders(stage, files[0])) == 2


@pytest.mark.parametrize("deaths", [1, 3])
def test_purges_that_die_in_their_turn_hide_no_spares_from_the_next(stage_of, deaths):
    stage, files = everywhere(stage_of, mirrored(dedicated=20, max=3))
    waiting = stage.begin()

    def others():
        """Takes one step before each request of the waiting purge for counts or the turn."""
        for volume in islice(cycle(THREE[1:]), deaths):
            doomed = stage.begin(volume=volume)
            stage.scan("cache-1" if volume == "cache-2" else "cache-2")
            stage.amend_volume(count_used_at=clock())
            with pytest.raises(Died):
                stage.carry_out(doomed, volume, after={Confirm: die})
            yield from range(2)
            stage.cut_off(doomed, "JobFailed")
            stage.amend(doomed, batch_deadline=0), stage.amend_volume(volume, deleting_until=0)
            yield from range(2)
        yield stage.scan(volume)

    steps = others()
    stage.listen(lambda request: isinstance(request, AwaitCounts | AskTurn) and (steps.gi_running or next(steps, 0)))
    outcome = stage.carry_out(waiting)
    assert outcome.taken == {"a": {"Spare": (blocks(10), 10)}}
    assert [holders(stage, path) for path in files] == [["cache-1", "cache-2"]] * 10


def test_a_file_with_a_further_name_is_not_spare_and_goes_only_as_any_other(stage_of):
    stage = stage_of(copying(high=5, low=0), lot("a", paths=["/a"], dedicated=0, counting="Unique"), volumes=TWO)
    for folder in stage.folders.values():
        folder.fill("/a", 2)
        os.link(folder.root / "a/000", folder.root / "a/link")
    stage.come_to_rest()
    stage.folder.fill("/junk", 5)
    stage.come_to_rest()
    rules = [rule for path in ("/a/000", "/a/link", "/a/001") for _, rule in stages_of(stage, path)]
    assert sorted(rules) == ["HardLink", "OverDedicated", "Spare"]


def test_equal_length_proves_nothing(stage_of):
    unique = lot("a", paths=["/a"], dedicated="1Gi", counting="Unique")
    stage = stage_of(copying(high=2, low=0), unique, volumes=TWO)
    for letter, folder in zip((b"p", b"q"), stage.folders.values(), strict=True):
        folder.write("/a/same"), (file := folder.write("/a/other")).write_bytes(letter * blocks(1))
        os.utime(file, (1, 1))
    stage.come_to_rest()
    assert (len(holders(stage, "/a/same")), len(holders(stage, "/a/other"))) == (1, 2)


def test_a_much_read_file_gains_copies_and_loses_them_before_any_other_lot_gives(database, tmp_path):
    stage = Stage(database, tmp_path, copying(high=20, low=15), mirrored(2, min=1, max=3), volumes=(*THREE, "cache-3"))
    stage.folder.write("/a/hot"), stage.folder.write("/a/cold"), stage.folders["cache-1"].fill("/junk", 5, age=9000)
    stage.folders["cache-2"].fill("/junk", 15, age=9000), stage.folders["cache-3"].fill("/junk", 9, age=9000)
    report_reads(stage, "/a/cold", 4), report_reads(stage, "/a/hot", 5)
    stage.come_to_rest()
    assert (holders(stage, "/a/hot"), holders(stage, "/a/cold")) == (["cache-0", "cache-1"], ["cache-0"])
    report_reads(stage, "/a/hot", 50)
    stage.come_to_rest()
    assert holders(stage, "/a/hot") == ["cache-0", "cache-1", "cache-3"]
    assert stage.run_pass().usage.shown.own("a").objects == 2
    stage.folders["cache-1"].fill("/junk/more", 14)
    stage.come_to_rest()
    with database.read() as session:
        (purge,) = [run for run in stage.run_pass().purges if run.freed_objects]
        assert runs.deletions_in(session, purge.id, 0, 1)[0].path == "/a/hot"
    (stage.folders["cache-1"].root / "junk/more/000").unlink()
    stage.come_to_rest()
    assert (holders(stage, "/a/hot"), stages_of(stage, "/a/hot")) == (["cache-0", "cache-3"], [("cache-1", "Spare")])
    stage.review(HOUR + 1000)
    assert [(task.volume, task.purpose) for task in listed(stage).tasks] == [("cache-1", "Popularity")]


def test_locks_and_moved_access_times_are_uses_and_our_own_reads_are_not(stage_of):
    stage = replicated(stage_of, "/a/locked", "/a/read", "/a/checked", min=1, max=2)
    for _ in range(5):
        stage.lock("/a/locked", lease=1)
        time.sleep(0.002)
        os.utime(file := stage.folder.root / "a/read", ns=(time.time_ns(), file.stat().st_mtime_ns))
        stage.carry_out(stage.begin(RunKind.VALIDATE, checksums=True))
        stage.scan()
    stage.come_to_rest()
    assert [len(holders(stage, f"/a/{name}")) for name in ("locked", "read", "checked")] == [2, 2, 1]


def test_an_entry_is_as_popular_as_its_most_used_file(stage_of):
    stage = replicated(stage_of, min=1, max=2)
    hot, cold = stage.folder.entry("/a/hot", 2), stage.folder.entry("/a/cold", 6)
    report_reads(stage, "/a/hot/deep/000", 5), [report_reads(stage, path, 1) for path in cold]
    stage.come_to_rest()
    assert stage.folders[TWO[1]].files() == hot


def test_uses_count_for_half_after_a_week():
    assert [copies_earned(decayed(10, days * DAY)) for days in (0, 7, 14)] == [2, 1, 0]
