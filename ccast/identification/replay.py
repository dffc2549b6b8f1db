"""The tick and its forecasts over many stored rows, in one call."""

from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.method import generator
from ccast.method.tick import tick
from ccast.neural import generator as neural_generator
from ccast.regimes.ode import Ode
from ccast.regimes.tables import RECENT_ROWS, Tables
from ccast.regimes.window import CODE, START
from ccast.rows import Array, Codes

HORIZONS = np.array([1, 4, 16, 64, 256, 1024])  # the distances ahead at which forecasts are checked


class Replayed(NamedTuple):
    """In scaled units, with NaN where there is nothing to give."""

    errors: Array  # (len(HORIZONS), T, p) each reading less its forecast from that far back; first, the innovations
    variances: Array  # (T, p) of the innovations
    states: Array  # (T, N) the filter's first group before each row, or at it where it starts a run
    peak: float  # the highest CUSUM of the innovations


def replay(tables: Tables, rows: Array, reach: Codes | None = None, learn: bool = False) -> Replayed:
    """Tick through rows under their own regimes, forecasting `reach` (T,) ticks from before each.

    It moves the tables on. A row whose regime is −1 gets the switcher's.
    """
    reach = np.zeros(len(rows), np.int64) if reach is None else reach
    return _replay(tables, tables.ode, rows.copy(), np.ascontiguousarray(reach), learn)


@kernel
def _replay(tables: Tables, ode: Ode | None, rows: Array, reach: Codes, learn: bool) -> Replayed:
    lags, readouts, switcher, noise, belief, stream, work, _ = tables
    p, nothing = len(stream.output), np.empty((len(rows), 0))
    errors = np.full((len(HORIZONS), len(rows), p), np.nan)
    variances = np.empty((len(rows), p))
    states = np.empty((len(rows), belief.mean.shape[1]))
    z, label = rows[:, p:CODE].copy(), rows[:, CODE].astype(np.int64)
    peak = 0.0
    for t in range(len(rows)):
        end = t
        while end < min(t + reach[t], len(rows)) and not rows[end, START]:
            end += 1
        if end > t + 1:
            if ode is None:
                mean, _ = generator.project(
                    lags,
                    readouts.weights,
                    switcher,
                    noise,
                    belief.mean,
                    stream,
                    z[t:end],
                    label[t:end],
                    nothing[t:end],
                    nothing[:0],
                )
            else:
                mean = neural_generator.project(ode, switcher, stream, belief.mean[0], z[t:end], label[t:end])
            for k in range(1, len(HORIZONS)):
                then = t + HORIZONS[k] - 1
                for i in range(p if then < end else 0):
                    errors[k, then, i] = (rows[then, i] - mean[then - t, i]) / lags.scale[i]
        for j in range(states.shape[1]):
            states[t, j] = belief.mean[0, j]
        tick(tables, ode, rows[t], learn)
        for j in range(states.shape[1] if stream.clock[0].run_age < len(stream.past) else 0):
            states[t, j] = stream.recent_mean[stream.clock[0].tick % RECENT_ROWS, 0, j]
        for i in range(p):
            errors[0, t, i], variances[t, i] = work.error[i], work.variance[i]
        peak = max(peak, stream.clock[0].innovation_cusum)
    return Replayed(errors, variances, states, peak)
