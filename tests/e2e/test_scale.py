"""Shards on a claim that both workers share, and many volumes that are full at once."""

import time

import pytest

from tests.builders import eventually, lot
from tests.e2e import nodes
from tests.e2e.nodes import on_kind
from tests.e2e.space import files_in, fill_folder, quick_policy

pytestmark = on_kind

BLOCK = 4096


def test_four_shards_on_two_nodes_take_the_oldest_files_though_one_is_lost(space):
    space.slow_share("-delay", "2ms", "-unlink-delay", "20ms")
    folder = space.claim_on_the_share("cache-0")
    for number in range(40):
        fill_folder(folder / f"data/{number}", 50, first_used=1_600_000_000 + number, step=40)
    before = files_in(folder)
    settings = {"volumes": {"capacity": 2000 * BLOCK}, "watermarks": {"high": "90%", "low": "30%"}}
    space.settle(
        quick_policy(scan={"shards": 4, "concurrency": 1}, **settings), lot("data", paths=["/data"], dedicated=BLOCK)
    )
    eventually(lambda: len(files_in(folder)) < len(before), 120, pause=0.1)
    pods = space.job_pods("purge")
    assert {pod["spec"]["nodeName"] for pod in pods} == {worker.name for worker in nodes.WORKERS}
    helper = next(pod for pod in pods if "helping shard" in space.kubectl("logs", pod["metadata"]["name"]).stdout)
    nodes.send_signal(helper, "KILL")

    eventually(lambda: space.purges()[-1]["state"] == "Succeeded", 150)
    assert [purge["state"] for purge in space.purges()] == ["Failed", "Succeeded"]
    assert files_in(folder) == {path for path in before if int(path[-6:]) >= 35}
    space.expect("LotPolicy", "cache")


@pytest.mark.disruptive  # only because twelve Jobs at once keep both cores busy
def test_twelve_full_volumes_delete_side_by_side_and_give_the_overage_once(space):
    space.slow_share("-unlink-delay", "200ms")
    folders = {f"cache-{number}": space.claim_on_the_share(f"cache-{number}") for number in range(12)}
    for folder in folders.values():
        fill_folder(folder / "data", 100)
    # The volumes would free 240 files in all, and the lot is over by 150.
    volumes = {"claimNames": list(folders), "capacity": 100 * BLOCK}
    space.settle(
        quick_policy(volumes=volumes, scan={"concurrency": 1}), lot("data", paths=["/data"], dedicated=1050 * BLOCK)
    )
    left, most_at_once = dict.fromkeys(folders, 100), 0

    def has_given_it():
        nonlocal most_at_once
        time.sleep(0.5)
        now = {name: len(files_in(folder)) for name, folder in folders.items()}
        most_at_once = max(most_at_once, sum(now[name] < left[name] for name in folders))
        left.update(now)
        return sum(left.values()) <= 1050

    eventually(has_given_it, 180)
    eventually(lambda: len({run["volume"] for run in space.purges() if run["state"] == "Succeeded"}) == 12)
    assert sum(len(files_in(folder)) for folder in folders.values()) == 1050
    assert most_at_once > 1
