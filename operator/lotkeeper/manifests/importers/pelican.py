"""Reads the lots, purge order and watermarks of a Pelican configuration."""

import re
from collections.abc import Mapping
from typing import Any

from lotkeeper.jsontypes import Json
from lotkeeper.lots.times import DAY, parse_time, rfc3339
from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.importers.conversion import Conversion, as_list, plain_key
from lotkeeper.manifests.importers.pelican_cache import read_cache

_STAGES = {"del": "Deleted", "exp": "Expired", "opp": "OverOpportunistic", "ded": "OverDedicated"}
_DEFAULT_POLICY = "fairshare"
_DEFAULT_DELETION = 2 * DAY
_AT_RUN_TIME = {
    "DiscoverPrefixes": "those lots come from the federation at run time, and are not in the file",
    "MergeLocalWithDiscovered": "there are no discovered lots to merge with",
    "DivideUnallocated": "Lotkeeper gives no lot more than its quota says",
}


def is_pelican(document: object) -> bool:
    return isinstance(document, Mapping) and any(
        f"{plain_key(key)}.".startswith(("lotman.", "cache.")) for key in document
    )


def read_pelican(conversion: Conversion, document: Mapping[str, Any]) -> None:
    top = conversion.fields(_undotted(document), "the configuration", ("Cache", "Lotman"), noting=False)
    read_cache(conversion, top.get("Cache"))
    lotman = conversion.fields(top.get("Lotman"), "Lotman", ("EnabledPolicy", "PolicyDefinitions", "Lots"))
    if "Lots" in lotman and "PolicyDefinitions" not in lotman:  # as before Pelican had policies
        _read_policy(conversion, {"Lots": lotman["Lots"]}, "Lotman")
        return
    if "Lots" in lotman:
        conversion.notes.append("Lotman.Lots is not carried over, since a Pelican with PolicyDefinitions ignores it")
    policies = [
        conversion.fields(policy, "Lotman.PolicyDefinitions", ("PolicyName", "PurgeOrder", "Lots", *_AT_RUN_TIME))
        for policy in as_list(lotman.get("PolicyDefinitions"))
    ]
    names = [str(policy.get("PolicyName")) for policy in policies]
    enabled = str(lotman.get("EnabledPolicy") or _DEFAULT_POLICY)
    if enabled not in names:
        defined = ", ".join(names) or "none, so Pelican finds its lots at run time; import its database instead"
        raise conversion.fault(
            "Lotman.EnabledPolicy", f"{enabled!r} is not defined in this file (it defines {defined})"
        )
    conversion.notes += [
        f"the policy {name} is not enabled, so it is not carried over" for name in names if name != enabled
    ]
    _read_policy(conversion, policies[names.index(enabled)], f"policy {enabled!r}")


def _undotted(document: Mapping[str, Any]) -> Json:
    """Pelican also takes `Cache.HighWaterMark: 90` at the top."""
    nested = {key: value for key, value in document.items() if "." not in key}
    for key in document.keys() - nested.keys():
        section, _, rest = key.partition(".")
        section = next((known for known in nested if plain_key(known) == plain_key(section)), section)
        nested[section] = {**(nested.get(section) or {}), rest: document[key]}
    return nested


def _fill_in_times(conversion: Conversion) -> None:
    """Pelican takes now for the creation. Without an end, it gives a lot a day, and then renews it."""
    specs = {lot["metadata"]["name"]: lot["spec"] for lot in conversion.lots.values()}
    now = conversion.now - conversion.now % 1000
    for spec in specs.values():
        if not (life := spec.get("lifetime")):
            continue
        creation, expiration, deletion = map(parse_time, life.values())
        if not expiration and not deletion:
            del spec["lifetime"]
            continue
        expiration = expiration or deletion
        times = (
            creation or min(now, expiration - 1000),
            expiration,
            deletion or max(expiration, now + _DEFAULT_DELETION),
        )
        spec["lifetime"] = dict(zip(life, map(rfc3339, times), strict=True))
    if ending := [name for name, spec in specs.items() if "lifetime" in spec]:
        conversion.notes.append(
            f"Pelican may renew {list_names(ending)}, but Lotkeeper deletes their files at the deletionTime; remove "
            "spec.lifetime from those that are to last"
        )


def _read_policy(conversion: Conversion, policy: Json, where: str) -> None:
    for key, consequence in _AT_RUN_TIME.items():
        if conversion.flag(policy.get(key, False), f"{where}: {key}"):
            conversion.notes.append(f"{where}: {key} is not carried over: {consequence}")
    order = [word for entry in as_list(policy.get("PurgeOrder")) for word in re.findall(r"[^\s,]+", str(entry).lower())]
    if unknown := [word for word in order if word not in _STAGES]:
        raise conversion.fault(f"{where}: PurgeOrder", f"{unknown[0]!r} is not a stage; write {', '.join(_STAGES)}")
    if order:
        conversion.policy_spec["purge"] = {"order": [_STAGES[word] for word in order]}
    for index, lot in enumerate(as_list(policy.get("Lots"))):
        conversion.add_lot(lot, f"{where}: Lots[{index}]")
    _fill_in_times(conversion)
    if "root" not in conversion.lots and any(
        "root" in lot["spec"].get("parents", ()) for lot in conversion.lots.values()
    ):
        unlimited = dict.fromkeys(("dedicated_GB", "opportunistic_GB", "max_num_objects"), -1)
        never = dict.fromkeys(("creation_time", "expiration_time", "deletion_time"), 0)
        conversion.add_lot(
            {"lot_name": "root", "parents": ["root"], "management_policy_attrs": unlimited | never}, "root"
        )
        conversion.notes.append(
            "lot 'root': the file does not say how large the disk is, so it is unlimited; set its quota"
        )
