"""The time of day. The rules in `lots` never read it: they take the time as an argument."""

import time


def clock() -> int:
    """Now, in Unix milliseconds."""
    return time.time_ns() // 10**6
