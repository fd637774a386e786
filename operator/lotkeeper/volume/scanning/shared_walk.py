"""Shares a walk among shards. One that has nothing to do gets folders that another has found and not opened yet.

So each folder is walked once, whatever the tree's shape. The helpers send the lead all that they spool, and the lead
goes on as if it had walked alone: it is there that hard links and link targets come together.
"""

import math
from collections import deque
from dataclasses import dataclass

from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.folder_counter import FolderCounter
from lotkeeper.volume.scanning.totals import WalkTotals
from lotkeeper.volume.shards.mailbox import Mailbox
from lotkeeper.volume.shards.messages import Idle, ShardMessage, packed, unpacked
from lotkeeper.volume.spool import Key, Spool

_MOST_FOLDERS_GIVEN = 5000
_PIECE_BYTES = 2**20
_MOST_BACKLOG = 4


@dataclass(frozen=True)
class Folders(ShardMessage):
    """For the recipient to walk."""

    paths: list[str]


@dataclass(frozen=True)
class WantFolders(ShardMessage):
    """The helper is to give up half of its own, as soon as it has some to spare."""


@dataclass(frozen=True)
class EndWalk(ShardMessage):
    pass


@dataclass(frozen=True)
class SpoolPiece(ShardMessage):
    data: str  # packed
    files: int  # that the helper has counted so far


@dataclass(frozen=True)
class Walked(ShardMessage):
    totals: WalkTotals
    runs: list[tuple[Key, list[int]]]  # in the pieces that came before


def _take_share(pending: deque[str], takers: int) -> list[str]:
    """The oldest, which have the most below them. The last is kept, or it could be handed round and never opened."""
    share = min(math.ceil(len(pending) / takers), len(pending) - 1, _MOST_FOLDERS_GIVEN)
    return [pending.popleft() for _ in range(share)]


class LeadWalk:
    def __init__(self, run: VolumeRun, spool: Spool, folders: FolderCounter) -> None:
        self._run = run
        self._helpers = run.helpers
        self._spool = spool
        self._folders = folders
        self._walker = folders.walker
        self._totals = folders.files.totals
        self._files: dict[int, int] = {}  # by each helper that has been given folders, until its totals have come
        self._asked: set[int] = set()  # for folders

    def count(self) -> None:
        helpers = self._helpers
        while self._walker.has_work or self._walking:
            if not self._walker.has_work:
                helpers.wait_for(self._walking, self._activity)
                self._share()
                continue
            for _ in self._folders.step():
                self._run.progress(self._activity)
                if helpers.mailbox.is_due:
                    helpers.mailbox.exchange()
                self._share()
        for helper in self._files:
            helpers.give(helper, EndWalk())
        while self._files:
            helpers.wait_for(self._files, self._activity)
            self._take_in()

    @property
    def _walking(self) -> set[int]:
        return self._files.keys() - self._helpers.idle

    @property
    def _activity(self) -> str:
        return f"counted {self._totals.files + sum(self._files.values()):,} files"

    def _share(self) -> None:
        helpers = self._helpers
        self._take_in()
        for helper in sorted(helpers.idle):
            self._asked.discard(helper)
            if paths := _take_share(self._walker.pending, len(helpers.idle) + 1):
                self._files.setdefault(helper, 0)
                helpers.give(helper, Folders(paths))
        if (helpers.idle or not self._walker.has_work) and (unasked := self._walking - self._asked):
            helpers.mailbox.post(WantFolders(), *unasked)
            self._asked |= unasked
        helpers.mailbox.send()

    def _take_in(self) -> None:
        for helper, message in self._helpers.messages():
            match message:
                case Folders(paths):
                    self._walker.pending += paths
                    self._asked.discard(helper)
                case SpoolPiece(data, files):
                    self._spool.append_from(helper, unpacked(data))
                    self._files[helper] = files
                case Walked(totals, runs):
                    self._totals.merge(totals)
                    self._spool.adopt_from(helper, runs)
                    self._helpers.idle.add(helper)
                    del self._files[helper]


class HelperWalk:
    def __init__(self, run: VolumeRun, spool: Spool, mailbox: Mailbox) -> None:
        self._run = run
        self._spool = spool
        self._mailbox = mailbox
        self._lead = run.order.lead_shard
        self._folders = FolderCounter(run, spool)
        self._totals = self._folders.files.totals
        self._sent_bytes = 0
        self._told_files = 0

    def count_below(self, paths: list[str]) -> None:
        mailbox = self._mailbox
        walker = self._folders.walker
        walker.pending += paths
        while walker.has_work:
            for _ in self._folders.step():
                self._run.progress(f"counted {self._totals.files:,} files")
                if mailbox.is_due:
                    if mailbox.backlog < _MOST_BACKLOG:
                        self._send_piece()
                    mailbox.exchange()
                # Until the helper is idle, the lead says nothing else.
                if mailbox.inbox and (spare := _take_share(walker.pending, 2)):
                    mailbox.inbox.clear()
                    mailbox.post(Folders(spare), self._lead)
                    mailbox.send()
        mailbox.post(Idle(), self._lead)

    def end(self) -> None:
        self._spool.flush()
        while self._send_piece():
            self._mailbox.send()
            while self._mailbox.backlog >= _MOST_BACKLOG:
                self._mailbox.wait()
        runs = [(key, list(numbers)) for key, numbers in self._spool.runs.items()]
        self._mailbox.post(Walked(self._totals, runs), self._lead)

    def close(self) -> None:
        self._folders.close()

    def _send_piece(self) -> bool:
        """False if the spool has nothing new."""
        data = self._spool.own_bytes(self._sent_bytes, _PIECE_BYTES)
        if data or self._totals.files > self._told_files:
            self._mailbox.post(SpoolPiece(packed(data), self._totals.files), self._lead)
        self._sent_bytes += len(data)
        self._told_files = self._totals.files
        return bool(data)
