"""Watches that fail, and a cluster whose state goes back in time."""

import asyncio
import json
import subprocess
from contextlib import asynccontextmanager

import aiohttp
import pytest
from aiohttp import web

from lotkeeper.controller.resource_types import LOTS
from lotkeeper.controller.state.cluster import WATCHED, ClusterState
from lotkeeper.kube.client import KubeClient
from lotkeeper.kube.kopf_runner import KopfRunner
from lotkeeper.kube.kubeconfig import Access
from lotkeeper.kube.watches import Watcher
from tests.builders import eventually, lot, policy
from tests.e2e import cluster
from tests.e2e.cluster import kubectl
from tests.e2e.nodes import CONTROL_PLANE, WORKERS, on_kind
from tests.postgresql import free_port

ERROR = {"type": "ERROR", "object": {"kind": "Status", "code": 500, "message": "etcdserver: no leader"}}


@asynccontextmanager
async def failing_once(upstream, watches):
    """The API server, but the first watch on Lots gets an error. Each such watch is noted in `watches`."""

    async def relay(request):
        is_a_watch_on_lots = request.path.endswith("/lots") and "watch" in request.query
        watches.extend([request.path] * is_a_watch_on_lots)
        if is_a_watch_on_lots and len(watches) == 1:
            return web.Response(text=json.dumps(ERROR) + "\n")
        async with session.get(upstream + request.path_qs, headers={"Accept": request.headers["Accept"]}) as answer:
            response = web.StreamResponse(status=answer.status, headers={"Content-Type": "application/json"})
            await response.prepare(request)
            async for piece in answer.content.iter_any():
                await response.write(piece)
        return response

    runner = web.ServerRunner(web.Server(relay, handler_cancellation=True), shutdown_timeout=0.1)
    async with aiohttp.ClientSession() as session:
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", port := free_port()).start()
        yield f"http://127.0.0.1:{port}"
        await runner.cleanup()


def test_the_watches_start_anew_after_an_error(space, tmp_path):
    async def watch(upstream):
        watches, state, runner = [], ClusterState(), KopfRunner("test", [space.name])
        async with failing_once(upstream, watches) as server:
            context = {"name": "relay", "context": {"cluster": "relay"}}
            config = {"clusters": [{"name": "relay", "cluster": {"server": server}}], "contexts": [context]}
            (tmp_path / "config").write_text(json.dumps(config | {"current-context": "relay"}))
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("KUBECONFIG", str(tmp_path / "config"))
                kube = KubeClient(Access())
                watcher = Watcher(kube, state, WATCHED, [space.name], runner.restart)
                running = asyncio.create_task(runner.run([watcher.register], lambda: None))
                await asyncio.to_thread(eventually, lambda: len(watches) == 2, 30)
            await asyncio.to_thread(space.apply, lot("later"))
            await asyncio.to_thread(eventually, lambda: state.find(LOTS, space.name, "later"), 30)
            assert not running.done()
            running.cancel()
            await asyncio.wait([running])
            await kube.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        assert not others or not (await asyncio.wait(others, timeout=10))[1], "no task is left behind"

    with subprocess.Popen(["kubectl", "proxy", "--port=0"], stdout=subprocess.PIPE, text=True) as proxy:
        try:
            asyncio.run(watch(f"http://{proxy.stdout.readline().split()[-1]}"))
        finally:
            proxy.kill()


BACK_UP = "pkill -STOP -x etcd; cp -a /var/lib/etcd/member /var/lib/backup; pkill -CONT -x etcd"
# Kubernetes' own parts keep what they have seen, so a restore has to restart them.
RESTORE = """
pkill -STOP -x etcd
rm -r /var/lib/etcd/member
mv /var/lib/backup /var/lib/etcd/member
pkill -KILL -x 'etcd|kube-.*'
"""


@on_kind
@pytest.mark.disruptive
def test_after_a_restore_of_etcd_changes_count_though_their_versions_are_lower(space):
    space.settle(policy(), lot("parent", dedicated=10), lot("first", "parent", dedicated=10))
    (operator,) = cluster.operator_pods()
    CONTROL_PLANE.shell(BACK_UP)
    space.kubectl("delete", "lot", "first")
    for number in range(500):
        labels = {"metadata": {"labels": {"number": str(number)}}}
        cluster.api("PATCH", space.url("LotPolicy", "cache"), labels, Content_Type="application/merge-patch+json")
    highest = int(space.get("LotPolicy", "cache")["metadata"]["resourceVersion"])

    CONTROL_PLANE.shell(RESTORE)
    eventually(lambda: kubectl("get", "--raw", "/readyz", check=False).returncode == 0, 180)
    for node in (CONTROL_PLANE, *WORKERS):
        node.shell("systemctl restart kubelet; pkill -x 'kube-proxy|coredns|kindnetd|local-path-prov' || true")
    eventually(lambda: space.apply(policy(purge={"suspend": True}), check=False).returncode == 0)
    assert int(space.get("LotPolicy", "cache")["metadata"]["resourceVersion"]) < highest
    space.expect("LotPolicy", "cache", "PurgePaused", reason="Suspended")
    eventually(lambda: "held by first" in space.denial(lot("second", "parent", dedicated=10)))  # once it is ready again
    assert (
        cluster.operator_pods()[0]["status"]["containerStatuses"][0]["containerID"]
        == (operator["status"]["containerStatuses"][0]["containerID"])
    )
    kubectl("wait", "pods", "--all", "-n", "kube-system", "--for=condition=Ready", "--timeout=120s")
