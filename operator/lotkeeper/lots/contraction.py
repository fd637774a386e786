"""What a policy lets people take back."""

from collections.abc import Iterator

from lotkeeper.lots.axioms import TIME_FIELDS, describe_reserved, quota_field
from lotkeeper.lots.model import AXES, Contraction, Lot, format_amount
from lotkeeper.lots.quantities import exceeds
from lotkeeper.lots.times import ALWAYS, NEVER, format_time
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Violation


def contractions(tree: Tree, old: Lot, new: Lot | None, now: int) -> Iterator[Violation]:
    """Checked on a tree that already holds the change."""
    for field, message in _contractions(tree, old, new, now):
        yield Violation(Reason.CONTRACTION, field, message)


def _contractions(tree: Tree, old: Lot, new: Lot | None, now: int) -> Iterator[tuple[str, str]]:
    setting = tree.rules.contraction
    frozen = {Contraction.ALIVE: old.is_active(now), Contraction.ALWAYS: now < old.deletion}.get(setting, False)
    rule = f"the policy's contraction is {setting}, and an administrator needs adminOverride to pass it"
    if new is None:
        if frozen:
            yield "metadata.name", f"{old.name} may not be deleted while it is {old.phase(now)}: {rule}"
        return
    if new.deletion <= now < old.deletion:
        yield (
            "spec.lifetime.deletionTime",
            f"{format_time(new.deletion)} is in the past, and would delete the lot's files at once; check the year, "
            "or use `lotkeeper evict`",
        )
    for axis in AXES:
        if not exceeds(old.quota[axis], new.quota[axis]):
            continue
        lowered = f"from {format_amount(axis, old.quota[axis])} to {format_amount(axis, new.quota[axis])}"
        if frozen:
            yield quota_field(axis), f"may not be lowered {lowered}: {rule}"
        elif setting != Contraction.NONE and exceeds(
            tree.timeline(old.name).peak(ALWAYS, NEVER)[axis], new.quota[axis]
        ):
            yield quota_field(axis), f"may not be lowered {lowered}: {describe_reserved(tree, old.name, axis)}"
    if frozen:
        shortened = (new.creation > old.creation, new.expiration < old.expiration, new.deletion < old.deletion)
        times = (old.creation, old.expiration, old.deletion)
        for field, shorter, time in zip(TIME_FIELDS, shortened, times, strict=True):
            if shorter:
                yield f"spec.lifetime.{field}", f"may not be shortened from {format_time(time)}: {rule}"
