"""The library at 1,000, 10,000 and 100,000 lots."""

import gc
import random
import time
from datetime import timedelta
from typing import Any

from benchmarks.measure import heading, percentile, row, timings
from lotkeeper import LotTree
from tests.builders import day, lot, policy

SAMPLES = 5000


def lots_of(count: int, *, wide: bool) -> list[dict[str, Any]]:
    """Ten children to a parent. If `wide`, half of the lots are under one parent, with staggered windows."""
    bushy = count // 2 if wide else count
    paths, levels, lots = {0: "/0"}, {0: 0}, [lot("lot-0", paths=["/0"], dedicated=10**18, objects=10**15)]
    for number in range(1, bushy):
        parent = (number - 1) // 10
        paths[number], levels[number] = f"{paths[parent]}/{number}", levels[parent] + 1
        quota = {"dedicated": 10**18 // 20 ** levels[number], "objects": 10**15 // 20 ** levels[number]}
        lots.append(lot(f"lot-{number}", f"lot-{parent}", paths=[paths[number]], **quota))
    for number in range(bushy, count):
        start = day(0) + timedelta(minutes=number - bushy)
        life = (start, start + timedelta(days=90, seconds=30))
        lots.append(lot(f"lot-{number}", "lot-0", paths=[f"/0/w{number}"], dedicated=10**9, objects=100, life=life))
    return lots


def measure(count: int, *, wide: bool) -> None:
    lots, chance = lots_of(count, wide=wide), random.Random(0)
    began = time.perf_counter()
    tree = LotTree.from_manifests([policy(), *lots])
    loading = time.perf_counter() - began
    leaves = chance.choices(lots[count // 2 :], k=SAMPLES)
    grown = [leaf | {"spec": leaf["spec"] | {"quota": {"dedicated": 2 * 10**9, "maxObjects": 200}}} for leaf in leaves]
    names = [leaf["metadata"]["name"] for leaf in leaves]
    files = [f"{leaf['spec']['paths'][0]['path']}/some/file" for leaf in leaves]
    assert not tree.check(grown[0])
    for name in tree.names():
        tree.set_usage(name, bytes=chance.randrange(2 * 10**9), objects=1)
    tree.usage("lot-0")
    gc.collect()

    def past_after_a_change(name: str) -> None:
        tree.add_usage(name, bytes=1)
        tree.past("dedicated", children=True)

    at = day(80)
    check = timings(tree.check, grown)
    lookup = timings(lambda file: tree.lot_for(file, at), files)
    setting = timings(lambda name: tree.set_usage(name, bytes=5, objects=1), names)
    past = timings(past_after_a_change, names[:30])
    micro = [
        f"{percentile(taken, percent) * 1e6:.1f} µs"
        for taken, percent in ((check, 50), (check, 99), (lookup, 50), (setting, 50))
    ]
    row(f"{count:,}", "wide" if wide else "bushy", *micro, f"{percentile(past, 50) * 1e3:.1f} ms", f"{loading:.1f} s")


if __name__ == "__main__":
    heading("The tree", "Lots", "Shape", "`check`", "`check` p99", "`lot_for`", "`set_usage`", "`past`", "Load")
    for shape in (False, True):
        for size in (1000, 10_000, 100_000):
            measure(size, wide=shape)
