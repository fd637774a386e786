"""A lot, as the rules see it."""

import hashlib
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from lotkeeper.lots import prefixes
from lotkeeper.lots.copies import Copies
from lotkeeper.lots.quantities import format_count, format_size
from lotkeeper.lots.times import ALWAYS, NEVER
from lotkeeper.lots.violations import Violation

MAX_LOTS = 100_000
MAX_DEPTH = 64
MAX_PARENTS = 32
MAX_PATHS = 1000

AXES = range(3)  # positions in Amounts
OBJECTS = 2
AXIS_FIELDS = ("dedicated", "opportunistic", "maxObjects")


class Amounts(NamedTuple):
    """A figure on each axis of a quota. None is unlimited."""

    dedicated: int | None
    opportunistic: int | None
    objects: int | None

    @property
    def total_bytes(self) -> int | None:
        if self.dedicated is None or self.opportunistic is None:
            return None
        return self.dedicated + self.opportunistic


def fingerprint(lots: object) -> str:
    """Stands for lots, or for plain facts about them. It is the same in every process."""
    return hashlib.sha256(repr(lots).encode(errors="backslashreplace")).hexdigest()[:16]


def format_amount(axis: int, amount: int | None) -> str:
    return format_count(amount) if axis == OBJECTS else format_size(amount)


class Claim(NamedTuple):
    path: str  # or the key of a prefix
    recursive: bool = True
    exclude: bool = False

    @staticmethod
    def written_as(path: str, recursive: bool = True, exclude: bool = False, prefix: bool = False) -> "Claim":
        return Claim(prefixes.prefix_key(path) if prefix else path, recursive, exclude)

    @property
    def prefix(self) -> bool:
        return prefixes.is_prefix(self.path)

    def as_written(self) -> dict[str, Any]:
        """`prefix` is left out unless it is set, so that an earlier release can read the rest."""
        return self._asdict() | ({"path": prefixes.path_of(self.path), "prefix": True} if self.prefix else {})

    def applies_to(self, folder: str, *, directly: bool) -> bool:
        if self.recursive:
            return prefixes.takes_in(self.path, folder)
        return directly and prefixes.names(self.path, folder)

    def narrowness(self) -> tuple[int, bool, bool]:
        """Of two claims that apply, the narrower decides."""
        return len(prefixes.path_of(self.path)), not self.prefix, not self.recursive


class Phase(StrEnum):
    PENDING = "Pending"
    SCHEDULED = "Scheduled"
    ACTIVE = "Active"
    EXPIRED = "Expired"
    RECLAIMED = "Reclaimed"


class Contraction(StrEnum):
    NONE = "None"
    STRICT = "Strict"
    ALIVE = "Alive"
    ALWAYS = "Always"


@dataclass(frozen=True, slots=True)
class Rules:
    strict_hierarchy: bool = True
    contraction: Contraction = Contraction.NONE
    admin_override: bool = False
    enforce_ownership: bool = True
    default_lot: str = "default"
    no_copies: str = ""  # why no lot may ask for copies


@dataclass(frozen=True, slots=True)
class Lot:
    name: str
    owner: str = ""
    quota: Amounts = field(default=Amounts(0, None, None))
    inherits_objects: bool = True  # maxObjects was omitted
    shares: dict[str, Amounts] = field(default_factory=dict)  # what it reserves at each parent other than itself
    self_parent: bool = False
    claims: tuple[Claim, ...] = ()
    creation: int = ALWAYS
    expiration: int = NEVER
    deletion: int = NEVER
    volume_quotas: dict[str, Amounts] = field(default_factory=dict)
    counts_unique: bool = False
    reclaimed: bool = False
    flaws: tuple[Violation, ...] = ()  # what is wrong with it, whatever the other lots are
    copies: Copies | None = None

    @property
    def expires(self) -> bool:
        return self.expiration != NEVER

    @property
    def has_free_copies(self) -> bool:
        """Whether the copies of a file beyond those that it requires count against no quota."""
        return self.counts_unique or bool(self.copies and self.copies.further)

    @property
    def may_have_spares(self) -> bool:
        return self.counts_unique or self.copies is not None

    @property
    def archive(self) -> str:
        return self.copies.archive if self.copies else ""

    @property
    def peers(self) -> tuple[str, ...]:
        return self.copies.peers if self.copies else ()

    def is_active(self, at: int) -> bool:
        return self.creation <= at < self.expiration and not self.reclaimed

    def is_due(self, at: int) -> bool:
        """Whether its files are to be deleted, and have not been yet."""
        return self.deletion <= at and not self.reclaimed

    def overlaps(self, other: "Lot") -> bool:
        return self.creation < other.expiration and other.creation < self.expiration

    def phase(self, at: int) -> Phase:
        if self.reclaimed:
            return Phase.RECLAIMED
        if at < self.creation:
            return Phase.SCHEDULED
        return Phase.ACTIVE if at < self.expiration else Phase.EXPIRED

    def covers(self, folder: str, *, directly: bool) -> bool:
        """Whether its paths take in the files `directly` in a folder, or else those in unnamed folders below it."""
        applying = [claim for claim in self.claims if claim.applies_to(folder, directly=directly)]
        return bool(applying) and not max(applying, key=Claim.narrowness).exclude
