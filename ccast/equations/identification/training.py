"""Train equations on the errors of their free simulations, by Levenberg-Marquardt steps.

The loss is half the whitened squared error, plus a Gaussian prior. The gradient comes from `odeint_adjoint`, and the
curvature from forward sensitivities. Each piece's initial state is trained too, and is eliminated from the
Gauss-Newton equations by a Schur complement. It is drawn weakly toward the state in which the piece before it ends.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccast.equations import EquationsError
from ccast.equations.checking import name_of
from ccast.equations.identification import shooting
from ccast.equations.identification.likelihood import Likelihood
from ccast.equations.identification.shooting import EquationPieces, EquationSimulation, PieceJacobians
from ccast.equations.noise import EquationNoise
from ccast.equations.solver import MOST_SUBSTEPS
from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.identification.neural.training import correlation_time
from ccast.rows import Array

LONGEST_MOVE = 0.5  # of its size, that a value may change in one step
ATTEMPTS = 8  # at one step
EASING, STIFFENING = 5, 8  # of the damping, after a step that succeeds and one that fails
MIN_GAIN = 0.05  # in the loss: a step that gains less is the last


class ParameterPrior(NamedTuple):
    """θ = mean + directions·φ, where the Q entries of φ are independent and of unit variance."""

    mean: Array  # (R, P)
    directions: Array  # (R, P, Q)

    def coordinates(self, theta: Array) -> Array:
        flat = self.directions.reshape(self.mean.size, self.directions.shape[2])
        return (theta - self.mean).ravel() @ flat / (flat**2).sum(axis=0)


class Weighting:
    """Whitens errors by a noise model. Without one all count alike, and each run of like errors counts once."""

    def __init__(self, now: EquationSimulation, pieces: EquationPieces, noise: EquationNoise | None = None) -> None:
        variance = (now.errors**2).sum(axis=(0, 1)) / np.maximum(pieces.seen.sum(axis=(0, 1)), 1) + NOISE_FLOOR
        real, begins = pieces.real, np.nonzero(pieces.real)[1] == 0
        variance *= correlation_time(now.errors[real], pieces.seen[real].astype(float), begins)
        self._root = (pieces.seen / np.sqrt(variance) if noise is None else pieces.seen)[..., None]
        self._blocks = []  # an output, the pieces that miss the same readings of it, and their matrix
        if noise is not None:
            likelihood = Likelihood(now, pieces)
            for i in range(len(variance)):
                patterns, which = np.unique(pieces.seen[:, :, i], axis=0, return_inverse=True)
                for k, seen in enumerate(patterns):
                    self._blocks.append((i, which.ravel() == k, likelihood.whitener(noise, i, seen)))

    def __call__(self, table: Array, transposed: bool = False) -> Array:
        """Of columns (K, L, p, ·)."""
        table = self._root * table
        for i, own, matrix in self._blocks:
            table[own, :, i] = (matrix.T if transposed else matrix) @ table[own, :, i]
        return table


def train(
    now: EquationSimulation,
    pieces: EquationPieces,
    prior: ParameterPrior,
    noise: EquationNoise | None,
    steps: int,
    adjoint: bool,
) -> EquationSimulation:
    """Take up to so many steps. One that does not lower the loss is never taken."""
    damping, weighting = 1.0, Weighting(now, pieces, noise)
    for _ in range(steps):
        system = NormalEquations(now, pieces, prior, weighting, adjoint)
        before = system.loss(now)
        for _ in range(ATTEMPTS):
            after, damping = system.attempt(damping)
            if (gain := before - system.loss(after)) > 0:
                break
            damping = max(STIFFENING * damping, system.curvature_along(after) / STIFFENING)
        else:
            break
        now, damping = with_enough_substeps(after, pieces), damping / EASING
        if gain < MIN_GAIN:
            break
        if noise is None:
            weighting = Weighting(now, pieces)
    return now


def with_enough_substeps(now: EquationSimulation, pieces: EquationPieces) -> EquationSimulation:
    """Simulated again if the dynamics now call for another step."""
    regime, before, _, v = now.ticks(pieces)
    needed = min(now.plant.substeps_at(regime, before, v), MOST_SUBSTEPS)
    if needed == now.plant.substeps:
        return now
    again = EquationSimulation.of(replace(now.plant, substeps=needed), pieces, now.path[:, 0])
    return again if again.is_finite(pieces).all() else now


class NormalEquations:
    """The Gauss-Newton equations about one simulation, in φ and in the scaled initial states."""

    def __init__(
        self,
        now: EquationSimulation,
        pieces: EquationPieces,
        prior: ParameterPrior,
        weighting: Weighting,
        adjoint: bool,
    ) -> None:
        self._now, self._pieces, self._prior, self._weighting = now, pieces, prior, weighting
        count, n = prior.directions.shape[2], now.plant.states
        self._scale = now.plant.scale[:n]
        self._anchor = now.path[:, 0].copy()
        ends = now.path[np.arange(len(now.path)), pieces.real.sum(axis=1)]
        self._anchor[1:][pieces.follows] = ends[:-1][pieces.follows]

        local = PieceJacobians.of(now, pieces)
        errors = weighting(now.errors[..., None])
        slopes = weighting(shooting.sensitivities(now, pieces, local, prior.directions))
        slopes = slopes.reshape(len(slopes), -1, count + n)
        gram, moment = slopes.mT @ slopes, slopes.mT @ errors.reshape(len(slopes), -1, 1)
        self._matrix = gram[:, :count, :count].sum(axis=0) + np.eye(count)
        self._coupling = gram[:, count:, :count]
        self._initial_matrix = gram[:, count:, count:] + np.eye(n)
        self._initial_gradient = moment[:, count:] + ((now.path[:, 0] - self._anchor) / self._scale)[..., None]
        if adjoint and count:
            gradient = shooting.adjoint_gradient(now, pieces, local, weighting(errors, transposed=True)[..., 0])
            if not np.isfinite(gradient).all():
                raise EquationsError(
                    f"{name_of(now.plant.solver.field.equations)} has a gradient that is NaN or infinite; keep what "
                    "goes into a root, a power or a logarithm above zero, as in s.clamp(min=1e-6).sqrt()"
                )
            of_errors = np.einsum("rp,rpq->q", gradient, prior.directions)
        else:
            of_errors = moment[:, :count, 0].sum(axis=0)
        self._gradient = of_errors + prior.coordinates(now.plant.theta)

    def loss(self, simulation: EquationSimulation) -> float:
        if not simulation.is_finite(self._pieces).all():
            return np.inf
        with np.errstate(all="ignore"):
            errors = self._weighting(simulation.errors[..., None])
            parts = (
                errors,
                self._prior.coordinates(simulation.plant.theta),
                (simulation.path[:, 0] - self._anchor) / self._scale,
            )
            return 0.5 * sum(float((part**2).sum()) for part in parts)

    def precision(self, damping: float = 0.0) -> Array:
        """(Q, Q) of φ, whatever the initial states."""
        explained = self._coupling.mT @ self._solved(self._coupling, damping)
        return self._matrix + damping * np.eye(len(self._matrix)) - explained.sum(axis=0)

    def curvature_along(self, other: EquationSimulation) -> float:
        """Of the loss, on the way to another simulation. Damping of this size would about halve that step."""
        change = self._prior.coordinates(other.plant.theta) - self._prior.coordinates(self._now.plant.theta)
        return float(change @ self.precision() @ change / (change @ change)) if change.any() else 0.0

    def attempt(self, damping: float) -> tuple[EquationSimulation, float]:
        """The simulation after a step, and the damping that it took to keep that within LONGEST_MOVE."""
        plant = self._now.plant
        while True:
            pull = (self._coupling.mT @ self._solved(self._initial_gradient, damping)).sum(axis=0)[:, 0]
            change = np.linalg.lstsq(self.precision(damping), pull - self._gradient)[0]
            moves = self._prior.directions @ change
            if not (np.abs(moves) > LONGEST_MOVE * np.maximum(plant.unit, np.abs(plant.theta))).any():
                break
            damping = 2 * damping + 1
        shifts = self._solved(self._initial_gradient + self._coupling @ change[:, None], damping)[..., 0]
        initial = self._now.path[:, 0] - self._scale * shifts
        return EquationSimulation.of(replace(plant, theta=plant.theta + moves), self._pieces, initial), damping

    def _solved(self, columns: Array, damping: float) -> Array:
        return np.linalg.pinv(self._initial_matrix + damping * np.eye(len(self._scale)), hermitian=True) @ columns
