"""Bayesian least squares for C and d: one pooled fit, and regimes that depart from it as far as their data show."""

from dataclasses import dataclass

import numpy as np

from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.identification.causality import credit
from ccast.identification.samples import Samples
from ccast.method.tables import Lags, Readouts
from ccast.rows import Array, Codes

DEPARTURES = [(0, 0), (0.01, 0), (0.3, 0), (0.3, 0.03), (3, 1), (100, 100)]
"""Prior variances to choose from, in noise variances: along `directions`, and along every latent state."""

EVIDENCE_ROUNDS = 12
FIRST_VARIANCE = 0.1  # of each weight's prior, and of the noise as a share of what persistence leaves
STEP_TICKS = (1, 4, 16, 64, 256, 1024, 1e9)  # after a step, at which an input's effect is examined


@dataclass(frozen=True)
class Readout:
    """One [C d], as fitted."""

    weights: Array  # (p, n + 1)
    cov: Array  # (p, n + 1, n + 1)
    noise: Array  # (p,)
    freedom: Array  # (p,) effective number of parameters fitted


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
    cov = np.linalg.solve(matrix, prior)
    cov = (cov + cov.T) / 2
    mean = cov @ moment / noise
    return mean, cov, 0.5 * (mean @ moment / noise - np.linalg.slogdet(matrix)[1])


def _moments(s: Array, target: Array, weight: Array) -> tuple[Array, Array, float]:
    """The weighted sums of s sᵀ, of s·target and of 1."""
    weighted = s * weight[:, None]
    return weighted.T @ s, weighted.T @ target, weight.sum()


def pooled(lags: Lags, s: Array, x: Array, weight: Array) -> Readout:
    """One readout for all rows, shrunk toward persistence. The evidence sets a prior variance per state (MacKay)."""
    kin = np.equal.outer(np.r_[lags.channel, -1], np.r_[lags.channel, -1])  # states of one channel share strength
    parts = []
    for i in range(x.shape[1]):
        last = persistence(lags, i)
        target = x[:, i] - s @ last
        gram, moment, rows = _moments(s, target, weight[:, i])
        total = weight[:, i] @ target**2
        unit = max(weight[:, i].max(), 1e-3)
        variance = np.full(len(gram), FIRST_VARIANCE)
        noise = float(FIRST_VARIANCE * total / max(rows, 1) + NOISE_FLOOR)
        for _ in range(EVIDENCE_ROUNDS):
            variance[-1] = 1.0
            cov = np.linalg.inv(gram / noise + np.diag(1 / variance + 1e-13 * np.diag(gram) / noise))
            mean = cov @ moment / noise
            used = np.clip(1 - np.diag(cov) / variance, 0, 1)
            noise = max(
                float(weight[:, i] @ (target - s @ mean) ** 2) / max(rows - unit * used.sum(), unit), NOISE_FLOOR
            )
            variance = (mean**2 + (kin @ mean**2 + 1e-8) / (kin @ used + 1e-3)) / (used + 1)
        alive = np.diag(gram) > 0  # a constant channel has no scale yet, so nothing is learned from it
        parts.append((last + mean, (cov + cov.T) / 2 * np.outer(alive, alive), noise, used.sum()))
    return Readout(*map(np.array, zip(*parts, strict=True)))


def departure(lags: Lags, parent: Readout, shape: Array, s: Array, x: Array, weight: Array) -> Readout:
    """Fit some rows, falling back toward `parent` where they are thin. `shape` is the mean of s sᵀ over all rows."""
    wide = np.linalg.inv(shape + 1e-3 * np.eye(len(shape))) * (np.diag(shape) > 0)
    parts = []
    for i, unit in enumerate(parent.noise):
        residual = x[:, i] - s @ parent.weights[i]
        gram, moment, rows = _moments(s, residual, weight[:, i])
        ways = directions(lags, parent.weights, i)
        ways /= np.sqrt(np.einsum("kj,jl,kl->k", ways, shape, ways) + 1e-30)[:, None]
        narrow = ways.T @ np.linalg.solve(ways @ shape @ ways.T + 1e-2 * np.eye(len(ways)), ways)
        priors = [parent.cov[i] + unit * (a * narrow + b * wide) for a, b in DEPARTURES]
        for prior in priors[1:]:
            prior[-1, -1] += unit
        noise = unit
        for choices in (priors[-2:], priors):  # the first pass only finds this regime's noise
            mean, cov, _ = max((posterior(prior, gram, moment, noise) for prior in choices), key=lambda fit: fit[2])
            freedom = np.vdot(cov, gram) / noise
            squares = weight[:, i] @ (residual - s @ mean) ** 2
            noise = max((squares + unit) / (max(rows - freedom, 0) + 1), NOISE_FLOOR)
        parts.append((parent.weights[i] + mean, cov, noise, freedom))
    return Readout(*map(np.array, zip(*parts, strict=True)))


def readouts(samples: Samples, lags: Lags, s: Array, regime: Codes, count: int) -> Readouts:
    """Fit `count` regimes to their rows."""
    shape = s.T @ s / len(s)
    rows = np.bincount(regime, minlength=count)
    s, x, weight, regime = samples.design(s, regime)
    parent = pooled(lags, s, x, weight)
    groups = [np.flatnonzero(regime == r) for r in range(count)]
    fits = [departure(lags, parent, shape, s[g], x[g], weight[g]) for g in groups] if count > 1 else [parent]
    noise = np.array([fit.noise for fit in fits]) * (1 - samples.observer_gain)
    measured = np.array([weight[group].sum(axis=0) for group in groups])
    parameter_variance = noise * np.array([fit.freedom for fit in fits]) / (measured + 1)
    weights, cov = np.array([fit.weights for fit in fits]), np.array([fit.cov for fit in fits])
    independence = np.ones((count, samples.z.shape[1]))
    return Readouts(weights, cov, noise, parameter_variance, rows, np.zeros(count, np.int64), independence)


def estimates(weights: Array, s: Array, regime: Codes) -> Array:
    """(T, p) each row's estimate under its own regime."""
    e = np.empty((len(s), weights.shape[1]))
    for r, readout in enumerate(weights):
        e[regime == r] = s[regime == r] @ readout.T
    return e


def load_size(lags: Lags, weights: Array) -> Array:
    """(p,) how much one tick's estimate changes when its own output, or an input, has long been one scale higher."""
    steady = weights[:, :-1] * lags.gain @ np.equal.outer(lags.channel, np.arange(len(lags.scale)))
    p = len(weights)
    return np.sqrt((1 - np.diag(steady[:, :p])) ** 2 + (steady[:, p:] ** 2).sum(axis=1))


def offspring(lags: Lags, known: Readouts, relative: int, s: Array, x: Array) -> tuple[Array, Array, Array]:
    """Weights, covariance and noise of a new regime, from its relative and its first rows, which may be none.

    It may differ along `directions` by about their own size, and in the ways that the known regimes differ.
    """
    units = load_size(lags, known.weights[relative])
    parts = []
    for i, (weights, noise) in enumerate(zip(known.weights[relative], known.noise[relative], strict=True)):
        seen = ~np.isnan(x[:, i])
        residual = x[seen, i] - s[seen] @ weights
        unit = np.sqrt(units[i] ** 2 + 0.1 * noise)
        bias = np.sqrt(4 * unit**2 + residual @ residual / max(len(residual), 1))
        ways = directions(lags, known.weights[relative], i)
        leak, speed, gain, direct = min(0.5 * unit, 0.2), 0.2, 1.0, 0.1 * unit  # the prior's deviation along each
        ways *= np.r_[bias, leak, speed, np.resize([gain, direct], len(ways) - 3)][:, None]
        others = known.weights[:, i] - weights
        prior = ways.T @ ways + 0.3 * others.T @ others / len(others)
        prior += known.cov[relative, i] * (1 + 0.03 * min(known.rows[relative], 5000))
        usual = noise
        for _ in range(2):
            mean, cov, _ = posterior(prior, s[seen].T @ s[seen], s[seen].T @ residual, noise)
            noise = (((residual - s[seen] @ mean) ** 2).sum() + 4 * usual) / (len(residual) / 2 + 4)
        parts.append((weights + mean, cov, noise))
    weights, cov, noise = map(np.array, zip(*parts, strict=True))
    return weights, cov, noise


def t_ratios(lags: Lags, known: Readouts, inputs: int) -> Array:
    """(R, p, m) the t-ratio of each input's direct effect, at the clearest of a few times after a step.

    It counts only as far as the input moved independently of the outputs.
    """
    count, p = known.noise.shape
    ticks = np.array(STEP_TICKS)[:, None]
    ratios = np.zeros((count, p, inputs))
    for j in range(inputs):
        own = np.flatnonzero(lags.channel == p + j)
        step = lags.gain[own] * (1 - lags.decay[own] ** np.maximum(ticks - lags.delay[own], 0))
        variance = ((step @ known.cov[:, :, own[:, None], own]) * step).sum(axis=-1)
        effect = np.abs(known.weights[:, :, own] @ step.T)
        ratios[..., j] = (effect / np.sqrt(np.maximum(variance, 0) + 1e-14)).max(axis=-1)
    return ratios * credit(known.independence[:, None, :inputs])
