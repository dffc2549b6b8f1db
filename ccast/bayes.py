"""Bayesian prediction after Nakada et al.: draw networks from the posterior, then a whole path from each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ccast.lags import whole
from ccast.narx import NARX, Step
from ccast.perceptron import Perceptron, sigmoid
from ccast.posterior import Mode, find_mode, r_hat, run_chain
from ccast.regressors import Table
from ccast.rows import Array
from ccast.storage import State

__all__ = ["Bayes", "Convergence"]

MAX_ROWS = 1200  # the perceptron is trained on at most this many rows, drawn from the whole log
PATHS = 200
PROBES = 32
STARTS = 3  # modes sought for each chain; a chain that began in a poor one would never leave it


@dataclass(frozen=True, slots=True)
class Convergence:
    """How the sampling went, for each output. NaN for one measured too sparsely to have a network."""

    acceptance: Array  # (p, chains) after the warm-up
    step_size: Array  # (p, chains) in units of the posterior's local width
    r_hat: Array  # (p,) the median over the network's predictions at 32 rows; weights cannot be compared across chains
    worst_r_hat: Array  # (p,) the largest of those and the noise level's


class Bayes(NARX):
    """A three-layer sigmoid perceptron for each output, with `hidden` units and a prior precision per weight group.

    `method="mcmc"` runs `chains` chains of Gibbs sampling and hybrid Monte Carlo, and keeps `draws` sweeps of each.
    `method="quadratic"` takes a Gaussian around the best of the modes where they start. `direct` adds connections
    from the inputs and from a long linear autoregression straight to the output; without them the network is the
    paper's. `dimension` is the order of the system, by default from Sugihara-May prediction. With `online`, the
    posterior is drawn again each time the rows have doubled, up to 8,000.
    """

    _SAVED = (*NARX._SAVED, "hidden", "method", "chains", "draws", "direct", "_networks", "_average", "_spread")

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
        whole("hidden", hidden, 1, 100)
        whole("chains", chains, 1, 100)
        whole("draws", draws, 4, 100_000)
        self.hidden, self.method, self.chains, self.draws, self.direct = hidden, method, chains, draws, direct
        self.convergence: Convergence | None = None
        """Acceptance, step size and R-hat after a fit by MCMC."""

    def _train(self, table: Table, rng: np.random.Generator) -> None:
        p = self.layout.outputs
        readouts = np.vstack([(table.features @ np.hstack([table.linear, table.embedding])).T, table.features[:, -1]])
        networks, averages, spreads, reports = [], [], [], []
        for j, x in enumerate(table.target.T):
            if table.sparse[j]:
                units = self.hidden * (1 if self.method == "mcmc" else 2)
                for into, shape in ((networks, (PATHS, units)), (averages, (2 * self.hidden,))):
                    only_linear = np.broadcast_to(np.eye(len(readouts))[j], (*shape[:-1], len(readouts)))
                    into.append((np.zeros((*shape, len(readouts) - p)), np.zeros(shape), only_linear))
                spreads.append(np.full(PATHS, np.sqrt(table.variance[j])))
                reports.append((*np.full((2, self.chains), np.nan), np.nan, np.nan))
                continue
            rows = rng.permutation(np.flatnonzero(np.isfinite(x)))[:MAX_ROWS]
            straight = np.eye(len(readouts))[[j, *range(p, len(readouts))] if self.direct else [-1]]
            net = Perceptron(readouts[p:, rows], straight @ readouts[:, rows], x[rows], self.hidden)
            modes = [find_mode(net, rng, min(80, 10 + self.draws)) for _ in range(STARTS * self.chains)]
            modes = sorted(modes, key=lambda mode: -mode.log_evidence)[: self.chains]
            if self.method == "mcmc":
                layers, beta, report = self._draw(net, modes, rng)
                reports.append(report)
            else:
                layers, beta = _linearise(net, modes[0], rng)
            networks.append((*layers[:2], layers[2] @ straight))
            averages.append(_distil(*networks[-1], readouts[:, rows], 2 * self.hidden))
            spreads.append(beta**-0.5)
        self._networks = [np.stack(layer) for layer in zip(*networks, strict=True)]  # each (p, S, ...)
        self._average = [np.stack(layer) for layer in zip(*averages, strict=True)]  # each (p, ...)
        self._spread = np.array(spreads)
        self.convergence = Convergence(*map(np.array, zip(*reports, strict=True))) if self.method == "mcmc" else None

    def _draw(self, net: Perceptron, modes: list[Mode], rng: np.random.Generator) -> tuple[Any, Array, tuple]:
        """Equation (11): the layers and β of PATHS draws, evenly spaced along the chains, and a Convergence row."""
        chains = [run_chain(net, mode.w, self.draws, rng) for mode in modes]
        w, beta = np.array([chain.w for chain in chains]), np.array([chain.beta for chain in chains])
        probe = Perceptron(net.e[:, :PROBES], net.direct[:, :PROBES], net.x[:PROBES], net.hidden)
        agreement = r_hat(np.apply_along_axis(probe.output, 2, w))
        tuning = [chain.acceptance for chain in chains], [chain.step_size for chain in chains]
        kept = np.arange(PATHS) * beta.size // PATHS
        report = (*tuning, np.median(agreement), max(agreement.max(), r_hat(np.log(beta))))
        return net.split(w.reshape(beta.size, -1)[kept]), beta.ravel()[kept], report

    def _mean_step(self, xp: Any) -> Step:
        (p, units, _), (first, second, direct) = self._average[0].shape, self._average
        first = xp.asarray(first.reshape(p * units, -1))
        second, direct = xp.asarray((np.eye(p)[..., None] * second).reshape(p, -1)), xp.asarray(direct)

        def step(readouts: Any) -> Any:
            hidden = sigmoid(xp, first[:, :-1] @ readouts[p:] + first[:, -1:])
            return second @ hidden + direct[:, :-1] @ readouts + direct[:, -1:]

        return step

    def _sample_step(self) -> tuple[Step, Array]:
        first, second, direct = self._networks

        def step(readouts: Array) -> Array:
            """Equation (12): path s goes through network s."""
            readouts = np.vstack([readouts, np.ones(readouts.shape[1])])
            hidden = sigmoid(np, np.einsum("pshd,ds->psh", first, readouts[len(first) :]))
            return np.einsum("psh,psh->ps", second, hidden) + np.einsum("psr,rs->ps", direct, readouts)

        return step, self._spread

    def _state(self) -> State:
        report = self.convergence and [getattr(self.convergence, name) for name in Convergence.__slots__]
        return super()._state() | {"convergence": report}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self.convergence = state["convergence"] and Convergence(*state["convergence"])


def _linearise(net: Perceptron, mode: Mode, rng: np.random.Generator) -> tuple[Any, Array]:
    """Draws f(w) + J·δ, with δ from the Gaussian at the mode, in pairs ±δ.

    Each is written as a perceptron with twice the units, whose second half takes a finite difference along δ.
    """
    normal = rng.standard_normal((len(mode.w), PATHS // 2))
    delta = solve_triangular(np.linalg.cholesky(mode.hessian).T, np.hstack([normal, -normal])).T
    (first, second, direct), (d_first, d_second, d_direct), small = net.split(mode.w), net.split(delta), 1e-5
    firsts = np.concatenate([np.broadcast_to(first, d_first.shape), first + small * d_first], axis=1)
    seconds = np.hstack([second + d_second - second / small, np.broadcast_to(second / small, d_second.shape)])
    return (firsts, seconds, direct + d_direct), np.full(PATHS, mode.beta)


def _distil(first: Array, second: Array, direct: Array, readouts: Array, units: int) -> tuple[Array, Array, Array]:
    """One small perceptron close to the average of the drawn ones, for rollouts: their best units, picked greedily."""
    e, skip = readouts[-first.shape[2] :], direct.mean(axis=0)
    wanted = np.mean([v @ sigmoid(np, w @ e) for w, v in zip(first, second, strict=True)], axis=0)
    pool = first[:: len(first) // 20].reshape(-1, len(e))
    free = np.flatnonzero(skip)
    values, chosen = sigmoid(np, pool @ e), []

    def fit(terms: Array, targets: Array) -> Array:
        return np.linalg.solve(terms @ terms.T + 1e-9 * e.shape[1] * np.eye(len(terms)), terms @ targets.T).T

    terms = readouts[free]
    for _ in range(units):
        novel, left = values - fit(terms, values) @ terms, wanted - fit(terms, wanted) @ terms
        chosen.append(np.argmax((novel @ left) ** 2 / ((novel**2).sum(axis=1) + 1e-8 * e.shape[1])))
        terms = np.vstack([terms, values[chosen[-1]]])
    weights = fit(terms, wanted)
    skip[free] += weights[: len(free)]
    return pool[chosen], weights[len(free) :], skip
