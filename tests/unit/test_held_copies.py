"""Which copies on other volumes the keeper relies on, when a purge asks whether a file may go."""

import pytest

from lotkeeper.clock import clock
from lotkeeper.protocol import AskLots, FindArchived, FindSpares, RunKind
from lotkeeper.store import inventory, runs
from lotkeeper.store.models import FileRow
from tests.builders import lot
from tests.unit.copying import THREE, copying, mirrored, replicated, rewrite
from tests.unit.folder import BLOCK
from tests.unit.stage import TWO

FILES = ["/a/f", "/a/g"]


def counted_purge(stage):
    """A purge of the first volume, since whose start the second has been scanned."""
    purge = stage.begin()
    stage.scan(TWO[1])
    return purge


def amend_file(stage, volume, **columns):
    with stage.database.write() as session:
        (row,) = inventory.at_paths(session, [stage.volume_row(volume).id], ["/a/f"])["/a/f"]
        for column, value in columns.items():
            inventory.amend(session, getattr(FileRow, column), {row.id: value})


def on_both(stage_of, layout="Files"):
    unique = lot("a", paths=["/a"], dedicated="1Gi", counting="Unique")
    manifest = copying()
    manifest["spec"]["volumes"]["layout"] = layout
    stage = stage_of(manifest, unique, volumes=TWO)
    for folder in stage.folders.values():
        for path in FILES:
            folder.write(path)
            if layout == "XRootD":
                folder.write(f"{path}.cinfo", 0)
    stage.come_to_rest()
    return stage


@pytest.mark.parametrize("away", TWO)
def test_nothing_is_spare_while_either_volume_is_out_of_reach(stage_of, away):
    stage = on_both(stage_of)
    purge = counted_purge(stage)
    assert stage.ask(purge, FindSpares(FILES)) == FILES
    stage.amend_volume(away, fault="NodeLost")
    assert stage.ask(purge, FindSpares(FILES)) == []


def test_a_damaged_copy_makes_no_other_spare(stage_of):
    stage = on_both(stage_of)
    purge = counted_purge(stage)
    amend_file(stage, TWO[1], damage=1)
    assert stage.ask(purge, FindSpares(FILES)) == ["/a/g"]


@pytest.mark.parametrize(
    ("state", "settled", "seconds_left", "is_spare"),
    [
        ("Running", 0, 60, False),
        ("Running", 0, -60, False),
        ("Running", 1, 60, True),
        ("Failed", 0, 60, False),
        ("Failed", 0, -60, True),
    ],
)
def test_a_copy_that_a_batch_may_still_take_makes_no_other_spare(stage_of, state, settled, seconds_left, is_spare):
    stage = on_both(stage_of)
    purge, other = counted_purge(stage), stage.begin(volume=TWO[1])
    ended = {"state": state, "finished_at": clock(), "slot": None} if state == "Failed" else {}
    stage.amend(other, batch=1, settled_batch=settled, batch_deadline=clock() + 1000 * seconds_left, **ended)
    with stage.database.write() as session:
        runs.write_batch(session, stage.run_row(other), clock(), [("/a/f", "a", "Spare", BLOCK, 1, "")])
    assert stage.ask(purge, FindSpares(FILES)) == (FILES if is_spare else ["/a/g"])


@pytest.mark.parametrize(
    ("here", "there", "is_spare"),
    [
        ({"checksum": "sha256:1"}, {"checksum": "sha256:1"}, True),
        ({"checksum": "sha256:1"}, {"checksum": "sha256:2"}, False),
        ({"checksum": "sha256:1"}, {}, True),
        ({}, {"checksum": "sha256:2"}, True),
        ({}, {"bytes": 9 * BLOCK}, True),
        ({"bytes": 9 * BLOCK}, {}, False),
        ({}, {"length": 9 * BLOCK}, False),
    ],
)
def test_under_xrootd_a_copy_will_do_unless_it_is_known_to_be_worse(stage_of, here, there, is_spare):
    stage = on_both(stage_of, "XRootD")
    purge = counted_purge(stage)
    amend_file(stage, TWO[0], **here), amend_file(stage, TWO[1], **there)
    assert stage.ask(purge, FindSpares(FILES)) == (FILES if is_spare else ["/a/g"])


def test_a_copy_on_a_volume_that_the_lot_does_not_select_makes_no_other_spare(stage_of):
    stage = replicated(stage_of, *FILES)
    stage.labels = {TWO[0]: {"site": "east"}}
    copies = {"min": 1, "max": 2, "volumeSelector": {"matchLabels": {"site": "east"}}}
    stage.govern(copying(), lot("a", paths=["/a"], dedicated="1Gi", copies=copies))
    assert stage.ask(counted_purge(stage), FindSpares(FILES)) == []


def test_a_copy_that_a_copy_job_has_in_hand_makes_no_other_spare(stage_of):
    stage = replicated(stage_of, *FILES, volumes=THREE, min="all")
    stage.govern(copying(), mirrored(min=1, max=3))
    rewrite(stage.folders["cache-2"], "/a/f", size=2), stage.scan("cache-2"), stage.review()
    purge = counted_purge(stage)
    assert stage.ask(purge, FindSpares(FILES)) == FILES
    copy, send = stage.begin(RunKind.COPY, TWO[1]), stage.begin(RunKind.SEND, "cache-2")
    answers = []
    ask_and_end = {AskLots: lambda: (answers.append(stage.ask(purge, FindSpares(FILES))), stage.cut_off(purge, ""))}
    stage.carry_out_together({copy: TWO[1], send: "cache-2"}, before=ask_and_end)
    assert answers == [["/a/g"]]


def archiving_in(volume, name="a"):
    return lot(name, paths=[f"/{name}"], dedicated="1Gi", copies={"archive": {"volume": volume, "quota": "1Gi"}})


@pytest.mark.parametrize("checksum", ["sha256:2", None])
def test_a_file_is_not_archived_unless_the_archive_is_known_to_have_its_bytes(stage_of, checksum):
    stage = replicated(stage_of, *FILES, manifests=(copying(), archiving_in(TWO[1])))
    purge = counted_purge(stage)
    amend_file(stage, TWO[1], checksum=checksum)
    assert stage.ask(purge, FindArchived("a", FILES)).paths == ["/a/g"]


def test_a_copy_outside_the_archive_archives_nothing(stage_of):
    stage = replicated(stage_of, *FILES, volumes=THREE, min="all")
    stage.govern(copying(), archiving_in("cache-2"))
    (stage.folders["cache-2"].root / "a/f").unlink()
    purge = counted_purge(stage)
    stage.scan("cache-2")
    assert stage.ask(purge, FindArchived("a", FILES)).paths == ["/a/g"]


def test_the_keeper_says_why_a_file_is_not_archived(stage_of):
    stage = replicated(stage_of, "/a/f", manifests=(copying(), archiving_in(TWO[1])))
    stage.folder.write("/a/g"), stage.scan(), stage.review()
    purge = stage.begin()

    def asked():
        answer = stage.ask(purge, FindArchived("a", FILES))
        return answer.paths, answer.obstacle

    assert asked() == ([], "it is out of reach")
    stage.scan(TWO[1])
    assert asked() == (["/a/f"], "they are still to be copied")
    stage.govern(copying(), archiving_in(TWO[1]), archiving_in(TWO[1], "unreviewed"))
    assert stage.ask(purge, FindArchived("unreviewed", [])).obstacle == "they are still to be copied"
    stage.amend_volume(TWO[1], fault="NodeLost")
    assert asked() == ([], "it is out of reach")
    stage.govern(copying(), archiving_in("another"))
    assert asked() == ([], "the policy has no such volume")
