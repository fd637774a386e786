"""A shard's line to the others, through the coordinator. Messages arrive once, and in the order of their sending."""

import time
from collections import Counter, deque
from itertools import islice

from lotkeeper.protocol import Chunk, Coordinator, Delivery, Exchange
from lotkeeper.volume.shards.messages import ShardMessage, from_line, to_line

_CHUNK_LENGTH = 2**19
_MOST_SENT = 8  # chunks in one request
_POLLS_A_SECOND = 50  # of all the shards together
_LONGEST_PAUSE = 1.0


class Mailbox:
    def __init__(self, coordinator: Coordinator, shard: int, shards: int) -> None:
        self.inbox: deque[tuple[int, ShardMessage]] = deque()  # each with its sender
        self._coordinator = coordinator
        self._shard = shard
        self._shortest_pause = shards / _POLLS_A_SECOND
        self._outbox: deque[Chunk] = deque()
        self._sent = Counter[int]()  # by recipient: the number of the last chunk
        self._received: dict[int, int] = {}  # the same by sender
        self._unfinished: dict[int, str] = {}  # by sender: the start of a line
        self._last = Delivery([], 0, 0, 0)
        self._asked_at = self._active_at = time.monotonic()

    @property
    def backlog(self) -> int:
        """The chunks that it has sent, and that have not arrived."""
        return self._last.backlog + len(self._outbox)

    @property
    def is_due(self) -> bool:
        """Whether a shard that has work should call `exchange` now."""
        return time.monotonic() >= self._asked_at + 2 * self._shortest_pause

    def deadline_of(self, batch: int) -> float:
        """By this node's clock, counted from before the coordinator was asked."""
        return self._asked_at + self._last.batch_seconds if batch == self._last.batch else 0

    def post(self, message: ShardMessage, *recipients: int) -> None:
        """It leaves with the next exchange."""
        line = to_line(message)
        for start in range(0, len(line), _CHUNK_LENGTH):
            text = line[start : start + _CHUNK_LENGTH]
            for recipient in recipients:
                self._sent[recipient] += 1
                self._outbox.append(Chunk(recipient, self._sent[recipient], text))

    def send(self) -> None:
        while self._outbox:
            self.exchange()

    def exchange(self) -> None:
        sent = list(islice(self._outbox, _MOST_SENT))
        asked_at = time.monotonic()
        self._last = self._coordinator.ask(Exchange(self._shard, sent, dict(self._received)))
        self._asked_at = asked_at
        for _ in sent:
            self._outbox.popleft()
        for chunk in self._last.chunks:
            self._take_in(chunk)
        if sent or self._last.chunks:
            self._active_at = asked_at

    def wait(self) -> None:
        """One exchange, for a shard that has nothing to do. The longer nothing has come, the later it asks again."""
        if not (self._outbox or self._last.chunks):
            quiet = time.monotonic() - self._active_at
            time.sleep(max(self._shortest_pause / 2, min(quiet / 20, _LONGEST_PAUSE)))
        self.exchange()

    def _take_in(self, chunk: Chunk) -> None:
        sender, number, text = chunk
        if number != self._received.get(sender, 0) + 1:  # only after a database was restored; the run then falls silent
            return
        self._received[sender] = number
        line = self._unfinished.pop(sender, "") + text
        if line.endswith("\n"):
            self.inbox.append((sender, from_line(line)))
        else:
            self._unfinished[sender] = line
