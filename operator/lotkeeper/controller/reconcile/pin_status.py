"""The status of a LotPin."""

from lotkeeper.controller.reconcile.conditions import Conditions, timestamp
from lotkeeper.controller.reconcile.lot_status import missing_policy
from lotkeeper.controller.state.parsed import ParsedResource
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.keeper.holds.pins import PinState
from lotkeeper.lots.times import NEVER
from lotkeeper.lots.violations import Cause, Reason, describe
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.status import UNMATCHED_PATHS, FileStatus, PinStatus


def why_not_kept(watched: WatchedPolicy, pin: ParsedResource[PinSpec]) -> Cause:
    """For a pin that no pass has judged."""
    return Cause(Reason.INVALID, describe(pin.faults)) if pin.faults else missing_policy(watched)


def pin_status(
    watched: WatchedPolicy,
    pin: ParsedResource[PinSpec],
    state: PinState | None,
    pods: int,
    now: int,
    unmatched: Cause | None = None,
) -> PinStatus:
    generation = pin.resource.generation
    conditions = Conditions(pin.resource.status_as(PinStatus), generation, now)
    if pin.faults or not state:
        conditions.set("Ready", False, *why_not_kept(watched, pin))
        return PinStatus(observed_generation=generation, conditions=conditions.all, pods=pods or None)
    conditions.set("Ready", state.is_ready, state.reason, state.message)
    if unmatched:
        conditions.set(UNMATCHED_PATHS, True, *unmatched)
    files = [
        FileStatus(path=each.path, state=each.state, bytes_done=each.bytes_done, message=each.message or None)
        for each in state.transfers
    ]
    return PinStatus(
        observed_generation=generation,
        conditions=conditions.all,
        expiration_time=timestamp(state.expires_at) if state.expires_at and state.expires_at < NEVER else None,
        pods=pods or None,
        held_bytes=state.held_bytes,
        files=files or None,
    )
