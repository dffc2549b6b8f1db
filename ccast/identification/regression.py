"""Bayesian least squares for C and d: one pooled fit, and regimes that depart from it as far as their data show."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.identification.samples import Samples
from ccast.regimes.criteria import MAX_ALTERNATIONS
from ccast.regimes.tables import Lags, Readouts
from ccast.regimes.weights import directions, persistence, posterior
from ccast.rows import Array, Codes

DEPARTURES = [(0, 0), (0.01, 0), (0.3, 0), (0.3, 0.03), (3, 1), (100, 100)]
"""Prior variances to choose from, in noise variances: along `directions`, and along every latent state."""

FIRST_VARIANCE = 0.1  # of each weight's prior, and of the noise as a share of what persistence leaves


@dataclass(frozen=True)
class Readout:
    """One [C d], as fitted."""

    weights: Array  # (p, n + 1)
    cov: Array  # (p, k, k) see `Readouts`
    noise: Array  # (p,)
    freedom: Array  # (p,) effective number of parameters fitted

    @classmethod
    def of(cls, lags: Lags, rows: "list[Row]") -> "Readout":
        p, width = lags.reads.shape
        weights, cov = np.zeros((p, len(lags.rate) + 1)), np.zeros((p, width, width))
        for i, row in enumerate(rows):
            size = len(row.weights)
            weights[i, lags.reads[i, :size]] = row.weights
            cov[i, :size, :size] = row.cov
        return cls(weights, cov, np.array([row.noise for row in rows]), np.array([row.freedom for row in rows]))


class Row(NamedTuple):
    """One output's part of a `Readout`, on the states that it reads."""

    weights: Array
    cov: Array
    noise: float
    freedom: float


def _moments(s: Array, target: Array, weight: Array) -> tuple[Array, Array, float]:
    """The weighted sums of s sᵀ, of s·target and of 1."""
    weighted = s * weight[:, None]
    return weighted.T @ s, weighted.T @ target, weight.sum()


def pooled(lags: Lags, s: Array, x: Array, weight: Array) -> Readout:
    """One readout for all rows, shrunk toward persistence. The evidence sets a prior variance per state (MacKay)."""
    parts = []
    for i in range(x.shape[1]):
        own, columns = lags.read_by(i)
        parts.append(_pooled_row(own, i, s.take(columns, axis=1), x[:, i], weight[:, i]))
    return Readout.of(lags, parts)


def _pooled_row(lags: Lags, i: int, s: Array, x: Array, weight: Array) -> Row:
    kin = np.equal.outer(np.r_[lags.channel, -1], np.r_[lags.channel, -1])  # states of one channel share strength
    last = persistence(lags, i)
    target = x - s @ last
    gram, moment, rows = _moments(s, target, weight)
    unit = max(weight.max(), 1e-3)
    variance = np.full(len(gram), FIRST_VARIANCE)
    noise = float(FIRST_VARIANCE * (weight @ target**2) / max(rows, 1) + NOISE_FLOOR)
    for _ in range(MAX_ALTERNATIONS):
        variance[-1] = 1.0
        cov = np.linalg.inv(gram / noise + np.diag(1 / variance + 1e-13 * np.diag(gram) / noise))
        mean = cov @ moment / noise
        used = np.clip(1 - np.diag(cov) / variance, 0, 1)
        noise = max(float(weight @ (target - s @ mean) ** 2) / max(rows - unit * used.sum(), unit), NOISE_FLOOR)
        variance = (mean**2 + (kin @ mean**2 + 1e-8) / (kin @ used + 1e-3)) / (used + 1)
    alive = np.diag(gram) > 0  # a constant channel has no scale yet, so nothing is learned from it
    return Row(last + mean, (cov + cov.T) / 2 * np.outer(alive, alive), noise, used.sum())


def departure(lags: Lags, parent: Readout, shape: Array, s: Array, x: Array, weight: Array) -> Readout:
    """Fit some rows, falling back toward `parent` where they are thin. `shape` is the mean of s sᵀ over all rows."""
    parts = []
    for i in range(x.shape[1]):
        own, columns = lags.read_by(i)
        size = len(columns)
        start = Row(parent.weights[i, columns], parent.cov[i, :size, :size], parent.noise[i], parent.freedom[i])
        ways = directions(own, parent.weights[:, columns], i)
        parts.append(_departing_row(start, ways, shape[np.ix_(columns, columns)], s[:, columns], x[:, i], weight[:, i]))
    return Readout.of(lags, parts)


def _departing_row(parent: Row, ways: Array, shape: Array, s: Array, x: Array, weight: Array) -> Row:
    residual = x - s @ parent.weights
    gram, moment, rows = _moments(s, residual, weight)
    ways = ways / np.sqrt(((ways @ shape) * ways).sum(axis=1) + 1e-30)[:, None]
    narrow = ways.T @ np.linalg.solve(ways @ shape @ ways.T + 1e-2 * np.eye(len(ways)), ways)
    wide = np.linalg.inv(shape + 1e-3 * np.eye(len(shape))) * (np.diag(shape) > 0)
    priors = [parent.cov + parent.noise * (a * narrow + b * wide) for a, b in DEPARTURES]
    for prior in priors[1:]:
        prior[-1, -1] += parent.noise
    noise = parent.noise
    for choices in (priors[-2:], priors):  # the first pass only finds this regime's noise
        mean, cov, _ = max((posterior(prior, gram, moment, noise) for prior in choices), key=lambda fit: fit[2])
        freedom = float(np.vdot(cov, gram) / noise)
        squares = float(weight @ (residual - s @ mean) ** 2)
        noise = max((squares + parent.noise) / (max(rows - freedom, 0) + 1), NOISE_FLOOR)
    return Row(parent.weights + mean, cov, noise, freedom)


def readouts(samples: Samples, lags: Lags, s: Array, regime: Codes, count: int) -> Readouts:
    """Fit `count` regimes to their rows."""
    shape = s.T @ s / len(s)
    rows = np.bincount(regime, minlength=count)
    x, weight = samples.x, samples.weight
    parent = pooled(lags, s, x, weight)
    groups = [np.flatnonzero(regime == r) for r in range(count)]
    fits = [departure(lags, parent, shape, s[g], x[g], weight[g]) for g in groups] if count > 1 else [parent]
    noise = np.array([fit.noise for fit in fits])
    measured = np.array([weight[group].sum(axis=0) for group in groups])
    parameter_variance = noise * np.array([fit.freedom for fit in fits]) / (measured + 1)
    weights, cov = np.array([fit.weights for fit in fits]), np.array([fit.cov for fit in fits])
    independence = np.ones((count, samples.z.shape[1]))
    return Readouts(
        weights, cov, noise, noise.copy(), parameter_variance, rows, np.zeros(count, np.int64), independence
    )


def estimates(weights: Array, s: Array, regime: Codes) -> Array:
    """(T, p) each row's estimate under its own regime."""
    e = np.empty((len(s), weights.shape[1]))
    for r, readout in enumerate(weights):
        e[regime == r] = s[regime == r] @ readout.T
    return e
