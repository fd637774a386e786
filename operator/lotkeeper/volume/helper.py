"""The work of a shard that does not lead. It ends when the coordinator says that the run is over."""

import logging
import math
from contextlib import closing
from typing import NoReturn, cast

from lotkeeper.protocol import Coordinator, Order, Progress, Reply, Request
from lotkeeper.volume.purging.file_removal import Remove, remove_files
from lotkeeper.volume.run import join_run
from lotkeeper.volume.scanning.recount import Recheck, recheck
from lotkeeper.volume.scanning.shared_walk import EndWalk, Folders, HelperWalk
from lotkeeper.volume.scratch import scratch_spool
from lotkeeper.volume.shards.mailbox import Mailbox
from lotkeeper.volume.shards.messages import Begin, Idle, ShardMessage, Working

log = logging.getLogger(__name__)


class _ProgressToLead:
    """If a helper told the coordinator, it would keep a run alive whose lead is lost."""

    def __init__(self, coordinator: Coordinator, mailbox: Mailbox, lead: int) -> None:
        self._coordinator = coordinator
        self._mailbox = mailbox
        self._lead = lead

    def ask(self, request: Request[Reply]) -> Reply:
        if not isinstance(request, Progress):
            return self._coordinator.ask(request)
        self._mailbox.post(Working(), self._lead)
        self._mailbox.send()
        return cast(Reply, None)


def help_lead(order: Order, coordinator: Coordinator, root: str, shard: int, node: str) -> NoReturn:
    lead = order.lead_shard
    log.info("helping shard %d, which leads", lead)
    mailbox = Mailbox(coordinator, shard, order.task.shards)
    begin = cast(Begin, _next_message(mailbox))
    with (
        join_run(begin, _ProgressToLead(coordinator, mailbox, lead), root, node) as run,
        scratch_spool(run) as spool,
        closing(HelperWalk(run, spool, mailbox)) as walk,
    ):
        mailbox.post(Idle(), lead)
        while True:
            match _next_message(mailbox):
                case Folders(paths):
                    walk.count_below(paths)
                case EndWalk():
                    walk.end()
                case Recheck() as task:
                    mailbox.post(recheck(run, task), lead)
                case Remove(batch, removals):
                    deadline = math.inf if run.order.task.dry_run else mailbox.deadline_of(batch)
                    mailbox.post(remove_files(run, removals, deadline), lead)


def _next_message(mailbox: Mailbox) -> ShardMessage:
    while not mailbox.inbox:
        mailbox.wait()
    _, message = mailbox.inbox.popleft()
    return message
