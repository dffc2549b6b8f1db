"""Recursive least squares with directional forgetting (Kulhavý, 1987), and a running estimate of the noise."""

import math

from ccast.compiled.compiling import part
from ccast.filtering.change_tests import CAP
from ccast.rows import Array, Codes

NOISE_FLOOR = 1e-8  # in output variances
NOISE_MEMORY = 200  # rows, at most
PRIOR_ROWS = 10  # what a first estimate of the noise counts for


@part
def estimate_variance(cov: Array, s: Array, columns: Codes, cov_s: Array) -> float:
    """sᵀ·cov·s over these columns of s, the variance that uncertain weights give an estimate. cov·s goes in `cov_s`."""
    for j in range(len(columns)):
        cov_s[j] = 0.0
    for k in range(len(columns)):
        state = s[columns[k]]
        for j in range(len(columns)):
            cov_s[j] += cov[k, j] * state
    variance = 0.0
    for j in range(len(columns)):
        variance += cov_s[j] * s[columns[j]]
    return max(variance, 0.0)


@part
def update(
    weights: Array,
    columns: Codes,
    cov: Array,
    cov_s: Array,
    variance: float,
    error: float,
    noise: float,
    forgetting: float,
) -> None:
    """Take one row, given its `estimate_variance`. Forgetting acts only along that row, so cov cannot wind up."""
    if variance <= 1e-12 * noise:
        return
    after = 1 / ((1 - forgetting) / variance + 1 / noise)
    step = after / (noise * variance) * error
    change = (after - variance) / variance**2
    for j in range(len(columns)):
        weights[columns[j]] += step * cov_s[j]
        for k in range(len(columns)):
            cov[j, k] += change * (cov_s[j] * cov_s[k])


@part
def huber_excess(squared: float) -> float:
    """The variance to add to a row, in units of its own, so that a squared error beyond CAP has bounded influence."""
    return max(math.sqrt(squared / CAP) - 1, 0.0)


@part
def next_noise(noise: float, squared: float, rows: int) -> float:
    """The noise variance after one more row, whose squared error is given in the variances expected of it."""
    rate = max(1 / (rows + PRIOR_ROWS), 1 / NOISE_MEMORY)
    return max(noise * (1 + rate * (min(squared, CAP) - 1)), NOISE_FLOOR)
