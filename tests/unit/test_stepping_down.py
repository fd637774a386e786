"""A replica that has lost the Lease stops leading, and one that cannot answer lets its callers try another."""

import asyncio
import shutil
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from aiohttp.test_utils import TestClient, TestServer

from lotkeeper.api.app import Api
from lotkeeper.controller import metrics
from lotkeeper.controller.reconcile.loops import Reconciler
from lotkeeper.controller.reconcile.services import Services
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.store.database import Database
from lotkeeper.store.retention import Retention


@pytest.mark.parametrize("turns", range(3))
def test_a_leader_steps_down_though_a_policy_wakes_in_the_same_moment(empty_store, tmp_path, turns):
    """As in a replica that was frozen: the events and the loss of the Lease reach it together."""
    settings = SimpleNamespace(name="lotkeeper", namespace="lotkeeper", namespaces=(), retention=Retention(1, 1))

    async def has_ended(database):
        cluster = ClusterState()
        cluster.loaded, cluster.last_contact = True, float("inf")
        watched = cluster.policies["space", "cache"] = WatchedPolicy("space", "cache")
        reconciler = Reconciler(Services(settings, None, cluster, database, SimpleNamespace(authority="")))
        leading = asyncio.create_task(reconciler.lead())
        await cluster.may_be_stale.wait()
        cluster.may_be_stale.clear()
        await asyncio.sleep(1)  # until the policy's loops sleep
        watched.wake()
        for _ in range(turns):  # of the event loop
            await asyncio.sleep(0)
        leading.cancel()
        await asyncio.wait([leading], timeout=30)
        return leading.done()

    with closing(Database(Path(shutil.copy(empty_store, tmp_path)))) as database:
        assert asyncio.run(has_ended(database))
    assert metrics.REGISTRY.get_sample_value("lotkeeper_leader") == 0


def test_a_replica_that_cannot_answer_hangs_up_so_that_the_next_try_may_reach_another(tmp_path):
    async def answer_to(**headers):
        api = Api(ClusterState(), None, Database(tmp_path / "missing/store.db"))
        async with TestClient(TestServer(api.application())) as client:
            response = await client.post("/v1/jobs/1/order", headers=headers)
            return response.status, response.headers.get("Connection")

    assert asyncio.run(answer_to(Authorization="Bearer token")) == (503, "close")
    assert asyncio.run(answer_to()) == (401, None)
