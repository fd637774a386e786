"""What verbs may ask of either target."""

from collections.abc import Sequence
from typing import Protocol

from lotkeeper.errors import UserError
from lotkeeper.jsontypes import Json
from lotkeeper.lots.usage import Ledger
from lotkeeper.manifests.bundle import Cache


class Target(Protocol):
    @property
    def cache(self) -> Cache:
        """The policy and the lots in force."""

    def ledger(self, at: int) -> Ledger:
        """The lots with their usage."""

    def get(self, route: str, names: dict[str, object] | None = None, **query: object) -> Json:
        """An answer of the HTTP API. `names` fill the route's placeholders."""

    def run(self, action: str, **request: object) -> list[Json]:
        """Has a run done on each volume, and waits for their results."""

    def why(self, path: str, at: int | None) -> Json: ...


def choose_policy(names: Sequence[str], wanted: str | None, place: str) -> int:
    """The position of the policy that is meant."""
    fitting = [position for position, name in enumerate(names) if wanted in (None, name)]
    if len(fitting) == 1:
        return fitting[0]
    if not names:
        raise UserError(f"there is no LotPolicy {place}")
    raise UserError(f"the policies {place} are {', '.join(names)}; choose one with --policy, or a namespace with -n")
