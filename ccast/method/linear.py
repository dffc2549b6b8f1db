"""One regime as an ordinary linear system, with its feedback closed and its dead times unrolled."""

import numpy as np

from ccast.method.tables import Lags
from ccast.rows import Array


def state_space(lags: Lags, readout: Array, inputs: int) -> tuple[Array, Array, Array]:
    """(A, B, C) of ξ ← A ξ + B u, x = C ξ in plant units, for the regime whose C is `readout` (p, n)."""
    p, n = readout.shape
    lengths = [lags.delay[lags.channel == j].max(initial=0) for j in range(p + inputs)]
    size = n + sum(lengths)
    unit = np.eye(size + inputs)  # rows that pick one element of (ξ, u)
    now = np.vstack([readout @ unit[:n], unit[size:] / lags.scale[p : p + inputs, None]])
    lines = np.split(unit[n:size], np.cumsum(lengths)[:-1])
    past = [np.vstack([newest, line]) for newest, line in zip(now, lines, strict=True)]
    step = np.vstack([lags.decay[:, None] * unit[:n], *(line[:-1] for line in past)])
    for k in np.flatnonzero(lags.channel < p + inputs):
        step[k] += lags.drive[k] * past[lags.channel[k]][lags.delay[k]]
    return step[:, :size], step[:, size:], lags.scale[:p, None] * now[:p, :size]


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
