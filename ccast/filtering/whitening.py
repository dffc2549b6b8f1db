"""The Kalman filter over a whole log, which turns a disturbed signal into independent innovations.

The filter is linear and its gains do not depend on the data, so it can run on a signal's regressors at the same time.
Least squares on the results is then generalised least squares (de Jong, 1991).
"""

import math
from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import kernel, part
from ccast.filtering import kalman
from ccast.filtering.disturbance import System
from ccast.rows import Array, Codes, Mask

GAIN_TOLERANCE = 1e-10  # the change in the gain from one reading to the next, below which it is held


class Whitened(NamedTuple):
    table: Array  # (T, K) each column's standardised innovations, with zeros in the rows that were not seen
    log_variances: float  # the sum of the logs of the innovations' variances
    variance: float  # the last of them
    mean: Array  # (N, K) each column's last state
    cov: Array  # (N, N)


@kernel
def whiten(system: System, table: Array, seen: Mask, run_start: Codes) -> Whitened:
    """Filter the columns of table (T, K), in the rows that were `seen` (T,). Each run starts from a state of zero."""
    (rows, width), size = table.shape, len(system.observation)
    targets, sources = np.nonzero(system.transition)
    whitened = np.zeros((rows, width))
    mean, moved = np.zeros((size, width)), np.zeros((size, width))
    cov, scratch = np.zeros((size, size)), np.zeros((size, size))
    column, gain, last_gain = np.zeros(size), np.zeros(size), np.zeros(size)
    log_variances, variance, log_variance, shrink = 0.0, 1.0, 0.0, 1.0
    steady = False
    for t in range(rows):
        age = t - run_start[t]
        steady = steady and age > 0 and seen[t]
        if not steady:
            _predict(system, cov, age, rows, scratch)
        for i in range(size):
            for k in range(width):
                moved[i, k], mean[i, k] = mean[i, k], 0.0
        for entry in range(len(targets) if age else 0):
            i, j = targets[entry], sources[entry]
            for k in range(width):
                mean[i, k] += system.transition[i, j] * moved[j, k]
        if not seen[t]:
            continue
        if not steady:
            variance = kalman.variance_along(cov, system.observation, column) + system.white
            kalman.correct_cov(cov, column, variance, gain)
            log_variance, shrink = math.log(variance), 1 / math.sqrt(variance)
            change = 0.0
            for i in range(size):
                change += abs(gain[i] - last_gain[i])
                last_gain[i] = gain[i]
            steady = change < GAIN_TOLERANCE and age > system.dead_time and seen[t - 1]
        log_variances += log_variance
        for k in range(width):
            whitened[t, k] = table[t, k]
        for i in range(size):
            for k in range(width if system.observation[i] else 0):
                whitened[t, k] -= system.observation[i] * mean[i, k]
        for i in range(size):
            for k in range(width):
                mean[i, k] += gain[i] * whitened[t, k]
        for k in range(width):
            whitened[t, k] *= shrink
    return Whitened(whitened, log_variances, variance, mean, cov)


@part
def _predict(system: System, cov: Array, age: int, rows: int, scratch: Array) -> None:
    """Between runs, the level may have wandered as far as it does in the whole log."""
    if age == 0:
        cov[:] = 0.0
        kalman.add_scaled(cov, 1.0, system.stationary)
        kalman.add_scaled(cov, 1.0, system.unrest)
        cov[0, 0] += rows * system.drift
        return
    kalman.predict_cov(system.transition, cov, scratch)
    kalman.add_scaled(cov, 1.0, system.process)
    if age <= system.dead_time:
        kalman.add_scaled(cov, 1.0, system.inflow)
