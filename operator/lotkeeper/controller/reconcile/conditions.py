"""Conditions whose transition time moves only when their status does."""

from lotkeeper.lots.paths import printable
from lotkeeper.lots.times import SECOND, rfc3339
from lotkeeper.manifests.status import Condition, ConditionStatus, Status

LONGEST_MESSAGE = 4000

_STATUSES: dict[bool | None, ConditionStatus] = {True: "True", False: "False", None: "Unknown"}


def timestamp(instant: int) -> str:
    return rfc3339(instant - instant % SECOND)


class Conditions:
    def __init__(self, old: Status, generation: int, now: int) -> None:
        self._old = old
        self._generation = generation
        self._now = now
        self.all: list[Condition] = []

    def set(self, name: str, holds: bool | None, reason: str, message: str) -> None:
        old = self._old.condition(name)
        status = _STATUSES[holds]
        condition = Condition(
            type=name,
            status=status,
            reason=str(reason),
            message=printable(message)[:LONGEST_MESSAGE],
            observed_generation=self._generation,
            last_transition_time=old.last_transition_time if old and old.status == status else timestamp(self._now),
        )
        self.all.append(condition)

    def keep(self, name: str) -> None:
        """As it was, for want of anything newer."""
        if old := self._old.condition(name):
            self.all.append(old)
