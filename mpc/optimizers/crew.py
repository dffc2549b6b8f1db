"""Threads that share out the pieces of a compiled job, which is done again and again and may last under a millisecond.

To wake a thread, or to wait for the interpreter lock, takes about 0.1 ms. So a helper stays in the job's kernel for a
moment after each turn, and hand-overs go through atomic cells on a board. Nobody waits for a helper that is asleep.

The job is a `lean` kernel, so it cannot fail half way. It is called as job(board, seat); seat 0 is the caller's:

    present = begin(board, seat)
    while present:
        ...  # do piece take(board), until there is no such piece
        present = end(board, seat)
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from numba import types

from ccast.compiled.compiling import part
from ccast.compiled.lanes import intrinsic
from ccast.rows import Codes

IDLE, CALLED, WORKING = 0, 1, 2
"""What a helper's cell says. Cell 0 holds the next piece."""

LINGER = 2000  # looks at the board before a helper leaves; about a millisecond


class Crew:
    def __init__(self, job: Callable[[Codes, int], None], threads: int) -> None:
        self._job, self._board = job, np.zeros((threads, 16), np.int64)  # a cell to a row, so each has its cache line
        self._helpers: list[Future | None] = [None] * (threads - 1)

    def run(self) -> None:
        """Do the job once, with the helpers that come in time."""
        for k, helper in enumerate(self._helpers):
            if helper is None or helper.done():
                self._helpers[k] = pool(os.getpid()).submit(self._job, self._board, k + 1)
        self._job(self._board, 0)


@cache
def pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork. It grows as needed, since a helper may stay for long."""
    return ThreadPoolExecutor(1024, f"mpc-sampling-{process}")


@part
def begin(board: Codes, seat: int) -> bool:
    """The caller calls the helpers. A helper waits to be called, and returns whether it was."""
    if seat == 0:
        board[0, 0] = 0
        for helper in range(1, len(board)):
            _change(board[helper], IDLE, CALLED)
        return True
    for _ in range(LINGER):
        if _change(board[seat], CALLED, WORKING) == CALLED:
            return True
        _give_way()
    return False


@part
def take(board: Codes) -> int:
    """The number of a piece that nobody else gets."""
    return _increase(board[0])


@part
def end(board: Codes, seat: int) -> bool:
    """The caller waits for the helpers that came. A helper reports, and begins again."""
    if seat:
        _change(board[seat], WORKING, IDLE)
        return begin(board, seat)
    for helper in range(1, len(board)):
        while _change(board[helper], CALLED, IDLE) == WORKING:
            _give_way()
    return False


@intrinsic
def _change(_: Any, row: Any, old: Any, new: Any) -> Any:
    """Atomically, set row[0] to `new` if it is `old`. Returns what it was."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cell = context.make_array(row)(context, builder, arguments[0]).data
        return builder.extract_value(builder.cmpxchg(cell, *arguments[1:], "seq_cst"), 0)

    return types.int64(row, types.int64, types.int64), build


@intrinsic
def _increase(_: Any, row: Any) -> Any:
    """Atomically, add 1 to row[0]. Returns what it was."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cell = context.make_array(row)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", cell, context.get_constant(types.int64, 1), "seq_cst")

    return types.int64(row), build


_give_way: Any = types.ExternalFunction("sched_yield", types.intc()) if os.name == "posix" else int
"""Lets another thread have this core, if one is waiting for it."""
