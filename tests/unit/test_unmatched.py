"""Paths of Lots, pins and purge.keep that match nothing are reported, with what was probably meant."""

import os

import pytest

from lotkeeper.cli import diagnosis
from lotkeeper.controller.reconcile.lot_status import lot_status
from lotkeeper.controller.reconcile.lot_warnings import figures_by_lot
from lotkeeper.controller.reconcile.pin_status import pin_status
from lotkeeper.controller.reconcile.unmatched import unmatched_by_owner
from lotkeeper.volume.scanning import results, unmatched
from tests.builders import lot, pin
from tests.unit.folder import sized
from tests.unit.stage import TWO
from tests.unit.statuses import as_stored, policy_status, watching


def found_by(stage):
    stage.keep_pins()
    for name in stage.folders:
        stage.scan(name)
    return {(each.owner, each.path): (each.nearest, each.is_symlink) for each in stage.run_pass().unmatched}


def populate(folder, top=""):
    for path in ("/astro/raw", "/projects/bio", "/hub/models--org--a"):
        folder.fill(top + path, 2)
    (folder.root / f"{top}/bio".lstrip("/")).symlink_to("projects/bio")
    (folder.root / f"{top}/empty".lstrip("/")).mkdir()


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("/astro", None),
        ("/empty", None),
        ("/astro/raw/000", None),
        ("/hub/models--org--~", None),
        ("/astor", ("/astro", False)),
        ("/ASTRO/raw", ("/astro/raw", False)),
        ("/astro/rwa", ("/astro/raw", False)),
        ("/mnt/disk/cache/astro/raw", ("/astro/raw", False)),
        ("/cache/astro", ("/astro", False)),
        ("/cache", ("/", False)),
        ("/projects/newcomer", ("/projects", False)),
        ("/hub/models--ogr--~", ("/hub/models--org--a", False)),
        ("/bio", ("/projects/bio", True)),
        ("/bio/000", ("/projects/bio/000", True)),
    ],
)
def test_a_lots_path(stage_of, path, expected):
    stage = stage_of(sized(99, volumes={"subPath": "cache"}), lot("a", paths=[path]))
    populate(stage.folder, "/cache")
    assert list(found_by(stage).values()) == ([expected] if expected else [])


@pytest.mark.parametrize(
    ("glob", "expected"),
    [
        *((glob, None) for glob in ("/astro", "astro/raw/", "/empty", "raw", "00[01]", "/hub/*/000", "**/bio/*")),
        ("/astor", ("/astro", False)),
        ("/astor/*/000", ("/astro", False)),
        ("*.pem", ("", False)),
        ("/bio", ("/projects/bio", True)),
        ("/bio/*", ("/projects/bio", True)),
    ],
)
def test_a_glob_of_keep(stage_of, glob, expected):
    stage = stage_of(sized(99, purge={"keep": [glob]}))
    populate(stage.folder)
    assert list(found_by(stage).values()) == ([expected] if expected else [])


def test_a_glob_may_match_inside_an_entry(stage_of):
    stage = stage_of(sized(99, purge={"keep": ["deep"]}))
    stage.folder.entry("/model", 2)
    assert found_by(stage) == {}


def test_a_pin_follows_links_and_a_lock_is_not_checked(stage_of):
    stage = stage_of(sized(99), pin("work", "/astor", "/bio", "/astro"), pin("again", "/astor"))
    populate(stage.folder)
    stage.lock("/not/yet")
    assert found_by(stage) == {(name, "/astor"): ("/astro", False) for name in ("work", "again")}


def test_a_path_is_reported_only_while_it_matches_on_no_volume(stage_of):
    stage = stage_of(sized(99), lot("a", paths=["/a"]), lot("b", paths=["/b", "/c"]), volumes=TWO)
    stage.folders["cache-1"].write("/a/f")
    stage.folder.fill("/c", 2)
    assert list(found_by(stage)) == [("b", "/b")]
    stage.govern(sized(99), lot("b", paths=["/c"]))
    assert stage.run_pass().unmatched == []


def test_each_resource_gets_a_condition_and_stays_ready(stage_of):
    manifests = sized(99, purge={"keep": ["/kep"]}), lot("a", paths=["/new"], dedicated="1Mi"), pin("work", "/new/x")
    stage = stage_of(*manifests)
    stage.settle()
    done = stage.run_pass()
    _, watched = watching(stage)
    figures = figures_by_lot(done.usage, done.next_at, done.unmatched)["a"]
    of_pin = unmatched_by_owner(done.unmatched, "LotPin")["work"]
    statuses = (
        policy_status(stage, done),
        lot_status(watched, watched.lots["a"], figures, done.next_at),
        pin_status(watched, watched.pins["work"], done.pins["work"], 0, done.next_at, of_pin),
    )
    for manifest, status, path in zip(manifests, statuses, ("/kep", "/new", "/new/x"), strict=True):
        assert status.condition("Ready").status == "True"
        assert status.condition("UnmatchedPaths").reason == "PathNotFound"
        (check,) = diagnosis._unmatched("lots", [as_stored(manifest, status)])
        assert (check.ok, check.warning, check.detail.split()[0]) == (True, True, path)


@pytest.mark.parametrize("verb", ["scan", "plan", "purge", "doctor"])
@pytest.mark.parametrize("pins", [[], [pin("work", "/hbu")]])
def test_the_command_line_warns(folder, verb, pins):
    populate(folder)
    folder.govern(sized(99), lot("astro", paths=["/astor\x1b"]), lot("bio", paths=["/bio"]), *pins)
    ran = folder.cli(verb)
    said = ran.out if verb == "doctor" else ran.err
    assert ran.code == 0
    assert "/astor\\x1b in the Lot astro matches nothing" in said
    assert "the nearest existing path is /astro;" in said
    assert "/bio in the Lot bio leads through a symlink" in said
    assert ("/hbu in the LotPin work" in said) == bool(pins)


def test_many_lots_cost_few_requests_and_a_bounded_result(stage_of, monkeypatch):
    stage = stage_of(sized(9999), *(lot(f"t{number:04}", paths=[f"/users/t{number:04}"]) for number in range(2000)))
    for number in range(0, 2000, 2):
        stage.folder.fill(f"/users/t{number:04}", 2, size=0)
    requests, stat_of = [], os.lstat

    def counting(run, totals):
        with monkeypatch.context() as patched:
            patched.setattr(os, "lstat", lambda *args, **more: requests.append(args) or stat_of(*args, **more))
            return unmatched.find_unmatched(run, totals)

    monkeypatch.setattr(results, "find_unmatched", counting)
    found = found_by(stage)
    assert (len(found), set(found.values())) == (unmatched.MAX_UNMATCHED, {("/users", False)})
    assert unmatched.MAX_UNMATCHED < len(requests) < 8 * unmatched.MAX_UNMATCHED


@pytest.mark.parametrize("glob", ["./a/kept", "/a//kept", "/a/x/../kept", "a/./kept/0*", "./a"])
def test_a_glob_of_keep_protects_however_its_path_is_spelled(folder, glob):
    folder.govern(sized(2, low=0, purge={"keep": [glob]}))
    kept = folder.fill("/a/kept", 2)
    folder.fill("/b/a/kept", 2)
    folder.answer("purge", code=3)
    assert folder.files() == kept
