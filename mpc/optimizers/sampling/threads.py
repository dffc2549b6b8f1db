"""Runs a few calls side by side, on ordinary threads. The kernels release the interpreter lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

MOST_THREADS = 512  # one for each island of the largest population; a pool starts only those that it needs


def available_cores() -> int:
    """The cores that this process may use. Runs in parallel say so through OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, max(int(allowed), 1)) if allowed.isdecimal() else cores


def side_by_side(calls: Sequence[Callable[..., None]], *arguments: Any) -> None:
    """Make each call with the arguments, the first on this thread. Returns or raises only once all have ended."""
    if len(calls) == 1:
        calls[0](*arguments)
        return
    helpers = [_pool(os.getpid()).submit(call, *arguments) for call in calls[1:]]
    try:
        calls[0](*arguments)
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(MOST_THREADS, f"mpc-sampling-{process}")
