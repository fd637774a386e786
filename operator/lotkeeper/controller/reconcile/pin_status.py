"""The status of a LotPin."""

from lotkeeper.controller.reconcile.conditions import Conditions, timestamp
from lotkeeper.controller.reconcile.lot_status import missing_policy
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.controller.state.resources import ParsedResource
from lotkeeper.keeper.holds.pins import PinState
from lotkeeper.lots.violations import Reason, describe
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.status import FileStatus, PinStatus


def pin_status(watched: WatchedPolicy, pin: ParsedResource[PinSpec], state: PinState | None, now: int) -> PinStatus:
    conditions, generation = Conditions(pin.resource.status, pin.resource.generation, now), pin.resource.generation
    if pin.faults or not state:
        conditions.set(
            "Ready", False, *((Reason.INVALID, describe(pin.faults)) if pin.faults else missing_policy(watched))
        )
        return PinStatus(observed_generation=generation, conditions=conditions.all)
    conditions.set("Ready", state.is_ready, state.reason, state.message)
    files = [
        FileStatus.model_validate(
            {"path": t.path, "state": t.state, "bytesDone": t.bytes_done, "message": t.message or None}
        )
        for t in state.transfers
    ]
    return PinStatus(
        observed_generation=generation,
        conditions=conditions.all,
        expiration_time=timestamp(state.expires_at) if state.expires_at else None,
        held_bytes=state.held_bytes,
        files=files or None,
    )
