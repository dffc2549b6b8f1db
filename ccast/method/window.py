"""The bounded window of recent rows that identification works on.

A stored row is x, u and the numeric signal in plant units, followed by the five columns that are named here.
"""

import numpy as np

from ccast.compiled.compiling import part
from ccast.rows import Array, Run

CODE = -5  # the label's code
TICKS = -4  # ticks since the label changed
START = -3  # whether the row starts a run
IDLE = -2  # whether it came so late in a hold that it teaches nothing
REGIME = -1  # the regime that was in force

MOVE = 0.1  # a change of this many scales is an input move, which ends a hold
CAPACITY = 8192
BLOCK = 256  # rows that are dropped together
DROPPED = 4  # blocks at a time, unless there is an idle one
NEWEST = 2048  # rows that are never dropped
KEEP = 400  # rows of a regime that outlive their turn, so that it is still known when it returns
FEWEST = 16  # rows of a regime, below which a block is no use to it


class Window:
    """At most CAPACITY rows, oldest first, in the first `count` rows of `table`."""

    def __init__(self, rows: Array) -> None:
        self.count = len(rows)
        self.table = np.zeros((CAPACITY, rows.shape[1]))
        self.table[: self.count] = rows

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        """The unused part of the table need not be copied."""
        return Window, (self.rows,)

    @property
    def rows(self) -> Array:
        return self.table[: self.count]

    def next_row(self) -> Array:
        """Where the coming row goes. It belongs to the window once `count` has been raised."""
        if self.count == CAPACITY:
            self._make_room()
        return self.table[self.count]

    def _make_room(self) -> None:
        """Drop some blocks of a full window: idle ones first, then the oldest that no regime depends on."""
        blocks = self.table.reshape(-1, BLOCK, self.table.shape[1])
        regime = blocks[:, :, REGIME].astype(np.int64)
        busy = blocks[:, :, IDLE] == 0
        counts = np.array([np.bincount(r, b, regime.max() + 1) for r, b in zip(regime, busy, strict=True)])
        later = counts[::-1].cumsum(axis=0)[::-1] - counts
        needed = ((counts >= FEWEST) & (later < KEEP)).any(axis=1)
        needed &= needed[::-1].cumsum()[::-1] <= len(blocks) // 2
        worth = np.where(busy.any(axis=1), 1 + needed, 0)[: -NEWEST // BLOCK]
        dropped = np.argsort(worth, kind="stable")[: DROPPED if worth.min() else 1]
        blocks[dropped + 1, 0, START] = 1
        self.count = CAPACITY - BLOCK * len(dropped)
        self.table[: self.count] = np.delete(blocks, dropped, axis=0).reshape(self.count, -1)


@part
def write_row(row: Array, x: Array, u: Array, label: int, level: Array, start: int) -> None:
    p, m = len(x), len(u)
    for j in range(len(row) + CODE):
        row[j] = x[j] if j < p else u[j - p] if j < p + m else level[j - p - m]
    row[CODE] = label
    row[START] = start


def tabulate(runs: list[Run]) -> Array:
    """Runs as rows of the window, none of them idle and all in regime 0."""
    tables = []
    for run in runs:
        ticks = np.arange(len(run.x))
        changed = np.r_[True, run.label[1:] != run.label[:-1]] | (run.label < 0)
        age = ticks - np.maximum.accumulate(np.where(changed, ticks, 0))
        zero = np.zeros(len(ticks))
        tables.append(np.column_stack([run.x, run.u, run.level, run.label, age, ticks == 0, zero, zero]))
    return np.concatenate(tables)
