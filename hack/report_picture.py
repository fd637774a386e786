"""Runs a small cache on the test cluster for a few minutes, and draws its report as docs/report.png."""

import tempfile
from pathlib import Path

from tests.browser import browse, measure
from tests.builders import ROOT, eventually, from_now, lot, manifest
from tests.e2e import cluster
from tests.e2e.space import Space, pod_spec, quick_policy

PICTURE = ROOT / "docs/report.png"
WIDTH = 1120
MODELS = {"/models/models--speech--large": 9, "/models/models--vision--small": 5}


def manifests() -> list[dict]:
    def days(*numbers: int) -> tuple:
        return tuple(from_now(days=number) for number in numbers)

    volumes = {"claimNames": ["cache-0", "cache-1"], "capacity": "100Mi"}
    survey = {"paths": ["/astro/survey"], "dedicated": "30Mi", "owner": "group:survey"}
    simulations = {"paths": ["/astro/simulations"], "dedicated": "10Mi", "opportunistic": "60Mi"}
    return [
        quick_policy(volumes=volumes, watermarks={"low": "70%"}, purge={"minAge": "0s"}, inventory={"enabled": True}),
        lot("astro", paths=["/astro"], dedicated="40Mi", opportunistic="60Mi", owner="group:astro"),
        lot("survey", "astro", life=days(-150, 30, 60), **survey),
        lot("survey-next", "astro", life=days(31, 210, 240), **survey),
        lot("simulations", "astro", owner="group:theory", **simulations),
        lot("models", paths=["/models"], dedicated="30Mi", owner="group:ml", copies={"min": 2}),
        lot("workshop", paths=["/workshop"], dedicated="10Mi", owner="group:outreach", life=days(-80, -2, 28)),
        manifest("LotPin", "training", {"policy": "cache", "paths": [{"path": min(MODELS), "mountPath": "/model"}]}),
    ]


def run_the_cache(space: Space) -> None:
    space.cache("cache-0", 128)
    space.cache("cache-1", 128)
    for model, size in MODELS.items():
        space.fill(f"{model}/blobs", size)
    space.fill("/astro/survey", 25)
    space.fill("/workshop", 8)
    space.fill("/unclaimed", 20, pod="cache-1")
    space.settle(*manifests())
    space.expect("Lot", "models", "Replicated", seconds=180)
    space.start_pod("trainer", pod_spec(["sleep", "infinity"]), {"lotkeeper.io/pin": "training"})
    for step in range(16):
        space.fill(f"/astro/simulations/{step}", 6, age=60)
        space.scan()
        eventually(lambda: not space.ask("/volumes")["volumes"][0]["fill"]["pressure"])
    space.expect("Lot", "models", "Replicated")


def main() -> None:
    if not cluster.is_installed():
        cluster.install()
    space = Space("science")
    try:
        run_the_cache(space)
        page = Path(tempfile.mkdtemp(), "report.html")
        space.lotkeeper("report", "-o", page)
    finally:
        space.remove()
    height = measure(page, WIDTH, "page.documentElement.scrollHeight")
    browse(page, f"--window-size={WIDTH},{height}", f"--screenshot={PICTURE}")
    print(f"Drew {PICTURE} from {page}.")


if __name__ == "__main__":
    main()
