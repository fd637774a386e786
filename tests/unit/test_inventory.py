"""The inventory of one folder."""

import os

from lotkeeper.keeper import answers
from lotkeeper.volume.protocol import MergeBuckets
from tests.unit.folder import BLOCK, blocks, sized
from tests.unit.stage import Stage

ENABLED = {"inventory": {"enabled": True}}


def test_a_scan_sends_only_what_differs_and_a_purge_keeps_it_true(database, tmp_path):
    stage, sent = Stage(database, tmp_path, sized(300, low=250, **ENABLED)), []
    stage.folder.fill("/a", 150), stage.folder.fill("/a\udcff/b", 150, age=9000)
    stage.scan()
    ask = stage.ask
    stage.ask = lambda run, request: (
        sent.extend(getattr(request, "files", ()) if isinstance(request, MergeBuckets) else ()),
        ask(run, request),
    )[1]
    stage.scan()
    assert sent == []
    stage.folder.write("/a/000", size=2)
    stage.purge()
    assert [file.path for file in sent] == ["/a/000"]
    with database.read() as session:
        sizes = answers.folder_sizes(session, stage.view, "/")
        assert answers.folder_sizes(session, stage.view, "/a")["objects"] == 150
        assert answers.locate(session, stage.view, "/a\udcff/b/000")["copies"] == []
    assert sizes["folders"] == {
        "/a": {"bytes": blocks(151), "objects": 150},
        "/a\udcff": {"bytes": blocks(99), "objects": 99},
    }


def test_validate_reports_until_it_repairs(folder):
    def findings(*flags, code=1):
        return {each["path"]: each["kind"] for each in folder.answer("validate", *flags, code=code)["findings"]}

    folder.govern(sized(99, **ENABLED))
    folder.fill("/a", 4)
    folder.answer("scan")
    assert findings("--checksums", code=0) == {}
    folder.write("/a/added"), (folder.root / "a/000").unlink(), os.truncate(folder.root / "a/001", 5)
    before = (rotten := folder.root / "a/002").stat()
    rotten.write_bytes(b"y" * BLOCK)
    os.utime(rotten, ns=(before.st_atime_ns, before.st_mtime_ns))
    changes = {"/a/added": "unknown", "/a/000": "missing", "/a/001": "resized"}
    assert findings() == changes
    assert findings("--checksums") == findings("--checksums", "--repair", code=0) == changes | {"/a/002": "corrupt"}
    assert findings("--checksums", code=0) == {}
    assert folder.files() == {"/a/added", "/a/001", "/a/003"}
    assert (folder.root / "a/003").stat().st_atime < before.st_atime + 10, "reading a checksum is no use of the file"
    assert folder.answer("locate", "/a/003")["copies"][0]["checksum"].startswith("sha256:")
    assert folder.cli("locate", "/a/002").code == 1
    assert folder.answer("du", "/a")["objects"] == 3


def test_without_an_inventory_the_verbs_say_how_to_get_one(folder):
    folder.govern(sized(9))
    for verb in (["locate", "/a"], ["du"], ["validate"]):
        assert "set spec.inventory.enabled" in folder.cli(*verb).err
