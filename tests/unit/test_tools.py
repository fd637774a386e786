"""Purges with default settings, on caches that the tools themselves have filled and go on using."""

import itertools
import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import datetime

import pytest

from lotkeeper.protocol import Confirm, Settle
from tests import tools
from tests.builders import lot, policy
from tests.tools import TOOLS, texts
from tests.unit.folder import in_own_mounts

NAMES = ("first", "second", "third")


def of_tools(chosen):
    return pytest.mark.parametrize("kind", chosen, ids=lambda kind: kind.__name__)


def filled(folder, *lots, percent=92):
    """Manifests under which the volume is that full."""
    files = {found.st_ino: found for found in (os.lstat(f"{folder.root}{path}") for path in folder.files())}
    used = sum(found.st_blocks * 512 for found in files.values())
    return [policy(volumes={"capacity": used * 100 // percent}), *lots]


def content(entry):
    return sorted(path.relative_to(entry) for path in entry.rglob("*")) if entry.is_dir() else entry.exists()


def read_one_file(tool, name):
    entry = tool.entry(name)
    if isinstance(tool, (tools.Uv, tools.CondaPackage)):
        os.link(max(entry.rglob("WHEEL" if isinstance(tool, tools.Uv) else "*.[st][ox]*")), tool.scratch / "linked")
        os.unlink(tool.scratch / "linked")
    elif entry.is_dir():
        max((path for path in entry.rglob("*") if not path.is_symlink()), key=os.path.getsize).read_bytes()
    else:
        tool.blob(texts(name)[0]).read_bytes()


@of_tools(TOOLS)
def test_the_coldest_entry_goes_and_the_one_used_last_stays_whole(folder, tool_of, kind):
    tool = tool_of(kind, folder.root)
    tool.fill(*NAMES)
    read_one_file(tool, "first")
    folder.govern(*filled(folder))
    assert folder.answer("purge")["runs"][0]["freedEntries"] == 1
    assert tool.holding(*NAMES) == ["first", "third"]
    tool.origin.downloads.clear()
    tool.use("first")
    assert not [path for path in tool.origin.downloads if tool.payload and tool.payload.format("first") in path]
    tool.use("second")


class Killed(BaseException):
    pass


@contextmanager
def killed_after(steps, monkeypatch):
    """Stops the run after it has changed the cache so many times."""
    left = itertools.count(steps - 1, -1)

    def counting(real):
        def call(*arguments, **options):
            real(*arguments, **options)
            where = next((value for key, value in options.items() if key.endswith("dir_fd")), arguments[0])
            if isinstance(where, int) and "/cache" in os.readlink(f"/proc/self/fd/{where}") and not next(left):
                raise Killed

        return call

    with monkeypatch.context() as patches:
        for name in ("unlink", "rename", "rmdir"):
            patches.setattr(os, name, counting(getattr(os, name)))
        yield


def saved(folder, copy):
    """Returns what puts the cache back as it is now, with its access times."""
    stats = {path: os.lstat(f"{folder.root}{path}") for path in folder.files()}
    subprocess.run(["cp", "-a", folder.root, copy], check=True)

    def restore():
        script = 'chmod -R u+w "$1" && find "$1" -mindepth 1 -delete && cp -a "$2/." "$1"'
        subprocess.run(["sh", "-c", script, "sh", folder.root, copy], check=True)
        for path, found in stats.items():
            os.utime(f"{folder.root}{path}", ns=(found.st_atime_ns, found.st_mtime_ns), follow_symlinks=False)
        time.sleep(0.01)  # a tick of the filesystem's clock

    return restore


@of_tools(TOOLS)
def test_a_purge_that_is_killed_at_any_step_leaves_no_half(folder, tool_of, kind, monkeypatch, tmp_path):
    tool = tool_of(kind, folder.root)
    tool.fill("first", "second")
    folder.govern(*filled(folder))
    whole, kept = (content(tool.entry(name)) for name in ("first", "second"))
    restore_all, seen = saved(folder, tmp_path / "all"), set()
    for steps in itertools.count(1):
        restore_all()
        read_one_file(tool, "second")  # since copying has moved every ctime
        try:
            with killed_after(steps, monkeypatch):
                folder.answer("purge")
            break
        except Killed:
            pass
        assert content(tool.entry("first")) in (whole, False)
        visible = frozenset(path for path in folder.files() if ".removing" not in path)
        if visible not in seen:  # the steps that follow change only what is hidden
            seen.add(visible)
            restore = saved(folder, tmp_path / f"step-{steps}")
            tool.use("first")
            restore()
            read_one_file(tool, "second")
        folder.answer("purge", "--now")
        assert content(tool.entry("second")) == kept
        assert not list(folder.root.rglob("*.removing"))
        blobs = [path for path in folder.files() if path.endswith(tools.digest(texts("first")[2]))]
        assert content(tool.entry("first")) == whole or not (tool.entry("first").exists() or blobs)
    assert steps > 4


@contextmanager
def while_it_downloads(tool, payload, work):
    tool.origin.stalls_on = payload
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            assert tool.origin.stalled.wait(120), running.result(0)
            yield
        finally:
            tool.origin.resume.set()
        running.result()


@of_tools([kind for kind in TOOLS if kind.payload])
def test_a_purge_beside_the_running_tool(folder, tool_of, kind):
    tool = tool_of(kind, folder.root)
    tool.fill("first", "second")
    with while_it_downloads(tool, tool.payload.format("third"), lambda: tool.use("third")):
        folder.govern(*filled(folder, lot("builds", paths=["/"])))
        (run,) = folder.answer("purge", code=3 if tool.is_busy_while_it_runs else 0)["runs"]
    if tool.is_busy_while_it_runs:
        assert "in files of builds whose entries are in use" in run["holding"]
        assert tool.holding(*NAMES) == list(NAMES)
    else:
        assert tool.holding(*NAMES) == ["second", "third"]
    tool.use("second", offline=not tool.is_busy_while_it_runs)  # which may have lost its index


@of_tools([kind for kind in TOOLS if kind is not tools.CondaPackage])
def test_an_entry_that_its_tool_uses_during_the_purge_stays(folder, stage_of, tool_of, kind):
    stage = stage_of(policy())
    tool = tool_of(kind, stage.folder.root)
    tool.fill("first", "second")
    stage.govern(*filled(stage.folder))
    stage.purge(before={Confirm: lambda: tool.use("first", offline=True)})
    assert tool.holding("first") == ["first"]
    tool.use("first")


def test_a_repository_stays_while_a_file_of_it_is_downloaded(folder, tool_of):
    hub = tool_of(tools.HuggingFace, folder.root)
    hub.fill("first", "second")
    tools.put(hub.www / "org/first/resolve/main/more.bin", "more")
    script = "import sys, huggingface_hub; huggingface_hub.hf_hub_download(*sys.argv[1:])"
    with while_it_downloads(hub, "more.bin", lambda: hub.read("", hub.scratch, False, script, "org/first", "more.bin")):
        # A download that has hung for long: the first repository, with its shared blob, is the coldest.
        for path in folder.files():
            os.utime(f"{folder.root}{path}", (1, 2 if "second" in path else 1), follow_symlinks=False)
        folder.govern(*filled(folder))
        assert "entries of default were in use" in folder.answer("purge")["runs"][0]["message"]
    assert hub.holding("first", "second") == ["first"]


def test_the_hub_library_finds_what_is_left_sound(folder, tool_of):
    hub = tool_of(tools.HuggingFace, folder.root)
    hub.fill(*NAMES)
    folder.govern(*filled(folder))
    folder.answer("purge")
    assert hub.listed() == ["org/second", "org/third"]
    hub.use("second", offline=True)


def test_listing_ollamas_models_is_no_use_of_them(folder, tool_of):
    ollama = tool_of(tools.Ollama, folder.root)
    ollama.fill(*NAMES)
    for name in reversed(NAMES):
        config = json.loads(ollama.entry(name).read_text())["config"]["digest"].replace(":", "-")
        (folder.root / "blobs" / config).read_text()
        time.sleep(0.02)
    folder.govern(*filled(folder))
    folder.answer("purge")
    assert ollama.holding(*NAMES) == ["second", "third"]


def uv_blobs(folder):
    return {path.read_text() for path in folder.root.glob("files-v0/*/*")}


def test_uvs_blobs_go_with_the_last_wheel_that_has_them(folder, tool_of):
    uv = tool_of(tools.Uv, folder.root)
    uv.common = "#" * 2000
    uv.fill("first", "second")
    folder.govern(*filled(folder))
    planned = folder.answer("plan")["freedBytes"]
    before = folder.answer("scan")["volumes"]["cache-0"]["usedBytes"]
    assert folder.answer("purge")["freedBytes"] == planned
    assert folder.answer("scan")["volumes"]["cache-0"]["usedBytes"] == before - planned
    assert uv_blobs(folder) == {*texts("second"), uv.common}
    uv.use("second")

    folder.answer("evict", f"/archive-v0/{uv.entry('second').name}")
    assert uv_blobs(folder) == set()


def test_a_file_that_wheels_have_in_common_is_no_use_of_them_all(folder, tool_of):
    uv = tool_of(tools.Uv, folder.root)
    uv.common = "#" * 2000
    uv.fill(*NAMES)
    for name in (*reversed(NAMES), "first"):
        uv.use(name, offline=True)
        time.sleep(0.02)  # a tick of the filesystem's clock
    folder.govern(*filled(folder))
    used = {entry["path"]: entry["lastUseTime"] for entry in folder.answer("report")["volumes"][0]["entries"]}
    first, second, third = (datetime.fromisoformat(used[f"/archive-v0/{uv.entry(name).name}/"]) for name in NAMES)
    assert third < second < first


def test_uvs_blobs_stay_if_it_starts_after_their_wheel_has_gone(stage_of, tool_of):
    stage = stage_of(policy())
    uv = tool_of(tools.Uv, stage.folder.root)
    uv.fill("first", "second")
    stage.govern(*filled(stage.folder))
    downloading = while_it_downloads(uv, uv.payload.format("third"), lambda: uv.use("third"))
    with ExitStack() as running:
        stage.purge(before={Settle: lambda: running.enter_context(downloading)})
        assert (uv.holding("first"), uv_blobs(stage.folder)) == ([], {*texts("first"), *texts("second")})
    uv.use("second")  # reading the blobs has made them all equally recent
    stage.purge()
    assert uv_blobs(stage.folder).isdisjoint(texts("first"))


def test_a_module_stays_while_go_fetches_its_archive_again(folder, tool_of):
    go = tool_of(tools.Go, folder.root)
    go.fill("first", "second")
    for archive in folder.root.glob("cache/download/*/first/@v/*.zip*"):
        archive.unlink()
    with while_it_downloads(go, go.payload.format("first"), lambda: go.use("first")):
        folder.govern(*filled(folder))
        folder.answer("purge")
        assert go.holding("first", "second") == ["first"]


def test_gos_read_only_folders_go_for_their_owner_without_capabilities(folder, tool_of):
    go = tool_of(tools.Go, folder.root)
    go.fill(*NAMES)
    assert not go.entry("first").stat().st_mode & 0o222
    # It is no part of the module. If it were just as cold, their inode numbers would decide which goes first.
    (folder.root / "cache/download/example.test/first/@v/list").read_text()
    folder.govern(*filled(folder))
    assert in_own_mounts(folder, "$PURGE", capable=False)["runs"][0]["state"] == "Succeeded"
    assert {path for path in folder.files() if "first" in path or "removing" in path} == {
        "/cache/download/example.test/first/@v/list",
        "/cache/download/example.test/first/@v/v1.0.0.lock",
    }


def test_several_kinds_on_one_volume_at_any_depth(folder, tool_of):
    places = {tools.HuggingFace: "", tools.Ollama: "", tools.Go: "ci/go/pkg/mod", tools.Cargo: "ci/.cargo"}
    places |= {tools.Uv: "ci/.cargo/a/b/uv", tools.Git: "mirrors/x", tools.Zarr3: "a/b/c/d/e"}
    all_tools = [tool_of(kind, folder.root / place) for kind, place in places.items()]
    for name, days in (("first", 9), ("second", 2)):
        for tool in all_tools:
            tool.use(name)
        all_tools[0].age(days)
    folder.govern(*filled(folder))
    kinds = {entry["kind"] for entry in folder.answer("report")["volumes"][0]["entries"]}
    assert len(kinds) == len(places)
    folder.govern(*filled(folder, percent=130))  # so that almost two fifths go
    folder.answer("purge")
    # uv's files have their ctime from today.
    assert [type(tool) for tool in all_tools if tool.holding("first")] == [tools.Uv]
    for tool in all_tools:
        tool.use("second", offline=True)
        tool.use("first")
