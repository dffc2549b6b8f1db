"""The one definition of a regime's linear part: its step, and that step's Jacobian.

    s[k] ← decay[k] · s[k] + drive[k] · v[channel[k]](t − delay[k])        e = C s + d

This is ds/dt = A s + B v solved exactly over one tick. The channels v are the outputs of the tick before, the inputs
and the numeric signal, all scaled. Every faster form is tested against these functions.

A history of channels is an array (ticks, c) whose later rows are older, so that a dead time is an offset.
"""

import numpy as np

from ccast.compiled.compiling import inlined_part, part
from ccast.filtering.kalman import dot
from ccast.regimes.tables import INTEGRATOR_RATE, Lags
from ccast.rows import Array, Codes

MAX_ESTIMATE = 1e9  # estimates of an unstable regime stop here, in output scales
SPARSITY = 4  # an output that uses fewer than one in so many states is quicker to read by their indices


@part
def bounded(value: float) -> float:
    return min(max(value, -MAX_ESTIMATE), MAX_ESTIMATE)


@part
def at_rest(lags: Lags, k: int, v: float) -> float:
    """Lag k after its channel has long been v. An integrator counts from zero."""
    return lags.gain[k] * v if lags.rate[k] > INTEGRATOR_RATE else 0.0


@inlined_part
def read(weights: Array, s: Array, columns: Codes) -> float:
    """One output's row of C s + d, from the columns that it uses."""
    total = weights[-1] * s[-1]
    for k in columns:
        if k == len(s) - 1:
            break
        total += weights[k] * s[k]
    return total


@part
def advance(lags: Lags, s: Array, v: Array, now: int) -> None:
    """Move the latent state s on by the tick whose channels are row `now` of the history v."""
    for k in range(len(lags.decay)):
        s[k] = lags.decay[k] * s[k] + lags.drive[k] * v[now + lags.delay[k], lags.channel[k]]


@inlined_part
def step(lags: Lags, readout: Array, s: Array, v: Array, now: int) -> None:
    """`advance`, and feed the estimates of the readout [C d] (p, n + 1) back as the next tick's first channels."""
    advance(lags, s, v, now)
    dense = SPARSITY * lags.reads.shape[1] > len(s)
    for i in range(len(readout)):
        v[now - 1, i] = bounded(dot(readout[i], s) if dense else read(readout[i], s, lags.reads[i]))


@part
def impulse(lags: Lags, weights: Array, regimes: Codes, first: int, channel: int, s: Array, v: Array) -> None:
    """The estimates that follow a unit pulse in one channel on tick `first`. Those of tick h go in v[H − h − 1]."""
    horizon = len(regimes)
    s[:] = 0.0  # the constant too
    v[:] = 0.0
    v[horizon - first, channel] = 1.0
    for h in range(first, horizon):
        step(lags, weights[regimes[h]], s, v, horizon - h)


def jacobian(lags: Lags, c: Array, inputs: int) -> tuple[Array, Array, Array]:
    """(F, G, H) of ξ ← F ξ + G u, x = H ξ in plant units, for the regime whose C is c (p, n).

    ξ is the latent state followed by each channel's line of dead time.
    """
    p, n = c.shape
    lengths = [lags.delay[lags.channel == j].max(initial=0) for j in range(p + inputs)]
    size = n + sum(lengths)
    unit = np.eye(size + inputs)  # rows that pick one element of (ξ, u)
    now = np.vstack([c @ unit[:n], unit[size:] / lags.scale[p : p + inputs, None]])
    lines = np.split(unit[n:size], np.cumsum(lengths)[:-1])
    past = [np.vstack([newest, line]) for newest, line in zip(now, lines, strict=True)]
    after = np.vstack([lags.decay[:, None] * unit[:n], *(line[:-1] for line in past)])
    for k in np.flatnonzero(lags.channel < p + inputs):
        after[k] += lags.drive[k] * past[lags.channel[k]][lags.delay[k]]
    return after[:, :size], after[:, size:], lags.scale[:p, None] * now[:p, :size]


def step_response(a: Array, b: Array, c: Array, ticks: int) -> Array:
    """(ticks + 1, p, m) the outputs from rest, with each input in turn raised by one."""
    state, response = np.zeros(b.shape), np.zeros((ticks + 1, len(c), b.shape[1]))
    for t in range(1, ticks + 1):
        state = (a @ state + b).clip(-1e150, 1e150)
        response[t] = c @ state
    return response
