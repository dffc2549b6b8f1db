"""The bounded window of recent rows that training works on, and the scaled samples made from it."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ccast.method.tables import CODE, IDLE, REGIME, START, TICKS, Lags
from ccast.rows import Array, Codes, Run, held

CAPACITY = 8192
BLOCK = 256  # rows that are dropped together
NEWEST = 2048  # rows that are never dropped
KEEP = 400  # rows of a regime that outlive their turn, so that it is still known when it returns

Mask = NDArray[np.bool_]


class Window:
    """At most CAPACITY rows, oldest first, in the first `count` rows of `table`."""

    def __init__(self, rows: Array) -> None:
        self.table = np.zeros((CAPACITY, rows.shape[1]))
        self.table[: len(rows)], self.count = rows, len(rows)

    @property
    def rows(self) -> Array:
        return self.table[: self.count]

    def make_room(self) -> None:
        """Drop some blocks of a full window: idle ones first, then the oldest that no regime depends on."""
        blocks = self.table.reshape(-1, BLOCK, self.table.shape[1])
        regime, busy = blocks[:, :, REGIME].astype(np.int64), blocks[:, :, IDLE] == 0
        counts = np.array([np.bincount(r, b, regime.max() + 1) for r, b in zip(regime, busy, strict=True)])
        later = counts[::-1].cumsum(axis=0)[::-1] - counts
        needed = ((counts >= BLOCK / 16) & (later < KEEP)).any(axis=1)
        needed &= needed[::-1].cumsum()[::-1] <= len(blocks) // 2
        cost = np.where(busy.any(axis=1), 1 + needed, 0)[: -NEWEST // BLOCK]
        dropped = np.argsort(cost, kind="stable")[: 4 if cost.min() else 1]
        blocks[dropped + 1, 0, START] = 1
        self.count = CAPACITY - BLOCK * len(dropped)
        self.table[: self.count] = np.delete(blocks, dropped, axis=0).reshape(self.count, -1)


def tabulate(runs: list[Run]) -> Array:
    """Runs as rows of the window."""
    tables = []
    for run in runs:
        ticks = np.arange(len(run.x))
        changed = np.r_[True, run.label[1:] != run.label[:-1]] | (run.label < 0)
        age = ticks - np.maximum.accumulate(np.where(changed, ticks, 0))
        tables.append(np.column_stack([run.x, run.u, run.level, run.label, age, ticks == 0, 0 * ticks, 0 * ticks]))
    return np.concatenate(tables)


@njit(cache=True)
def scan(decay: Array, push: Array, start: Mask) -> Array:
    """s[t] = decay·s[t − 1] + push[t], from zero wherever a run starts."""
    s = push.copy()
    for t in range(1, len(s)):
        if not start[t]:
            for k in range(len(decay)):
                s[t, k] += decay[k] * s[t - 1, k]
    return s


@dataclass(frozen=True)
class Samples:
    """The window, scaled and cleaned for regression."""

    x: Array  # (T, p) measurements, with gaps filled
    z: Array  # (T, m + q)
    measured: Mask  # (T, p)
    weight: Array  # (T, p) zero where there is nothing to learn from
    label: Codes  # (T,)
    age: Codes  # (T,)
    start: Mask  # (T,)
    centre: Array  # (c,)
    scale: Array  # (c,)
    pace: Array  # (p,) for an output that is not fed back, the gain of the level that follows its errors; else zero

    @classmethod
    def of(cls, rows: Array, p: int) -> "Samples":
        values, start = rows[:, :CODE].copy(), rows[:, START] > 0
        start[0] = True
        values[:, :p] = np.where(_spikes(values[:, :p]), np.nan, values[:, :p])
        measured = ~np.isnan(values[:, :p])
        values[0, :p] = np.where(measured.any(axis=0), values[0, :p], 0.0)  # a sensor may be out for a whole window
        values = held("x", values)
        centre, scale = values.mean(axis=0), values.std(axis=0)
        constant = scale <= 1e-12 * np.abs(centre)
        centre, scale = np.where(constant, values[0], centre), np.where(constant, np.abs(centre) + (centre == 0), scale)
        values = np.where(constant, 0.0, (values - centre) / scale)
        weight = (measured & ~start[:, None] & (rows[:, IDLE, None] == 0)).astype(float)
        label, age = rows[:, CODE].astype(np.int64), rows[:, TICKS].astype(np.int64)
        return cls(values[:, :p], values[:, p:], measured, weight, label, age, start, centre, scale, np.zeros(p))

    @property
    def v(self) -> Array:
        """(T, c) each tick's channels."""
        return np.column_stack([np.where(self.start[:, None], self.x, np.roll(self.x, 1, axis=0)), self.z])

    def delayed(self, channel: Codes, delay: Codes) -> Array:
        """(T, n) channels after their dead times. Before its first row, a run is taken to have been at rest."""
        ticks = np.arange(len(self.x))[:, None]
        first = np.maximum.accumulate(np.where(self.start[:, None], ticks, 0))
        return self.v[np.maximum(ticks - delay, first), channel]

    def states(self, lags: Lags) -> Array:
        """(T, n + 1) the latent states, then a column of ones."""
        push = self.delayed(lags.channel, lags.delay) * np.where(self.start[:, None], lags.gain, lags.drive)
        return np.column_stack([scan(lags.decay, push, self.start), np.ones(len(push))])

    def design(self, s: Array, regime: Codes) -> tuple[Array, Array, Array, Codes]:
        """The states, targets, weights and regimes to regress on.

        The errors of an output that is not fed back last from one reading to the next, and under a control loop they
        move the inputs, which biases least squares. Its rows are replaced by their `innovations`.
        """
        parts = [(s, self.x, self.weight * (self.pace == 0), regime)]
        for i in np.flatnonzero(self.pace * self.weight.any(axis=0)):
            rows = self.weight[:, i] > 0
            new = innovations(np.column_stack([s, self.x])[rows], self.pace[i])
            only = self.weight[rows] * (np.arange(len(self.pace)) == i)
            parts.append((new[:, : s.shape[1]], new[:, s.shape[1] :], only, regime[rows]))
        s, x, weight, regime = map(np.concatenate, zip(*parts, strict=True))
        return s, x, weight, regime


def innovations(values: Array, pace: float) -> Array:
    """What is new in each row of values (K, n), beyond a slowly fading level that follows them at `pace`."""
    level = scan(np.full(values.shape[1], 1 - pace), pace * (values - values[0]), np.zeros(len(values), bool))
    return values - 0.95 * (values[0] + np.vstack([0 * level[:1], level[:-1]]))


def _spikes(x: Array) -> Mask:
    """Readings that stand out from their neighbours far more than any ordinary reading does."""
    found = np.zeros(x.shape, bool)
    for i, column in enumerate(x.T):
        where = np.flatnonzero(~np.isnan(column))
        if len(where) >= 20:
            around = np.lib.stride_tricks.sliding_window_view(np.pad(column[where], 2, mode="reflect"), 5)
            excess, values = np.abs(column[where] - np.median(around, axis=1)), column[where]
            ordinary = max(np.quantile(excess, 0.98, method="lower"), np.quantile(np.abs(np.diff(values)), 0.75))
            found[where, i] = (excess > 8 * ordinary) & (ordinary > 0)
    return found
