"""A run's helpers, as its lead sees them. A run of one shard has none."""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import pairwise
from typing import TypeVar, cast

from lotkeeper.volume.shards.mailbox import Mailbox
from lotkeeper.volume.shards.messages import Begin, Idle, ShardMessage, Working

_SILENT_AFTER_SECONDS = 10

Item = TypeVar("Item")
ShardTask = TypeVar("ShardTask", bound=ShardMessage)
Result = TypeVar("Result", bound=ShardMessage)


class Helpers:
    def __init__(self, mailbox: Mailbox, progress: Callable[[str], None]) -> None:
        self.mailbox = mailbox
        self.idle: set[int] = set()
        self._progress = progress
        self._invited: set[int] = set()
        self._heard_at: dict[int, float] = {}

    def invite(self, begin: Begin) -> None:
        order = begin.order
        self._invited = set(range(order.task.shards)) - {order.lead_shard}
        if self._invited:
            self.mailbox.post(begin, *self._invited)
            self.mailbox.send()

    def give(self, helper: int, work: ShardMessage) -> None:
        self.idle.remove(helper)
        self._heard_at[helper] = time.monotonic()
        self.mailbox.post(work, helper)

    def messages(self) -> Iterator[tuple[int, ShardMessage]]:
        """Those that have come, each with its sender, apart from the ones that only tell how a helper is."""
        while self.mailbox.inbox:
            helper, message = self.mailbox.inbox.popleft()
            self._heard_at[helper] = time.monotonic()
            if isinstance(message, Idle):
                self.idle.add(helper)
            elif not isinstance(message, Working):
                yield helper, message

    def wait_for(self, helpers: Collection[int], activity: str) -> None:
        """While one of them is silent the lead is too, so that the operator looks into the run's pods."""
        if all(time.monotonic() < self._heard_at[helper] + _SILENT_AFTER_SECONDS for helper in helpers):
            self._progress(activity)
        if not self.mailbox.inbox:
            self.mailbox.wait()

    def share_out(
        self,
        items: Sequence[Item],
        task_of: Callable[[list[Item]], ShardTask],
        do_here: Callable[[ShardTask], Result],
        activity: str,
    ) -> list[Result]:
        """Cuts the items into a part for each shard. Returns the parts' results, in order."""
        if self.idle != self._invited and self.mailbox.is_due:  # one may have begun since
            self.mailbox.exchange()
        results = dict(self.messages())
        helpers = sorted(self.idle)[: max(len(items) - 1, 0)]
        ends = [len(items) * number // (len(helpers) + 1) for number in range(len(helpers) + 2)]
        own, *others = (task_of(list(items[start:end])) for start, end in pairwise(ends))
        for helper, task in zip(helpers, others, strict=True):
            self.give(helper, task)
        self.mailbox.send()
        own_result = do_here(own)
        results.update(self.messages())
        while awaited := set(helpers) - results.keys():
            self.wait_for(awaited, activity)
            results.update(self.messages())
        self.idle.update(helpers)
        return [own_result, *(cast(Result, results[helper]) for helper in helpers)]
