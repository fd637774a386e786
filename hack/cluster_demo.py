"""Installs the chart, fills a real claim past its high mark, and shows what the operator does about it."""

import shlex
import time

from hack.demo import MEBIBYTES
from tests.builders import eventually, lot
from tests.e2e import cluster
from tests.e2e.space import Space


def show(space: Space, title: str, *command: str) -> None:
    print(f"\n# {title}\n$ {shlex.join(command)}", flush=True)
    print(getattr(space, command[0])(*command[1:]).stdout, end="")


def main() -> None:
    if not cluster.is_installed():
        print("# Installing the chart.", flush=True)
        cluster.install()
    space = Space(f"demo-{int(time.time())}")
    try:
        space.cache(mebibytes=128)
        for folder, count in MEBIBYTES.items():
            space.fill(f"/{folder}", count)
        show(
            space,
            "A pod has filled the claim. Now for a policy and its lots.",
            "kubectl",
            "apply",
            "-f",
            "examples/basic",
        )
        space.expect("Lot", "simulations")
        print(
            f"\n# A child that its parent cannot hold is denied.\n{space.denial(lot('lens', 'astro', dedicated='5Mi'))}"
        )
        space.expect("LotPolicy", "cache", "Pressure")
        eventually(lambda: space.status("Lot", "astro")["used"])
        show(space, "A Job has scanned the volume. It is above its high mark.", "kubectl", "get", "lotpolicies,lots")
        shorter = '{"spec": {"purge": {"grace": "1s"}}}'
        title = "A new policy purges nothing for 15 minutes. The demo does not wait."
        show(space, title, "kubectl", "patch", "lotpolicy", "cache", "--type=merge", "-p", shorter)
        eventually(lambda: space.status()["lastPurge"] and space.status("Lot", "workshop")["used"] == "0")
        show(space, "A Job has purged it.", "kubectl", "events", "--for=lotpolicy/cache")
        show(space, "survey, within its dedicated bytes, has lost nothing.", "lotkeeper", "tree")
        show(space, "Where did this file go?", "lotkeeper", "why", "/workshop/000000")
    finally:
        space.remove()


if __name__ == "__main__":
    main()
