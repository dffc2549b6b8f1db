"""Step responses and steady gains of a linear regime."""

import numpy as np

from ccast.method.tables import Lags
from ccast.rows import Array


def step_response(a: Array, b: Array, c: Array, ticks: int) -> Array:
    """(ticks + 1, p, m) the outputs from rest, with each input in turn raised by one."""
    state, response = np.zeros(b.shape), np.zeros((ticks + 1, len(c), b.shape[1]))
    for t in range(1, ticks + 1):
        state = (a @ state + b).clip(-1e150, 1e150)
        response[t] = c @ state
    return response


def gain_error(lags: Lags, weights: Array, cov: Array, inputs: int) -> Array:
    """(p, m) standard errors of a regime's steady gains in plant units, to first order in its weights."""
    p, steady = len(weights), lags.gain[:, None] * np.equal.outer(lags.channel, np.arange(len(lags.scale)))
    effect = weights[:, :-1] @ steady
    closed = np.linalg.pinv(np.eye(p) - effect[:, :p])
    s = steady[:, :p] @ closed @ effect[:, p : p + inputs] + steady[:, p : p + inputs]  # after a step in each input
    variance = closed**2 @ np.einsum("kj,ikl,lj->ij", s, cov[:, :-1, :-1], s)
    return np.sqrt(np.maximum(variance, 0)) * lags.scale[:p, None] / lags.scale[p : p + inputs]
