"""What `evict` and the other verbs take a path to mean, and when `evict` asks first."""

import os
import pty
import subprocess
import sys

import pytest

from lotkeeper.api.routes import AtPath
from lotkeeper.errors import UserError
from lotkeeper.manifests.parsing import parse
from tests.builders import lot
from tests.unit.folder import cli, sized
from tests.unit.remote import on_cluster

ALL = {"/astro/scratch/junk", "/astro/survey/precious", "/bio/genome"}
WITHOUT_JUNK = ALL - {"/astro/scratch/junk"}


@pytest.fixture
def cache(folder):
    folder.govern(sized(99), lot("astro", paths=["/astro"]), lot("bio", paths=["/bio"]))
    for path in ALL:
        folder.write(path)
    return folder


@pytest.mark.parametrize(
    ("where", "path"),
    [("astro/scratch", "."), ("astro", "scratch/"), ("bio", "../astro/scratch/junk"), ("..", "cache/astro/scratch")],
)
def test_a_relative_path_starts_at_the_working_directory(cache, monkeypatch, where, path):
    monkeypatch.chdir(cache.root / where)
    assert cache.answer("owner", path)["lot"] == "astro"
    assert cache.answer("why", path)["path"].startswith("/astro/scratch")
    cache.answer("evict", path)
    assert cache.files() == WITHOUT_JUNK


def test_a_relative_path_takes_the_sub_path_into_account(cache, monkeypatch):
    cache.govern(sized(99, volumes={"subPath": "astro"}))
    monkeypatch.chdir(cache.root / "bio")
    assert "outside the cache" in cache.cli("evict", ".", "--yes").err
    cache.answer("evict", "../astro/scratch")
    assert cache.files() == WITHOUT_JUNK


def test_a_symlink_at_the_end_of_a_relative_path_is_not_followed(cache, monkeypatch):
    (cache.root / "astro/link").symlink_to("../bio")
    monkeypatch.chdir(cache.root / "astro")
    assert cache.answer("owner", "link/")["path"] == "/astro/link"
    assert cache.answer("owner", "link/genome")["path"] == "/bio/genome"


@pytest.mark.parametrize("path", ["/", "//", "/.", ".", "astro/.."])
def test_the_whole_cache_needs_yes_however_it_is_spelled(cache, monkeypatch, path):
    monkeypatch.chdir(cache.root)
    ran = cache.cli("evict", path)
    assert (ran.code, "--yes" in ran.err) == (2, True)
    assert cache.answer("evict", path, "--dry-run")["freedObjects"] == 3
    assert cache.files() == ALL
    cache.answer("evict", path, "--yes")
    assert not cache.files()


def test_an_empty_lot_name_does_not_mean_every_lot(cache):
    assert "the name is empty" in cache.cli("evict", "--lot", "").err
    assert cache.files() == ALL


def test_a_path_of_the_machine_is_translated_for_questions_and_refused_for_evictions(cache):
    on_host = f"{cache.root}/astro/scratch"
    assert cache.answer("why", on_host)["path"] == "/astro/scratch"
    assert cache.cli("evict", on_host).err.endswith("write /astro/scratch\n")
    cache.write(f"{on_host}/nested")  # Now the cache has that very path, and it is meant.
    cache.answer("evict", on_host)
    assert cache.files() == ALL


@pytest.mark.parametrize("verb", ["evict", "why", "du", "locate"])
def test_a_relative_path_is_refused_on_a_cluster(stage_of, monkeypatch, verb):
    on_cluster(stage_of(sized(99)), monkeypatch)
    assert "'.' is relative" in cli(verb, ".").err
    assert "such as /astro/x" in cli(verb, "astro/x").err


@pytest.mark.parametrize(
    "fields", [*({"path": path} for path in ("", ".", "./", "astro", "//", "/.")), {"lot": ""}, {}], ids=str
)
def test_the_api_never_widens_an_eviction_to_the_whole_cache(stage_of, fields):
    with pytest.raises(UserError, match=r"path|lot"):
        stage_of(sized(99)).ask_for(action="evict", **fields)


@pytest.mark.parametrize("path", ["", ".", "./"])
def test_the_api_answers_no_question_about_a_dot(path):
    with pytest.raises(UserError, match="path"):
        parse(AtPath, {"path": path})


@pytest.mark.parametrize("fields", [{"path": "/a"}, {"lot": "default"}, {"repair": True}], ids=str)
def test_the_api_refuses_a_purge_with_a_field_of_another_action(stage_of, fields):
    with pytest.raises(UserError, match="only the action"):
        stage_of(sized(99)).ask_for(action="purge", **fields)


def on_a_terminal(cache, typed, *arguments):
    ours, theirs = pty.openpty()
    try:
        os.write(ours, typed)
        command = [sys.executable, "-m", "lotkeeper", "evict", *arguments, "-f", cache.manifests, "--root", cache.root]
        return subprocess.run(command, stdin=theirs, capture_output=True, text=True, timeout=60)
    finally:
        os.close(ours)
        os.close(theirs)


@pytest.mark.parametrize("typed", [b"\n", b"no\n", b"\x04"])
def test_on_a_terminal_nothing_goes_without_consent(cache, typed):
    done = on_a_terminal(cache, typed, "/astro/scratch")
    assert (done.returncode, done.stdout, cache.files()) == (2, "", ALL)
    assert "\n/astro/scratch/junk " in done.stderr
    assert "would free 4Ki in 1 file\nDelete the files at or below /astro/scratch? [y/N]" in done.stderr


@pytest.mark.parametrize(("typed", "options"), [(b"y\n", []), (b"no\n", ["--yes"])])
def test_on_a_terminal_consent_is_typed_or_given_beforehand(cache, typed, options):
    done = on_a_terminal(cache, typed, "/astro/scratch", *options)
    assert (done.returncode, cache.files(), "[y/N]" in done.stderr) == (0, WITHOUT_JUNK, not options)
    assert "would" not in done.stdout


def test_an_eviction_that_deletes_nothing_says_why(cache):
    cache.govern(sized(99, purge={"minAge": "5m", "keep": ["genome"]}))
    cache.write("/new/file", age=0)
    (cache.root / "empty").mkdir()
    assert "nothing was deleted: the folder /empty has no files" in cache.cli("evict", "/empty").err
    assert "nothing was deleted: /nope was not found" in cache.cli("evict", "/nope").err
    assert "/new/file stays: it was written or arrived recently" in cache.cli("evict", "/new").err
    ran = cache.cli("evict", "/bio/genome", "--dry-run", "-o", "json")
    assert (ran.code, ran.json["freedObjects"]) == (0, 0)
    assert "nothing would be deleted: /bio/genome exists" in ran.err
    assert "/bio/genome stays: it matches genome in purge.keep" in ran.err


def test_an_eviction_names_the_files_that_stayed(cache):
    with open(cache.root / "astro/survey/precious"):
        told = cache.cli("evict", "/astro").err
    assert "some files at or below /astro were not deleted" in told
    assert told.endswith("  /astro/survey/precious stays: a process has it open or locked\n")
    assert "deleted" not in cache.cli("evict", "/", "--yes").err
    assert "nothing was deleted: the lot bio has no files" in cache.cli("evict", "--lot", "bio").err


def test_only_the_first_files_that_stayed_are_named(cache):
    cache.govern(sized(99, purge={"keep": ["/many"]}))
    cache.fill("/many", 9)
    told = cache.cli("evict", "/many").err
    assert (told.count(" stays: "), told.endswith("... and more\n")) == (5, True)


@pytest.mark.parametrize(("inventory", "told"), [(True, "was not found"), (False, "does not exist, is empty, or has")])
def test_on_a_cluster_only_the_inventory_shows_a_misspelt_path(stage_of, monkeypatch, inventory, told):
    stage = stage_of(sized(99, inventory={"enabled": inventory}))
    on_cluster(stage, monkeypatch)
    stage.scan()
    assert f"nothing was deleted: /nope {told}" in cli("evict", "/nope").err
