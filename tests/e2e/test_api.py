"""The HTTP API: who may call it, what it answers, and reports."""

import http.client
import json
import os
import re
import ssl
import time

import pytest

from lotkeeper import ApiError
from lotkeeper.api.openapi import document
from tests.builders import MI, eventually, lot
from tests.e2e import cluster
from tests.e2e.cluster import api
from tests.e2e.nodes import on_kind, reach_the_service
from tests.e2e.space import quick_policy


def status_of(authority, method, path, token=None, size=0):
    reach_the_service()
    host = cluster.API_URL.removeprefix("https://")
    connection = http.client.HTTPSConnection(host, context=ssl.create_default_context(cafile=authority))
    headers = {"Content-Length": str(size)} | ({"Authorization": f"Bearer {token}"} if token else {})
    connection.request(method, path, headers=headers)  # an oversized body is refused before it is sent
    response = connection.getresponse()
    assert response.status == 200 or json.loads(response.read())["error"]
    connection.close()
    return response.status


@on_kind
def test_every_route_refuses_no_token_a_strangers_token_and_an_oversized_body(spaces, tmp_path):
    space, elsewhere = spaces(), spaces()
    space.claim()
    space.apply(quick_policy())
    authority, job = space.authority_file(tmp_path), eventually(lambda: space.jobs("scan"))[0]["metadata"]["name"]
    routes = [(method.upper(), path) for path, methods in document()["paths"].items() for method in methods]
    assert len(routes) > 20
    for method, template in routes:
        path = re.sub(r"{\w+}", "1", template.replace("{namespace}", space.name).replace("{policy}", "cache"))
        assert status_of(authority, method, path) == 401, path
        assert status_of(authority, method, path, "not-a-token") == 401, path
        assert status_of(authority, method, path, elsewhere.administrator) == 403, path
        assert status_of(authority, method, path, space.administrator, size=16 * MI + 1) == 413, path
    assert status_of(authority, "GET", "/v1/openapi.json") == 401
    assert status_of(authority, "GET", "/v1/openapi.json", space.administrator) == 200

    order = f"/v1/jobs/{job.split('-')[-2]}/GetOrder"
    spec = {"spec": {"audiences": [f"lotkeeper.io/job/{job}"]}}
    unbound = api("POST", f"/api/v1/namespaces/{space.name}/serviceaccounts/default/token", spec)["status"]["token"]
    for token in (None, space.administrator, elsewhere.administrator, unbound):
        assert status_of(authority, "POST", order, token) == 401
    assert status_of(authority, "POST", order, unbound, size=16 * MI + 1) == 413


@on_kind
def test_a_jobs_token_is_good_for_its_own_run_only(space, tmp_path):
    for claim in ("cache-0", "cache-1"):
        space.claim(claim, own_filesystem=False)
    space.apply(quick_policy(volumes={"claimNames": ["cache-0", "cache-1"]}, job={"nodeSelector": {"no": "node"}}))
    pods = eventually(lambda: len(found := api("GET", f"/api/v1/namespaces/{space.name}/pods")["items"]) == 2 and found)
    pod = pods[0]["spec"]
    assert pod["automountServiceAccountToken"] is False
    assert "fsGroup" not in pod["securityContext"]
    # The token that the kubelet would project into the first pod.
    audience = pod["volumes"][2]["projected"]["sources"][0]["serviceAccountToken"]["audience"]
    bound = {"apiVersion": "v1", "kind": "Pod", "name": pods[0]["metadata"]["name"]}
    request = {"spec": {"audiences": [audience], "boundObjectRef": bound}}
    token = api("POST", f"/api/v1/namespaces/{space.name}/serviceaccounts/default/token", request)["status"]["token"]
    own, other = (each["spec"]["containers"][0]["env"][0]["value"].removeprefix(cluster.API_URL) for each in pods)
    authority = space.authority_file(tmp_path)
    assert "Unschedulable" in space.expect("LotPolicy", "cache", status="False", reason="JobCannotStart")
    assert status_of(authority, "POST", f"{own}/GetOrder", token) == 200
    assert status_of(authority, "POST", f"{other}/GetOrder", token) == 401
    assert status_of(authority, "GET", f"/v1/namespaces/{space.name}/policies/cache/lots", token) == 401
    review = api("POST", "/apis/authentication.k8s.io/v1/tokenreviews", {"spec": {"token": token}})
    assert not review["status"].get("authenticated"), "it has no rights in Kubernetes"


def test_a_long_token_is_taken(space):
    space.apply(quick_policy())
    space.account("viewer", "viewer")
    spec = {"spec": {"audiences": ["lotkeeper.io", *(f"audience-{n}" for n in range(1000))]}}
    token = api("POST", f"/api/v1/namespaces/{space.name}/serviceaccounts/viewer/token", spec)["status"]["token"]
    assert len(token) > 16_000
    space.expect("LotPolicy", "cache", status="False")
    assert space.ask("/owner", token=token, path="/x")["lot"] == "default"


def test_answers_and_reports(space):
    space.cache()
    space.fill("/astro/survey", 4)
    survey = lot("survey", "astro", paths=["/astro/survey"], dedicated="3Mi", opportunistic="7Mi")
    space.settle(
        quick_policy(volumes={"capacity": "20Mi"}),
        lot("astro", paths=["/astro"], dedicated="5Mi", opportunistic="7Mi"),
        survey,
    )
    space.expect("LotPolicy", "cache")
    space.scan()
    viewer = space.account("viewer", "viewer")
    assert space.ask("/owner", token=viewer, path="/astro/survey/x")["lot"] == "survey"
    assert space.ask("/lots/astro", token=viewer)["usage"]["children"]["bytes"] == 4 * MI
    assert space.ask("/lots/astro/capacity", token=viewer)["available"]["dedicated"] == 2 * MI
    assert space.ask("/past", token=viewer, limit="dedicated")["lots"] == ["survey"]
    assert space.ask("/room", token=viewer, path="/astro/survey/x")["bytes"] == 6 * MI
    with pytest.raises(ApiError, match="path: this field is required"):
        space.ask("/room")
    with pytest.raises(ApiError, match="may not create lotpolicies/reports"):
        space.ask("/volumes/cache-0/reports", {"id": "x"}, token=viewer)

    def report(key, **content):
        return space.ask("/volumes/cache-0/reports", {"id": key, **content})

    def file(event, size):
        return {"files": [{"path": "/astro/survey/new", "event": event, "bytes": size}]}

    now = time.time_ns() // 10**6
    report("removed", time=now + 1, **file("removed", 9 * MI))  # before its put, and below zero
    assert space.ask("/lots/survey")["usage"]["self"]["bytes"] == 0
    assert [report("put", time=now, **file("put", 10 * MI))["duplicate"] for _ in range(2)] == [False, True]
    report("stale", time=now - 3_600_000, usedBytes=20 * MI)
    report("writing", usage=[{"folder": "/astro/survey/deep", "delta": True, "bytesBeingWritten": 2 * MI}])
    assert space.ask("/room", path="/astro/survey/x")["bytes"] == 3 * MI
    eventually(lambda: space.status("Lot", "astro")["usage"]["children"]["bytesBeingWritten"] == 2 * MI)

    space.scan()
    truth = {"bytes": 4 * MI, "objects": 4, "bytesBeingWritten": 0, "objectsBeingWritten": 0}
    eventually(lambda: space.status("Lot", "survey")["usage"]["self"] == truth)
    assert -MI in [sample["driftBytes"] for sample in space.ask("/volumes", days=1)["volumes"][0]["history"]]
    assert not space.purges()

    report("a lie", usedBytes=20 * MI)
    (purge,) = eventually(lambda: [purge for purge in space.purges() if purge["endTime"]])
    assert purge["freedObjects"] == 0, "no file is deleted on a report's word"


def test_the_plugin_on_a_cluster(space, tmp_path):
    def lots(*arguments, **options):
        path = {"PATH": f"{cluster.PROGRAMS}:{os.environ['PATH']}"}
        return cluster.kubectl("lots", *arguments, "-n", space.name, env=os.environ | path, **options).stdout

    space.cache()
    space.fill("/astro/survey", 12), space.fill("/bio", 5)
    owner = space.user_of("astronomer")
    survey = lot("survey", "astro", paths=["/astro/survey"], dedicated="4Mi", life=(0, 9))
    astro = lot("astro", paths=["/astro"], dedicated="6Mi", owner=owner)
    space.settle(quick_policy(volumes={"capacity": "20Mi"}), astro, survey, lot("bio", paths=["/bio"], dedicated="5Mi"))
    eventually(lambda: space.status("Lot", "astro")["used"] == "12Mi")
    assert re.search(r"^astro +Active +12Mi +6Mi .*200%$", lots("tree"), re.MULTILINE)
    assert re.search(r"dedicated +4Mi +2Mi", lots("capacity", "astro", "--from", "2090-01-02", "--to", "2090-01-03"))
    assert lots("past", "dedicated") == "astro\n"
    assert [entry["lot_name"] for entry in json.loads(lots("export"))] == ["astro", "bio", "survey"]
    assert re.search(r"survey +12Mi +12 +Deleted", lots("plan", "--at", "2091-01-01"))
    assert json.loads(lots("purge", "--now", "-o", "json"))["lots"]["astro"]["freedBytes"] == MI

    purged = f'lotkeeper_purged_objects_total{{namespace="{space.name}",policy="cache",stage="Evicted"}}'
    assert f"{purged} 0.0" in cluster.metrics(cluster.leader())

    token = ["--token", space.account("astronomer", "tenant")]
    assert "none of which you own" in space.lotkeeper("evict", "/bio", *token, check=False).stderr
    assert "only an administrator" in space.lotkeeper("purge", "--now", *token, check=False).stderr
    assert "freed 11Mi in 11 files" in lots("evict", "/", "--yes", *token)
    assert len(space.files()) == 5
    assert owner in lots("why", "/astro/survey/000005")
    assert re.search(r"evict +Request +Succeeded +11Mi", lots("history"))
    assert "FAULT" not in lots("doctor")
    lots("report", "-o", tmp_path / "report.html")
    assert "astro 11Mi in 11 files (Evicted)" in (tmp_path / "report.html").read_text()

    eventually(lambda: f"{purged} 11.0" in cluster.metrics(cluster.leader()))
    logs = cluster.kubectl("logs", "-n", cluster.HOME, cluster.leader()).stdout.splitlines()
    assert any(f"{space.name}/cache: Purged" in json.loads(line)["message"] for line in logs)
