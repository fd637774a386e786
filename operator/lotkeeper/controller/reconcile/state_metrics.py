"""The metrics of policies, volumes and lots. Only the largest lots get series of their own."""

import heapq
from collections.abc import Callable, Iterable, Iterator

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from lotkeeper.controller.metrics import POLICY_LABELS
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.keeper.review.reports import REPLICATED, Shortage
from lotkeeper.keeper.scheduler import PassResult
from lotkeeper.manifests.status import PolicyStatus

MOST_LOTS = 20  # for each policy


_GAUGES = {
    "policy_condition": ("1 where a policy's condition is true", "condition"),
    "lots": ("Lots, by whether their spec is accepted", "state"),
    "volume_used_bytes": ("A volume's fill", "volume"),
    "volume_capacity_bytes": ("What its watermarks are a part of", "volume"),
    "volume_high_bytes": ("Its high mark", "volume"),
    "volume_low_bytes": ("Its low mark", "volume"),
    "volume_inodes_used": ("The inodes in use on its filesystem", "volume"),
    "volume_inodes": ("The inodes of its filesystem", "volume"),
    "volume_inodes_high": ("Their high mark", "volume"),
    "volume_last_scan_timestamp_seconds": ("When its files were last counted", "volume"),
    "lot_used_bytes": ("The bytes of a lot and its descendants, for a policy's largest lots", "lot"),
    "lot_dedicated_bytes": ("The dedicated bytes of those lots", "lot"),
    "short_files": ("Files and entries that lack a copy or whose copies differ, by the reason", "reason"),
    "lots_with_copies": ("Lots that ask for copies, by whether they have them", "state"),
    "archived_bytes": ("The bytes of the lots whose archive a volume is", "volume"),
    "peer_files": ("The files that are known of a peer", "peer"),
    "peer_last_harvest_timestamp_seconds": ("When its last harvest that succeeded ended", "peer"),
}


class StateCollector(Collector):
    """Reads the state at each scrape, so that what is deleted leaves no series behind."""

    def __init__(self, state: Callable[[], Iterable[tuple[WatchedPolicy, PassResult | None]]]) -> None:
        self._state = state

    def collect(self) -> Iterator[GaugeMetricFamily]:
        usage_cache = {
            name: GaugeMetricFamily(f"lotkeeper_{name}", text, labels=(*POLICY_LABELS, label))
            for name, (text, label) in _GAUGES.items()
        }
        for watched, last_pass in self._state():
            for name, label, value in _samples(watched, last_pass):
                usage_cache[name].add_metric((watched.namespace, watched.name, label), value)
        yield from usage_cache.values()


def _samples_of_copies(watched: WatchedPolicy) -> Iterator[tuple[str, str, float]]:
    if reports := [report for _, report in watched.replication.values()]:
        replicated = sum(report.reason == REPLICATED for report in reports)
        yield "lots_with_copies", "replicated", replicated
        yield "lots_with_copies", "short", len(reports) - replicated
        for reason in Shortage:
            yield "short_files", reason, sum(report.short.get(reason, 0) for report in reports)


def _samples(watched: WatchedPolicy, last_pass: PassResult | None) -> Iterator[tuple[str, str, float]]:
    if watched.policy:
        for condition in watched.policy.resource.status_as(PolicyStatus).conditions:
            yield "policy_condition", condition.type, condition.status == "True"
    yield "lots", "accepted", len(watched.lots) - len(watched.waiting)
    yield "lots", "waiting", len(watched.waiting)
    yield from _samples_of_copies(watched)
    if last_pass is None:
        return
    for peer in last_pass.peers:
        yield "peer_files", peer.name, peer.files
        yield "peer_last_harvest_timestamp_seconds", peer.name, last_pass.records.peers[peer.name].scanned_at / 1000
    usage = last_pass.usage
    for name, fill in usage.fills.items():
        sizes = {"used": fill.used, "capacity": fill.capacity, "high": fill.high, "low": fill.low}
        yield from ((f"volume_{what}_bytes", name, size) for what, size in sizes.items())
        if archived := usage.archived_on(name):
            yield "archived_bytes", name, archived
        yield "volume_inodes_used", name, fill.inodes_used
        yield "volume_inodes", name, fill.inodes
        yield "volume_inodes_high", name, fill.inodes_high
        yield "volume_last_scan_timestamp_seconds", name, last_pass.records.volumes[name].scanned_at / 1000
    ledger = usage.shown
    for name in heapq.nlargest(MOST_LOTS, ledger.tree.lots, key=lambda name: ledger.total(name).bytes):
        dedicated = ledger.tree[name].quota.dedicated
        yield "lot_used_bytes", name, ledger.total(name).bytes
        yield "lot_dedicated_bytes", name, float("inf") if dedicated is None else dedicated
