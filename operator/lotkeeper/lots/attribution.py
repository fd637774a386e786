"""Dividing a lot's quota among its parents."""

from collections.abc import Mapping, Sequence

from lotkeeper.lots.model import AXES, AXIS_FIELDS, Amounts, format_amount
from lotkeeper.lots.violations import Reason, Violation

Given = Mapping[str, Mapping[int, int | None]]  # parent, then axis


def divide(quota: Amounts, parents: Sequence[str], given: Given) -> tuple[dict[str, Amounts], list[Violation]]:
    """Each parent's share, and what is wrong with the shares that were given."""
    if len(parents) == 1 and not given:
        return {parents[0]: quota}, []
    faults = [
        Violation(
            Reason.ATTRIBUTION,
            f"spec.parentAttributions.{name}",
            f"{name} is not among the lot's other parents ({', '.join(parents) or 'none'}); remove it, or add it to "
            "spec.parents",
        )
        for name in given
        if name not in parents
    ]
    columns = []
    for axis in AXES:
        fixed = {parent: given[parent][axis] for parent in parents if axis in given.get(parent, ())}
        column, fault = _divide_axis(axis, quota[axis], parents, fixed)
        columns.append(column)
        if fault:
            faults.append(Violation(Reason.ATTRIBUTION, "spec.parentAttributions", f"{AXIS_FIELDS[axis]}: {fault}"))
    return {parent: Amounts(*shares) for parent, *shares in zip(parents, *columns, strict=True)}, faults


def _divide_axis(
    axis: int, total: int | None, parents: Sequence[str], fixed: Mapping[str, int | None]
) -> tuple[list[int | None], str]:
    if total is None or not parents:
        return [None] * len(parents), ""
    rest = total - sum(share or 0 for share in fixed.values())
    open_parents = [parent for parent in parents if parent not in fixed]
    each, spare = divmod(max(rest, 0), len(open_parents) or 1)
    shares = {**{parent: each + (index < spare) for index, parent in enumerate(open_parents)}, **fixed}
    quota = format_amount(axis, total)
    given = format_amount(axis, total - rest)
    fault = ""
    if None in fixed.values():
        fault = f"a share is unlimited, but the quota is {quota}; give shares that add up to it"
    elif rest < 0:
        fault = f"the shares add up to {given}, but the quota is {quota}; take {format_amount(axis, -rest)} off"
    elif rest and not open_parents:
        fault = f"the shares add up to {given} of {quota}; add {format_amount(axis, rest)}, or leave a parent open"
    return [shares[parent] for parent in parents], fault


def portion(amount: int, share: int | None, whole: int | None, parents: int) -> int:
    """The part of `amount` that falls to a parent which gives `share` of a lot's `whole` limit."""
    return amount * share // whole if whole and share is not None else amount // parents
