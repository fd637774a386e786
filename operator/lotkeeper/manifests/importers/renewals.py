"""Pelican's lots last a day, and it makes a new one for each namespace every day. After an import nothing does."""

import re
from typing import Any, NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.lots.times import DAY, parse_time
from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.importers.conversion import Conversion, kubernetes_name, metadata_for

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


class _Link(NamedTuple):
    creation: int
    expiration: int
    original: str  # its name


def merge_renewals(conversion: Conversion, reclaimed: set[str]) -> None:
    """Makes each chain one lot that never expires, with the quota that the chain has now."""
    chains = _chains(conversion)
    # A database that Pelican left some days ago is read as of its newest lots.
    last_renewal = max((link.creation for chain in chains.values() for link in chain), default=0)
    now = min(conversion.now, last_renewal)
    renamed = dict[str, str]()
    lasting = []
    ended = []
    for paths, chain in chains.items():
        lots = {link.original: conversion.lots.pop(link.original) for link in chain}
        living = [link for link in chain if now < link.expiration and link.original not in reclaimed]
        if not living:
            ended.append(paths[0])
            continue
        original = current = min(living).original
        if (len(chain) > 1 or _UUID.fullmatch(current)) and paths[0] not in conversion.lots:
            original = paths[0]
        del lots[current]["spec"]["lifetime"]
        conversion.lots[original] = lots[current] | {"metadata": metadata_for(original)}
        renamed |= dict.fromkeys(map(kubernetes_name, lots), kubernetes_name(original))
        lasting.append(original)
    for lot in conversion.lots.values():
        _rename_parents(lot["spec"], renamed)
    _fit_in_their_parents_lives(conversion, sorted(lasting, key=len))
    if lasting:
        conversion.notes.append(
            f"Pelican renews the lots of {list_names(lasting)}, and Lotkeeper would not: each is merged into one lot "
            "that never expires; delete it when its namespace goes"
        )
    if ended:
        conversion.notes.append(f"Pelican has stopped renewing the lots of {list_names(ended)}, so they are left out")


def _chains(conversion: Conversion) -> dict[tuple[str, ...], list[_Link]]:
    """By their paths: lots that follow one another, or a single one that looks like the first of such."""
    by_paths: dict[tuple[str, ...], list[_Link]] = {}
    for original, lot in conversion.lots.items():
        life = lot["spec"].get("lifetime")
        paths = sorted(path["path"] for path in lot["spec"].get("paths", ()))
        if life and paths:
            link = _Link(parse_time(life["creationTime"]), parse_time(life["expirationTime"]), original)
            by_paths.setdefault(tuple(paths), []).append(link)
    return {
        paths: chain
        for paths, chain in by_paths.items()
        if len(chain) > 1 or _UUID.fullmatch(chain[0].original) or chain[0].expiration - chain[0].creation <= DAY
    }


def _rename_parents(spec: Json, renamed: dict[str, str]) -> None:
    if "parents" in spec:
        spec["parents"] = list(dict.fromkeys(renamed.get(parent, parent) for parent in spec["parents"]))
    if "parentAttributions" in spec:
        spec["parentAttributions"] = {renamed.get(name, name): s for name, s in spec["parentAttributions"].items()}


def _fit_in_their_parents_lives(conversion: Conversion, lasting: list[str]) -> None:
    """A lot cannot outlast a parent that someone has given an end."""
    specs: dict[str, Any] = {lot["metadata"]["name"]: lot["spec"] for lot in conversion.lots.values()}
    for spec in (conversion.lots[original]["spec"] for original in lasting):
        parents = [specs[parent] for parent in spec.get("parents", ()) if parent in specs]
        lives = [parent["lifetime"] for parent in parents if parent.get("lifetime")]
        if lives:
            spec["lifetime"] = dict(min(lives, key=lambda life: parse_time(life["expirationTime"])))
