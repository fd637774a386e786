"""Why a change is refused."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from lotkeeper.errors import UserError


class Reason(StrEnum):
    INVALID = "Invalid"
    POLICY_NOT_FOUND = "PolicyNotFound"
    PIN_NOT_FOUND = "PinNotFound"
    PARENT_NOT_FOUND = "ParentNotFound"
    CYCLE = "Cycle"
    ATTRIBUTION = "Attribution"
    AXIOM1 = "Axiom1"
    AXIOM2 = "Axiom2"
    AXIOM3 = "Axiom3"
    PATH_CONFLICT = "PathConflict"
    CONTRACTION = "Contraction"
    NOT_OWNER = "NotOwner"


@dataclass(frozen=True, slots=True)
class Violation:
    reason: Reason
    field: str
    message: str

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class Cause(NamedTuple):
    """Why a condition has its status."""

    reason: str
    message: str


class Rejected(UserError):
    """A change was refused, and nothing of it remains."""

    def __init__(self, violations: Iterable[Violation]) -> None:
        self.violations = list(violations)
        super().__init__(self.violations)

    def __str__(self) -> str:
        return describe(self.violations)


class UnknownLot(UserError, KeyError):
    def __str__(self) -> str:
        return f"there is no lot named {self.args[0]!r}"


def describe(violations: Iterable[Violation]) -> str:
    return "; ".join(f"[{violation.reason}] {violation}" for violation in violations)


def list_names(names: Iterable[str], most: int = 5) -> str:
    ordered = sorted(names)
    more = f" and {len(ordered) - most} more" if len(ordered) > most else ""
    return ", ".join(ordered[:most]) + more
