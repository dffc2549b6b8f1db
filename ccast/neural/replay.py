"""The filter and its forecasts over many scaled rows, in one call."""

from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.neural import kalman
from ccast.neural.generator import project
from ccast.neural.tables import BAND_TICKS, NeuralTables
from ccast.rows import Array, Codes, Mask


class Filtered(NamedTuple):
    states: Array  # (T, n) before each row, or after it where it starts a run
    innovations: Array  # (T, p) in standard deviations; NaN where there is none
    variances: Array  # (T, p)
    mean: Array  # (len(BAND_TICKS), T, p) each row's forecast from that far back; NaN where none was made
    std: Array  # the same shape


@kernel
def replay(
    tables: NeuralTables, x: Array, v: Array, regime: Codes, start: Mask, reach: Codes, spread: bool
) -> Filtered:
    """Filter readings x (T, p) under taps v (T, k), forecasting `reach` (T,) ticks from before each row."""
    (rows, p), n = x.shape, len(tables.ode.drift.skip)
    forecasts = (len(BAND_TICKS), rows, p)
    result = Filtered(
        np.empty((rows, n)),
        np.full((rows, p), np.nan),
        np.full((rows, p), np.nan),
        np.full(forecasts, np.nan),
        np.full(forecasts, np.nan),
    )
    work = kalman.new_scratch(tables.ode)
    for t in range(rows):
        end = t
        while end < min(t + reach[t], rows) and not start[end]:
            end += 1
        if end > t:
            path = project(tables, v[t:end], regime[t:end], end - t if spread else 0, False, work)
            for k, h in enumerate(BAND_TICKS):
                for i in range(p if t + h <= end else 0):
                    result.mean[k, t + h - 1, i] = path.mean[h - 1, i]
                    result.std[k, t + h - 1, i] = path.std[h - 1, i]
        for i in range(n):
            result.states[t, i] = tables.belief.mean[i]
        kalman.tick(tables, x[t], v[t], regime[t], start[t], work)
        for i in range(n if start[t] else 0):
            result.states[t, i] = tables.belief.mean[i]
        for i in range(p):
            result.variances[t, i] = work.variance[i]
            result.innovations[t, i] = (x[t, i] - work.estimate[i]) / np.sqrt(work.variance[i])
    return result
