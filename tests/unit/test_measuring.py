"""A new pin is measured by its own paths, and comes to the figures that a scan would."""

import os

import pytest

from lotkeeper.protocol import Confirm, Counted, GetOrder, RunKind
from tests.builders import lot, pin
from tests.unit.folder import blocks, sized


def add(stage, *pins):
    stage.govern(*stage.manifests, *pins)


def measure(stage):
    (run,) = [run for run in stage.run_pass().running if run.kind == RunKind.MEASURE]
    stage.carry_out(run.id)
    return stage.run_pass().pins


def held_blocks(states):
    assert all(state.is_ready for state in states.values()), states
    return {name: state.held_bytes / blocks(1) for name, state in states.items()}


def varied(folder):
    folder.fill("/a/x", 3), folder.fill("/a/x/deep", 2), folder.fill("/a/y", 4), folder.entry("/a/model", 6)
    os.link(folder.write("/a/linked", 7), folder.root / "a/y/other")
    (folder.root / "a/link").symlink_to("x/deep")
    for name, size in (("one", 8), ("two", 9)):
        repository = f"/hub/models--org--{name}"
        folder.write(f"{repository}/blobs/{'a' * 64}", size)
        (snapshot := folder.root / repository[1:] / "snapshots" / ("1" * 40)).mkdir(parents=True)
        (snapshot / "weights").symlink_to(f"../../blobs/{'a' * 64}")
    folder.write("/hub/CACHEDIR.TAG", 0), folder.write("/hub/.locks/models--org--one/x.lock", 0)


@pytest.mark.parametrize(
    ("paths", "size"),
    [
        (["/a/x/000", "/a/y/001", "/absent/f"], 2),
        (["/a/x", "/a/x/deep", "/a/x/001"], 5),
        (["/a/model/deep/000"], 6),
        (["/a/linked", "/a/y"], 11),
        (["/a/link"], 2),
        ([f"/hub/models--org--one/snapshots/{'1' * 40}"], 8),
        (["/"], 39),
    ],
)
def test_it_comes_to_what_a_scan_does(stage_of, paths, size):
    stage = stage_of(sized(100))
    varied(stage.folder)
    stage.settle()
    add(stage, pin("work", *paths))
    measured = held_blocks(measure(stage))
    assert not stage.run_pass().running
    stage.scan()
    assert measured == held_blocks(stage.run_pass().pins)
    assert size <= measured["work"] <= size + 2  # a long symlink takes a block on some filesystems


def test_it_lists_no_other_folder_and_waits_for_no_scan(stage_of, monkeypatch):
    stage, listed, real = stage_of(sized(100), pin("old", "/a/y")), [], os.scandir
    varied(stage.folder)
    stage.settle()
    stage.ask(stage.begin(RunKind.SCAN), GetOrder())
    add(stage, pin("work", "/a/x/deep", "/a/x/000"))
    monkeypatch.setattr(os, "scandir", lambda at: listed.append(os.readlink(f"/proc/self/fd/{at}")) or real(at))
    assert held_blocks(measure(stage))["work"] == 3
    assert {path for path in listed if path.startswith(str(stage.folder.root))} == {f"{stage.folder.root}/a/x/deep"}


@pytest.mark.parametrize("during_a_scan", [False, True])
@pytest.mark.parametrize("path", ["/a/x/deep", "/a/link", "/a/x"])
def test_bytes_that_an_earlier_pin_holds_count_once_against_the_cap(stage_of, path, during_a_scan):
    capped = lot("a", paths=["/a"], dedicated=blocks(5), opportunistic=0)
    stage = stage_of(sized(100), capped, pin("old", "/a/link"))
    varied(stage.folder)
    stage.settle()

    def pin_more():
        add(stage, pin("work", path))
        measure(stage)

    stage.carry_out(stage.begin(RunKind.SCAN), before={Counted: pin_more}) if during_a_scan else pin_more()
    assert held_blocks(stage.run_pass().pins) == {"old": 2, "work": 5 if path == "/a/x" else 2}
    add(stage, pin("more", "/a/y"))
    assert measure(stage)["more"].reason == "OverCap"


def test_a_pin_is_not_ready_while_a_batch_that_did_not_know_of_it_is_open(stage_of):
    stage, reasons = stage_of(sized(10, 5, 0)), []
    stage.folder.fill("/a", 6)
    purge = stage.begin()

    def pin_meanwhile():
        stage.amend(purge, batch_confirmed_at=2**50)  # by a replica whose clock is ahead
        add(stage, pin("work", "/a/000"))
        reasons.append(measure(stage)["work"].reason)

    stage.carry_out(purge, after={Confirm: pin_meanwhile})
    assert [*reasons, stage.run_pass().pins["work"].reason] == ["Measuring", "Pinned"]
