"""Tells whether this process's wall clock can be trusted, by the monotonic clock and by the API server's clock."""

import time
from contextlib import suppress
from email.utils import parsedate_to_datetime

from lotkeeper.clock import clock

# All three are in milliseconds.
_MIN_JUMP = 60_000
_MIN_PAUSE_AFTER_JUMP = 60_000
_MAX_SKEW = 300_000


def _monotonic() -> int:
    return int(time.monotonic() * 1000)


class ClockCheck:
    """Notices jumps of the wall clock, and its skew against the API server. Only the event loop uses it."""

    def __init__(self) -> None:
        # Both offsets are from the monotonic clock, which a jump does not move.
        self._offset = clock() - _monotonic()
        self._server_offset: int | None = None
        self._jumped_at: int | None = None
        self._total_jump = 0

    def note_server_date(self, header: str) -> None:
        """Take the API server's time from the Date header of a response. A missing or malformed one is ignored."""
        with suppress(ValueError, OverflowError):
            self._server_offset = int(parsedate_to_datetime(header).timestamp() * 1000) - _monotonic()

    def total_jump(self) -> int:
        """Return the sum of the clock's jumps since the process started, in milliseconds. Forward is positive."""
        offset = clock() - _monotonic()
        if abs(offset - self._offset) >= _MIN_JUMP:
            self._total_jump += offset - self._offset
            self._jumped_at = _monotonic()
        self._offset = offset
        return self._total_jump

    def problem(self, pause_after_jump: int = 0) -> str:
        """Return why nothing may be deleted by this clock at the moment, or an empty string."""
        self.total_jump()
        skew = 0 if self._server_offset is None else self._offset - self._server_offset
        if abs(skew) > _MAX_SKEW:
            direction = "ahead of" if skew > 0 else "behind"
            return (
                f"the operator's clock is more than {_MAX_SKEW // 60_000} minutes {direction} the API server's, so "
                "nothing is purged; synchronise the clocks of the operator's node and the control plane"
            )
        pause = max(pause_after_jump, _MIN_PAUSE_AFTER_JUMP)
        if self._jumped_at is not None and _monotonic() < self._jumped_at + pause:
            return f"the operator's clock has jumped, so nothing is purged for {pause // 1000} s after the jump"
        return ""
