"""The filter's second stage, for the weights: recursive least squares, and a running estimate of the noise.

Its regressors have been through the first stage, so the two together are the Kalman filter of the state and the
weights (Friedland, 1969). Forgetting is directional (Kulhavý, 1987).
"""

from ccast.compiled.compiling import part
from ccast.filtering.change_tests import CAP
from ccast.rows import Array

NOISE_FLOOR = 1e-8  # in output variances
NOISE_MEMORY = 200  # rows, at most
MIN_LEVERAGE = 0.002
"""A row teaches only if the weights account for this share of its innovation's variance. So rows that repeat what is
known, as they do for months at one setpoint, cannot add up to outweigh a step test."""
PRIOR_ROWS = 10  # what a first estimate of the noise counts for


@part
def update(cov: Array, column: Array, variance: float, error: float, noise: float, forgetting: float) -> float:
    """Take one row, given `variance_along` its regressors. The weights move by `column` times what is returned.

    Forgetting acts only along that row, so cov cannot wind up.
    """
    after = 1 / ((1 - forgetting) / variance + 1 / noise)
    change = (after - variance) / variance**2
    for j in range(len(cov)):
        for k in range(len(cov)):
            cov[j, k] += change * (column[j] * column[k])
    return after / (noise * variance) * error


@part
def next_noise(noise: float, squared: float, rows: int) -> float:
    """The noise variance after one more row, whose squared error is given in the variances expected of it."""
    rate = max(1 / (rows + PRIOR_ROWS), 1 / NOISE_MEMORY)
    return max(noise * (1 + rate * (min(squared, CAP) - 1)), NOISE_FLOOR)
