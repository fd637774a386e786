"""What `history` says about dry runs and about lots, and how sizes and states are worded."""

import pytest

from lotkeeper.answers.runs import PlannedFiles, RunInfo
from lotkeeper.cli.views.files import warn_if_incomplete
from lotkeeper.lots.quantities import round_size
from tests.builders import lot
from tests.unit.folder import sized


def test_a_dry_run_has_freed_nothing(folder):
    folder.govern(sized(2, low=0))
    folder.fill("/a", 2)
    folder.answer("plan")
    assert "Succeeded  0 (would free 8Ki)" in folder.cli("history").out


@pytest.mark.parametrize("options", [[], ["--run", "1"]])
def test_an_unknown_lot_is_refused_and_a_removed_one_is_not(folder, options):
    folder.govern(sized(9), lot("gone", paths=["/a"]))
    folder.write("/a/file")
    folder.purge()
    folder.govern(sized(9), lot("new", paths=["/b"]))
    assert [folder.cli("history", "--lot", name, *options).code for name in ("gone", "new", "nope")] == [0, 0, 2]


def test_a_failed_run_is_said_to_have_failed(capsys):
    warn_if_incomplete(RunInfo.model_construct(run=2, state="Failed"), PlannedFiles(planned_files=[], pruned=False))
    assert "run 2 failed, so" in capsys.readouterr().err


@pytest.mark.parametrize(("size", "text"), [(4096000, "3.9Mi"), (512000, "500Ki"), (5000, "5k"), (500 * 10**9, "500G")])
def test_whole_blocks_are_not_shown_in_kilobytes(size, text):
    assert round_size(size) == text
