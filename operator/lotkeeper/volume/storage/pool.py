"""Keeps as many requests under way as the storage rewards.

While requests are answered from memory, they are made one after another in the caller's thread, since threads would
only slow that down. Once they wait more than they work, threads take over. Their number is halved for as long as that
gets about as much done, and now and then half or twice as many are tried again, since the storage's load changes.
"""

import resource
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

MOST_REQUESTS = 128

_WORTHWHILE_GAIN = 1.1  # of twice as many threads
_TRIAL_SECONDS = 0.1
_REST_SECONDS = 1.5
_FIRST_PROBE_SECONDS = 0.05
_LAST_PROBE_SECONDS = 4.0
_MOST_CREDIT_SECONDS = 0.03
# For one request. A lone stall, as for a disk's journal, would hold up threads just the same.
_MOST_DEBIT_SECONDS = 0.02
_SHORTEST_WAIT_SECONDS = 0.0002
_DESCRIPTORS_PER_THREAD = 150
_ENOUGH_DESCRIPTORS = 2**18
_OWN_USAGE = getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)

Item = TypeVar("Item")
Returned = TypeVar("Returned")


class _Sample(NamedTuple):
    width: int
    rate: float


class WidthTuner:
    """Finds the fewest threads that get about as much done as more would."""

    def __init__(self, most: int) -> None:
        self.width = most
        self.rests_until = 0.0
        self._most = most
        self._is_widening = False
        self._before_trial: _Sample | None = None

    def note(self, rate: float, now: float) -> None:
        """`rate` is how much was done in a second, at the present width."""
        if now < self.rests_until:
            return
        if before := self._before_trial:
            narrow, wide = sorted([before, _Sample(self.width, rate)])
            if (wide.rate > _WORTHWHILE_GAIN * narrow.rate) != self._is_widening:
                self.width = before.width
                self._turn_round(now)
                return
        tried = min(2 * self.width if self._is_widening else max(self.width // 2, 2), self._most)
        if tried == self.width:
            self._turn_round(now)
        else:
            self._before_trial = _Sample(self.width, rate)
            self.width = tried

    def _turn_round(self, now: float) -> None:
        self._before_trial = None
        self._is_widening = not self._is_widening
        self.rests_until = now + _REST_SECONDS


class RequestPool:
    """For the thread that made it. Any other that calls `map` does the work alone."""

    def __init__(self, most: int = MOST_REQUESTS) -> None:
        self.most = most
        self._owner = threading.get_ident()
        self._tuner: WidthTuner | None = None  # None while nothing waits
        self._threads: ThreadPoolExecutor | None = None
        self._credit = 0.0  # by how many seconds the latest requests have worked more than waited
        self._probe_at = 0.0
        self._probe_pause = 0.0

    @property
    def width(self) -> int:
        """How many requests the calling thread would have under way now."""
        return self._tuner.width if self._tuner and threading.get_ident() == self._owner else 1

    def map(self, call: Callable[[Item], Returned], items: Sequence[Item]) -> list[Returned]:
        """After an exception, no further item is begun."""
        if self.most == 1 or threading.get_ident() != self._owner:
            return [call(item) for item in items]
        results: list[Any] = [None] * len(items)
        waiting = deque(range(len(items)))

        def work_on(position: int) -> None:
            results[position] = call(items[position])

        while waiting:
            if self._tuner and time.monotonic() < self._probe_at:
                self._work_in_threads(work_on, waiting, self._tuner)
            else:
                self._work_alone(work_on, waiting)
        return results

    def _work_alone(self, work_on: Callable[[int], None], waiting: deque[int]) -> None:
        """Until waiting has outweighed working. If it does not for long, threads are of no more use."""
        while waiting:
            self._credit += max(_seconds_worked_less_waited(work_on, waiting.popleft()), -_MOST_DEBIT_SECONDS)
            if self._credit < 0:
                self._note_waiting()
                return
            if self._credit >= _MOST_CREDIT_SECONDS:
                self._credit = _MOST_CREDIT_SECONDS
                self._tuner = None

    def _note_waiting(self) -> None:
        self._credit = 0.0
        if not self._tuner:
            self.most = min(self.most, max(_most_descriptors() // _DESCRIPTORS_PER_THREAD, 2))
            self._tuner = WidthTuner(self.most)
            self._probe_pause = _FIRST_PROBE_SECONDS
        self._probe_at = time.monotonic() + self._probe_pause
        self._probe_pause = min(4 * self._probe_pause, _LAST_PROBE_SECONDS)

    def _work_in_threads(self, work_on: Callable[[int], None], waiting: deque[int], tuner: WidthTuner) -> None:
        """For one span, in which the number of threads stays the same."""
        self._threads = self._threads or ThreadPoolExecutor(self.most)
        began = time.monotonic()
        until = max(began + _TRIAL_SECONDS, tuner.rests_until)
        before = len(waiting)
        threads = threading.active_count()

        def work() -> None:
            try:
                while (position := _next_of(waiting)) is not None:
                    work_on(position)
                    if time.monotonic() > until:
                        return
            except BaseException:
                waiting.clear()
                raise

        workers: list[Future[None]] = []
        try:
            while len(workers) < min(tuner.width, before):
                workers.append(self._threads.submit(work))
            wait(workers)
        except BaseException:  # such as a signal
            waiting.clear()
            wait(workers)
            raise
        for worker in workers:
            worker.result()
        now = time.monotonic()
        were_busy = waiting or before >= 2 * tuner.width
        if were_busy and threading.active_count() == threads:  # starting one takes longer than many requests
            tuner.note((before - len(waiting)) / (now - began), now)

    def close(self) -> None:
        """Ends its threads, as a fork needs. It starts others if it is used again."""
        if self._threads:
            self._threads.shutdown()
        self._threads = None


def _next_of(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _seconds_worked_less_waited(work_on: Callable[[int], None], position: int) -> float:
    """A thread that only lost its core to another has not waited for the storage."""
    waits_before = resource.getrusage(_OWN_USAGE).ru_nvcsw
    worked_before = time.thread_time()  # getrusage has this only as of the last clock tick
    began = time.monotonic()
    work_on(position)
    took = time.monotonic() - began
    if took < _SHORTEST_WAIT_SECONDS:
        return took
    worked = time.thread_time() - worked_before
    waited = took - worked if resource.getrusage(_OWN_USAGE).ru_nvcsw > waits_before else 0
    return worked - waited


def _most_descriptors() -> int:
    """Raises the process's limit as far as it may. Each thread keeps the way to its folder open."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _ENOUGH_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _ENOUGH_DESCRIPTORS)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    except (ValueError, OSError):  # macOS allows less than its hard limit
        return soft
    return max(soft, wanted)
