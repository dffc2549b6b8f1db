"""The forecast that a C-CAST of format version 1 or 2 gave from its stored state.

A migrated model answers with this until it takes a row. Those versions let the disturbance fade after a fixed time, and
widened their bands by measured factors; the filter can express neither. The numbers here are part of those formats.
"""

from typing import Any

import numpy as np

from ccast.forecaster import Forecast
from ccast.neural import generator
from ccast.neural.operating_point import local_step
from ccast.regimes.network import beyond_box
from ccast.regimes.ode import Ode, parts
from ccast.regimes.switcher import signal_ahead, switch
from ccast.regimes.tables import Tables
from ccast.rows import Array, Codes

LINEAR_LIMIT, NEURAL_LIMIT = 1e9, 1e6
LINEAR_HOLD, NEURAL_HOLD = (
    200,
    100,
)  # ticks for which a disturbance held, and the time constant with which it then faded
SLOPE_DECAY = 0.9
BAND_TICKS = (1, 4, 16, 64, 256, 1024)


def check(stored: dict[str, Any], tables: Tables) -> None:
    """Raises if the stored values do not fit the tables."""
    z = np.zeros((1, len(tables.lags.scale) - len(tables.stream.output)))
    forecast(stored, tables, z, np.full(1, -1))


def forecast(stored: dict[str, Any], tables: Tables, z: Array, label: Codes) -> Forecast:
    """Under the inputs and numeric signal z (H, m + q), in plant units."""
    centre, scale, p = tables.lags.centre, tables.lags.scale, len(tables.stream.output)
    with np.errstate(all="ignore"):
        if tables.ode is None:
            mean, regimes = _linear_mean(stored, tables, (z - centre[p:]) / scale[p:], label)
            std = _linear_spread(stored, tables, regimes)
        else:
            regimes = generator.regimes_ahead(tables.switcher, tables.stream, label)
            delayed_inputs = generator.delayed_ahead(tables.ode, tables.stream.past, z, z[:, :0])
            mean, std = _neural(stored, tables, tables.ode, delayed_inputs, regimes)
    return Forecast(centre[:p] + scale[:p] * mean, scale[:p] * std, regimes)


def _kept(tick: int, hold: int) -> float:
    return float(np.exp(min(hold - tick, 0) / hold))


def _linear_mean(stored: dict[str, Any], tables: Tables, z: Array, label: Codes) -> tuple[Array, Codes]:
    lags, stream, clock = tables.lags, tables.stream, tables.stream.clock[0]
    horizon, p = len(z), len(stream.output)
    v = np.zeros((horizon + 1 + len(stream.past), len(lags.scale)))  # later rows are older
    v[horizon + 1 :], v[horizon, :p], v[horizon:0:-1, p:] = stream.past, stream.output["fed_back"], z
    s, regimes = stream.s.copy(), np.empty(horizon, np.int64)
    regime, cell, code, age = clock["regime"], clock["cell"], clock["label"], clock["age"]
    ramp = 0.0
    for h in range(horizon):
        now = horizon - h
        code, age = signal_ahead(tables.switcher, code, age, label[h])
        regime, cell = switch(tables.switcher, regime, cell, v[now], code, age)
        regimes[h] = regime
        s[:-1] = lags.decay * s[:-1] + lags.drive * v[now + lags.delay, lags.channel]
        ramp = SLOPE_DECAY * (ramp + 1)
        passing = (stored["offset"] + ramp * stored["slope"] - stored["lasting"]) * _kept(h, LINEAR_HOLD)
        estimate = (tables.readouts.weights[regime] @ s).clip(-LINEAR_LIMIT, LINEAR_LIMIT)
        v[now - 1, :p] = (estimate + stored["lasting"] + passing).clip(-LINEAR_LIMIT, LINEAR_LIMIT)
    return v[horizon - 1 :: -1, :p], regimes


def _linear_spread(stored: dict[str, Any], tables: Tables, regimes: Codes) -> Array:
    lags, readouts = tables.lags, tables.readouts
    horizon, p = len(regimes), len(stored["band"])
    v = np.zeros((horizon + len(tables.stream.past), len(lags.scale), p))  # after a pulse in each output
    v[horizon - 1, :p] = np.eye(p)
    s = np.zeros((len(lags.rate), p))
    for h in range(1, horizon):
        s = lags.decay[:, None] * s + lags.drive[:, None] * v[horizon - h + lags.delay, lags.channel]
        v[horizon - h - 1, :p] = (readouts.weights[regimes[h], :, :-1] @ s).clip(-LINEAR_LIMIT, LINEAR_LIMIT)
    impulse = v[horizon - 1 :: -1, :p]
    step = impulse.cumsum(axis=0)
    ticks = np.arange(horizon)[:, None]
    lasting = readouts.parameter_variance[regimes] + stored["var_offset"] + ticks**2 * stored["var_slope"]
    variance = (step**2 * lasting[:, None]).sum(axis=2)
    shares = (impulse + stored["drift"] * (step - impulse)) ** 2
    for i, source in np.ndindex(p, p):
        variance[:, i] += np.convolve(shares[:, i, source], readouts.noise[regimes, source])[:horizon]
    return np.sqrt(variance) * stored["band"] ** np.minimum(ticks / 4, 1)


def _neural(
    stored: dict[str, Any], tables: Tables, ode: Ode, delayed_inputs: Array, regimes: Codes
) -> tuple[Array, Array]:
    at, noise = parts(ode), tables.noise
    n, now = at.load, tables.belief.mean[0]
    s, cov, beyond = now[:n], tables.belief.cov[0], np.zeros(n)
    mean, std = np.empty((2, len(delayed_inputs), len(noise.white)))
    for h, (v, regime) in enumerate(zip(delayed_inputs, regimes.tolist(), strict=True)):
        adapted = stored["lasting"] + _kept(h, NEURAL_HOLD) * (now - stored["lasting"])
        if regime != tables.stream.clock[0]["regime"]:
            adapted[at.gain :] = ode.parked[regime, 0, at.gain :]
        point = np.r_[s, (1 + adapted[at.gain : at.offset]) * v + adapted[n : at.gain]]
        point, _, moves, _ = local_step(ode.drift, ode.output, regime, point)
        _, estimate, _, reads = local_step(ode.drift, ode.output, regime, point)
        s, mean[h] = point[:n], estimate + adapted[at.offset :]

        transition = np.eye(at.size)
        transition[:n, : at.offset] = np.column_stack([moves, moves[:, n:] * v])
        observation = np.column_stack([reads, reads[:, n:] * v, np.eye(len(estimate))])
        cov = transition @ cov @ transition.T + noise.process[0]
        beyond = [beyond_box(ode.drift, regime, i, point) for i in range(n)] + moves[:, :n] @ beyond
        extrapolated = [beyond_box(ode.output, regime, i, point) for i in range(len(estimate))] + reads[:, :n] @ beyond
        band = np.array([np.interp(h + 1, BAND_TICKS, factors) for factors in stored["band"].T])
        variance = band**2 * (((observation @ cov) * observation).sum(axis=1).clip(0) + noise.white)
        std[h] = np.sqrt(np.fmin(variance + (extrapolated / 2) ** 2, NEURAL_LIMIT**2))
    return mean, std
