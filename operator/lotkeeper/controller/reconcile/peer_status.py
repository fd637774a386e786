"""What a policy's status says of its peers. A peer that is away never makes it unready."""

from collections.abc import Mapping

from lotkeeper.answers.peers import PeerInfo
from lotkeeper.controller.reconcile.conditions import Conditions, timestamp
from lotkeeper.keeper.queries.peers import HARVESTED, HARVESTING
from lotkeeper.keeper.scheduler import PassResult
from lotkeeper.lots.times import parse_time
from lotkeeper.lots.violations import Cause, list_names
from lotkeeper.manifests.status import PeerStatus


def set_harvested(conditions: Conditions, last_pass: PassResult, job_obstacles: Mapping[int, Cause]) -> None:
    """`job_obstacles` say why the Jobs of some runs do not start."""
    peers, rows = last_pass.peers, last_pass.records.peers
    stuck = {run.volume_id: job_obstacles[run.id] for run in last_pass.running if run.id in job_obstacles}
    causes = [stuck.get(rows[peer.name].id) or Cause(peer.reason, peer.message) for peer in peers]
    if faults := [cause for cause in causes if cause.reason not in (HARVESTED, HARVESTING)]:
        conditions.set(HARVESTED, False, faults[0].reason, ". ".join(fault.message for fault in faults))
    elif waits := [cause.message for cause in causes if cause.reason == HARVESTING]:
        conditions.set(HARVESTED, None, HARVESTING, "; ".join(waits))
    elif peers:
        names = list_names(peer.name for peer in peers)
        conditions.set(HARVESTED, True, HARVESTED, f"the last harvest of each peer has succeeded: {names}")


def peer_status(peer: PeerInfo) -> PeerStatus:
    harvested = timestamp(parse_time(peer.harvest_time)) if peer.harvest_time else None
    return PeerStatus(name=peer.name, reason=peer.reason, files=peer.files, last_harvest_time=harvested)
