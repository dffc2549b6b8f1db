"""C-GENERATOR for neural regimes: a forecast, its spread, and its derivative with respect to the plan."""

import math
from typing import Any, NamedTuple

import numpy as np

from ccast.compiled.compiling import allocating_part, inlined_part, kernel, part
from ccast.filtering import kalman
from ccast.neural.filtering import EXTRAPOLATION_ERROR, FilterScratch, advance, linearise, new_scratch
from ccast.regimes.network import MAX_STATE, beyond_box
from ccast.regimes.ode import Ode, parts
from ccast.regimes.switcher import Switcher, signal_ahead, switch
from ccast.regimes.tables import Belief, Noise, Stream, Tables
from ccast.rows import Array, Codes


class NeuralPath(NamedTuple):
    """H ticks of a forecast, in scaled units."""

    mean: Array  # (H, p)
    std: Array  # (H, p)
    transition: Array  # (H, n, n + k) d state / d (state before, delayed inputs)
    observation: Array  # (H, p, n + k) d output / d (state, delayed inputs)


@kernel
def generate(
    tables: Tables, u: Array, label: Codes, level: Array, spread: int, derivatives: bool
) -> tuple[Array, Array, Codes, Array, Array]:
    """The mean (H, p) and spread (H, p) in plant units, the regimes (H,), and the `NeuralPath`'s two derivatives."""
    ode: Any = tables.ode
    stream = tables.stream
    regimes = regimes_ahead(tables.switcher, stream, label)
    delayed_inputs = delayed_ahead(ode, stream.past, u, level)
    sizes = tables.readouts.noise.copy()
    for r, i in np.ndindex(sizes.shape):
        sizes[r, i] /= tables.noise.usual[i]
    path = _path(
        ode, tables.noise, tables.belief, sizes, stream.clock[0].regime, delayed_inputs, regimes, spread, derivatives
    )
    for h in range(len(u)):
        for i in range(path.mean.shape[1]):
            path.mean[h, i] = ode.centre[i] + ode.scale[i] * path.mean[h, i]
            path.std[h, i] *= ode.scale[i]
    return path.mean, path.std, regimes, path.transition, path.observation


@allocating_part
def delayed_ahead(ode: Ode, past: Array, u: Array, level: Array) -> Array:
    """(H, k) the delayed inputs under the inputs u (H, m) and the numeric signal (H, q), after the stream's `past`."""
    (horizon, m), p = u.shape, len(ode.output.skip)
    delayed_inputs = np.empty((horizon, len(ode.channel)))
    for j, column in enumerate(ode.channel):
        for h in range(horizon):
            when = h - ode.delay[j]
            if when < 0:
                delayed_inputs[h, j] = past[-when - 1, p + column]
            else:
                value = u[when, column] if column < m else level[when, column - m]
                scaled = (value - ode.centre[p + column]) / ode.scale[p + column]
                delayed_inputs[h, j] = min(max(scaled, -MAX_STATE), MAX_STATE)
    return delayed_inputs


@allocating_part
def project(ode: Ode, switcher: Switcher, stream: Stream, filtered: Array, z: Array, label: Codes) -> Array:
    """The mean (H, p) alone, under the inputs and numeric signal z."""
    regimes, delayed_inputs = (
        regimes_ahead(switcher, stream, label),
        delayed_ahead(ode, stream.past, z, np.empty((len(z), 0))),
    )
    state, work, mean = filtered.copy(), new_scratch(ode), np.empty((len(z), len(stream.output)))
    for h in range(len(z)):
        adaptation_under(ode, filtered, stream.clock[0].regime, regimes[h], state)
        advance(ode, regimes[h], state, delayed_inputs[h], work)
        for i in range(mean.shape[1]):
            mean[h, i] = ode.centre[i] + ode.scale[i] * work.estimate[i]
    return mean


@allocating_part
def regimes_ahead(switcher: Switcher, stream: Stream, label: Codes) -> Codes:
    """(H,) regimes with a network switch on the label alone."""
    clock = stream.clock[0]
    regime, cell, code, age = clock["regime"], clock["cell"], clock["label"], clock["age"]
    regimes = np.empty(len(label), np.int64)
    for h in range(len(label)):
        if clock["predicts"]:
            code, age = signal_ahead(switcher, code, age, label[h])
            regime, cell = switch(switcher, regime, cell, stream.past[0], code, age)
        regimes[h] = regime
    return regimes


@part
def adaptation_under(ode: Ode, filtered: Array, active: int, regime: int, state: Array) -> None:
    """Write a regime's loads, gains and levels into a state, given the filter's mean in the `active` regime."""
    at = parts(ode)
    for j in range(at.load, at.size):
        state[j] = ode.parked[regime, 0, j] if j >= at.gain and regime != active else filtered[j]


@allocating_part
def _path(
    ode: Ode,
    noise: Noise,
    belief: Belief,
    sizes: Array,
    active: int,
    delayed_inputs: Array,
    regimes: Codes,
    spread: int,
    derivatives: bool,
) -> NeuralPath:
    """Repeat the prediction step under delayed inputs (H, k) and regimes (H,), with `sizes` (R, p) times the noise.

    After `spread` ticks the spread is NaN, and the derivatives are filled in only if they are asked for.
    """
    at, work = parts(ode), new_scratch(ode)
    horizon, n, p = len(delayed_inputs), at.load, len(noise.white)
    path = NeuralPath(
        np.empty((horizon, p)),
        np.full((horizon, p), np.nan),
        np.empty((horizon, n, at.gain)),
        np.empty((horizon, p, at.gain)),
    )
    mean, cov = belief.mean[0].copy(), belief.cov[0].copy()
    transition, scratch = noise.transition[0].copy(), np.empty(cov.shape)
    beyond, before = np.zeros(n), np.zeros(n)  # the part of the state that is due to extrapolation
    for h in range(horizon):
        adaptation_under(ode, belief.mean[0], active, regimes[h], mean)
        advance(ode, regimes[h], mean, delayed_inputs[h], work)
        for i in range(p):
            path.mean[h, i] = work.estimate[i]
        if derivatives or h < spread:
            linearise(ode, regimes[h], delayed_inputs[h], work)
            _note_derivatives(mean[at.gain :], work, path.transition[h], path.observation[h])
        if h >= spread:
            continue
        beyond, before = before, beyond
        for i in range(n):
            beyond[i] = beyond_box(ode.drift, regimes[h], i, work.point) + kalman.dot(before, work.transition[i])
            for j in range(at.size):
                transition[i, j] = work.transition[i, j]
        kalman.predict_cov(transition, cov, scratch)
        kalman.add_scaled(cov, sizes[regimes[h], 0], noise.process[0])
        for i in range(p):
            extrapolated = beyond_box(ode.output, regimes[h], i, work.point) + kalman.dot(beyond, work.observation[i])
            variance = kalman.variance_along(cov, work.observation[i], scratch[0])
            variance += noise.white[i] * sizes[regimes[h], i]
            variance += (EXTRAPOLATION_ERROR * extrapolated) ** 2
            path.std[h, i] = math.sqrt(variance) if variance < MAX_STATE**2 else MAX_STATE
    return path


@inlined_part
def _note_derivatives(gains: Array, work: FilterScratch, transition: Array, observation: Array) -> None:
    """A delayed input acts as its load does, times its adapted gain."""
    n, width = transition.shape
    for k in range(width):
        factor = 1.0 if k < n else 1 + gains[k - n]
        for i in range(n):
            transition[i, k] = factor * work.transition[i, k]
        for i in range(len(observation)):
            observation[i, k] = factor * work.observation[i, k]


@kernel
def response(ode: Ode, transition: Array, observation: Array, m: int) -> Array:
    """d mean / d u, (H·p, H·m) in plant units, from a `NeuralPath`'s derivatives."""
    horizon, n, _ = transition.shape
    p = observation.shape[1]
    result = np.zeros((horizon * p, horizon * m))
    tangent, before = np.zeros((n, horizon * m)), np.zeros((n, horizon * m))
    for h in range(horizon):
        tangent, before = before, tangent
        for i in range(n):
            _chain(ode, transition[h, i], 1.0, before, h, m, tangent[i])
        for i in range(p):
            _chain(ode, observation[h, i], ode.scale[i], tangent, h, m, result[h * p + i])
    return result


@part
def _chain(ode: Ode, slopes: Array, unit: float, tangent: Array, h: int, m: int, row: Array) -> None:
    """row = unit · slopes · d (state, delayed inputs of tick h) / d u, given the state's own derivative `tangent`."""
    n, live = len(tangent), (h + 1) * m
    for b in range(live):
        row[b] = 0.0
    for k in range(n):
        slope = unit * slopes[k]
        for b in range(live):
            row[b] += slope * tangent[k, b]
    for j, column in enumerate(ode.channel):
        if column < m and h >= ode.delay[j]:
            row[(h - ode.delay[j]) * m + column] += unit * slopes[n + j] / ode.scale[len(ode.output.skip) + column]
