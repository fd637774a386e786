"""Sends a pod to the node of its volume, where the scheduler would not know of that."""

from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.store.values import Location

_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
_PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


class NodePlace(NamedTuple):
    node: str
    is_required: bool


def node_place(location: Location, in_use_on: str | None, *, one_node: bool) -> NodePlace | None:
    """None if any node will do."""
    if not (node := in_use_on or location.node) or not (location.is_tied or one_node):
        return None
    # While nothing uses the claim, its last node may be gone.
    return NodePlace(node, is_required=location.is_tied or bool(in_use_on))


def narrowed(affinity: Json, place: NodePlace) -> Json:
    """A pod's affinity with that node, in the only ways that Kubernetes lets a gated pod's change."""
    by_name = {"key": "metadata.name", "operator": "In", "values": [place.node]}
    nodes = dict(affinity.get("nodeAffinity") or {})
    if place.is_required:
        terms = (nodes.get(_REQUIRED) or {}).get("nodeSelectorTerms") or [{}]
        terms = [term | {"matchFields": [*term.get("matchFields", ()), by_name]} for term in terms]
        nodes[_REQUIRED] = {"nodeSelectorTerms": terms}
    else:
        nodes[_PREFERRED] = [*nodes.get(_PREFERRED, ()), {"weight": 100, "preference": {"matchFields": [by_name]}}]
    return affinity | {"nodeAffinity": nodes}
