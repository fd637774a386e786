"""What verbs may ask of either target."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, Unpack

from lotkeeper.answers.volumes import FillInfo, UnmatchedInfo, VolumeList
from lotkeeper.errors import UserError
from lotkeeper.lots.usage import Ledger
from lotkeeper.manifests.bundle import Cache

# Only for types, so that a plain scan need not load the models of every answer.
if TYPE_CHECKING:
    from lotkeeper.answers.files import Explanation
    from lotkeeper.answers.holds import PinSummary
    from lotkeeper.answers.runs import RunInfo
    from lotkeeper.client.routes import PolicyApi, RunAction, RunOptions


class Scanned(NamedTuple):
    ledger: Ledger
    fills: dict[str, FillInfo]  # by volume
    storage_warnings: dict[str, str]  # by volume
    unmatched: list[UnmatchedInfo]

    @staticmethod
    def of(ledger: Ledger, listed: VolumeList) -> Scanned:
        fills = {volume.name: volume.fill for volume in listed.volumes if volume.fill}
        return Scanned(ledger, fills, listed.storage_warnings(), listed.unmatched)


class Remaining(NamedTuple):
    """What is at or below a path, as far as the target can tell."""

    exists: bool | None  # None where that is not known.
    files: Sequence[Explanation] | None = None  # The first files. None where they cannot be listed.
    has_more: bool = False


class Target(Protocol):
    @property
    def cache(self) -> Cache:
        """The policy and the lots in force."""

    @property
    def api(self) -> PolicyApi:
        """For the routes that only read."""

    def cache_path(self, text: str, *, deletes: bool = False) -> str:
        """Return the path within the cache that a PATH argument names. A verb that `deletes` gets no guesses."""

    def ledger(self, at: int) -> Ledger:
        """The lots with their usage."""

    def scan(self, at: int | None) -> Scanned:
        """Counts the files now."""

    def run(self, action: RunAction, **options: Unpack[RunOptions]) -> list[RunInfo]:
        """Has a run done on each volume, and waits for their results."""

    def why(self, path: str, at: int | None) -> Explanation: ...

    def remaining(self, path: str, at: int | None, limit: int) -> Remaining:
        """Return whether the path exists, and what protects up to `limit` of its files. This starts no scan."""

    def pins(self) -> list[PinSummary]: ...


def choose_policy(names: Sequence[str], wanted: str | None, place: str) -> int:
    """The position of the policy that is meant."""
    fitting = [position for position, name in enumerate(names) if wanted in (None, name)]
    if len(fitting) == 1:
        return fitting[0]
    if not names:
        raise UserError(f"there is no LotPolicy {place}")
    raise UserError(f"the policies {place} are {', '.join(names)}; choose one with --policy, or a namespace with -n")
