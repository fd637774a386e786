"""Conditions whose transition time moves only when their status does."""

from lotkeeper.jsontypes import Json
from lotkeeper.lots.paths import printable
from lotkeeper.lots.times import SECOND, rfc3339
from lotkeeper.manifests.status import Condition

_LONGEST_MESSAGE = 4000


def timestamp(instant: int) -> str:
    return rfc3339(instant - instant % SECOND)


class Conditions:
    def __init__(self, old_status: Json, generation: int, now: int) -> None:
        self._old = {condition["type"]: condition for condition in old_status.get("conditions", ())}
        self._generation, self._now = generation, now
        self.all: list[Condition] = []

    def set(self, name: str, holds: bool | None, reason: str, message: str) -> None:
        old, status = self._old.get(name, {}), "Unknown" if holds is None else str(holds)
        since = old.get("lastTransitionTime") if old.get("status") == status else timestamp(self._now)
        fields = {
            "type": name,
            "status": status,
            "reason": str(reason),
            "message": printable(message)[:_LONGEST_MESSAGE],
        }
        self.all.append(
            Condition.model_validate(fields | {"observedGeneration": self._generation, "lastTransitionTime": since})
        )

    def keep(self, name: str) -> None:
        """As it was, for want of anything newer."""
        if name in self._old:
            self.all.append(Condition.model_validate(self._old[name]))
