"""A pin's files, by the paths that its pods see."""

import pytest

from lotkeeper.errors import NotFound
from lotkeeper.keeper.queries import pin_objects
from lotkeeper.volume.fetching import folder_download
from tests.builders import pin
from tests.unit.folder import BLOCK
from tests.unit.test_fetch_folders import at_file, outcome
from tests.unit.test_sessions import SETTINGS

WORK = pin(
    "work",
    paths=[
        {"path": "/astro/night", "source": "file:///cold", "mountPath": "/data/raw"},
        {"path": "/astro/cal", "mountPath": "/data/cal"},
        {"path": "/astro/notes", "mountPath": "/notes.txt"},
        {"path": "/astro/unseen"},
    ],
    files=[{"path": "/astro/cal/flat", "source": "file:///cold/a"}],
)
ONE_AT_A_TIME = SETTINGS | {"spec": SETTINGS["spec"] | {"sources": {"connections": 1}}}


@pytest.fixture
def stage(stage_of):
    made = stage_of(ONE_AT_A_TIME, WORK)
    for path in ("/cold/a", "/cold/b/x", "/cold/b/y", "/cold/c", "/astro/night/a", "/astro/cal/dark", "/astro/notes"):
        made.folder.write(path)
    made.folder.write("/astro/unseen/x")
    return made


def page(stage, path="/", after="", name="work", **options):
    with stage.database.read() as session:
        return pin_objects.pin_objects(session, stage.snapshot, name, path, after, **options)


def listed(stage, path="/", **options):
    return [(each.path, each.type, each.state, each.files) for each in page(stage, path, **options).objects]


def test_one_level_at_a_time_or_all_files(stage):
    assert outcome(stage).is_ready
    assert listed(stage) == [("/data", "Folder", "Done", 6), ("/notes.txt", "File", "Done", 1)]
    assert listed(stage, "/data") == [("/data/cal", "Folder", "Done", 2), ("/data/raw", "Folder", "Done", 4)]
    assert listed(stage, "/data/raw/b") == [("/data/raw/b/x", "File", "Done", 1), ("/data/raw/b/y", "File", "Done", 1)]
    assert listed(stage, "/data/raw/c") == [("/data/raw/c", "File", "Done", 1)]
    assert [(each.path, each.cache_path, each.size) for each in page(stage, "/data/cal", recursive=True).objects] == [
        ("/data/cal/dark", "/astro/cal/dark", BLOCK),
        ("/data/cal/flat", "/astro/cal/flat", BLOCK),
    ]
    assert (page(stage).total.files, page(stage).total.size) == (7, 7 * BLOCK)


def test_each_file_has_its_state_in_mid_fetch(stage, monkeypatch):
    stage.keep_pins()
    assert listed(stage, "/data/raw") == []
    assert page(stage, "/data/raw").total.state == "Initializing"
    seen = []
    monkeypatch.setattr(folder_download, "TELL_SECONDS", -1)
    at_file(monkeypatch, "y", lambda: seen.extend(listed(stage, "/data/raw", recursive=True)))
    outcome(stage)
    assert [(path, state) for path, _, state, _ in seen] == [
        ("/data/raw/a", "Done"),
        ("/data/raw/b/x", "Transferring"),
        ("/data/raw/b/y", "Transferring"),
        ("/data/raw/c", "Queued"),
    ]


def test_a_failure_shows_in_every_folder_above_it(stage):
    (stage.folder.root / "cold/a").unlink()
    outcome(stage)
    assert listed(stage, "/data/cal") == [
        ("/data/cal/dark", "File", "Done", 1),
        ("/data/cal/flat", "File", "Failed", 1),
    ]
    assert page(stage).total.state == "Failed"
    assert "/cold/a" in page(stage).total.message


def test_a_pin_without_mounts_lists_what_it_fetches_a_page_at_a_time(stage, monkeypatch):
    monkeypatch.setattr(pin_objects, "MOST_LISTED", 3)
    stage.govern(
        SETTINGS, pin("work", "/astro/cal", files=[{"path": f"/x/{n}", "source": "file:///cold/a"} for n in "abcd"])
    )
    outcome(stage)
    first = page(stage, recursive=True)
    last = page(stage, after=first.next, recursive=True)
    assert [each.path for each in first.objects + last.objects] == ["/x/a", "/x/b", "/x/c", "/x/d"]
    assert last.next is None


def test_what_is_not_there_is_not_found(stage):
    outcome(stage)
    with pytest.raises(NotFound, match="no pin named other"):
        page(stage, name="other")
    for path in ("/astro", "/data/raw/none", "/data/ra"):
        with pytest.raises(NotFound, match=f"lists nothing at {path}"):
            page(stage, path)


def test_the_command_line_reads_every_page(folder, monkeypatch):
    monkeypatch.setattr(pin_objects, "MOST_LISTED", 1)
    folder.govern(SETTINGS, WORK)
    assert [line.split()[0] for line in folder.cli("pins", "work", "/data").out.splitlines()] == [
        "PATH",
        "/data/cal/",
        "/data/raw/",
    ]
    assert "give its name" in folder.cli("pins", "-r").err
