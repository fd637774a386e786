"""A pin that pods mount: what it checks before they start, and how long it keeps their files."""

import pytest

from lotkeeper import Caller
from lotkeeper.clock import clock
from lotkeeper.keeper import records
from lotkeeper.keeper.queries import held
from lotkeeper.lots.times import HOUR, NEVER
from lotkeeper.lots.violations import Rejected
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.pin import PinSpec
from tests.builders import lot, pin
from tests.unit.folder import blocks, sized
from tests.unit.test_fetch_folders import outcome

SETTINGS = sized(100, purge={"minAge": "0s"}, allowedSources=["file:///"])


def mounting(*pairs, **spec):
    return pin("work", paths=[{"path": path, "mountPath": seen} for path, seen in pairs], **spec)


def amend(stage, **facts):
    stage.pins = [stage.pins[0]._replace(**facts)]
    return outcome(stage)


def evicts(stage):
    before = stage.folder.files()
    stage.purge(evict_path="/a", evict_lots=["default"])
    return before - stage.folder.files()


@pytest.fixture
def session(stage_of):
    def make(*lots):
        stage = stage_of(SETTINGS, mounting(("/a", "/data"), ttl="1h"), *lots)
        stage.folder.write("/a/f")
        assert outcome(stage).is_ready
        return stage

    return make


def test_a_pin_outlasts_its_ttl_for_as_long_as_it_has_pods(session):
    stage = session()
    assert not outcome(stage).outlasts_pods
    state = amend(stage, has_pods=True, created=clock() - 2 * HOUR)
    assert (state.is_ready, state.outlasts_pods, state.expires_at) == (True, True, NEVER)
    assert not evicts(stage)
    assert stage.why("/a/f")["protections"][0]["detail"] == "the pin of work holds it until its pods have ended"
    with stage.database.read() as reading:
        assert held.pins(reading, stage.snapshot).pins[0].expiration_time is None
    assert amend(stage, has_pods=False).reason == "Expired"
    assert evicts(stage) == {"/a/f"}


def test_but_not_its_lot(session):
    stage = session(lot("a", paths=["/a"], life=(-30_000, 1)))
    assert amend(stage, has_pods=True).expires_at == stage.snapshot.tree["a"].deletion


def test_above_the_cap_it_is_not_extended_for_a_new_pod(session):
    stage = session(lot("a", paths=["/a"], dedicated=blocks(2), opportunistic=0))
    stage.folder.write("/a/grown", 5)
    stage.scan()
    assert outcome(stage).reason == "Frozen"
    state = amend(stage, has_pods=True)
    assert (state.outlasts_pods, state.expires_at) == (False, stage.pins[0].created + HOUR)


def test_a_pin_that_is_no_longer_allowed_ends_with_its_pods(session):
    stage = session()
    amend(stage, has_pods=True, created=clock() - 2 * HOUR)
    assert amend(stage, author=Caller("stranger")).reason == "NotOwner"
    assert not evicts(stage)
    amend(stage, has_pods=False)
    assert evicts(stage) == {"/a/f"}


def test_what_went_while_a_pin_had_lapsed_is_missed_before_a_pod_starts(session):
    stage = session()
    amend(stage, author=Caller("stranger"), created=clock() - 2 * HOUR)
    (stage.folder.root / "a").rename(stage.folder.root / "b")
    assert not amend(stage, author=None, has_pods=True).is_ready
    assert "it is not on the volume" in outcome(stage).message


def test_a_pass_whose_commit_failed_has_extended_nothing(session, monkeypatch):
    stage = session()
    stage.pins = [stage.pins[0]._replace(has_pods=True)]
    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):  # noqa: PT012
        broken.setattr(records, "pause", lambda *_: 1 / 0)
        stage.run_pass()
    assert stage.run_pass().pins["work"].outlasts_pods
    with stage.database.read() as reading:
        assert held.pins(reading, stage.snapshot).pins[0].expiration_time is None


def test_its_files_go_to_the_volume_that_its_pods_mount(stage_of):
    stage = stage_of(
        SETTINGS, pin("work", files=[{"path": "/a/f", "source": "file:///b/f"}]), volumes=("cache-0", "cache-1")
    )
    stage.folders["cache-1"].write("/b/f")
    assert amend(stage, has_pods=True, mounted_volume="cache-1").is_ready
    assert "/a/f" in stage.folders["cache-1"].files()
    assert amend(stage, mounted_volume="cache-9").reason == "VolumeNotFound"


@pytest.mark.parametrize(
    ("link", "text", "more", "cause"),
    [
        ("/a/link", "f", [], ""),
        ("/a/link", "nowhere", [], ""),
        ("/a/link", "../b/g", [], "add {path: /b/g, mountPath: /b/g} to the pin's paths"),
        ("/a/link", "../b/g", [("/b", "/b")], ""),
        ("/a/link", "../b/g", [("/b", "/other")], "the link /a/link would not resolve in a pod"),
        ("/c", "b", [("/c", "/c")], ""),
        ("/c", "/etc", [("/c", "/c")], "it leads through the link /c, which a mount cannot follow"),
        ("/c", "../../etc", [("/c", "/c")], "which a mount cannot follow"),
        ("/c", "b", [("/absent", "/c")], "it is not on the volume cache-0; give its source"),
    ],
)
def test_it_is_ready_only_if_its_pods_would_find_every_file(stage_of, link, text, more, cause):
    stage = stage_of(SETTINGS, mounting(("/a", "/data"), *more))
    stage.folder.write("/a/f")
    stage.folder.write("/b/g")
    (stage.folder.root / link[1:]).symlink_to(text)
    state = outcome(stage)
    assert state.reason == ("FetchFailed" if cause else "Pinned")
    assert cause in state.message


def test_the_folder_of_shared_blobs_is_made_before_the_kubelet_would(stage_of):
    stage = stage_of(SETTINGS, mounting(("/hub/models--a--b", "/hf/models--a--b")))
    stage.folder.write("/hub/models--a--b/blobs/1")
    assert outcome(stage).is_ready
    assert (stage.folder.root / "hub/blobs").is_dir()


@pytest.mark.parametrize(
    ("pairs", "error"),
    [
        ([("/a", "data")], r"paths\[0\].mountPath: 'data' is no place to mount at"),
        ([("/a", "/")], "no place to mount at"),
        ([("/a", "/c:d")], "without a colon"),
        ([("/a", "/data"), ("/b", "/data/b")], r"paths\[1\].mountPath: /b at /data/b overlaps /a at /data"),
        ([("/a", "/x"), ("/a", "/y")], "listed twice"),
        ([("/hub/models--a--b/snapshots/1", "/m")], "mount the Hugging Face repository /hub/models--a--b"),
        ([("/x/models--a--b", "/hf/a"), ("/y/models--c--d", "/hf/c")], "/y/blobs at /hf/blobs overlaps /x/blobs"),
        ([(f"/{number}", f"/{number}") for number in range(101)], "more than 100 items have a mountPath"),
    ],
)
def test_mounts_that_cannot_work_are_refused(pairs, error):
    with pytest.raises(Rejected, match=error):
        parse(PinSpec, mounting(*pairs)["spec"])
