"""Readings that stand still where noise should have moved them."""

import numpy as np

from ccast.identification.cleaning.stretches import FROZEN, PINNED, LeftOut
from ccast.regimes.criteria import MIN_SPREAD_ROWS
from ccast.rows import Array

MIN_HOLD_RATIO = 10  # of a frozen reading's length to theirs
MIN_NOISE = 2.5  # in steps of the sensor; a quieter one can stay on one step


def stopped_sensors(x: Array) -> list[LeftOut]:
    """Of the readings x (T, p). One that stops on its least or greatest value is pinned."""
    return [each for i, column in enumerate(x.T) for each in _stops(column, i)]


def _stops(x: Array, output: int) -> list[LeftOut]:
    read = np.flatnonzero(~np.isnan(x))
    firsts = np.flatnonzero(np.diff(x[read], prepend=np.nan) != 0)
    values, holds = x[read[firsts]], np.diff(firsts, append=len(read))
    if len(values) <= MIN_SPREAD_ROWS:
        return []
    step = np.quantile(np.abs(np.diff(values)), 0.1)
    found = []
    for k in np.flatnonzero(holds > MIN_HOLD_RATIO * holds.min()).tolist():
        sides = [slice(max(k - MIN_SPREAD_ROWS, 0), k), slice(k + 1, k + 1 + MIN_SPREAD_ROWS)]
        sides = [side for side in sides if len(values[side]) == MIN_SPREAD_ROWS]
        outlasts = sides and all(holds[k] > MIN_HOLD_RATIO * holds[side].mean() for side in sides)
        if outlasts and all(_is_noisy(values[side], step) for side in sides):
            reason = PINNED if values[k] in (values.min(), values.max()) else FROZEN
            found.append(LeftOut(int(read[firsts[k] + 1]), int(read[firsts[k] + holds[k] - 1]) + 1, reason, output))
    return found


def _is_noisy(values: Array, step: float) -> bool:
    """Noise bends a trace one way and then the other, and a response does not."""
    bends = np.diff(values, 2)
    usual = np.median(np.abs(bends))
    bends = bends.clip(-usual, usual)
    return bool(usual > MIN_NOISE * step and bends[1:] @ bends[:-1] < 0)
