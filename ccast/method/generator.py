"""C-GENERATOR (the paper's Algorithm 3): the filter's prediction step, repeated, switching regime as it goes."""

import math

import numpy as np

from ccast.compiled.compiling import allocating_part, kernel, part
from ccast.filtering import kalman
from ccast.regimes.dynamics import MAX_ESTIMATE, bounded, impulse, step
from ccast.regimes.switcher import Switcher, signal_ahead, switch
from ccast.regimes.tables import Belief, Lags, Noise, Readouts, Stream, Tables
from ccast.rows import Array, Codes


@kernel
def generate(tables: Tables, u: Array, label: Codes, level: Array, spread: int) -> tuple[Array, Array, Codes]:
    """The mean (H, p), spread (H, p) and regimes (H,) ahead, in plant units. After `spread` ticks the spread is NaN."""
    lags, readouts, switcher, noise, belief, stream, _, _ = tables
    states = np.empty((spread, len(stream.s)))
    mean, regimes = project(lags, readouts.weights, switcher, noise, belief.mean, stream, u, label, level, states)
    std = np.full(mean.shape, np.nan)
    if spread:
        variance = _noise_variance(lags, readouts, noise, belief, regimes[:spread])
        for i in range(len(variance)):
            filtered = noise.transition[i], noise.observation[i], belief.sensitivity[i]
            _add_weights_variance(lags, readouts, filtered, i, stream.clock[0].regime, regimes, states, variance[i])
            for h in range(spread):
                scaled = math.sqrt(variance[i, h]) if variance[i, h] < MAX_ESTIMATE**2 else MAX_ESTIMATE
                std[h, i] = lags.scale[i] * scaled
    return mean, std, regimes


@allocating_part
def project(
    lags: Lags,
    weights: Array,
    switcher: Switcher,
    noise: Noise,
    filtered: Array,
    stream: Stream,
    u: Array,
    label: Codes,
    level: Array,
    states: Array,
) -> tuple[Array, Codes]:
    """The mean (H, p) and regimes (H,), from the filter's mean. It fills in the first ticks' lags in `states`."""
    (horizon, m), p = u.shape, len(stream.output)
    mean, regimes = np.empty((horizon, p)), np.empty(horizon, np.int64)
    s, disturbance, scratch = stream.s.copy(), filtered.copy(), np.empty(filtered.shape[1])
    v = np.empty((horizon + 1 + len(stream.past), len(lags.scale)))
    for row in range(len(stream.past)):
        for j in range(v.shape[1]):
            v[horizon + 1 + row, j] = stream.past[row, j]
    for i in range(p):
        v[horizon, i] = stream.output[i].fed_back
    clock = stream.clock[0]
    regime, cell = clock.regime, clock.cell
    code, age = clock.label, clock.age
    for h in range(horizon):
        now = horizon - h
        for j in range(p, v.shape[1]):
            value = u[h, j - p] if j < p + m else level[h, j - p - m]
            v[now, j] = (value - lags.centre[j]) / lags.scale[j]
        code, age = signal_ahead(switcher, code, age, label[h])
        regime, cell = switch(switcher, regime, cell, v[now], code, age)
        regimes[h] = regime
        step(lags, weights[regime], s, v, now)
        for k in range(len(s) if h < len(states) else 0):
            states[h, k] = s[k]
        for i in range(p):
            kalman.predict_mean(noise.transition[i], disturbance[i], 0, scratch)
            v[now - 1, i] = bounded(v[now - 1, i] + kalman.dot(noise.observation[i], disturbance[i]))
            mean[h, i] = lags.centre[i] + lags.scale[i] * v[now - 1, i]
    return mean, regimes


@allocating_part
def _noise_variance(lags: Lags, readouts: Readouts, noise: Noise, belief: Belief, regimes: Codes) -> Array:
    """(p, H) what each output's disturbance does to itself, and to the others through the feedback."""
    p, horizon = len(noise.white), len(regimes)
    depth = 1
    for delay in lags.delay:
        depth = max(depth, delay + 1)
    s, v = np.empty(len(lags.rate) + 1), np.empty((horizon + 1 + depth, len(lags.scale)))
    variance, scratch = np.zeros((p, horizon)), np.empty((3, noise.observation.shape[1]))
    response, to_come = np.empty(horizon), np.empty(horizon)
    for source in range(p):
        fed_back = False
        for channel in lags.channel:
            fed_back |= channel == source
        impulse(lags, readouts.weights, regimes if fed_back else regimes[:1], 1, source, s, v)
        for i in range(p):
            responds = False
            for h in range(horizon):
                response[h] = v[horizon - 1 - h, i] if fed_back else h == 0 and i == source
                responds |= response[h] != 0
            if not responds:
                continue
            _pass_on(noise, source, belief.cov[source], response, variance[i], to_come, scratch)
            before = 0.0
            for change in range(horizon):  # each regime has its own size of noise
                factor = readouts.noise[regimes[change], source] / noise.usual[source]
                for h in range(change, horizon if factor != before else 0):
                    variance[i, h] += (factor - before) * to_come[h - change]
                before = factor
    return variance


@part
def _pass_on(
    noise: Noise, source: int, cov: Array, response: Array, variance: Array, to_come: Array, scratch: Array
) -> None:
    """One output's disturbance through an impulse response (H,).

    What the state's covariance gives is added to `variance`. What the ticks ahead give, at the usual size of noise, is
    written to `to_come`.
    """
    reach, carried, column = scratch[0], scratch[1], scratch[2]  # d forecast / d the state some ticks before it
    carried[:] = 0.0
    total = 0.0
    for h in range(len(response)):
        for j in range(len(reach)):
            reach[j] = carried[j] + response[h] * noise.observation[source, j]
        total += kalman.variance_along(noise.process[source], reach, column) + response[h] ** 2 * noise.white[source]
        to_come[h] = total
        carried[:] = 0.0
        for k in range(len(reach)):
            for j in range(len(reach)):
                carried[j] += reach[k] * noise.transition[source, k, j]
        variance[h] += kalman.variance_along(cov, carried, column)


@allocating_part
def _add_weights_variance(
    lags: Lags,
    readouts: Readouts,
    filtered: tuple[Array, Array, Array],
    i: int,
    active: int,
    regimes: Codes,
    states: Array,
    variance: Array,
) -> None:
    """Add to output i's variance (H,) that of its own weights, by their gradient through its own feedback.

    `filtered` is the transition, observation and sensitivity of its disturbance.
    """
    transition, observation, sensitivity = filtered[0], filtered[1], filtered[2].copy()
    width = lags.reads.shape[1]
    gradient, lagged = np.zeros((len(states), width)), np.zeros((width, width))
    scratch = np.empty(sensitivity.shape)
    entered = 0
    for h in range(len(states)):
        if regimes[h] != (regimes[h - 1] if h else active):
            entered = h
            sensitivity[:] = 0.0
            lagged[:] = 0.0
        kalman.predict_columns(transition, sensitivity, scratch)
        for k in range(width):
            gradient[h, k] = states[h, lags.reads[i, k]]
            for j in range(len(observation)):
                gradient[h, k] += observation[j] * sensitivity[j, k]
        for j in range(width):
            lag = lags.reads[i, j]
            if lag < len(lags.rate) and lags.channel[lag] == i and h - 1 - lags.delay[lag] >= entered:
                for k in range(width):
                    lagged[j, k] = (
                        lags.decay[lag] * lagged[j, k] + lags.drive[lag] * gradient[h - 1 - lags.delay[lag], k]
                    )
                    gradient[h, k] += readouts.weights[regimes[h], i, lag] * lagged[j, k]
        variance[h] += kalman.variance_along(readouts.cov[regimes[h], i], gradient[h], scratch[0])
