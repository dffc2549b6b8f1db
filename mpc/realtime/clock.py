"""Time, read and waited for to well under a millisecond on any system.

On Windows `time.monotonic` (before Python 3.13) and a lock's timeout move in steps of 15.6 ms. `time.perf_counter` and
`time.sleep` do not.
"""

import itertools
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait

from mpc.problem import amount

WINDOWS_TIMER = 0.016  # seconds by which a wait on a lock may overrun there
POLL = 0.0005  # seconds between looks, where such a wait would be too coarse


def now() -> float:
    """Seconds from an arbitrary start."""
    return time.perf_counter()


def done_by(future: Future, until: float) -> bool:
    """Wait for the future until that reading of `now` at the latest. Returns whether it is done."""
    overrun = WINDOWS_TIMER if sys.platform == "win32" else 0.0
    if (coarse := until - now() - overrun) > 0:
        wait([future], coarse)
    while not future.done() and (left := until - now()) > 0:
        time.sleep(min(left, POLL))
    return future.done()


def pace(dt: float, ticks: int | None = None) -> Iterator[int]:
    """Count ticks by the clock, one every `dt` seconds. Small delays are made up; a lost tick is not."""
    dt = amount("dt", dt, positive=True)
    due = now()
    for tick in itertools.count() if ticks is None else range(ticks):
        early = due - now()
        if early > 0:
            time.sleep(early)
        due += dt - (early if early < -dt / 2 else 0)
        yield tick
