"""Scaling and lagged values, shared by the forecasters that regress on the recent past."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccast.rows import Array, Codes
from ccast.schema import pack, same, unpack
from ccast.storage import State

BOUND = 1e6
"""Scaled values and forecasts stop here, so that a wild reading or an unstable model cannot overflow."""

_SCALE_KEYS = same("centre", "spread")


@dataclass(frozen=True)
class Scale:
    """Takes each column to zero mean and unit variance."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, tables: Sequence[Array]) -> "Scale":
        """From (T, n) tables with NaN for gaps. A constant column is measured by its size, or by 1 if it is zero."""
        table = np.concatenate(tables)
        centre, spread = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
        size = np.where(centre == 0, 1.0, np.abs(centre))
        return cls(centre, np.where(spread > 1e-12 * np.abs(centre), spread, size))

    def apply(self, values: Array) -> Array:
        return ((values - self.centre) / self.spread).clip(-BOUND, BOUND)

    def undo(self, values: Array) -> Array:
        return values * self.spread + self.centre

    def state(self) -> State:
        return pack(self, _SCALE_KEYS)

    @classmethod
    def from_state(cls, state: State) -> "Scale":
        return cls(**unpack(state, _SCALE_KEYS))


def latest(tables: Sequence[Array], rows: int) -> list[Array]:
    """The last `rows` rows of some runs, still as separate runs."""
    after = np.cumsum([0, *map(len, tables[:0:-1])])[::-1]
    return [table[later - rows :] for table, later in zip(tables, after, strict=True) if later < rows]


def lag_table(table: Array, lags: int, first: int = 0) -> Array:
    """(T, lags, n) with [t, k] = table[t - first - k]. Before its start, the table repeats its first row."""
    return table[np.maximum(np.arange(len(table))[:, None] - first - np.arange(lags), 0)]


def pushed(history: Array, row: Array, fresh: bool = False) -> Array:
    """A (lags, n) history, newest first, after one more row. The first row of a run (`fresh`) fills all of it."""
    return np.tile(row, (len(history), 1)) if fresh else np.concatenate([row[None], history])[: len(history)]


def one_hot(label: Codes | int, count: int) -> Array:
    """(..., count) indicators of the first `count` labels; any other label gives zeros."""
    return (np.asarray(label)[..., None] == np.arange(count)).astype(np.float64)
