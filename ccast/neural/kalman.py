"""The extended Kalman filter of a neural regime's state and adaptation, which is all the learning done in a tick.

When an output's errors keep one sign, the filter opens along the signature that a recent step in the loads would have
left (after Willsky and Jones, 1976), so that it takes up a load within a few ticks and is quiet otherwise.
"""

import math
from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import allocating_part, part
from ccast.filtering import gate
from ccast.filtering.change_tests import sign_test
from ccast.filtering.disturbance import LASTING_RATE
from ccast.neural.dynamics import STAGES, Trace, beyond_box, differentiate, new_trace, read_out, step, step_jacobian
from ccast.neural.tables import NeuralTables, Ode, parts
from ccast.rows import Array

UNDERWEIGHTING = 0.1  # of the state's share of an error's variance, added to the noise since the output map bends
SIGNATURE_MEMORY = 0.9  # per tick
GAIN_SHARE = 0.1  # the variance of a change in gain, per unit of that of a load
OFFSET_SHARE = 0.3  # of a squared error, by which an offset opens
LARGEST_LOAD = 1.0  # in input scales: the most by which a load opens at once
EXTRAPOLATION_ERROR = 0.5  # the standard deviation of what happens beyond the logged region, as a share of itself
LOAD_PRIOR, OFFSET_PRIOR = 10.0, 1.0  # variances of the pull toward no adaptation, at each opening
START_VARIANCE = 0.3  # of the visited points' variance, about the one that a run starts from
START_ITERATIONS = 4
INPUT_LIKENESS = 0.05  # how much the taps count beside the outputs, in choosing that point


class Scratch(NamedTuple):
    stages: Trace
    reading: Trace
    point: Array  # (n + k,)
    jacobian: Array  # (n, n + k)
    transition: Array  # (n, N) d new state / d filter's state
    observation: Array  # (p, N) d reading / d filter's state
    estimate: Array  # (p,)
    variance: Array  # (p,) of the last errors
    product: Array  # (n, N)
    column: Array  # (N,)
    gain: Array  # (N,)


@allocating_part
def new_scratch(ode: Ode) -> Scratch:
    n, width = ode.drift.skip.shape
    p, size = len(ode.output.skip), parts(ode).size
    return Scratch(
        new_trace(ode.drift, STAGES),
        new_trace(ode.output, 1),
        np.zeros(width),
        np.zeros((n, width)),
        np.zeros((n, size)),
        np.zeros((p, size)),
        np.zeros(p),
        np.zeros(p),
        np.zeros((n, size)),
        np.zeros(size),
        np.zeros(size),
    )


@part
def advance(ode: Ode, regime: int, mean: Array, v: Array, work: Scratch) -> None:
    """Move a filter's state on by one tick under the taps v, and put the expected reading in `work.estimate`."""
    _set_point(ode, mean, v, work.point)
    step(ode.drift, regime, work.point, work.stages)
    for i in range(len(ode.drift.skip)):
        mean[i] = work.point[i]
    _estimate(ode, regime, mean, work)


@part
def linearise(ode: Ode, regime: int, v: Array, work: Scratch) -> None:
    """After `advance`: fill in `work.transition` and `work.observation`."""
    step_jacobian(ode.drift, regime, work.stages, work.jacobian)
    _widen(work.jacobian, v, work.transition)
    _linearise_reading(ode, regime, v, work)


@part
def propagate(cov: Array, work: Scratch) -> None:
    """cov ← T·cov·Tᵀ, where T is `work.transition` above the identity on the adaptation."""
    n, size = work.transition.shape
    for i in range(n):
        for k in range(size):
            total = 0.0
            for j in range(size):
                total += work.transition[i, j] * cov[k, j]
            work.product[i, k] = total
    for i in range(n):
        for k in range(n, size):
            cov[i, k] = cov[k, i] = work.product[i, k]
        for k in range(i + 1):
            total = 0.0
            for j in range(size):
                total += work.product[i, j] * work.transition[k, j]
            cov[i, k] = cov[k, i] = total


@part
def variance_along(cov: Array, direction: Array, column: Array) -> float:
    """directionᵀ·cov·direction. It leaves cov·direction in `column`."""
    variance = 0.0
    for j in range(len(direction)):
        total = 0.0
        for k in range(len(direction)):
            total += cov[j, k] * direction[k]
        column[j] = total
        variance += total * direction[j]
    return max(variance, 0.0)


@part
def tick(tables: NeuralTables, x: Array, v: Array, regime: int, fresh: bool, work: Scratch) -> None:
    """Take the scaled readings x, with NaN where missing, that followed the taps v."""
    ode, noise, belief = tables
    at = parts(ode)
    if regime != belief.clock[0].regime:
        _change_regime(tables, regime)
    if fresh or not math.isfinite(belief.mean.sum() + belief.cov.sum()):
        _start(tables, x, v, regime, work)
        return
    advance(ode, regime, belief.mean, v, work)
    linearise(ode, regime, v, work)
    propagate(belief.cov, work)
    propagate(belief.signature, work)
    for j in range(at.size):
        belief.cov[j, j] += noise.process[j]
        for k in range(at.size):
            belief.signature[j, k] *= SIGNATURE_MEMORY
    for i in range(at.load):
        belief.cov[i, i] += (EXTRAPOLATION_ERROR * beyond_box(ode.drift, regime, i, work.point)) ** 2
    for j in range(at.load, at.offset):
        belief.signature[j, j] += 1.0 if j < at.gain else GAIN_SHARE
    opened = False
    for i in range(len(x)):
        if math.isnan(x[i]):
            belief.output[i].suspect = 0.0
        else:
            opened |= _observe(tables, i, x[i], work)
    for j in range(at.load, at.size if opened else 0):
        _pull_to_zero(belief.mean, belief.cov, j, LOAD_PRIOR if j < at.offset else OFFSET_PRIOR, work.column)
    for j in range(at.size):
        belief.lasting[j] += LASTING_RATE * (belief.mean[j] - belief.lasting[j])


@part
def _observe(tables: NeuralTables, i: int, measured: float, work: Scratch) -> bool:
    """Take output i's reading, unless it is an outlier. Returns whether the filter opened."""
    ode, noise, belief = tables
    out = belief.output[i]
    error = measured - work.estimate[i]
    variance = work.variance[i] = variance_along(belief.cov, work.observation[i], work.column) + noise.measurement[i]
    leapt = abs(measured - out.last) > 0.5 * abs(error)
    if out.load_threshold < np.inf and gate.sets_aside(out, error, variance, leapt):
        return False
    confirmed = gate.confirms_suspect(out, error, variance)
    gate.let_through(out, error**2 / variance)
    out.last = measured
    opens = sign_test(out, error / math.sqrt(variance), out.load_threshold) or confirmed
    if opens:
        at = parts(ode)
        left = variance_along(belief.signature, work.observation[i], work.column)
        size = min(error**2 / (left + 1e-30), (1 - SIGNATURE_MEMORY) * LARGEST_LOAD**2)
        for j in range(at.size):
            for k in range(at.size):
                belief.cov[j, k] += size * belief.signature[j, k]
        belief.cov[at.offset + i, at.offset + i] += OFFSET_SHARE * error**2
    _correct(tables, i, error, work)
    return opens


@part
def _pull_to_zero(mean: Array, cov: Array, j: int, variance: float, column: Array) -> None:
    """Take a made-up reading of zero for entry j. Without it, what the readings cannot tell apart would wander off."""
    total = cov[j, j] + variance
    value = mean[j]
    for k in range(len(mean)):
        column[k] = cov[j, k]
    for k in range(len(mean)):
        mean[k] -= column[k] * value / total
        for other in range(k + 1):
            cov[k, other] = cov[other, k] = cov[k, other] - column[k] * column[other] / total


@part
def _correct(tables: NeuralTables, i: int, error: float, work: Scratch) -> None:
    """The measurement update for output i. The estimates of later outputs move with the state."""
    _, noise, belief = tables
    size = len(belief.mean)
    variance = (1 + UNDERWEIGHTING) * variance_along(belief.cov, work.observation[i], work.column)
    variance += noise.measurement[i]
    for j in range(size):
        work.gain[j] = work.column[j] / variance
        belief.mean[j] += work.gain[j] * error
        for later in range(i + 1, len(work.estimate)):
            work.estimate[later] += work.observation[later, j] * work.gain[j] * error
        for k in range(j + 1):
            belief.cov[j, k] = belief.cov[k, j] = belief.cov[j, k] - work.gain[j] * work.column[k]
    left = variance_along(belief.signature, work.observation[i], work.column)
    for j in range(size):
        for k in range(j + 1):  # (I − gain·H)·signature·(I − gain·H)ᵀ
            change = work.gain[j] * (left * work.gain[k] - work.column[k]) - work.column[j] * work.gain[k]
            belief.signature[j, k] = belief.signature[k, j] = belief.signature[j, k] + change


@part
def _start(tables: NeuralTables, x: Array, v: Array, regime: int, work: Scratch) -> None:
    """Begin a run at the visited point that looks most like this row, and refine that by an iterated update."""
    ode, _, belief = tables
    at = parts(ode)
    n = at.load
    for j in range(at.size):
        belief.mean[j] = belief.lasting[j] if math.isfinite(belief.lasting[j]) else 0.0
        belief.lasting[j] = belief.mean[j]
    nearest, least = 0, np.inf
    for candidate in range(len(ode.visited)):
        read_out(ode.output, regime, ode.visited[candidate], work.reading)
        distance = 0.0
        for i in range(len(x)):
            distance += 0.0 if math.isnan(x[i]) else (work.reading.value[0, i] - x[i]) ** 2
        for j in range(len(v)):
            distance += INPUT_LIKENESS * (ode.visited[candidate, n + j] - v[j]) ** 2
        if distance < least:
            nearest, least = candidate, distance
    for j in range(n):
        belief.mean[j] = ode.visited[nearest, j]
    for _ in range(START_ITERATIONS):
        _start_covariance(ode.visited, n, belief.cov)
        belief.signature[:] = 0.0
        _set_point(ode, belief.mean, v, work.point)
        _estimate(ode, regime, belief.mean, work)
        _linearise_reading(ode, regime, v, work)
        for i in range(len(x)):
            if not math.isnan(x[i]):
                _correct(tables, i, x[i] - work.estimate[i], work)
    for i in range(len(x)):
        out = belief.output[i]
        out.last = 0.0 if math.isnan(x[i]) else x[i]
        out.cusum_up = out.cusum_down = out.suspect = 0.0
        work.variance[i] = np.nan


@part
def _start_covariance(visited: Array, n: int, cov: Array) -> None:
    cov[:] = 0.0
    for j in range(n):
        for k in range(n):
            product = first = second = 0.0
            for point in visited:
                product += point[j] * point[k] / len(visited)
                first += point[j] / len(visited)
                second += point[k] / len(visited)
            cov[j, k] = START_VARIANCE * (product - first * second)


@part
def _change_regime(tables: NeuralTables, regime: int) -> None:
    """Each regime has its own gains and offsets. The state and the loads go on."""
    ode, _, belief = tables
    left = belief.clock[0].regime
    for j in range(parts(ode).gain, len(belief.mean)):
        belief.parked[left, 0, j] = belief.mean[j]
        belief.parked[left, 1, j] = belief.cov[j, j]
        for k in range(len(belief.mean)):
            belief.cov[j, k] = belief.cov[k, j] = 0.0
        belief.mean[j] = belief.lasting[j] = belief.parked[regime, 0, j]
        belief.cov[j, j] = belief.parked[regime, 1, j]
    belief.clock[0].regime = regime


@part
def _set_point(ode: Ode, mean: Array, v: Array, point: Array) -> None:
    at = parts(ode)
    for i in range(at.load):
        point[i] = mean[i]
    for j in range(len(v)):
        point[at.load + j] = (1 + mean[at.gain + j]) * v[j] + mean[at.load + j]


@part
def _estimate(ode: Ode, regime: int, mean: Array, work: Scratch) -> None:
    read_out(ode.output, regime, work.point, work.reading)
    for i in range(len(work.estimate)):
        work.estimate[i] = work.reading.value[0, i] + mean[parts(ode).offset + i]


@part
def _linearise_reading(ode: Ode, regime: int, v: Array, work: Scratch) -> None:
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
