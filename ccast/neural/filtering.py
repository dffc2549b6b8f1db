"""The network's share of the Kalman filter: its step and its linearisation, which make that filter an extended one.

`past` is the stream's history of channels, and `mean` and `cov` are the filter's.
"""

import math
from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import allocating_part, part
from ccast.filtering import kalman
from ccast.regimes.network import STAGES, Trace, beyond_box, differentiate, new_trace, read_out, step, step_jacobian
from ccast.regimes.ode import Ode, parts
from ccast.regimes.tables import Belief, Noise
from ccast.rows import Array

EXTRAPOLATION_ERROR = 0.5  # the standard deviation of what happens beyond the logged region, as a share of itself
LOAD_PRIOR, OFFSET_PRIOR = 10.0, 1.0  # variances of the pull toward no adaptation, at each opening
START_ITERATIONS = 4
INPUT_LIKENESS = 0.05  # how much the delayed inputs count beside the outputs, in choosing where a run starts


class FilterScratch(NamedTuple):
    stages: Trace
    reading: Trace
    point: Array  # (n + k,)
    jacobian: Array  # (n, n + k)
    transition: Array  # (n, N) d new state / d filter's state
    observation: Array  # (p, N) d reading / d filter's state
    estimate: Array  # (p,)


@allocating_part
def new_scratch(ode: Ode) -> FilterScratch:
    n, width = ode.drift.skip.shape
    p, size = len(ode.output.skip), parts(ode).size
    return FilterScratch(
        new_trace(ode.drift, STAGES),
        new_trace(ode.output, 1),
        np.zeros(width),
        np.zeros((n, width)),
        np.zeros((n, size)),
        np.zeros((p, size)),
        np.zeros(p),
    )


@part
def advance(ode: Ode, regime: int, mean: Array, v: Array, work: FilterScratch) -> None:
    """Move a filter's state on a tick under the delayed inputs v. The expected reading goes in `work.estimate`."""
    _set_point(ode, mean, v, work.point)
    step(ode.drift, regime, work.point, work.stages)
    for i in range(len(ode.drift.skip)):
        mean[i] = work.point[i]
    _estimate(ode, regime, mean, work)


@part
def linearise(ode: Ode, regime: int, v: Array, work: FilterScratch) -> None:
    """After `advance`: fill in `work.transition` and `work.observation`."""
    step_jacobian(ode.drift, regime, work.stages, work.jacobian)
    _widen(work.jacobian, v, work.transition)
    _linearise_reading(ode, regime, v, work)


@allocating_part
def predict(
    ode: Ode, regime: int, past: Array, belief: Belief, transition: Array, observation: Array, base: Array
) -> None:
    """Move the ODE's state on, and write the filter's linear model about it."""
    work, v, mean = new_scratch(ode), _delayed_inputs(ode, past), belief.mean[0]
    advance(ode, regime, mean, v, work)
    linearise(ode, regime, v, work)
    for i in range(len(work.transition)):
        for j in range(len(mean)):
            transition[i, j] = work.transition[i, j]
    _write_reading(work, mean, observation, base)


@allocating_part
def start(ode: Ode, regime: int, past: Array, x: Array, belief: Belief, noise: Noise, base: Array) -> None:
    """Begin at the visited point that looks most like the scaled readings x, and refine that iteratively."""
    work, v, mean = new_scratch(ode), _delayed_inputs(ode, past), belief.mean[0]
    column, gain = np.empty(len(mean)), np.empty(len(mean))
    _choose_start(ode, regime, v, x, mean, work.reading)
    for iteration in range(START_ITERATIONS):
        _set_point(ode, mean, v, work.point)
        _estimate(ode, regime, mean, work)
        _linearise_reading(ode, regime, v, work)
        _write_reading(work, mean, noise.observation, base)
        cov = noise.restart[0].copy()
        for i in range(len(x) if iteration < START_ITERATIONS - 1 else 0):  # the last is the tick's own
            if not math.isnan(x[i]):
                error = x[i] - base[i] - kalman.dot(noise.observation[i], mean)
                kalman.correct_cov(
                    cov, column, kalman.variance_along(cov, noise.observation[i], column) + noise.white[i], gain
                )
                for j in range(len(mean)):
                    mean[j] += gain[j] * error


@allocating_part
def add_extrapolation(ode: Ode, regime: int, past: Array, mean: Array, cov: Array) -> None:
    """Beyond the logged region the step is less sure."""
    point = np.empty(len(ode.drift.low))
    _set_point(ode, mean, _delayed_inputs(ode, past), point)
    for i in range(len(ode.drift.skip)):
        cov[i, i] += (EXTRAPOLATION_ERROR * beyond_box(ode.drift, regime, i, point)) ** 2


@part
def pull_to_zero(ode: Ode, mean: Array, cov: Array, column: Array, gain: Array) -> None:
    """Take a made-up reading of zero for each adaptation. Else what the readings cannot tell apart would wander off."""
    at = parts(ode)
    for j in range(at.load, at.size):
        value = mean[j]
        for k in range(at.size):
            column[k] = cov[j, k]
        kalman.correct_cov(cov, column, cov[j, j] + (LOAD_PRIOR if j < at.offset else OFFSET_PRIOR), gain)
        for k in range(at.size):
            mean[k] -= gain[k] * value


@part
def _choose_start(ode: Ode, regime: int, v: Array, x: Array, mean: Array, reading: Trace) -> None:
    n = len(ode.drift.skip)
    nearest, least = 0, np.inf
    for candidate in range(len(ode.visited)):
        read_out(ode.output, regime, ode.visited[candidate], reading)
        distance = 0.0
        for i in range(len(x)):
            distance += 0.0 if math.isnan(x[i]) else (reading.value[0, i] - x[i]) ** 2
        for j in range(len(v)):
            distance += INPUT_LIKENESS * (ode.visited[candidate, n + j] - v[j]) ** 2
        if distance < least:
            nearest, least = candidate, distance
    for j in range(n):
        mean[j] = ode.visited[nearest, j]


@part
def change_regime(ode: Ode, left: int, regime: int, mean: Array, cov: Array) -> None:
    """Each regime has its own gains and levels. The state and the loads go on."""
    for j in range(parts(ode).gain, len(mean)):
        ode.parked[left, 0, j] = mean[j]
        ode.parked[left, 1, j] = cov[j, j]
        for k in range(len(mean)):
            cov[j, k] = cov[k, j] = 0.0
        mean[j] = ode.parked[regime, 0, j]
        cov[j, j] = ode.parked[regime, 1, j]


@allocating_part
def _delayed_inputs(ode: Ode, past: Array) -> Array:
    v = np.empty(len(ode.channel))
    for j in range(len(v)):
        v[j] = past[ode.delay[j], len(ode.output.skip) + ode.channel[j]]
    return v


@part
def _write_reading(work: FilterScratch, mean: Array, observation: Array, base: Array) -> None:
    for i in range(len(base)):
        for j in range(len(mean)):
            observation[i, j] = work.observation[i, j]
        base[i] = work.estimate[i] - kalman.dot(observation[i], mean)


@part
def _set_point(ode: Ode, mean: Array, v: Array, point: Array) -> None:
    at = parts(ode)
    for i in range(at.load):
        point[i] = mean[i]
    for j in range(len(v)):
        point[at.load + j] = (1 + mean[at.gain + j]) * v[j] + mean[at.load + j]


@part
def _estimate(ode: Ode, regime: int, mean: Array, work: FilterScratch) -> None:
    read_out(ode.output, regime, work.point, work.reading)
    for i in range(len(work.estimate)):
        work.estimate[i] = work.reading.value[0, i] + mean[parts(ode).offset + i]


@part
def _linearise_reading(ode: Ode, regime: int, v: Array, work: FilterScratch) -> None:
    differentiate(ode.output, regime, work.reading, 0)
    _widen(work.reading.jacobian[0], v, work.observation)
    for i in range(len(work.observation)):
        work.observation[i, parts(ode).offset + i] = 1.0


@part
def _widen(jacobian: Array, v: Array, wide: Array) -> None:
    """From derivatives with respect to the point, to those with respect to the state, the loads and the gains."""
    rows, width = jacobian.shape
    for i in range(rows):
        for k in range(width):
            wide[i, k] = jacobian[i, k]
        for j in range(len(v)):
            wide[i, width + j] = jacobian[i, width - len(v) + j] * v[j]
