"""How far off a regime's steady gains may be.

The covariance of the weights is not enough. It trusts a structure that was chosen on the same rows, and one-step errors
hide a slow load. So the error also counts what a simulation of the rows says against each gain.
"""

import numpy as np

from ccast.compiled.responses import free_run
from ccast.identification.causality import credit
from ccast.identification.samples import Samples
from ccast.method.tables import Lags, Readouts
from ccast.method.window import REGIME
from ccast.rows import Array, Mask

SELECTION = 1.4  # what choosing the states on the same rows hides; benchmarks/gain_errors.py checks it
SHORT_LOG = 40  # rows; the choice hides more in a short log, and twice as much in one of this length
STRETCHES = 8  # of the rows, whose simulation errors are taken to be independent


def standard_errors(lags: Lags, readouts: Readouts, rows: Array, gains: Array) -> Array:
    """(R, p, m) of the regimes' gains (R, p, m), in plant units."""
    _, p, m = gains.shape
    samples = Samples.of(rows, p).rescaled(lags.centre, lags.scale)
    s = samples.states(lags)
    widening = SELECTION * (1 + SHORT_LOG / len(rows))
    errors = np.empty(gains.shape)
    for r, weights in enumerate(readouts.weights):
        counted = (samples.weight > 0) & (rows[:, [REGIME]] == r)
        doubt = _simulation_doubt(lags, weights, samples.z, (samples.x - s @ weights.T) * counted, counted)[:, :m]
        finite = np.where(np.isfinite(gains[r]), gains[r], 0.0)
        errors[r] = np.hypot(widening * first_order(lags, weights, readouts.cov[r], m), doubt * finite)
    return errors / credit(readouts.independence[:, None, :m])


def first_order(lags: Lags, weights: Array, cov: Array, inputs: int) -> Array:
    """(p, m) what the covariance of the weights gives, in plant units."""
    p, steady = len(weights), lags.gain[:, None] * np.equal.outer(lags.channel, np.arange(len(lags.scale)))
    effect = weights[:, :-1] @ steady
    closed = np.linalg.pinv(np.eye(p) - effect[:, :p])
    s = steady[:, :p] @ closed @ effect[:, p : p + inputs] + steady[:, p : p + inputs]  # after a step in each input
    read = np.vstack([s, np.zeros(inputs)])[lags.reads]
    variance = closed**2 @ ((cov @ read) * read).sum(axis=1)
    return np.sqrt(np.maximum(variance, 0)) * lags.scale[:p, None] / lags.scale[p : p + inputs]


def _simulation_doubt(lags: Lags, weights: Array, z: Array, residuals: Array, counted: Mask) -> Array:
    """(p, m + q) by what share each input's simulated effect would have to change to fit, with that share's own error.

    The error of a simulation is the one-step residuals (T, p) as the feedback passes them on.
    """
    p = len(weights)
    pushes = np.column_stack([residuals, z - z[0]])
    channels = np.arange(pushes.shape[1])
    misses = free_run(lags, weights, pushes * (channels < p))
    effects = np.array([free_run(lags, weights, pushes * (channels == j)) for j in channels[p:]])
    doubt = np.zeros((p, z.shape[1]))
    for i in np.flatnonzero((counted.sum(axis=0) > STRETCHES) & bool(z.size)):
        design, miss = effects[:, counted[:, i], i].T, misses[counted[:, i], i]
        design, miss = design - design.mean(axis=0), miss - miss.mean()
        influence = np.linalg.pinv(design, rcond=1e-6)
        change = influence @ miss
        edges = np.arange(STRETCHES) * len(miss) // STRETCHES
        stretches = np.add.reduceat(influence * (miss - design @ change), edges, axis=1)
        doubt[i] = np.sqrt(change**2 + (stretches**2).sum(axis=1))
    return doubt
