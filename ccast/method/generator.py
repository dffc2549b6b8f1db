"""C-GENERATOR (the paper's Algorithm 3): a forecast that switches regime as it goes, and its spread."""

import math

import numpy as np

from ccast.compiled.compiling import kernel, part
from ccast.filtering import disturbance
from ccast.method.dynamics import bounded, impulse, step
from ccast.method.switcher import signal_ahead, switch
from ccast.method.tables import Tables
from ccast.rows import Array, Codes

BAND_TICKS = 4  # over which an output's `band_factor` comes into force


@kernel
def generate(tables: Tables, u: Array, label: Codes, level: Array, spread: int) -> tuple[Array, Array, Codes]:
    """The mean (H, p), spread (H, p) and regimes (H,) ahead, in plant units. After `spread` ticks the spread is NaN."""
    horizon, p = len(u), len(tables.stream.output)
    depth, channels = tables.stream.past.shape
    mean = np.empty((horizon, p))
    std = np.full((horizon, p), np.nan)
    regimes = np.empty(horizon, np.int64)
    s = tables.stream.s.copy()
    v = np.empty((horizon + 1 + depth, channels))
    _fill_mean(tables, u, label, level, s, v, mean, regimes)
    if spread:
        _fill_spread(tables, regimes[:spread], s, v[horizon - spread :], np.empty((p + 1, spread)), std[:spread])
    return mean, std, regimes


@part
def _fill_mean(
    tables: Tables, u: Array, label: Codes, level: Array, s: Array, v: Array, mean: Array, regimes: Codes
) -> None:
    """Fill in the mean (H, p) and regimes (H,), going on from the latent state s. v is scratch."""
    lags, readouts, switcher, stream = tables
    horizon, m = u.shape
    p = len(stream.output)
    for row in range(len(stream.past)):
        for j in range(v.shape[1]):
            v[horizon + 1 + row, j] = stream.past[row, j]
    for i in range(p):
        v[horizon, i] = stream.output[i].fed_back
    clock = stream.clock[0]
    regime, cell = clock.regime, clock.cell
    code, age = clock.label, clock.age
    ramp = 0.0
    for h in range(horizon):
        now = horizon - h
        for j in range(p, v.shape[1]):
            value = u[h, j - p] if j < p + m else level[h, j - p - m]
            v[now, j] = (value - lags.centre[j]) / lags.scale[j]
        code, age = signal_ahead(switcher, code, age, label[h])
        regime, cell = switch(switcher, regime, cell, v[now], code, age)
        regimes[h] = regime
        step(lags, readouts.weights[regime], s, v, now)
        ramp = disturbance.next_ramp(ramp)
        for i in range(p):
            v[now - 1, i] = bounded(v[now - 1, i] + disturbance.ahead(stream.output[i], ramp, h))
            mean[h, i] = lags.centre[i] + lags.scale[i] * v[now - 1, i]


@part
def _fill_spread(tables: Tables, regimes: Codes, s: Array, v: Array, scratch: Array, std: Array) -> None:
    """Fill in std (H, p) along a forecast's regimes, in plant units. s, v and scratch (p + 1, H) are overwritten.

    Noise spreads through the feedback by its impulse response, and an error in a regime by its step response.
    """
    lags, readouts, _, stream = tables
    horizon, p = std.shape
    noise = scratch[0]
    variance = scratch[1:]
    variance[:] = 0.0
    for source in range(p):
        out = stream.output[source]
        impulse(lags, readouts.weights, regimes, 1, source, s, v)
        for h in range(horizon):
            noise[h] = readouts.noise[regimes[h], source]
        for i in range(p):
            step_response = 0.0
            for lag in range(horizon):
                impulse_response = v[horizon - 1 - lag, i]
                share = (impulse_response + out.observer_gain * step_response) ** 2
                later = variance[i, lag:]
                for h in range(len(later)):
                    later[h] += share * noise[h]
                step_response += impulse_response
                lasting = readouts.parameter_variance[regimes[lag], source] + out.var_offset + lag**2 * out.var_slope
                later[0] += step_response**2 * lasting
    for i in range(p):
        unit = lags.scale[i]
        growth = stream.output[i].band_factor ** (1 / BAND_TICKS)
        for h in range(horizon):
            std[h, i] = unit * math.sqrt(variance[i, h])
            if h < BAND_TICKS:
                unit *= growth
