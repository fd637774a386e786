"""On the test cluster: bursts, pins, sessions, shards, many volumes and many idle policies. scale.py [PART...]"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

from benchmarks.measure import heading, row
from tests.builders import ROOT, eventually, lot, pin
from tests.e2e import cluster, nodes
from tests.e2e.cluster import kubectl
from tests.e2e.space import Space, files_in, fill_folder, pod_spec, quick_policy

BLOCK = 4096
DEFAULTS = {"interval": "auto"}
IDLE_SECONDS = 120


def seconds_until(check: Callable[[], object], limit: int = 600) -> float:
    began = time.monotonic()
    eventually(check, limit, pause=0.1)
    return time.monotonic() - began


def length_of(run: Any) -> float:
    return (datetime.fromisoformat(run["endTime"]) - datetime.fromisoformat(run["startTime"])).total_seconds()


def burst(space: Space) -> None:
    space.cache(mebibytes=100)
    space.fill("/old", 60)
    space.apply(quick_policy(scan=DEFAULTS))
    (watch,) = eventually(lambda: space.job_pods("watch"))
    delays = []
    for attempt in range(1, 6):
        time.sleep(10.4)
        space.fill(f"/burst-{attempt}", 98 - len(space.files()))
        delays.append(seconds_until(lambda n=attempt: sum(run["state"] == "Succeeded" for run in space.purges()) == n))
    row("From a burst to 98% until the purge has ended, worst of 5", f"{max(delays):.1f} s")
    row("Peak memory of the watch", f"{nodes.peak_memory(watch)} MB")


def letting_go(space: Space) -> None:
    space.claim()
    space.apply(quick_policy(scan=DEFAULTS))

    def measure(event: str, *command: str) -> None:
        eventually(lambda: space.job_pods("watch"), 180)
        time.sleep(3)
        kubectl(*command)
        row(f"Until the watch has ended, once {event}", f"{seconds_until(lambda: not space.job_pods('watch')):.1f} s")

    space.start_pod("cache-0", pod_spec(["sleep", "infinity"], "cache-0"))
    measure("the cache's pod is deleted", "delete", "-n", space.name, "pod/cache-0")
    space.start_pod("cache-0", pod_spec(["sleep", "infinity"], "cache-0"))
    scale = ("scale", "-n", cluster.HOME, "deployment/lotkeeper")
    measure("the operator is stopped", *scale, "--replicas=0")
    kubectl(*scale, "--replicas=1")
    cluster.await_operator()
    measure("the claim is deleted", "delete", "-n", space.name, "pvc/cache-0", "--wait=false")


def slow_claim(space: Space, files: int, delay: str) -> Path:
    space.slow_share("-delay", delay)
    folder = space.claim_on_the_share("cache-0")
    fill_tree(folder, files)
    return folder


def fill_tree(folder: Path, files: int) -> None:
    folders = files // 100
    for number in range(folders):
        fill_folder(folder / f"data/{number % 10}/{number}", 100, first_used=1_600_000_000 + number, step=folders)


def says_ready(resource: Any) -> bool:
    conditions = resource.get("status", {}).get("conditions", ())
    return any((each["type"], each["status"]) == ("Ready", "True") for each in conditions)


def is_ready(space: Space, kind: str, name: str) -> bool:
    return says_ready(space.get(kind, name))


def pins(space: Space) -> None:
    slow_claim(space, 30_000, "2ms")
    space.apply(quick_policy(volumes={"capacity": "1Gi"}, scan={"concurrency": 2}))
    space.expect("LotPolicy", "cache", seconds=300)
    scan = space.ask("/runs", scans="true")["runs"][-1]
    space.ask("/runs", {"action": "scan"})
    delays = []
    for number in range(3):
        space.apply(pin(f"three-{number}", *(f"/data/{top}/{top}/{number:06}" for top in range(3))))
        delays.append(seconds_until(lambda name=f"three-{number}": is_ready(space, "LotPin", name)))
    row(
        f"A pin on 3 files until Ready, beside a scan that takes {length_of(scan):.0f} s, worst of 3",
        f"{max(delays):.1f} s",
    )


def cache_with_origin(space: Space) -> tuple[Any, str]:
    """The origin's pod, and the URL of its files."""
    space.cache(own_filesystem=False)
    spec = pod_spec(["python3", "-c", (ROOT / "tests/origin.py").read_text()])
    spec["containers"][0]["env"] = [{"name": "DELAY", "value": "0.05"}]
    origin = space.start_pod("origin", spec)
    url = f"http://{origin['status']['podIP']}:8000/files/16384"
    space.apply(quick_policy(allowedSources=[url]))
    space.expect("LotPolicy", "cache")
    return origin, url


def fetches(space: Space) -> None:
    _, url = cache_with_origin(space)
    space.apply(pin("fetched", files=[{"path": f"/new/{n}", "source": f"{url}/{n}"} for n in range(300)]))
    took = seconds_until(lambda: is_ready(space, "LotPin", "fetched"))
    fetch = next(run for run in space.ask("/runs")["runs"] if run["kind"] == "fetch")
    row(
        "A pin that fetches 300 files from 50 ms away, until Ready; its fetch Job",
        f"{took:.1f} s; {length_of(fetch):.1f} s",
    )


def seen_at(url: str, count: int, is_awaited: Callable[[Any], bool]) -> float:
    """When a watch has shown that many resources as awaited."""
    seen = set()
    with subprocess.Popen(["kubectl", "get", "--raw", f"{url}&watch=1"], stdout=subprocess.PIPE) as watch:
        for line in watch.stdout or ():
            if is_awaited(resource := json.loads(line)["object"]):
                seen.add(resource["metadata"]["name"])
            if len(seen) == count:
                watch.kill()
                return time.monotonic()
    raise RuntimeError(f"the watch of {url} has ended")


def sessions(space: Space) -> None:
    origin, url = cache_with_origin(space)

    def seconds_to_release(name: str, count: int) -> float:
        label = f"lotkeeper.io/pin={name}"
        pods = f"/api/v1/namespaces/{space.name}/pods"
        with ThreadPoolExecutor() as watches:
            with nodes.frozen(origin):
                space.apply(pin(name, files=[{"path": f"/{name}", "source": f"{url}/{name}", "mountPath": "/input"}]))
                for _ in range(count):
                    metadata = {"generateName": f"{name}-", "labels": {"lotkeeper.io/pin": name}}
                    cluster.api("POST", pods, {"metadata": metadata, "spec": pod_spec(["true"])})
                ready = watches.submit(
                    seen_at, f"{space.url('LotPin')}?fieldSelector=metadata.name={name}", 1, says_ready
                )
                released = watches.submit(
                    seen_at, f"{pods}?labelSelector={label}", count, lambda pod: "schedulingGates" not in pod["spec"]
                )
                time.sleep(3)
            took = released.result() - ready.result()
        space.kubectl("delete", "pods", "-l", label)
        return took

    for count, which in ((1, "its pod"), (50, "the last of its 50 pods")):
        worst = max(seconds_to_release(f"of-{count}-{attempt}", count) for attempt in range(5))
        row(f"From a pin's being Ready until {which} is released, worst of 5", f"{worst:.2f} s")


def shards(space: Space) -> None:
    files = 30_000
    folder = slow_claim(space, files, "10ms")
    lengths, left = {}, {}
    for count in (1, 4):
        fill_tree(folder, files)
        marks = {"high": "100%", "low": "80%", "inodesHigh": "100%"}
        settings = {"volumes": {"capacity": files * BLOCK + 1}, "watermarks": marks}
        scan = {"shards": count, "concurrency": 2, "interval": "1d"}
        space.settle(quick_policy(scan=scan, **settings), lot("data", paths=["/data"], dedicated=BLOCK))
        space.expect("LotPolicy", "cache", seconds=600)
        (number,) = space.ask("/runs", {"action": "purge", "now": True})["runs"]
        eventually(lambda number=number: space.ask(f"/runs/{number}")["state"] == "Succeeded", 900, pause=2)
        lengths[count], left[count] = length_of(space.ask(f"/runs/{number}")), files_in(folder)
        row(
            f"A purge of a fifth of {files:,} files at 10 ms, `concurrency: 2`, `shards: {count}`",
            f"{lengths[count]:.1f} s",
        )
    row("Their ratio; files that only one of them took", f"{lengths[1] / lengths[4]:.2f}; {len(left[1] ^ left[4])}")


def volumes(space: Space) -> None:
    space.slow_share()
    folders = {f"cache-{number}": space.claim_on_the_share(f"cache-{number}") for number in range(12)}
    lots = [lot(name, paths=[f"/{name}"], dedicated=50 * BLOCK) for name in folders]
    for name, folder in folders.items():
        fill_folder(folder / name, 40)
    space.settle(quick_policy(volumes={"claimNames": list(folders), "capacity": 100 * BLOCK}), *lots)
    space.expect("LotPolicy", "cache", seconds=300)
    time.sleep(45)  # for the scans that follow new lots
    before = space.ask("/runs", scans="true", limit=1000)["runs"]
    fill_folder(folders["cache-0"] / "cache-0", 95)
    space.ask("/volumes/cache-0/reports", {"id": "full", "usedBytes": 95 * BLOCK})
    eventually(lambda: space.status()["lastPurge"])
    time.sleep(30)
    row("Jobs when one of 12 volumes fills", len(space.ask("/runs", scans="true", limit=1000)["runs"]) - len(before))


def operator_share() -> float:
    """Of one core, in per cent."""
    (pod,) = cluster.operator_pods()
    process = nodes.process_of(pod)

    def seconds() -> float:
        user, system = nodes.node_of(pod).run("cat", f"/proc/{process}/stat").split()[13:15]
        return (int(user) + int(system)) / 100

    before, began = seconds(), time.monotonic()
    time.sleep(IDLE_SECONDS)
    return 100 * (seconds() - before) / (time.monotonic() - began)


def idle(space: Space) -> None:
    """Each policy has a folder of one claim. Two cores could not run 500 watches, so only the first 40 have one."""
    # A new pod, so that the peak memory is not that of the earlier parts.
    kubectl("delete", "pod", "-n", cluster.HOME, "-l", "app.kubernetes.io/name=lotkeeper")
    cluster.await_operator()
    row("The operator with no policy", f"{operator_share():.1f}% of a core")
    space.cache()
    space.python("import os\nfor n in range(500): os.mkdir(f'/cache/{n}')")
    for first, last, scan in ((0, 40, DEFAULTS), (40, 500, {"interval": "1d"})):
        for start in range(first, last, 10):
            names = [f"cache-{number}" for number in range(start, start + 10)]
            space.apply(*(quick_policy(name, {"subPath": f"/{name[6:]}"}, scan=scan) for name in names))
            for name in names:
                space.expect("LotPolicy", name, seconds=300)
        eventually(lambda: len(space.job_pods("watch")) == 40, 300)
        time.sleep(30)
        share = operator_share()
        memory = nodes.peak_memory(cluster.operator_pods()[0])
        row(f"With {last} idle policies, of which 40 watch; its peak memory", f"{share:.1f}% of a core; {memory} MB")


PARTS = {part.__name__: part for part in (burst, letting_go, pins, fetches, sessions, shards, volumes, idle)}


def main() -> None:
    if not nodes.KIND:
        raise SystemExit("this benchmark reaches into the nodes, so it needs the tests' own cluster")
    cluster.install()
    heading("Scale", "Measure", "Result")
    for name in sys.argv[1:] or PARTS:
        space = Space()
        PARTS[name](space)
        space.remove()
        kubectl("wait", "--for=delete", f"namespace/{space.name}", "--timeout=300s")


if __name__ == "__main__":
    main()
