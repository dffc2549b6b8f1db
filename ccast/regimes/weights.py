"""What a regime's weights say of the plant, how sure that is, and the ways in which another regime's may differ."""

import numpy as np

from ccast.regimes.tables import INTEGRATOR_RATE, Lags, Readouts
from ccast.rows import Array

STEP_TICKS = (1, 4, 16, 64, 256, 1024, 1e9)  # after a step, at which an input's effect is examined
FULL_CREDIT_SHARE = 0.3  # of an input's movement: if so much is its own, feedback is no reason for doubt


def persistence(lags: Lags, i: int) -> Array:
    """(n + 1,) the readout that repeats output i's last value; zero if that output is not fed back."""
    weights, own = np.zeros(len(lags.rate) + 1), np.flatnonzero((lags.channel == i) & (lags.delay == 0))
    if len(own):
        fastest = own[lags.rate[own].argmax()]
        weights[fastest] = 1 / lags.gain[fastest]
    return weights


def directions(lags: Lags, weights: Array, i: int) -> Array:
    """The ways in which regimes usually differ, as rows: bias, leak, speed, and each input's gain and direct effect.

    `weights` (p, n + 1) is the readout that they depart from.
    """
    unit, last = np.eye(weights.shape[1]), persistence(lags, i)
    rows = [unit[-1], last, weights[i] - last]
    for channel in np.unique(lags.channel[lags.channel >= len(weights)]):
        own = np.r_[lags.channel == channel, False]
        rows += [weights[i] * own, unit[own.argmax()]]
    return np.array(rows)


def posterior(prior: Array, gram: Array, moment: Array, noise: float) -> tuple[Array, Array, float]:
    """Mean, covariance and log evidence (over that of zero weights) for a zero-mean prior covariance."""
    matrix = np.eye(len(prior)) + prior @ gram / noise
    try:
        cov = np.linalg.solve(matrix, prior)
    except np.linalg.LinAlgError:  # under a vast prior, rounding has lost the identity
        cov = np.linalg.pinv(matrix) @ prior
    cov = (cov + cov.T) / 2
    mean = cov @ moment / noise
    return mean, cov, 0.5 * (mean @ moment / noise - np.linalg.slogdet(matrix)[1])


def load_size(lags: Lags, weights: Array) -> Array:
    """(p,) how much one tick's estimate changes when its own output, or an input, has long been one scale higher."""
    gain = np.where(lags.rate > INTEGRATOR_RATE, lags.gain, 1.0)
    steady = weights[:, :-1] * gain @ np.equal.outer(lags.channel, np.arange(len(lags.scale)))
    p = len(weights)
    return np.sqrt((1 - np.diag(steady[:, :p])) ** 2 + (steady[:, p:] ** 2).sum(axis=1))


def offspring_prior(lags: Lags, known: Readouts, relative: int, i: int) -> Array:
    """(k, k) the covariance of output i's weights in a new regime, about those of its relative.

    They may differ along `directions` by about their own size, and in the ways that the known regimes differ.
    """
    own, columns = lags.read_by(i)
    weights = known.weights[relative, i, columns]
    if persistence(own, i).any():
        unit = np.sqrt(load_size(lags, known.weights[relative])[i] ** 2 + 0.1 * known.noise[relative, i])
        ways = directions(own, known.weights[relative][:, columns], i)
        bias, leak, speed, gain, direct = 2 * unit, min(0.5 * unit, 0.2), 0.2, 1.0, 0.1 * unit
        ways *= np.r_[bias, leak, speed, np.resize([gain, direct], len(ways) - 3)][:, None]
    else:
        ways = _curve_directions(own, weights)
    others = known.weights[:, i, columns] - weights
    prior = np.pad(ways.T @ ways + 0.3 * others.T @ others / len(others), (0, lags.reads.shape[1] - len(columns)))
    return prior + known.cov[relative, i] * (1 + 0.03 * min(known.rows[relative], 5000))


def _curve_directions(lags: Lags, weights: Array) -> Array:
    """Without feedback, as rows: the bias, each input's gain, and moves of half that gain to each of its lags."""
    unit = np.eye(len(weights))
    settles = np.r_[lags.rate > INTEGRATOR_RATE, False]
    rows = [2 * unit[-1]]
    for channel in np.unique(lags.channel):
        own = np.r_[lags.channel == channel, False]
        settling = weights * (own & settles)
        rows += [weights * own, *(0.5 * (settling.sum() * unit[own & settles] - settling))]
    return np.array(rows)


def t_ratios(lags: Lags, known: Readouts, inputs: int) -> Array:
    """(R, p, m) the t-ratio of each input's direct effect, at the clearest of a few times after a step.

    It counts only as far as the input moved independently of the outputs.
    """
    count, p = known.noise.shape
    ticks = np.array(STEP_TICKS)[:, None]
    ratios = np.zeros((count, p, inputs))
    for i in range(p):
        own, columns = lags.read_by(i)
        size = len(own.rate)
        unit_steps = -own.gain * np.expm1(-own.rate * np.maximum(ticks - own.delay, 0))
        steps = unit_steps * np.equal.outer(p + np.arange(inputs), own.channel)[:, None]  # (m, ticks, states)
        variance = ((steps @ known.cov[:, None, i, :size, :size]) * steps).sum(axis=-1)
        effect = np.abs(np.einsum("jtk,rk->rjt", steps, known.weights[:, i, columns[:-1]]))
        ratios[:, i] = (effect / np.sqrt(np.maximum(variance, 0) + 1e-14)).max(axis=-1)
    return ratios * credit(known.independence[:, None, :inputs])


def gain_errors(lags: Lags, weights: Array, cov: Array, inputs: int) -> Array:
    """(p, m) the standard errors of one regime's steady gains, in plant units, to first order in its weights."""
    p, steady = len(weights), lags.gain[:, None] * np.equal.outer(lags.channel, np.arange(len(lags.scale)))
    effect = weights[:, :-1] @ steady
    closed = np.linalg.pinv(np.eye(p) - effect[:, :p])
    s = steady[:, :p] @ closed @ effect[:, p : p + inputs] + steady[:, p : p + inputs]  # after a step in each input
    read = np.vstack([s, np.zeros(inputs)])[lags.reads]
    variance = closed**2 @ ((cov @ read) * read).sum(axis=1)
    return np.sqrt(np.maximum(variance, 0)) * lags.scale[:p, None] / lags.scale[p : p + inputs]


def credit(share: Array) -> Array:
    """How much of its t-ratio an effect keeps, given the share of its input's movement that is no feedback."""
    return np.clip(share / FULL_CREDIT_SHARE, 1e-3, 1.0) ** 2
