"""A forecast's derivative with respect to its plan: `dynamics.jacobian` chained over the horizon, in fast forms."""

import numpy as np

from ccast.compiled.compiling import allocating_part, kernel
from ccast.regimes.dynamics import impulse, step
from ccast.regimes.tables import Lags
from ccast.rows import Array, Codes


@kernel
def response(lags: Lags, weights: Array, regimes: Codes, m: int) -> Array:
    """d mean / d u, (H·p, H·m) in plant units, along the given regimes (H,)."""
    result = np.zeros((len(regimes) * weights.shape[1], len(regimes) * m))
    steady = True
    for regime in regimes:
        steady &= regime == regimes[0]
    if steady:
        _steady_response(lags, weights, regimes, m, result)
    else:
        _changing_response(lags, weights, regimes, m, result)
    return result


@kernel
def free_run(lags: Lags, readout: Array, pushes: Array) -> Array:
    """(T, p) one regime's outputs from rest, scaled. The first p columns of `pushes` (T, c) add to its estimates."""
    ticks, p = len(pushes), len(readout)
    s = np.zeros(readout.shape[1])
    v = np.zeros((ticks + 1 + (lags.delay.max() if len(lags.delay) else 0), len(lags.scale)))
    outputs = np.empty((ticks, p))
    for t in range(ticks):
        now = ticks - t
        for j in range(p, pushes.shape[1]):
            v[now, j] = pushes[t, j]
        step(lags, readout, s, v, now)
        for i in range(p):
            v[now - 1, i] += pushes[t, i]
            outputs[t, i] = v[now - 1, i]
    return outputs


@allocating_part
def _steady_response(lags: Lags, weights: Array, regimes: Codes, m: int, result: Array) -> None:
    """In one regime, each tick's rows are the last tick's, shifted left."""
    horizon, p, n = len(regimes), weights.shape[1], len(lags.decay)
    s = np.empty(n + 1)
    v = np.empty((horizon + 1 + lags.delay.max() if n else horizon + 1, len(lags.scale)))
    last = result[(horizon - 1) * p :]
    for j in range(m):
        impulse(lags, weights, regimes, 0, p + j, s, v)
        for i in range(p):
            for then in range(horizon):
                last[i, then * m + j] = v[then, i] * lags.scale[i] / lags.scale[p + j]
    for h in range(horizon - 1):
        for i in range(p):
            source, row = last[i, (horizon - 1 - h) * m :], result[h * p + i]
            for b in range(len(source)):
                row[b] = source[b]


@allocating_part
def _changing_response(lags: Lags, weights: Array, regimes: Codes, m: int, result: Array) -> None:
    """All columns at once."""
    horizon, p, n = len(regimes), weights.shape[1], len(lags.decay)
    s = np.zeros((n, horizon * m))
    for h in range(horizon):
        live = (h + 1) * m
        for k in range(n):
            j = lags.channel[k]
            when = h - lags.delay[k]
            decay = lags.decay[k]
            drive = lags.drive[k] / lags.scale[j]
            if j < p and when > 0:
                for b in range(live):
                    s[k, b] = decay * s[k, b] + drive * result[(when - 1) * p + j, b]
            else:
                for b in range(live):
                    s[k, b] *= decay
                if p <= j < p + m and when >= 0:
                    s[k, when * m + j - p] += drive
            for i in range(p):
                weight = weights[regimes[h], i, k] * lags.scale[i]
                for b in range(live):
                    result[h * p + i, b] += weight * s[k, b]
