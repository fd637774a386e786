"""Writes lots as the JSON that `lotman_add_lot` takes, parents first."""

import json
from collections.abc import Iterator
from decimal import Decimal

from lotkeeper.jsontypes import Json
from lotkeeper.lots.model import Amounts, Lot
from lotkeeper.lots.prefixes import spell
from lotkeeper.lots.times import ALWAYS, FIRST, LAST, NEVER, format_second
from lotkeeper.manifests.bundle import Cache
from lotkeeper.manifests.importers.conversion import GIGABYTE, ORIGINAL_NAME, SIZES, TIMES


def export(cache: Cache) -> tuple[str, list[str]]:
    """The JSON, and what it could not carry."""
    tree = cache.tree()
    names = {}
    for name in cache.lots:
        annotations = cache.documents["Lot", name].metadata.get("annotations")
        names[name] = str(annotations.get(ORIGINAL_NAME, name)) if isinstance(annotations, dict) else name
    lots = sorted(cache.lots.values(), key=lambda lot: (tree.depth(lot.name), lot.name))
    notes = [f"lot {lot.name}: {loss}" for lot in lots for loss in _losses(lot, tree.pools_objects(lot.name))]
    others = f"the LotPolicy {cache.name} and the LotPins" if cache.pins else f"the LotPolicy {cache.name}"
    notes.append(f"{others}: LotMan's JSON holds only lots")
    return "[" + ",".join(f"\n  {_exact_json(_lot(lot, names))}" for lot in lots) + "\n]\n", notes


def _lot(lot: Lot, names: dict[str, str]) -> Json:
    creation = FIRST if lot.creation == ALWAYS else lot.creation
    times = (creation, lot.expiration, min(lot.deletion, LAST)) if lot.expires else (0, 0, 0)
    parents = [*lot.shares, *([lot.name] if lot.self_parent or not lot.shares else [])]
    shares = {names.get(parent, parent): _amounts(share) for parent, share in lot.shares.items()}
    return {
        "lot_name": names[lot.name],
        "owner": lot.owner,
        "parents": [names.get(parent, parent) for parent in parents],
        "paths": [claim.as_written() for claim in lot.claims if not claim.prefix],
        "management_policy_attrs": _amounts(lot.quota) | dict(zip(TIMES, times, strict=True)),
    } | ({"parent_attributions": shares} if len(shares) > 1 else {})


def _amounts(amounts: Amounts) -> Json:
    sizes = [-1 if size is None else Decimal(size) / GIGABYTE for size in (amounts.dedicated, amounts.opportunistic)]
    return dict(zip(SIZES, sizes, strict=True)) | {
        "max_num_objects": -1 if amounts.objects is None else amounts.objects
    }


def _losses(lot: Lot, pools_objects: bool) -> Iterator[str]:
    if lot.expires and lot.creation == ALWAYS:
        yield f"LotMan needs all three times, so its creationTime is written as {format_second(FIRST)}"
    if lot.expires and lot.deletion == NEVER:
        yield f"LotMan needs all three times, so its deletionTime is written as {format_second(LAST)}"
    if lot.volume_quotas:
        yield "LotMan has no volumeQuotas"
    for claim in lot.claims:
        if claim.prefix:
            yield f"LotMan has no claims by prefix, so {spell(claim.path)} is left out"
    if lot.counts_unique:
        yield "LotMan has no Unique counting"
    if lot.copies:
        yield "LotMan keeps no copies"
    if pools_objects:
        yield "it shares its parents' object limit, which LotMan cannot say; it is written as unlimited"


def _exact_json(value: object) -> str:
    """The json module would write decimals as floats, which lose bytes above 9 PB."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: {_exact_json(item)}" for key, item in value.items()) + "}"
    return f"{value:f}" if isinstance(value, Decimal) else json.dumps(value)
