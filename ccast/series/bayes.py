"""Bayesian prediction after Nakada et al.: draw networks from the posterior, then a whole path from each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ccast.rows import Array, whole
from ccast.schema import same
from ccast.series.drift import Drift
from ccast.series.narx import NARX, Step
from ccast.series.perceptron import SigmoidPerceptron, sigmoid
from ccast.series.posterior import PosteriorMode, find_modes, r_hat, run_chain
from ccast.series.regressors import LagTable
from ccast.storage import State

__all__ = ["Bayes", "Convergence"]

MAX_ROWS = 1200  # the perceptron is trained on at most this many rows, drawn from the whole log
PATHS = 200
PROBES = 32

_CONVERGENCE_FIELDS = ("acceptance", "step_size", "r_hat", "worst_r_hat")  # stored as a list, in this order


@dataclass(frozen=True, slots=True)
class Convergence:
    """How the sampling went, for each output. NaN for one measured too sparsely to have a network."""

    acceptance: Array  # (p, chains) after the warm-up
    step_size: Array  # (p, chains) in units of the posterior's local width
    r_hat: Array  # (p,) the median over the network's predictions at 32 rows; weights cannot be compared across chains
    worst_r_hat: Array  # (p,) the largest of those and the noise level's


Layers = tuple[Array, Array, Array]
"""The perceptron's W, V and A, with W and A on all the readouts after the first p, and a constant 1."""


class _Posterior(NamedTuple):
    """What is kept for one output."""

    networks: Layers  # each (S, ...)
    average: Layers  # one network that stands for them all
    spread: Array  # (S,) the standard deviation of the noise
    report: tuple  # a row of Convergence


class Bayes(NARX):
    """A three-layer sigmoid perceptron for each output, with `hidden` units and a prior precision per weight group.

    `method="mcmc"` runs `chains` chains of Gibbs sampling and hybrid Monte Carlo, and keeps `draws` sweeps of each.
    `method="quadratic"` takes a Gaussian around the best of the modes where they start. `direct` adds connections
    from the inputs and from a long linear autoregression straight to the output; without them the network is the
    paper's. `dimension` is the order of the system, by default from Sugihara-May prediction. With `online`, every
    row adapts the autoregression, and the posterior is drawn again each time the rows have doubled, up to 8,000.
    """

    _KEYS = (
        NARX._KEYS
        | same("hidden", "method", "chains", "draws", "direct")
        | same("networks", "average", "spread", "domain", prefix="_")
    )

    def __init__(
        self,
        *,
        hidden: int = 6,
        method: str = "mcmc",
        chains: int = 4,
        draws: int = 100,
        direct: bool = True,
        dimension: int | None = None,
        online: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(dimension, online, seed)
        if method not in ("mcmc", "quadratic"):
            raise ValueError(f"unknown method {method!r}; choose mcmc or quadratic")
        self.hidden, self.method, self.direct = whole("hidden", hidden, 1, 100), method, bool(direct)
        self.chains, self.draws = whole("chains", chains, 1, 100), whole("draws", draws, 4, 100_000)
        self.convergence: Convergence | None = None
        """Acceptance, step size and R-hat after a fit by MCMC."""

    def _train(self, table: LagTable, rng: np.random.Generator) -> None:
        """With `direct`, a network fits what the autoregression leaves, and may weigh that in again or cancel it."""
        self._linear = table.linear * (self.direct | table.sparse)
        self._embedding = np.hstack([table.linear, table.embedding])
        e = np.vstack([(table.features @ self._embedding).T, table.features[:, -1]])
        left = table.target - table.features @ self._linear
        fits = [
            self._nothing(len(e), table.variance[j]) if sparse else self._infer(e, left[:, j], j, rng)
            for j, sparse in enumerate(table.sparse)
        ]
        networks, averages, spreads, reports = zip(*fits, strict=True)
        self._networks = [np.moveaxis(layer, 1, -1).copy() for layer in map(np.stack, zip(*networks, strict=True))]
        self._average = [np.stack(layer) for layer in zip(*averages, strict=True)]
        self._domain = _domain(e) if self.direct else np.zeros((0, len(e)))
        variance, free = np.mean(np.square(spreads), axis=1), np.outer(~table.sparse, table.common) & self.direct
        self._spread = spreads / np.sqrt(variance)[:, None]
        self._drift = Drift.of(table.features, table.target, free, variance)
        self.convergence = Convergence(*map(np.array, zip(*reports, strict=True))) if self.method == "mcmc" else None

    def _infer(self, e: Array, x: Array, output: int, rng: np.random.Generator) -> _Posterior:
        """The target x (n,) is scaled to unit size, so that one prior suits a precise sensor and a noisy one."""
        rows = rng.permutation(np.flatnonzero(np.isfinite(x)))[:MAX_ROWS]
        e, size, pick = e[:, rows], np.sqrt(np.mean(x[rows] ** 2) + 1e-12), np.eye(len(e))
        inner = pick[self.layout.outputs :]
        straight = np.vstack([pick[output], inner]) if self.direct else pick[-1:]
        net = SigmoidPerceptron(inner @ e, straight @ e, x[rows] / size, self.hidden)
        modes = find_modes(net, self.chains, rng, min(80, 10 + self.draws))
        (first, second, direct), beta, report = (
            _draw(net, modes, self.draws, rng) if self.method == "mcmc" else (*_linearise(net, modes[0], rng), ())
        )
        networks = first @ inner, size * second, size * direct @ straight
        return _Posterior(networks, _distil(*networks, e, 2 * self.hidden), size * beta**-0.5, report)

    def _nothing(self, inputs: int, variance: float) -> _Posterior:
        """Networks that add nothing, in the shapes that the other outputs' have."""
        units, blank = self.hidden * (1 if self.method == "mcmc" else 2), np.full(self.chains, np.nan)
        networks, average = (
            (np.zeros((*shape, inputs)), np.zeros(shape), np.zeros((*shape[:-1], inputs)))
            for shape in ((PATHS, units), (2 * self.hidden,))
        )
        return _Posterior(networks, average, np.full(PATHS, np.sqrt(variance)), (blank, blank, np.nan, np.nan))

    def _learn(self, features: Array, x: Array) -> None:
        readouts = features @ np.hstack([self._linear, self._embedding])
        expected = self._sample_step()(np.tile(readouts[:, None], PATHS)).mean(axis=1)
        self._linear = self._linear + self._drift.step(features, x - expected)

    def _mean_step(self, xp: Any) -> Step:
        first, second, direct = self._average
        p, units = second.shape
        layer, squash = np.vstack([direct, *first, self._domain]), sigmoid if xp is np else xp.sigmoid
        weights, bias = xp.asarray(layer[:, :-1].copy()), xp.asarray(layer[:, -1:].copy())
        second = xp.asarray((np.eye(p)[..., None] * second).reshape(p, -1))

        def step(readouts: Any) -> Any:
            z = weights @ readouts[p:]
            z += bias
            network = z[:p] + second @ squash(z[p : p + p * units])
            return readouts[:p] + network * _familiar(xp, z[p + p * units :])

        return step

    def _sample_step(self) -> Step:
        (first, second, direct), p = self._networks, self.layout.outputs
        e = np.ones(direct.shape[1:])

        def step(readouts: Array) -> Array:
            """Equation (12): path s goes through network s."""
            e[:-1] = readouts[p:]
            hidden = sigmoid(np.einsum("phds,ds->phs", first, e))
            network = np.einsum("phs,phs->ps", second, hidden) + np.einsum("pds,ds->ps", direct, e)
            return readouts[:p] + network * _familiar(np, self._domain @ e)

        return step

    def _deviations(self) -> Array:
        return self._spread * np.sqrt(self._drift.variance)[:, None]

    def _state(self) -> State:
        report = self.convergence and [getattr(self.convergence, name) for name in _CONVERGENCE_FIELDS]
        return super()._state() | {"convergence": report}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        report = state["convergence"]
        self.convergence = report and Convergence(**dict(zip(_CONVERGENCE_FIELDS, report, strict=False)))


def _domain(e: Array) -> Array:
    """The map that takes the smallest ellipsoid of the data's shape around e (d + 1, n) to the unit ball."""
    centred = np.eye(len(e))[:-1] - np.outer(e[:-1].mean(axis=1), np.eye(len(e))[-1])
    covariance = centred @ e @ e.T @ centred.T / e.shape[1] + 1e-6 * np.eye(len(centred))
    whiten = solve_triangular(np.linalg.cholesky(covariance), centred, lower=True)
    return whiten / max(np.linalg.norm(whiten @ e, axis=0).max(), 1.0)


def _familiar(xp: Any, position: Any) -> Any:
    """1 inside the domain, fading to 0 outside it: far from the log, the autoregression goes on alone."""
    return xp.exp((1 - (position * position).sum(0)).clip(-50, 0))


def _draw(
    net: SigmoidPerceptron, modes: list[PosteriorMode], draws: int, rng: np.random.Generator
) -> tuple[Layers, Array, tuple]:
    """Equation (11): the layers and β of PATHS draws, evenly spaced along the chains, and a row of Convergence."""
    chains = [run_chain(net, mode.w, draws, rng) for mode in modes]
    w, beta = np.array([chain.w for chain in chains]), np.array([chain.beta for chain in chains])
    probe = SigmoidPerceptron(net.e[:, :PROBES], net.direct[:, :PROBES], net.x[:PROBES], net.hidden)
    agreement = r_hat(np.apply_along_axis(probe.output, 2, w))
    tuning = [chain.acceptance for chain in chains], [chain.step_size for chain in chains]
    kept = np.arange(PATHS) * beta.size // PATHS
    report = (*tuning, np.median(agreement), max(agreement.max(), r_hat(np.log(beta))))
    return net.split(w.reshape(beta.size, -1)[kept]), beta.ravel()[kept], report


def _linearise(net: SigmoidPerceptron, mode: PosteriorMode, rng: np.random.Generator) -> tuple[Layers, Array]:
    """Draws f(w) + J·δ, with δ from the Gaussian at the mode, in pairs ±δ.

    Each is written as a perceptron with twice the units, whose second half takes a finite difference along δ.
    """
    normal = rng.standard_normal((len(mode.w), PATHS // 2))
    delta = solve_triangular(np.linalg.cholesky(mode.hessian).T, np.hstack([normal, -normal])).T
    (first, second, direct), (d_first, d_second, d_direct), small = net.split(mode.w), net.split(delta), 1e-5
    firsts = np.concatenate([np.broadcast_to(first, d_first.shape), first + small * d_first], axis=1)
    seconds = np.hstack([second + d_second - second / small, np.broadcast_to(second / small, d_second.shape)])
    return (firsts, seconds, direct + d_direct), np.full(PATHS, mode.beta)


def _distil(first: Array, second: Array, direct: Array, e: Array, units: int) -> Layers:
    """One small perceptron close to the average of the drawn ones, for rollouts: their best units, picked greedily."""
    skip = direct.mean(axis=0)
    wanted = np.mean([v @ sigmoid(w @ e) for w, v in zip(first, second, strict=True)], axis=0)
    pool = first[:: len(first) // 20].reshape(-1, len(e))
    free = np.flatnonzero(skip)
    values, chosen = sigmoid(pool @ e), []

    def fit(terms: Array, targets: Array) -> Array:
        return np.linalg.solve(terms @ terms.T + 1e-9 * e.shape[1] * np.eye(len(terms)), terms @ targets.T).T

    terms = e[free]
    for _ in range(units):
        novel, left = values - fit(terms, values) @ terms, wanted - fit(terms, wanted) @ terms
        chosen.append(np.argmax((novel @ left) ** 2 / ((novel**2).sum(axis=1) + 1e-8 * e.shape[1])))
        terms = np.vstack([terms, values[chosen[-1]]])
    weights = fit(terms, wanted)
    skip[free] += weights[: len(free)]
    return pool[chosen], weights[len(free) :], skip
