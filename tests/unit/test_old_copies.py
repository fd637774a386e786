"""When a copy Job may take the copy that is outdated or evicted, and what it says when it may not."""

import fcntl
import os
import time

import pytest

from lotkeeper.lots.counts import Count
from lotkeeper.lots.stages import Stage as Rule
from lotkeeper.protocol import AskLots, BatchFile, Confirm, NextCopies, RunKind
from tests.builders import pin
from tests.unit.copying import copying, holders, letters, mirrored, replicated, rewrite, stages_of, state
from tests.unit.folder import BLOCK
from tests.unit.stage import TWO, heard


@pytest.mark.parametrize("how", ["pinned", "locked", "locked late", "flocked", "suspended", "dry run"])
def test_an_old_copy_that_is_held_is_not_replaced(stage_of, how):
    stage = replicated(stage_of, "/a/f")
    purge = {"minAge": "0s", "suspend": how == "suspended", "dryRun": how == "dry run"}
    stage.govern(copying(purge=purge), mirrored(), *[pin("keep", "/a")] * (how == "pinned"))
    rewrite(stage.folder, "/a/f", size=2), stage.scan()
    with (stage.folders[TWO[1]].root / "a/f").open() as old:
        if how == "flocked":
            fcntl.flock(old, fcntl.LOCK_EX)
        if how == "locked":
            stage.lock("/a/f", lease=1000)
        stage.run_jobs(before={Confirm: lambda: stage.lock("/a/f", lease=1000)} if how == "locked late" else {})
        assert (letters(stage), stages_of(stage, "/a/f")) == ("yx", [])
        assert state(stage) == {"CopyFailed" if how == "flocked" else "Held": 1}
    stage.govern(copying(), mirrored())
    time.sleep(1 if how.startswith("locked") else 0)
    stage.come_to_rest(later=11_000)
    assert letters(stage) == "yy"


@pytest.mark.parametrize(("path", "rule"), [("/a/g", Rule.SUPERSEDED), ("/a/f", Rule.EVICTED)])
def test_a_copy_run_takes_only_what_its_tasks_name(stage_of, path, rule):
    stage = replicated(stage_of, "/a/f", "/a/g")
    rewrite(stage.folder, "/a/f", size=2), stage.scan(), stage.review()
    copy, send = stage.begin(RunKind.COPY, TWO[1]), stage.begin(RunKind.SEND)
    verdicts = []

    def ask_for_another():
        verdicts.append(stage.ask(copy, Confirm(1, [BatchFile(path, "a", rule, BLOCK, 0, 0)], Count())))

    stage.carry_out_together({copy: TWO[1], send: TWO[0]}, before={AskLots: ask_for_another})
    assert (verdicts[0].refused, holders(stage, "/a/g")) == ([0], list(TWO))


def test_an_old_copy_waits_for_the_purges_that_count_on_it(stage_of):
    stage = replicated(stage_of, "/a/f")
    rewrite(stage.folder, "/a/f", size=2), stage.scan(), stage.review()
    copy, send, purge = stage.begin(RunKind.COPY, TWO[1]), stage.begin(RunKind.SEND), stage.begin()
    meanwhile = []
    end_the_purge = {Confirm: lambda: (meanwhile.append(letters(stage)), stage.carry_out(purge))}
    asked = []
    stage.listen(lambda request: isinstance(request, Confirm | NextCopies) and asked.append(type(request)))
    stage.carry_out_together({copy: TWO[1], send: TWO[0]}, after=end_the_purge)
    assert (meanwhile, asked.count(Confirm), letters(stage)) == (["yx"], 2, "yy")


@pytest.mark.parametrize("how", ["a dry run", "an eviction", "silent", "waiting to start"])
def test_an_old_copy_does_not_wait_for_a_purge_that_counts_on_nothing(stage_of, how):
    stage = replicated(stage_of, "/a/f")
    rewrite(stage.folder, "/a/f", size=2), stage.scan(), stage.review()
    copy, send = stage.begin(RunKind.COPY, TWO[1]), stage.begin(RunKind.SEND)
    purge = stage.begin(dry_run=how == "a dry run", evict_path="/b" * (how == "an eviction"))
    stage.amend(purge, **{"silent": {"heard_at": 0}, "waiting to start": {"slot": None}}.get(how, {"activity": ""}))
    confirms = heard(stage, Confirm)
    stage.carry_out_together({copy: TWO[1], send: TWO[0]}, after={Confirm: lambda: stage.cut_off(purge, "")})
    assert (len(confirms), letters(stage)) == (1, "yy")


@pytest.mark.parametrize("change", ["rewritten", "cut short", "removed"])
def test_an_old_copy_that_has_changed_since_the_last_scan_is_not_replaced(stage_of, change):
    stage = replicated(stage_of, "/a/f")
    rewrite(stage.folder, "/a/f", size=2), stage.scan(), stage.review()
    before = (file := stage.folders[TWO[1]].root / "a/f").stat()

    def change_it():
        if change == "rewritten":
            rewrite(stage.folders[TWO[1]], "/a/f", b"z")
        elif change == "cut short":
            os.truncate(file, 1), os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        else:
            file.unlink()

    runs = {stage.begin(RunKind.COPY, TWO[1]): TWO[1], stage.begin(RunKind.SEND): TWO[0]}
    confirms = heard(stage, Confirm)
    stage.carry_out_together(runs, after={AskLots: change_it})
    assert (confirms, letters(stage)) == ([], {"rewritten": "yz", "cut short": "yx", "removed": "y-"}[change])
