"""Has a policy's copies reviewed, apart from its passes, since that may take seconds."""

import asyncio
import time

from lotkeeper.clock import clock
from lotkeeper.controller.reconcile.lots import LotReconciler
from lotkeeper.controller.reconcile.services import Services
from lotkeeper.controller.state.policy import WatchedPolicy
from lotkeeper.keeper.review.reviewer import Reviewer
from lotkeeper.lots.times import NEVER

_REST_IN_REVIEW_LENGTHS = 3


class CopyReconciler:
    def __init__(self, services: Services, watched: WatchedPolicy, lots: LotReconciler) -> None:
        self._services = services
        self._watched = watched
        self._lots = lots
        self._reviewer = Reviewer(services.database)
        self._rests_until = 0.0

    async def reconcile(self) -> int:
        """Returns when it is next due, unless a pass wakes it."""
        await asyncio.sleep(self._rests_until - time.monotonic())
        snapshot = self._services.cluster.snapshot(self._watched)
        if not snapshot or not self._reviewer.is_needed(snapshot):
            return NEVER
        began = time.monotonic()
        review = await asyncio.to_thread(self._reviewer.review, snapshot, clock())
        self._rests_until = time.monotonic() + _REST_IN_REVIEW_LENGTHS * (time.monotonic() - began)
        self._lots.show_copies(review)
        return review.next_at
