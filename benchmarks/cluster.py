"""The operator on the test cluster: reports beside admission, locks, how soon it reacts, and 10,000 Lots."""

import http.client
import json
import multiprocessing
import ssl
import tempfile
import time
from pathlib import Path

from benchmarks.measure import heading, percentile, row, timings
from benchmarks.tree import lots_of
from tests.builders import MI, eventually, lot, policy
from tests.e2e import cluster, nodes, postgresql
from tests.e2e.cluster import HOME, kubectl
from tests.e2e.space import Space, quick_policy

BATCH, SECONDS = 1000, 15


def send_reports(space: Space, folder: Path, rate: int | None) -> float:
    """Returns the events a second. Without a `rate`, as fast as they are taken."""
    client, began, sent = space.client(Path(tempfile.mkdtemp(dir=folder))), time.monotonic(), 0
    files = [{"path": f"/0/{n % 10 + 1}/run-{n % 50}/file-{n}", "event": "put", "bytes": 1} for n in range(BATCH)]
    while time.monotonic() < began + SECONDS:
        client.report("cache-0", files=files)
        sent += BATCH
        time.sleep(max(began + sent / rate - time.monotonic(), 0) if rate else 0)
    return sent / (time.monotonic() - began)


def admissions(space: Space, authority: Path) -> list[float]:
    """Posts the review of a real create to the validating webhook, as the API server would."""
    body = cluster.api("POST", space.url("Lot") + "?dryRun=All", lot("new", "lot-1", paths=["/0/1/new"], dedicated=1))
    stamp = json.loads(body["metadata"]["annotations"]["lotkeeper.io/changed-by"])
    request = {
        "uid": "1",
        "operation": "CREATE",
        "object": body,
        "userInfo": {"username": stamp["user"], "groups": stamp["groups"]},
    }
    request["resource"] = {"group": "lotkeeper.io", "version": "v1alpha1", "resource": "lots"}
    review = json.dumps({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request})
    connection = http.client.HTTPSConnection(
        f"lotkeeper.{HOME}.svc", context=ssl.create_default_context(cafile=authority)
    )

    def post(_: object) -> None:
        connection.request("POST", "/validate-lots", review)
        assert json.load(connection.getresponse())["response"]["allowed"]

    post(None)
    end = time.monotonic() + SECONDS - 1
    return timings(post, iter(lambda: time.sleep(0.02) or time.monotonic() > end, True))


def milliseconds(ordered: list[float]) -> str:
    return f"{percentile(ordered, 50) * 1e3:.1f} ms, p99 {percentile(ordered, 99) * 1e3:.1f} ms"


def traffic(database: str, folder: Path) -> None:
    space = Space()
    space.cache()
    space.apply(quick_policy(volumes={"capacity": "20Mi"}))
    space.create_at_once(lots_of(200, wide=False), threads=4)
    space.kubectl("wait", "lot/lot-199", "lotpolicy/cache", "--for=condition=Ready", "--timeout=120s")
    client = space.client(folder)
    space.scan()
    for rate in (21_000, None):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(milliseconds, ([0.0],))  # so that it has started
            sending = pool.apply_async(send_reports, (space, folder, rate))
            taken = admissions(space, space.authority_file(folder))
            row(f"Admission beside {sending.get():,.0f} file events a second", database, milliseconds(taken))
    time.sleep(5)  # for the reports' last effects on status
    ids: list[str] = []
    locking = timings(
        lambda n: ids.append(client.request("POST", "/locks", body={"path": f"/0/1/{n}"})["id"]), range(500)
    )
    row("Lock, with up to 500 held", database, milliseconds(locking))
    row("Release", database, milliseconds(timings(lambda key: client.request("DELETE", f"/locks/{key}"), ids)))
    delays = []
    for _ in range(5):
        space.fill("/junk", 19)
        eventually(lambda: not space.jobs("purge"))
        began = time.monotonic()
        client.report("cache-0", usedBytes=19 * MI)
        eventually(lambda: space.jobs("purge"), pause=0.02)
        delays.append(time.monotonic() - began)
        eventually(lambda: not space.jobs("purge"))
    row("From a report above the high mark to its Job, worst of 5", database, f"{max(delays):.2f} s")
    kubectl("delete", "namespace", space.name)


def memory_of_operator() -> int:
    return nodes.peak_memory(cluster.operator_pods()[0])


def many_lots() -> None:
    space, began = Space(), time.monotonic()
    space.cache()
    space.apply(policy())
    lots = lots_of(10_000, wide=True)
    assert not any(space.create_at_once(lots, threads=8))
    eventually(lambda: space.status()["lots"] == len(lots) and space.status("Lot", "lot-9999")["usage"], 900)

    def is_idle() -> bool:
        before = cluster.writes_to_lots()
        time.sleep(20)
        return cluster.writes_to_lots() == before

    row("Creating 10,000 Lots, until all are accepted", "SQLite", f"{time.monotonic() - began:.0f} s")
    eventually(is_idle, 900)
    row("Peak memory until then", "SQLite", f"{memory_of_operator()} MB")
    writes = cluster.writes_to_lots()
    kubectl("delete", "pod", "-n", HOME, "-l", "app.kubernetes.io/name=lotkeeper")
    began = time.monotonic()
    eventually(lambda: cluster.operator_pods()[0]["status"].get("containerStatuses", [{}])[0]["ready"], 300, pause=0.2)
    row("From the old pod's end until the new one is ready", "SQLite", f"{time.monotonic() - began:.1f} s")
    time.sleep(60)  # the API server would close our idle connection after 90 s
    row("Peak memory in the minute after", "SQLite", f"{memory_of_operator()} MB")
    row("Writes to Lots since the restart", "SQLite", cluster.writes_to_lots() - writes)
    space.remove()


def takeover() -> None:
    (pod,) = [pod for pod in cluster.operator_pods() if pod["metadata"]["name"] == cluster.leader()]
    nodes.send_signal(pod, "STOP")
    began = time.monotonic()
    eventually(lambda: cluster.leader() != pod["metadata"]["name"], pause=0.1)
    row("From a leader's hanging until another leads", "PostgreSQL", f"{time.monotonic() - began:.1f} s")
    nodes.send_signal(pod, "KILL")


def main() -> None:
    if not nodes.KIND:
        raise SystemExit("this benchmark reaches into the nodes, so it needs the tests' own cluster")
    heading("On the cluster", "Measure", "Database", "Result")
    with tempfile.TemporaryDirectory() as folder:
        with postgresql.running():
            cluster.install(**postgresql.VALUES)
            traffic("PostgreSQL", Path(folder))
            cluster.install(replicas=2, **postgresql.VALUES)
            traffic("PostgreSQL, two replicas", Path(folder))
            takeover()
            cluster.install()
        traffic("SQLite", Path(folder))
    many_lots()


if __name__ == "__main__":
    main()
