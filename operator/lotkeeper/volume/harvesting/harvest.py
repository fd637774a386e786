"""A harvest: brings the keeper's copy of one peer's inventory up to date, a page at a time.

A volume's position is noted only after its last page, and is the one from before its first. So the next harvest
repeats whatever was cut off or changed meanwhile.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import cast

from lotkeeper.answers.peers import InventoryDigests, InventoryPage, InventorySummary
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.peers import Peer
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.protocol import (
    BUCKETS,
    BUCKETS_IN_A_SLICE,
    AskPeerDigests,
    Coordinator,
    Finish,
    HarvestStep,
    MergePeerFiles,
    NoteHarvested,
    NotePeerVolumes,
    Order,
    Outcome,
    Progress,
    VolumeFault,
)
from lotkeeper.volume.harvesting import checks
from lotkeeper.volume.harvesting.peer_api import Nonsense, PeerApi

_SLICES = BUCKETS // BUCKETS_IN_A_SLICE


def harvest(order: Order, coordinator: Coordinator, mounted: Path | None) -> Finish:
    policy = parse(PolicySpec, order.policy, "spec")
    peer = cast(Peer, policy.peer_by_key(order.volume))
    with closing(PeerApi(peer, policy.sources, mounted)) as api:
        try:
            return Finish(Outcome(message=_Harvest(peer, api, coordinator).carry_out()))
        except VolumeFault as fault:
            raise VolumeFault(fault.reason, api.without_secrets(str(fault))) from None


class _Harvest:
    def __init__(self, peer: Peer, api: PeerApi, coordinator: Coordinator) -> None:
        self._peer = peer
        self._api = api
        self._coordinator = coordinator
        self._files = 0

    def carry_out(self) -> str:
        """Says what it has done."""
        summary = self._api.get(InventorySummary, "/inventory")
        steps = self._coordinator.ask(NotePeerVolumes(summary.policy_uid, checks.volumes_in(summary, self._peer)))
        if steps is None:
            raise VolumeFault("PeerInvalid", "it is this very policy; take it out of spec.peers")
        for step in steps:
            for buckets in self._differing(step.volume) if step.compares else [range(BUCKETS)]:
                self._take_in(step, buckets)
            self._coordinator.ask(NoteHarvested(step))
        if not steps:
            return "nothing has changed"
        read = "read 1 file" if self._files == 1 else f"read {self._files:,} files"
        return f"compared, and {read}" if any(step.compares for step in steps) else read

    def _differing(self, volume: str) -> Iterator[range]:
        def at_the_peer(first: int) -> list[str]:
            self._tell_progress(f"comparing {volume}", first * BUCKETS_IN_A_SLICE)
            return self._api.get(InventoryDigests, f"/inventory/{volume}/digests", {"from": first}).digests

        ours = _each_digest(lambda first: self._coordinator.ask(AskPeerDigests(volume, first)))
        for number, (theirs, own) in enumerate(zip(_each_digest(at_the_peer), ours, strict=True)):
            if theirs != own:
                yield range(number * BUCKETS_IN_A_SLICE, (number + 1) * BUCKETS_IN_A_SLICE)

    def _take_in(self, step: HarvestStep, buckets: range) -> None:
        since = {} if step.since is None else {"since": step.since}
        while buckets:
            query = {"from": buckets.start, "to": buckets.stop} | since
            page = self._api.get(InventoryPage, f"/inventory/{step.volume}/files", query)
            files = checks.files_in(page, buckets)
            if page.buckets and not self._coordinator.ask(MergePeerFiles(step.volume, page.buckets, files)):
                limit = f"{self._peer.max_files:,} files, or longer paths than those may have"
                raise VolumeFault("TooManyFiles", f"it lists more than {limit}; raise its maxFiles if that is right")
            self._files += len(files)
            buckets = range(buckets.stop if page.next is None else page.next, buckets.stop)
            if buckets:
                self._tell_progress(f"reading {step.volume}", buckets.start)

    def _tell_progress(self, activity: str, bucket: int) -> None:
        self._coordinator.ask(Progress(f"{activity}: {bucket * 100 // BUCKETS}%"))


def _each_digest(page_from: Callable[[int], list[str]]) -> Iterator[str]:
    first = 0
    while first < _SLICES:
        digests = page_from(first)
        if not 0 < len(digests) <= _SLICES - first:
            raise Nonsense("its pages of digests do not lead on from each other, and might never end")
        yield from digests
        first += len(digests)
