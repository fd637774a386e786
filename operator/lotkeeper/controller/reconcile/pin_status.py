"""The status of a LotPin."""

from lotkeeper.controller.reconcile.conditions import Conditions, timestamp
from lotkeeper.controller.reconcile.lot_status import missing_policy
from lotkeeper.controller.state.policy import Family
from lotkeeper.controller.state.resources import Specified
from lotkeeper.keeper.holds.pins import Standing
from lotkeeper.lots.violations import Reason, describe
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.status import FileStatus, PinStatus


def pin_status(family: Family, pin: Specified[PinSpec], standing: Standing | None, now: int) -> PinStatus:
    conditions, generation = Conditions(pin.resource.status, pin.resource.generation, now), pin.resource.generation
    if pin.faults or not standing:
        conditions.set(
            "Ready", False, *((Reason.INVALID, describe(pin.faults)) if pin.faults else missing_policy(family))
        )
        return PinStatus(observed_generation=generation, conditions=conditions.all)
    conditions.set("Ready", standing.is_ready, standing.reason, standing.message)
    files = [
        FileStatus.model_validate(
            {"path": t.path, "state": t.state, "bytesDone": t.bytes_done, "message": t.message or None}
        )
        for t in standing.transfers
    ]
    return PinStatus(
        observed_generation=generation,
        conditions=conditions.all,
        expiration_time=timestamp(standing.expires_at) if standing.expires_at else None,
        held_bytes=standing.held_bytes,
        files=files or None,
    )
