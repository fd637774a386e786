"""What a scan has added up."""

from collections import Counter
from dataclasses import dataclass, field
from operator import add
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer

from lotkeeper.lots.usage import Tally, add_up
from lotkeeper.lots.violations import Cause
from lotkeeper.protocol import BUCKETS, SeenEntry
from lotkeeper.volume.scanning.shares import Shares

_MOST_PROBLEMS = 3


# JSON has no tuples for keys, and no sets.
_ByHolds = Annotated[
    Counter[tuple[int, ...]],
    PlainSerializer(lambda held: list(held.items())),
    BeforeValidator(lambda pairs: {tuple(holds): size for holds, size in pairs}),
]
_LotNames = Annotated[set[str], PlainSerializer(sorted)]


@dataclass
class WalkTotals:
    """Those of a scan's processes and shards add up."""

    lots: dict[str, Tally] = field(default_factory=dict)
    names: Counter[str] = field(default_factory=Counter)  # by lot, further hard links too
    staying: Counter[str] = field(default_factory=Counter)  # bytes that a purge may not take, by cause
    held: _ByHolds = field(default_factory=Counter)  # bytes, by the holds that share them
    digests: list[int] = field(default_factory=lambda: [0] * BUCKETS)  # by bucket of the inventory
    files: int = 0
    inodes: int = 0  # of files and folders
    pairs: int = 0  # whole XRootD objects
    halves: int = 0  # that look like orphans
    unresolved: int = 0  # XRootD's links
    unresolved_example: str = ""
    unreadable: int = 0  # folders
    unreadable_example: str = ""
    unreadable_reason: str = ""
    unread_lots: _LotNames = field(default_factory=set)  # which may have files in those
    entry_problems: list[Cause] = field(default_factory=list)  # the first few
    entry_problem_count: int = 0
    matched_globs: Annotated[set[str], PlainSerializer(sorted)] = field(default_factory=set)  # of purge.keep
    has_seen_a_read: bool = False
    has_other_owners: bool = False
    first_arrival: int = 2**62  # Of any file, in nanoseconds.
    eviction_note: str = ""  # how an eviction bears on an entry that it does not take whole

    def note_entry_problem(self, reason: str, message: str) -> None:
        self.entry_problem_count += 1
        self.entry_problems = sorted([*self.entry_problems, Cause(reason, message)])[:_MOST_PROBLEMS]

    def entry_problem(self) -> Cause | None:
        if not self.entry_problems:
            return None
        more = self.entry_problem_count - len(self.entry_problems)
        messages = [problem.message for problem in self.entry_problems] + ([f"And {more} more"] if more else [])
        return Cause(self.entry_problems[0].reason, ". ".join(messages))

    def merge(self, other: "WalkTotals") -> None:
        self.lots = add_up(self.lots, other.lots)
        self.names.update(other.names)
        self.staying.update(other.staying)
        self.held.update(other.held)
        self.digests = list(map(add, self.digests, other.digests))
        self.files += other.files
        self.inodes += other.inodes
        self.pairs += other.pairs
        self.halves += other.halves
        self.unresolved += other.unresolved
        self.unresolved_example = self.unresolved_example or other.unresolved_example
        self.unreadable += other.unreadable
        self.unreadable_example = self.unreadable_example or other.unreadable_example
        self.unreadable_reason = self.unreadable_reason or other.unreadable_reason
        self.unread_lots |= other.unread_lots
        self.matched_globs |= other.matched_globs
        self.entry_problems = sorted([*self.entry_problems, *other.entry_problems])[:_MOST_PROBLEMS]
        self.entry_problem_count += other.entry_problem_count
        self.first_arrival = min(self.first_arrival, other.first_arrival)
        self.has_other_owners |= other.has_other_owners
        self.has_seen_a_read |= other.has_seen_a_read
        self.eviction_note = self.eviction_note or other.eviction_note

    @property
    def total(self) -> Tally:
        return Tally(self.file_bytes, sum(tally.objects for tally in self.lots.values()))

    @property
    def file_bytes(self) -> int:
        return sum(tally.bytes for tally in self.lots.values())


@dataclass
class ScanTotals(WalkTotals):
    """With what the lead works out after the walk."""

    shares: Shares = field(default_factory=Shares)
    notable_entries: dict[str, SeenEntry] = field(default_factory=dict)  # by path
    leftovers: int = 0
    filled_until: int = 0  # The end of the cache's initial fill, if the run dates arrivals.
