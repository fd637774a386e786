"""Turns lots in LotMan's terms into manifests, and notes whatever cannot be carried over."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

from lotkeeper.jsontypes import Json
from lotkeeper.lots.quantities import format_size
from lotkeeper.lots.times import SECOND, parse_time, rfc3339
from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.fields import API_VERSION, GROUP, is_name
from lotkeeper.manifests.parsing import nearest
from lotkeeper.manifests.reader import Fields, Unreadable

ORIGINAL_NAME = f"{GROUP}/original-name"
GIGABYTE = 10**9
SIZES = {"dedicated_GB": "dedicated", "opportunistic_GB": "opportunistic"}
TIMES = {"creation_time": "creationTime", "expiration_time": "expirationTime", "deletion_time": "deletionTime"}

AMOUNTS = (*SIZES, "max_num_objects")

_FLOAT_NOISE = Decimal("0.01")  # of a byte
_LOT_KEYS = ("lot_name", "owner", "parents", "paths", "management_policy_attrs", "parent_attributions")


def kubernetes_name(original: str) -> str:
    """Depends on nothing but the name, so it is the same in every import."""
    if is_name(original):
        return original
    stem = re.sub("[^a-z0-9]+", "-", original.lower()).strip("-")[:50].rstrip("-") or "lot"
    return f"{stem}-{hashlib.sha256(original.encode(errors='backslashreplace')).hexdigest()[:8]}"


def metadata_for(original: str) -> Json:
    name = kubernetes_name(original)
    return {"name": name} | ({"annotations": {ORIGINAL_NAME: original}} if name != original else {})


def spell_size(size: int) -> int | str:
    spelled = format_size(size)
    return int(spelled) if spelled.isdigit() else spelled


def plain_key(key: object) -> str:
    """LotMan's `lot_name` and Pelican's `LotName` are one key."""
    return str(key).strip().lower().replace("_", "")


class Conversion:
    def __init__(self, source: str, policy: str, now: int) -> None:
        self.source = source
        self.policy = policy
        self.now = now
        self.policy_spec: Json = {"volumes": {"claimNames": [policy]}}
        self.lots: dict[str, Json] = {}  # manifests, by original name
        self.notes = [f"the policy names the claim {policy}, which is a guess; set spec.volumes"]
        self._line: int | None = None
        self._rounded: set[str] = set()

    def manifests(self) -> list[Json]:
        policy = {"apiVersion": API_VERSION, "kind": "LotPolicy", "metadata": {"name": self.policy}}
        return [policy | {"spec": self.policy_spec}, *self.lots.values()]

    def note_the_rest(self) -> None:
        if self._rounded:
            summary = "are no whole number of bytes or objects, and are rounded so that they fit their parents"
            self.notes.append(f"the quotas of {list_names(self._rounded)} {summary}")
        if issuers := {lot["spec"]["owner"] for lot in self.lots.values() if "://" in lot["spec"].get("owner", "")}:
            self.notes.append(
                f"owners such as {list_names(issuers, 2)} are token issuers; write Kubernetes users or groups"
            )

    def fault(self, where: str, message: str) -> Unreadable:
        return Unreadable(self.source, self._line, f"{where}: {message}")

    def fields(self, value: object, where: str, known: Iterable[str], *, noting: bool = True) -> Json:
        """The known keys of a mapping, however they are cased. The others are noted."""
        if value is None:
            return {}
        if not isinstance(value, Mapping):
            raise self.fault(where, f"{value!r} is not a mapping; write its fields")
        self._line = value.line if isinstance(value, Fields) else self._line
        by_plain_key = {plain_key(key): key for key in known}
        found = {}
        for key, item in value.items():
            if (name := by_plain_key.get(plain_key(key))) in found:
                raise self.fault(where, f"{key} is given twice, in different cases; keep one")
            if name:
                found[name] = item
            elif noting:
                self.notes.append(f"{where}: {key} is not carried over ({nearest(str(key), by_plain_key.values())})")
        return {name: item for name, item in found.items() if item is not None}

    def add_lot(self, value: object, where: str) -> None:
        given = self.fields(value, where, _LOT_KEYS)
        if given.get("lot_name", "") == "":
            raise self.fault(where, "it has no lot_name; give one")
        original = self._text(given["lot_name"], f"{where}: lot_name")
        name = kubernetes_name(original)
        where = f"lot {original!r}"
        if original in self.lots:
            raise self.fault(where, "it is listed twice; keep one")
        parents = [kubernetes_name(self._text(parent, f"{where}: parents")) for parent in as_list(given.get("parents"))]
        attributes = self.fields(given.get("management_policy_attrs"), where, (*AMOUNTS, *TIMES))
        if unset := [key for key in (*AMOUNTS, *TIMES) if key not in attributes]:
            self.notes.append(f"{where}: {', '.join(unset)} not given, so Lotkeeper's defaults apply")
        spec = {
            "policy": self.policy,
            "owner": self._text(given.get("owner", ""), f"{where}: owner"),
            "parents": parents,
            "paths": [self._path(path, f"{where}: paths") for path in as_list(given.get("paths"))],
            "quota": self._amounts(attributes, where),
            "lifetime": self._lifetime(attributes, where, is_default=name == "default"),
            "parentAttributions": self._attributions(given.get("parent_attributions", {}), where),
        }
        metadata = metadata_for(original)
        spec = {key: item for key, item in spec.items() if item}
        self.lots[original] = {"apiVersion": API_VERSION, "kind": "Lot", "metadata": metadata, "spec": spec}

    def _text(self, value: object, where: str) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int | Decimal):
            raise self.fault(where, f"{value!r} is not text; write it in quotes")
        return str(value)

    def _path(self, value: object, where: str) -> Json:
        given = self.fields(
            {"path": value} if isinstance(value, str) else value, where, ("path", "recursive", "exclude")
        )
        path = self._text(given.get("path"), f"{where}: path")
        if "recursive" not in given:
            self.notes.append(f"{where}: {path} does not say whether it is recursive, so it is taken not to be")
        recursive, exclude = (self.flag(given.get(key, False), f"{where}: {key}") for key in ("recursive", "exclude"))
        return (
            {"path": path.rstrip("/") or path[:1]}
            | ({} if recursive else {"recursive": False})
            | ({"exclude": True} if exclude else {})
        )

    def flag(self, value: object, where: str) -> bool:
        if (text := str(value).strip().lower()) not in ("true", "false", "1", "0"):
            raise self.fault(where, f"{value!r} is neither true nor false; write one of them")
        return text in ("true", "1")

    def _unwrapped(self, value: object, where: str) -> object:
        return self.fields(value, where, ["Value"]).get("Value", 0) if isinstance(value, Mapping) else value

    def _number(self, value: object, where: str) -> Decimal:
        try:
            number = Decimal(str(self._unwrapped(value, where)).strip())
        except InvalidOperation:
            number = Decimal("NaN")
        if not number.is_finite() or (number < 0 and number != -1) or number > 10**19:
            raise self.fault(where, f"{value} is not an amount; write a number such as 12.5, or -1 for unlimited")
        return number

    def _amounts(self, given: Json, where: str) -> Json:
        amounts: Json = {}
        for key in (key for key in AMOUNTS if key in given):
            number = self._number(given[key], f"{where}: {key}")
            exact = number * GIGABYTE if key in SIZES else number
            whole = int(exact + _FLOAT_NOISE)  # rounded down, since rounding up could take it past its parent
            if number != -1 and exact != whole:
                self._rounded.add(where)
            spelled = spell_size(whole) if key in SIZES and number != -1 else whole
            amounts[SIZES.get(key, "maxObjects")] = "unlimited" if number == -1 else spelled
        return amounts

    def _attributions(self, value: object, where: str) -> Json:
        where += ": parent_attributions"
        if not isinstance(value, Mapping):
            raise self.fault(where, "write a mapping from each parent to its share")
        return {
            kubernetes_name(parent): self._amounts(self.fields(share, where, AMOUNTS), where)
            for parent, share in value.items()
        }

    def _lifetime(self, given: Json, where: str, *, is_default: bool) -> Json:
        times = {field: self._time(given.get(key, 0), f"{where}: {key}") for key, field in TIMES.items()}
        if any(times.values()) and is_default:
            self.notes.append(f"{where}: its times are not carried over, since the default lot never expires")
        if is_default or not any(times.values()):
            return {}
        return {field: rfc3339(time) if time else 0 for field, time in times.items()}

    def _time(self, value: object, where: str) -> int:
        value = self._unwrapped(value, where)
        if re.fullmatch(r"[0-9.]+([eE]\+?[0-9]+)?", str(value).strip()):
            value = number = int(self._number(value, where))
            if 0 < number < 10**11:
                self.notes.append(f"{where}: {number} can only be seconds, and is read as {rfc3339(number * SECOND)}")
                return number * SECOND
        try:
            return parse_time(value)
        except ValueError as error:
            raise self.fault(where, str(error)) from None


def as_list(value: object) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
