"""The bounded window of rows that identification works on: the newest, and the older ones that show most.

A stored row is x, u and the numeric signal in plant units, followed by the four columns that are named here.
"""

import numpy as np
from scipy.signal import lfilter

from ccast.compiled.compiling import part
from ccast.rows import Array, Codes, RunRows

CODE = -4  # the label's code
TICKS = -3  # ticks since the label changed
START = -2  # whether the row starts a run
REGIME = -1  # the regime that was in force

CAPACITY = 8192
BLOCK = 512  # rows that are dropped together
NEWEST_ROWS = 2048  # rows that are never dropped
KEEP_RATIO = 2.5  # times an even share: a block that holds so much of something outlives its turn


class Window:
    """At most CAPACITY rows, oldest first, in the first `count` rows of `table`."""

    def __init__(self, rows: Array, outputs: int) -> None:
        self.count = len(rows)
        self.table = np.zeros((CAPACITY, rows.shape[1]))
        self.table[: self.count] = rows
        self._outputs = outputs

    def __reduce__(self) -> tuple[type, tuple[Array, int]]:
        """The unused part of the table need not be copied."""
        return Window, (self.rows, self._outputs)

    @property
    def rows(self) -> Array:
        return self.table[: self.count]

    def next_row(self) -> Array:
        """Where the coming row goes. It belongs to the window once `count` has been raised."""
        if self.count == CAPACITY:
            first = BLOCK * _most_expendable(_contents(self.table, self._outputs))
            self.count -= BLOCK
            self.table[first : self.count] = self.table[first + BLOCK :]
            self.table[first, START] = 1
        return self.table[self.count]


def excerpt(rows: Array, outputs: int, misfit: Array | None = None) -> Codes:
    """The rows of a log that a window would keep of it. `misfit` (T, ·) is something more to keep the blocks of."""
    if len(rows) <= CAPACITY:
        return np.arange(len(rows))
    odd = len(rows) % BLOCK
    edges = np.r_[0, np.arange(odd or BLOCK, len(rows), BLOCK)]
    contents = _contents(rows, outputs, edges)
    if misfit is not None:
        contents = np.column_stack([contents, np.add.reduceat(misfit, edges)])
    kept: list[int] = []
    for block in range(len(edges)):
        kept.append(block)
        if len(kept) > CAPACITY // BLOCK:
            del kept[_most_expendable(contents[kept])]
    ends = np.r_[edges[1:], len(rows)]
    return np.concatenate([np.arange(edges[block], ends[block]) for block in kept])


def cut_out(rows: Array, kept: Codes) -> Array:
    """Those rows, with a new run after each gap."""
    rows = rows[kept]
    rows[np.diff(kept, prepend=-2) > 1, START] = 1
    return rows


def _contents(rows: Array, outputs: int, edges: Codes | None = None) -> Array:
    """(blocks, ·) what each block shows: how far each input is from where it lately was, each regime and label."""
    edges = np.arange(0, len(rows), BLOCK) if edges is None else edges
    block = np.searchsorted(edges, np.arange(len(rows)), side="right") - 1
    kept = 1 - 1 / NEWEST_ROWS
    columns = [np.bincount(block, lfilter([1, -1], [1, -kept], z - z[0]) ** 2) for z in rows[:, outputs:CODE].T]
    for groups in (rows[:, REGIME], rows[:, CODE]):
        group = np.unique(groups, return_inverse=True)[1]
        counts = np.zeros((group.max() + 1, len(edges)))
        np.add.at(counts, (group, block), 1)
        columns += list(counts)
    return np.transpose(columns)


def _most_expendable(contents: Array) -> int:
    """The oldest block that has no outstanding share of anything, or else the one with the least."""
    share = (contents / (contents.sum(axis=0) + 1e-300)).max(axis=1)[: -NEWEST_ROWS // BLOCK]
    return int(np.maximum(share, KEEP_RATIO / len(contents)).argmin())


@part
def write_row(row: Array, x: Array, u: Array, label: int, level: Array, start: int) -> None:
    p, m = len(x), len(u)
    for j in range(len(row) + CODE):
        row[j] = x[j] if j < p else u[j - p] if j < p + m else level[j - p - m]
    row[CODE] = label
    row[START] = start


def tabulate(runs: list[RunRows]) -> Array:
    """Runs as rows of the window, all in regime 0."""
    tables = []
    for run in runs:
        ticks = np.arange(len(run.x))
        changed = np.r_[True, run.label[1:] != run.label[:-1]] | (run.label < 0)
        age = ticks - np.maximum.accumulate(np.where(changed, ticks, 0))
        tables.append(np.column_stack([run.x, run.u, run.level, run.label, age, ticks == 0, np.zeros(len(ticks))]))
    return np.concatenate(tables)
