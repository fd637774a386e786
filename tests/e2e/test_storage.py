"""Purges on storage that is slow, or that misleads."""

import itertools
import time

from tests.builders import eventually, lot
from tests.e2e.nodes import on_kind
from tests.e2e.space import quick_policy

pytestmark = on_kind

ONE_AT_A_TIME = {"concurrency": 1}  # so that a purge lasts long enough for the test to act in it


def test_a_lot_that_gets_a_new_sub_lot_every_few_seconds_still_gives_in_the_first_purge(space):
    space.quirky_cache("-delay", "10ms")
    shared, guaranteed = space.fill_source("/ci/shared", 900), space.fill_source("/kept", 100, age=86400)
    space.settle(
        quick_policy(volumes={"capacity": "4000Ki"}, scan=ONE_AT_A_TIME),
        lot("ci", paths=["/ci"], dedicated="400Ki", opportunistic="4Mi"),
        lot("kept", paths=["/kept"], dedicated="400Ki"),
    )
    during_the_purge = 0
    for number in itertools.count():
        space.settle(lot(f"job-{number}", "ci", paths=[f"/ci/job-{number}"]))
        purges = space.purges()
        if purges and purges[0]["endTime"]:
            break
        during_the_purge += any(purge["state"] == "Running" for purge in purges)
        assert number < 100
        time.sleep(2)

    assert during_the_purge >= 3
    assert (purges[0]["state"], purges[0]["freedObjects"], purges[0]["shortfallBytes"]) == ("Succeeded", 200, 0)
    assert space.files("source") == guaranteed | set(sorted(shared)[200:])


def test_space_that_does_not_show_is_freed_once_and_a_condition_says_so(space):
    space.quirky_cache("-stuck-df", "-ceph-inodes", prepare=lambda: space.fill_source("/junk", 236, 2**18))
    space.settle(quick_policy(scan={"interval": "2s"}))
    assert "have not shown in df" in space.expect("LotPolicy", "cache", "PurgeShortfall", reason="SpaceNotReleased")
    space.scan(), space.scan()
    (purge,) = space.purges()
    assert 0 < purge["freedObjects"] == 236 - len(space.files("source")) < 50
    assert "inodeFill" not in space.status()["volumes"][0]
    assert "SpaceNotReleased" in space.lotkeeper("doctor", check=False).stdout


def test_a_stale_folder_and_a_wrong_layout_are_conditions(space):
    space.quirky_cache("-stale", "stale")
    files = space.fill_source("/stale", 2) | space.fill_source("/plain", 9)
    space.settle(quick_policy(volumes={"layout": "XRootD"}))
    assert "/stale: Stale file handle" in space.expect("LotPolicy", "cache", status="False", reason="FolderUnreadable")
    space.expect("LotPolicy", "cache", "OrphansKept", reason="FoldersUnreadable")
    space.python("import os; os.rename('/cache/stale', '/cache/back')", pod="source")
    assert space.as_json("purge", "--now")["freedObjects"] == 0
    space.expect("LotPolicy", "cache", "OrphansKept", reason="TooManyOrphans")
    eventually(lambda: "OrphansKept" in space.kubectl("get", "events").stdout)
    assert len(space.files("source")) == len(files)


def test_a_job_that_asks_for_what_nothing_explains_is_stopped_with_a_condition_and_an_event(space):
    space.quirky_cache("-delay", "20ms")
    guaranteed = space.fill_source("/kept", 400)
    space.settle(
        quick_policy(volumes={"capacity": "1600Ki"}, scan=ONE_AT_A_TIME),
        lot("kept", paths=["/kept"], dedicated="1600Ki"),
    )
    (job,) = eventually(lambda: space.jobs("purge"))
    eventually(lambda: space.purges()[0]["state"] == "Running")
    faulty = space.kubectl("exec", f"job/{job['metadata']['name']}", "--", "python3", "-c", FAULTY_JOB)
    assert "that stage is no part of this run" in faulty.stdout
    assert "/kept/000000" in space.expect("LotPolicy", "cache", status="False", reason="Unexplained")
    eventually(lambda: "Warning Unexplained" in " ".join(space.kubectl("get", "events").stdout.split()))
    assert space.files("source") == guaranteed


FAULTY_JOB = """
import os, pathlib
from lotkeeper.protocol import BatchFile, Confirm, Count, Stage
from lotkeeper.volume.remote import RemoteCoordinator
settings = [os.environ[f"LOTKEEPER_{name}"] for name in ("RUN_URL", "CA", "TOKEN_FILE")]
operator = RemoteCoordinator(*settings[:2], pathlib.Path(settings[2]))
print(operator.ask(Confirm(1, [BatchFile("/kept/000000", "kept", Stage.WITHIN_DEDICATED, 4096, 0, 0)], Count())).stop)
"""
