"""Reads the lots, purge order and watermarks of a Pelican configuration."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from lotkeeper.manifests.importers.conversion import Conversion, as_list, plain_key

_STAGES = {"del": "Deleted", "exp": "Expired", "opp": "OverOpportunistic", "ded": "OverDedicated"}
_FILE_SIZES = ("FilesBaseSize", "FilesNominalSize", "FilesMaxSize")
_AT_RUN_TIME = {
    "DiscoverPrefixes": "those lots come from the federation at run time, and are not in the file",
    "MergeLocalWithDiscovered": "there are no discovered lots to merge with",
    "DivideUnallocated": "Lotkeeper gives no lot more than its quota says",
}


def is_pelican(document: object) -> bool:
    return isinstance(document, Mapping) and any(
        plain_key(key).split(".")[0] in ("lotman", "cache") for key in document
    )


def read_pelican(conversion: Conversion, document: Mapping[str, Any]) -> None:
    top = conversion.fields(_undotted(document), "the configuration", ("Cache", "Lotman"), noting=False)
    conversion.policy_spec["volumes"]["layout"] = "XRootD"
    _read_cache(conversion, top.get("Cache"))
    lotman = conversion.fields(top.get("Lotman"), "Lotman", ("EnabledPolicy", "PolicyDefinitions"))
    policies = [
        conversion.fields(policy, "Lotman.PolicyDefinitions", ("PolicyName", "PurgeOrder", "Lots", *_AT_RUN_TIME))
        for policy in as_list(lotman.get("PolicyDefinitions"))
    ]
    names, enabled = [str(policy.get("PolicyName")) for policy in policies], str(lotman.get("EnabledPolicy", ""))
    if enabled not in names:
        defined = ", ".join(names) or "none, so Pelican finds its lots at run time; import its database instead"
        raise conversion.fault(
            "Lotman.EnabledPolicy", f"{enabled!r} is not defined in this file (it defines {defined})"
        )
    conversion.notes += [
        f"the policy {name} is not enabled, so it is not carried over" for name in names if name != enabled
    ]
    _read_policy(conversion, policies[names.index(enabled)], f"policy {enabled!r}")


def _undotted(document: Mapping[str, Any]) -> dict[str, Any]:
    """Pelican also takes `Cache.HighWaterMark: 90` at the top."""
    nested = {key: value for key, value in document.items() if "." not in key}
    for key in document.keys() - nested.keys():
        section, _, rest = key.partition(".")
        section = next((known for known in nested if plain_key(known) == plain_key(section)), section)
        nested[section] = {**(nested.get(section) or {}), rest: document[key]}
    return nested


def _read_cache(conversion: Conversion, section: object) -> None:
    cache = conversion.fields(section, "Cache", ("HighWaterMark", "LowWaterMark", *_FILE_SIZES), noting=False)
    keys = {"high": "HighWaterMark", "low": "LowWaterMark"}
    if marks := {
        mark: _watermark(conversion, cache[key], f"Cache.{key}") for mark, key in keys.items() if key in cache
    }:
        conversion.policy_spec["watermarks"] = marks
    conversion.notes += [
        f"Cache.{key} is not carried over; see spec.volumes.capacity" for key in _FILE_SIZES if key in cache
    ]


def _watermark(conversion: Conversion, value: object, where: str) -> str:
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?)\s*(?:(%?)|([kmgtp])i?b?)", str(value).strip().lower())
    if not match or (not match[3] and Decimal(match[1]) > 100):
        raise conversion.fault(where, f"{value} is not a watermark; write a percentage (90) or a size (900g)")
    if match[3]:
        return f"{match[1]}{match[3].upper()}i"  # here a suffix is a power of two
    number = Decimal(match[1])
    return f"{(number * 100 if number < 1 and not match[2] else number).normalize():f}%"


def _read_policy(conversion: Conversion, policy: dict[str, Any], where: str) -> None:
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
