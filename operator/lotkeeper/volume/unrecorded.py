"""A scan that no keeper orders or records."""

from collections.abc import Callable
from typing import cast

from lotkeeper.errors import UserError
from lotkeeper.protocol import Counted, GetOrder, Order, Progress, Reply, Request
from lotkeeper.volume.worker import carry_out


class UnrecordedCoordinator:
    def __init__(self, order: Order, progress: Callable[[str], None]) -> None:
        self._order = order
        self._progress = progress
        self.counted: Counted | None = None

    def ask(self, request: Request[Reply]) -> Reply:
        if isinstance(request, Progress):
            self._progress(request.activity)
        elif isinstance(request, Counted):
            self.counted = request
        return cast(Reply, self._order if isinstance(request, GetOrder) else None)


def scan_unrecorded(order: Order, root: str, progress: Callable[[str], None]) -> Counted:
    coordinator = UnrecordedCoordinator(order, progress)
    outcome = carry_out(coordinator, root)
    if not coordinator.counted:
        raise UserError(outcome.message)
    return coordinator.counted
