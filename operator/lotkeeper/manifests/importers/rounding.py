"""Shares that were exact as fractions of a GB must still fit as whole bytes."""

from lotkeeper.jsontypes import Json
from lotkeeper.lots.quantities import parse_size
from lotkeeper.manifests.importers.conversion import SIZES, Conversion, spell_size


def fit_rounded_shares(conversion: Conversion) -> None:
    """Takes a byte from each child where no more than that, for each, keeps them from fitting their parent."""
    specs = {lot["metadata"]["name"]: lot["spec"] for lot in conversion.lots.values()}
    children: dict[str, list[str]] = {}
    for name, spec in specs.items():
        parents = [parent for parent in spec.get("parents", ()) if parent != name]
        if len(parents) == 1 and parents[0] in specs:
            children.setdefault(parents[0], []).append(name)
    pending = sorted(specs.keys() - {child for names in children.values() for child in names})
    while pending:  # parents first, since they may lose a byte themselves
        parent = pending.pop()
        names = children.get(parent, [])
        pending += names
        for axis in SIZES.values():
            _shave([specs[name] for name in names], axis, _size(specs[parent].get("quota", {}), axis))
    for spec in specs.values():
        for axis in SIZES.values():
            _leave_the_rest_open(spec, axis)


def _size(amounts: Json, axis: str) -> int | None:
    """None if it is unlimited or not given."""
    return None if amounts.get(axis, "unlimited") == "unlimited" else parse_size(amounts[axis])


def _shave(children: list[Json], axis: str, limit: int | None) -> None:
    given = [(spec, _size(spec.get("quota", {}), axis)) for spec in children]
    sizes = [(spec, size) for spec, size in given if size]
    if limit is not None and 0 < sum(size for _, size in sizes) - limit <= len(sizes):
        for spec, size in sizes:
            spec["quota"][axis] = spell_size(size - 1)


def _leave_the_rest_open(spec: Json, axis: str) -> None:
    """Attributions must add up exactly. The last parent gets whatever the others leave."""
    shares = [share for share in spec.get("parentAttributions", {}).values() if _size(share, axis) is not None]
    total = _size(spec.get("quota", {}), axis)
    if total is not None and 0 < abs(sum(_size(share, axis) or 0 for share in shares) - total) <= len(shares):
        del shares[-1][axis]
