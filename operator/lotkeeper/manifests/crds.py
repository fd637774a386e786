"""The CustomResourceDefinitions, generated from the models."""

from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.manifests.fields import GROUP, VERSION, Model
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.schema import structural_schema
from lotkeeper.manifests.status import LotStatus, PinStatus, PolicyStatus, Status


class CustomResource(NamedTuple):
    kind: str
    plural: str
    spec: type[Model]
    status: type[Status]
    columns: dict[str, str]
    wide_columns: dict[str, str]


def _condition(name: str, field: str = "status") -> str:
    return f'.status.conditions[?(@.type=="{name}")].{field}'


_READINESS = {"Ready": _condition("Ready"), "Reason": _condition("Ready", "reason")}

LOT = CustomResource(
    "Lot",
    "lots",
    LotSpec,
    LotStatus,
    {
        "Policy": ".spec.policy",
        "Dedicated": ".status.quota.dedicated",
        "Opportunistic": ".status.quota.opportunistic",
        "Used": ".status.used",
        "Phase": ".status.phase",
        **_READINESS,
        "Warnings": ".status.warnings",
    },
    {"Owner": ".spec.owner", "Parents": ".spec.parents", "Expires": ".spec.lifetime.expirationTime"},
)
POLICY = CustomResource(
    "LotPolicy",
    "lotpolicies",
    PolicySpec,
    PolicyStatus,
    {
        "Fill": ".status.fill",
        "Lots": ".status.lots",
        "Pressure": _condition("Pressure"),
        **_READINESS,
        "Purges": ".status.purges",
    },
    {"Last purge": ".status.lastPurge.time"},
)
PIN = CustomResource(
    "LotPin",
    "lotpins",
    PinSpec,
    PinStatus,
    {"Policy": ".spec.policy", "Held bytes": ".status.heldBytes", "Expires": ".status.expirationTime", **_READINESS},
    {"Pods": ".status.pods"},
)
RESOURCES = {resource.kind: resource for resource in (POLICY, LOT, PIN)}


def definition(resource: CustomResource) -> Json:
    spec = structural_schema(resource.spec)
    # Flux takes an object without a status for ready. The default marks a new one as not looked at yet.
    status = structural_schema(resource.status) | {"default": {"observedGeneration": -1}}
    columns = [
        {"name": name, "type": "string", "jsonPath": path} | ({"priority": priority} if priority else {})
        for priority, group in enumerate((resource.columns, resource.wide_columns))
        for name, path in group.items()
    ]
    schema = {
        "description": spec["description"],
        "type": "object",
        "required": ["spec"],
        "properties": {"spec": spec, "status": status},
    }
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [
            *columns,
            {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        ],
        "schema": {"openAPIV3Schema": schema},
    }
    names = {"kind": resource.kind, "plural": resource.plural, "singular": resource.kind.lower()}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {
            "name": f"{resource.plural}.{GROUP}",
            "annotations": {"helm.sh/resource-policy": "keep", "argocd.argoproj.io/sync-options": "Delete=false"},
        },
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": names | {"categories": ["lotkeeper"]},
            "versions": [version],
        },
    }
