"""C-GENERATOR for neural regimes: a forecast, its spread, and its derivative with respect to the plan."""

import math
from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import allocating_part, inlined_part, kernel, part
from ccast.method.dynamics import dot
from ccast.neural.dynamics import LIMIT, beyond_box
from ccast.neural.kalman import EXTRAPOLATION_ERROR, Scratch, advance, linearise, new_scratch, propagate, variance_along
from ccast.neural.tables import BAND_TICKS, NeuralTables, parts
from ccast.rows import Array, Codes

HELD, FADING = 100, 100  # ticks for which a disturbance holds, and the time constant of its return to the lasting one


class Path(NamedTuple):
    """H ticks of a forecast, in scaled units."""

    mean: Array  # (H, p)
    std: Array  # (H, p)
    transition: Array  # (H, n, n + k) d state / d (state before, taps)
    observation: Array  # (H, p, n + k) d output / d (state, taps)


@kernel
def generate(
    tables: NeuralTables, u: Array, label: Codes, level: Array, spread: int, derivatives: bool
) -> tuple[Array, Array, Codes, Array, Array]:
    """The mean (H, p) and spread (H, p) in plant units, the regimes (H,), and the `Path`'s two derivatives."""
    ode = tables.ode
    regimes = regimes_ahead(tables, label)
    path = project(tables, taps_ahead(tables, u, level), regimes, spread, derivatives, new_scratch(ode))
    for h in range(len(u)):
        for i in range(path.mean.shape[1]):
            path.mean[h, i] = ode.centre[i] + ode.scale[i] * path.mean[h, i]
            path.std[h, i] *= ode.scale[i]
    return path.mean, path.std, regimes, path.transition, path.observation


@allocating_part
def taps_ahead(tables: NeuralTables, u: Array, level: Array) -> Array:
    """(H, k) the taps under the inputs u (H, m) and the numeric signal (H, q)."""
    ode = tables.ode
    (horizon, m), p = u.shape, len(ode.output.skip)
    taps = np.empty((horizon, len(ode.channel)))
    for j, column in enumerate(ode.channel):
        for h in range(horizon):
            when = h - ode.delay[j]
            if when < 0:
                taps[h, j] = tables.belief.past[-when - 1, column]
            else:
                value = u[when, column] if column < m else level[when, column - m]
                taps[h, j] = min(max((value - ode.centre[p + column]) / ode.scale[p + column], -LIMIT), LIMIT)
    return taps


@allocating_part
def regimes_ahead(tables: NeuralTables, label: Codes) -> Codes:
    """(H,) a label that the model has not met changes nothing."""
    clock = tables.belief.clock[0]
    regime = clock.regime
    regimes = np.empty(len(label), np.int64)
    for h, code in enumerate(label):
        if clock.follows_labels and code >= 0 and tables.ode.regime_of[code] >= 0:
            regime = tables.ode.regime_of[code]
        regimes[h] = regime
    return regimes


@part
def adaptation_ahead(tables: NeuralTables, h: int, regime: int, mean: Array) -> None:
    """Write the loads, gains and offsets to be expected on tick h into a filter's state."""
    belief, at = tables.belief, parts(tables.ode)
    kept = 1.0 if h < HELD else math.exp((HELD - h) / FADING)
    for j in range(at.load, at.size):
        if j >= at.gain and regime != belief.clock[0].regime:
            mean[j] = belief.parked[regime, 0, j]
        else:
            mean[j] = belief.lasting[j] + kept * (belief.mean[j] - belief.lasting[j])


@allocating_part
def project(tables: NeuralTables, taps: Array, regimes: Codes, spread: int, derivatives: bool, work: Scratch) -> Path:
    """Go on from the belief under taps (H, k) and regimes (H,).

    After `spread` ticks the spread is NaN, and the derivatives are filled in only if they are asked for.
    """
    ode, noise, belief = tables
    at = parts(ode)
    horizon, n, p = len(taps), at.load, len(noise.measurement)
    path = Path(
        np.empty((horizon, p)),
        np.full((horizon, p), np.nan),
        np.empty((horizon, n, at.gain)),
        np.empty((horizon, p, at.gain)),
    )
    mean = belief.mean.copy()
    cov = belief.cov.copy()
    beyond, before = np.zeros(n), np.zeros(n)  # the part of the state that is due to extrapolation
    for h in range(horizon):
        adaptation_ahead(tables, h, regimes[h], mean)
        advance(ode, regimes[h], mean, taps[h], work)
        for i in range(p):
            path.mean[h, i] = work.estimate[i]
        if derivatives or h < spread:
            linearise(ode, regimes[h], taps[h], work)
            _note_derivatives(mean[at.gain :], work, path.transition[h], path.observation[h])
        if h >= spread:
            continue
        propagate(cov, work)
        for j in range(at.size):
            cov[j, j] += noise.process[j]
        beyond, before = before, beyond
        for i in range(n):
            beyond[i] = beyond_box(ode.drift, regimes[h], i, work.point) + dot(before, work.transition[i])
        for i in range(p):
            extrapolated = beyond_box(ode.output, regimes[h], i, work.point) + dot(beyond, work.observation[i])
            variance = variance_along(cov, work.observation[i], work.column) + noise.measurement[i]
            variance *= _band_factor(noise.band_factor, h + 1, i) ** 2
            variance += (EXTRAPOLATION_ERROR * extrapolated) ** 2
            path.std[h, i] = math.sqrt(variance) if variance < LIMIT**2 else LIMIT
    return path


@inlined_part
def _note_derivatives(gains: Array, work: Scratch, transition: Array, observation: Array) -> None:
    """A tap acts as its load does, times its adapted gain."""
    n, width = transition.shape
    for k in range(width):
        factor = 1.0 if k < n else 1 + gains[k - n]
        for i in range(n):
            transition[i, k] = factor * work.transition[i, k]
        for i in range(len(observation)):
            observation[i, k] = factor * work.observation[i, k]


@part
def _band_factor(factors: Array, ticks: int, i: int) -> float:
    for k in range(1, len(BAND_TICKS)):
        if ticks < BAND_TICKS[k]:
            share = (ticks - BAND_TICKS[k - 1]) / (BAND_TICKS[k] - BAND_TICKS[k - 1])
            return factors[k - 1, i] + share * (factors[k, i] - factors[k - 1, i])
    return factors[-1, i]


@kernel
def response(tables: NeuralTables, transition: Array, observation: Array, m: int) -> Array:
    """d mean / d u, (H·p, H·m) in plant units, from a `Path`'s derivatives."""
    ode = tables.ode
    horizon, n, _ = transition.shape
    p = observation.shape[1]
    result = np.zeros((horizon * p, horizon * m))
    tangent, before = np.zeros((n, horizon * m)), np.zeros((n, horizon * m))
    for h in range(horizon):
        tangent, before = before, tangent
        for i in range(n):
            _chain(tables, transition[h, i], 1.0, before, h, m, tangent[i])
        for i in range(p):
            _chain(tables, observation[h, i], ode.scale[i], tangent, h, m, result[h * p + i])
    return result


@part
def _chain(tables: NeuralTables, slopes: Array, unit: float, tangent: Array, h: int, m: int, row: Array) -> None:
    """row = unit · slopes · d (state, taps of tick h) / d u, given the state's own derivative `tangent`."""
    ode, n, live = tables.ode, len(tangent), (h + 1) * m
    for b in range(live):
        row[b] = 0.0
    for k in range(n):
        slope = unit * slopes[k]
        for b in range(live):
            row[b] += slope * tangent[k, b]
    for j, column in enumerate(ode.channel):
        if column < m and h >= ode.delay[j]:
            row[(h - ode.delay[j]) * m + column] += unit * slopes[n + j] / ode.scale[len(ode.output.skip) + column]
