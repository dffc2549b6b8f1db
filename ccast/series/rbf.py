"""Gaussian basis functions beside a linear autoregression: equation (8) of Miyano et al."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from ccast.rows import Array, whole
from ccast.schema import same
from ccast.series.drift import Drift
from ccast.series.narx import NARX, Step
from ccast.series.regressors import LagTable, least_squares

__all__ = ["RBF"]

PATHS = 128
ROUNDS, DESCENT_STEPS = 6, 25


def gaussians(xp: Any, centres: Array, precisions: Array) -> Step:
    """e (d, N) to exp(−Σ precision · (e − centre)²), (M, N), for centres and precisions (M, d)."""
    square, cross = xp.asarray(precisions), xp.asarray(2 * precisions * centres)
    constant = xp.asarray((precisions * centres**2).sum(axis=1, keepdims=True))
    return lambda e: xp.exp((cross @ e - square @ (e * e) - constant).clip(-50, 0))


class RBF(NARX):
    """x(t) = Σ c·exp(−β|e − θ|²) + a·past + b, with e the delay vector and the inputs.

    `units` is the number of Gaussians per output: by default up to 32, as the log's length allows, and none for an
    output whose held-back rows they do not improve. `units=0` is the linear part alone. `dimension` is D, by default
    from Sugihara-May prediction. With `online`, every row adapts a, b and c, and the whole network is fitted again
    each time the rows have doubled, up to 8,000.
    """

    _KEYS = NARX._KEYS | same("units", "centres", "precisions") | same("heights", prefix="_")

    def __init__(
        self, *, units: int | None = None, dimension: int | None = None, online: bool = True, seed: int = 0
    ) -> None:
        super().__init__(dimension, online, seed)
        self.units = None if units is None else whole("units", units, 0, 1000)

    def _train(self, table: LagTable, rng: np.random.Generator) -> None:
        features, e = table.features, table.features @ table.embedding
        known, common = np.isfinite(table.target).T, features[:, table.common]
        nets = [_place(common[k], e[k], x[k], self.units, rng) for x, k in zip(table.target.T, known, strict=True)]
        self.centres, self.precisions = (np.vstack(part) for part in zip(*nets, strict=True))
        self._embedding = table.embedding
        if not len(self.centres):  # rollouts need not work out what nothing reads
            self._embedding, self.centres, self.precisions = table.embedding[:, :0], np.empty((0, 0)), np.empty((0, 0))

        terms, owner = self._terms(features), np.repeat(np.arange(len(nets)), [len(centres) for centres, _ in nets])
        free = np.array([np.append(table.common, owner == j) & ~sparse for j, sparse in enumerate(table.sparse)])
        weights, variance = np.vstack([table.linear, np.zeros((len(owner), len(nets)))]), table.variance.copy()
        for j in np.flatnonzero(~table.sparse):
            weights[free[j], j], noise, _ = least_squares(terms[np.ix_(known[j], free[j])], table.target[known[j], j])
            rows, used = known[j].sum(), free[j].sum() + nets[j][0].size
            variance[j] = noise * (rows + used) / max(rows - used, rows / 4)  # the final prediction error
        self._linear, self._heights = np.vsplit(weights, [features.shape[1]])
        self._drift = Drift.of(terms, table.target, free, variance)

    def _terms(self, features: Array) -> Array:
        """(n, F) features with the Gaussians' values beside them."""
        return np.hstack([features, gaussians(np, self.centres, self.precisions)((features @ self._embedding).T).T])

    def _learn(self, features: Array, x: Array) -> None:
        terms, weights = self._terms(features[None])[0], np.vstack([self._linear, self._heights])
        weights += self._drift.step(terms, x - terms @ weights)
        self._linear, self._heights = np.vsplit(weights, [len(features)])

    def _mean_step(self, xp: Any) -> Step:
        if not len(self.centres):
            return lambda readouts: readouts
        heights, units = xp.asarray(self._heights.T), gaussians(xp, self.centres, self.precisions)
        return lambda readouts: readouts[: len(heights)] + heights @ units(readouts[len(heights) :])

    def _deviations(self) -> Array:
        return np.tile(np.sqrt(self._drift.variance)[:, None], PATHS)


def _place(features: Array, e: Array, x: Array, units: int | None, rng: np.random.Generator) -> tuple[Array, Array]:
    """Centres and precisions for one output, by gradient descent until the last fifth of the rows stops improving."""
    (rows, d), split = e.shape, len(e) * 4 // 5
    count = min(32, split // (5 * (d + 2))) if units is None else min(units, split // 2)

    def held_back(net: tuple[Array, Array]) -> float:
        terms = np.hstack([features, gaussians(np, *net)(e.T).T])
        return float(np.mean((x[split:] - terms[split:] @ least_squares(terms[:split], x[:split])[0]) ** 2))

    best = (np.empty((0, d)), np.empty((0, d)))
    if not count * d or (linear := held_back(best)) < 1e-12:
        return best
    # Unless a number was asked for, the Gaussians must beat the linear part by more than chance would.
    least = linear * (1 - 2 / np.sqrt(rows)) if units is None else np.inf
    descent = _Descent(features[:split], e[:split], x[:split], count)
    parameters, failures = descent.start(rng), 0
    for _ in range(ROUNDS):
        parameters = descent.run(parameters)
        net = descent.unpack(parameters)
        if (error := held_back(net)) < least:
            best, least = net, error
        elif (failures := failures + 1) == 2:
            break
    return best


class _Descent:
    """L-BFGS on the autoregression's residual, over the centres θ, a width β per unit and a scale per coordinate.

    The heights c and the linear part are solved for at each step (variable projection).
    """

    def __init__(self, features: Array, e: Array, x: Array, count: int) -> None:
        left, singular, _ = np.linalg.svd(features, full_matrices=False)
        self.span = left[:, singular > 1e-7 * singular[0]]
        self.e, self.count, self.residual = e, count, x - self.span @ (self.span.T @ x)
        self._weigh(self.residual)

    def _weigh(self, error: Array) -> None:
        """The ridge on the heights, in proportion to the noise as in `least_squares`."""
        self.prior = float(np.mean(error**2)) / 4 + 1e-10 * len(error)

    def start(self, rng: np.random.Generator) -> Array:
        """Centres spread over the data as in k-means++, each wide enough to overlap its neighbours."""
        chosen, squared = [], np.full(len(self.e), 1e6)
        for _ in range(self.count):
            chosen.append(self.e[rng.choice(len(squared), p=squared / squared.sum())])
            squared = np.minimum(squared, ((self.e - chosen[-1]) ** 2).sum(axis=1) + 1e-9)
        width = -np.log(4 * squared.mean() + 0.1 * self.e.shape[1])
        return np.concatenate([np.ravel(chosen), np.full(self.count, width), np.zeros(self.e.shape[1])])

    def unpack(self, parameters: Array) -> tuple[Array, Array]:
        centres, widths, scales = np.split(parameters, [self.count * self.e.shape[1], -self.e.shape[1]])
        return centres.reshape(self.count, -1), np.exp((widths[:, None] + scales).clip(-30, 10))

    def solve(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The Gaussians' values (M, n), their heights and the error that is left."""
        values = gaussians(np, *self.unpack(parameters))(self.e.T)
        novel = values - (values @ self.span) @ self.span.T
        heights = np.linalg.solve(novel @ novel.T + self.prior * np.eye(self.count), novel @ self.residual)
        return values, heights, self.residual - heights @ novel

    def loss(self, parameters: Array) -> tuple[float, Array]:
        centres, precisions = self.unpack(parameters)
        values, heights, error = self.solve(parameters)
        total = float(error @ error + self.prior * heights @ heights) + 1e-16
        pull = values * error * (2 * heights / total)[:, None]  # d loss / d (the exponent's size)
        mass, first = pull.sum(axis=1, keepdims=True), pull @ self.e
        by_precision = precisions * (pull @ self.e**2 - 2 * centres * first + centres**2 * mass)
        by_centre = 2 * precisions * (centres * mass - first)
        return np.log(total), np.concatenate([by_centre.ravel(), by_precision.sum(axis=1), by_precision.sum(axis=0)])

    def run(self, parameters: Array) -> Array:
        self._weigh(self.solve(parameters)[2])
        return minimize(self.loss, parameters, jac=True, method="L-BFGS-B", options={"maxiter": DESCENT_STEPS}).x
