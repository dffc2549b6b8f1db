"""A cheap test of whether a plant is nonlinear, so that a linear log is spared the training of neural ODEs."""

import numpy as np

from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.identification.linear import DISTANCES
from ccast.identification.neural.record import TrainingSet
from ccast.identification.neural.subspace import FUTURE_TICKS, LAGS, Subspace, regress
from ccast.identification.replay import HORIZONS
from ccast.identification.selection import FOLDS
from ccast.regimes.criteria import MIN_FIT_ROWS
from ccast.rows import Array, Codes

STATES = 2  # the strongest, beyond one for each output
RIDGE = 1e-3  # per row
BUMPS = np.linspace(-1.5, 1.5, 5)  # in output scales


def curvature(record: TrainingSet, mode: Codes) -> float:
    """The largest share of a linear regression's cross-validated squared error that nonlinear terms explain.

    Rows of different `mode` (T,) are examined apart, since a change of task or a fault is no curvature.
    """
    ticks = np.arange(len(mode))
    changes = np.cumsum(np.r_[0, np.diff(mode) != 0])
    steady = changes[np.maximum(ticks - LAGS, 0)] == changes[np.minimum(ticks + FUTURE_TICKS - 1, ticks[-1])]
    counts = np.bincount(mode[steady], minlength=1)
    groups = [steady & (mode == each) for each in np.flatnonzero(counts >= MIN_FIT_ROWS)]
    return max(_explained(Subspace.of(record, rows)) for rows in groups or [None])


def innovations_bend(record: TrainingSet, innovations: Array) -> bool:
    """Whether nonlinear terms of the past explain a linear model's one-step errors (T, p), by Akaike's criterion.

    Under feedback `curvature` can be misled by the coming inputs, and this cannot.
    """
    states, p = Subspace.of(record).states, innovations.shape[1]
    for i, errors in enumerate(innovations.T):
        rows = np.flatnonzero(np.isfinite(errors) & (record.ticks_into_run > record.delay.max() + LAGS))
        terms = _terms(record.x[rows, i] - errors[rows], states[rows, : p + STATES], record.v[rows, None])
        explained = errors[rows] @ terms @ regress(terms, errors[rows], RIDGE)
        if len(rows) * explained > 2 * terms.shape[1] * (errors[rows] @ errors[rows]):
            return True
    return False


def _explained(subspace: Subspace) -> float:
    p = subspace.error.shape[2]
    shares = [0.0]
    for lead in HORIZONS[:DISTANCES].clip(max=FUTURE_TICKS):
        for i in range(p):
            rows = np.flatnonzero(~np.isnan(subspace.error[:, lead - 1, i]))
            if len(rows) >= MIN_FIT_ROWS:
                error = subspace.error[rows, lead - 1, i]
                estimate = subspace.estimate[rows, lead - 1, i]
                terms = _terms(estimate, subspace.states[rows, : p + STATES], subspace.coming[rows, :lead])
                squares = error @ error
                shares.append((squares - _left_over(terms, error)) / (squares + NOISE_FLOOR * len(rows)))
    return max(shares)


def _left_over(terms: Array, error: Array) -> float:
    """The squared error that is left in each fold by a regression on the others."""
    fold = np.arange(len(error)) * FOLDS**2 // len(error) % FOLDS
    total = 0.0
    for held in (fold == each for each in range(FOLDS)):
        left = error[held] - terms[held] @ regress(terms[~held], error[~held], RIDGE)
        total += left @ left
    return total


def _terms(estimate: Array, states: Array, coming: Array) -> Array:
    """Powers, products and corners of the regression's own estimate, the states and the coming delayed inputs."""
    linear = np.column_stack([estimate, states, coming.mean(axis=1)]).clip(-3, 3)
    first, second = np.triu_indices(linear.shape[1])
    bent = [np.abs(coming).mean(axis=1), (coming**2).mean(axis=1), np.tanh(3 * linear), linear**3]
    bumps = np.exp(-4 * (linear[:, :1] - BUMPS) ** 2)  # they let each gain vary with the output's level
    scheduled = (bumps[:, :, None] * linear[:, None, 1:]).reshape(len(linear), -1)
    return np.column_stack(
        [np.ones(len(linear)), linear, *bent, bumps, scheduled, linear[:, first] * linear[:, second]]
    )
