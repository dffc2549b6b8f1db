"""Train a neural ODE on the errors of its free simulations, by Levenberg-Marquardt steps.

The loss is half the weighted squared error, plus a Gaussian prior on the weights. Each piece's initial state is
trained too, and is eliminated from the Gauss-Newton equations by a Schur complement.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve

from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.identification.neural import shooting
from ccast.identification.neural.networks import FIRST_DAMPING, Parameters, Solution, WeightPrior
from ccast.identification.neural.shooting import Sensitivities, ShootingPieces
from ccast.neural.regime import Perceptron, tick
from ccast.rows import Array, Mask

INITIAL_PRECISION = 0.1  # on a step in an initial state, per unit of damping. States begin with unit variance
LEAST_DAMPING = 1e-3  # in units of the prior's precision
ATTEMPTS, ADJOINT_ATTEMPTS = 20, 5  # at one step
EASING, STIFFENING = 3, 4  # of the damping, after a step that succeeds and one that fails
LONGEST_CORRELATION = 30  # readings
PATIENCE, MIN_PROGRESS = 5, 2e-3  # training stops when so many steps together lower the loss by less than this share


class NetworkSimulation(NamedTuple):
    """Weights and initial states (K, n), with what `shooting.simulate` makes of them."""

    parameters: Parameters
    initial: Array
    errors: Array
    before: Array
    after: Array

    @classmethod
    def of(cls, parameters: Parameters, pieces: ShootingPieces, initial: Array) -> "NetworkSimulation":
        return cls(parameters, initial, *shooting.simulate(*parameters, pieces, initial))


def train(solution: Solution, pieces: ShootingPieces, weight: Array, steps: int, adjoint: bool) -> Solution:
    """Take up to so many steps on the rows of weight (T, p). A step that does not lower the loss is never taken.

    With `adjoint`, the gradient comes from `odeint_adjoint`. That is the gradient of the equation and not of its
    Runge-Kutta step, so where the two differ too much for a step to succeed, the forward sensitivities take over.
    """
    prior = solution.prior()
    damping = solution.damping
    now = NetworkSimulation.of(solution.parameters, pieces, solution.states[pieces.begins])
    gains: list[float] = []
    while len(gains) < steps and (len(gains) < PATIENCE or sum(gains[-PATIENCE:]) > MIN_PROGRESS):
        system = NetworkNormalEquations(now, pieces, weight, prior, adjoint)
        for _ in range(ADJOINT_ATTEMPTS if adjoint else ATTEMPTS):
            if after := system.attempt(damping):
                break
            damping *= STIFFENING
        if after is None:
            if not adjoint:
                return replace(solution, parameters=now.parameters, states=now.before, damping=FIRST_DAMPING)
            adjoint = False
            continue
        gains.append(1 - system.loss(after) / system.loss(now))
        now = after
        damping = max(damping / EASING, LEAST_DAMPING)
    return replace(solution, parameters=now.parameters, states=now.before, damping=damping)


def posterior_draws(solution: Solution, pieces: ShootingPieces, weight: Array, count: int) -> Array:
    """(count, P) departures of the weights, drawn from the Laplace approximation to their posterior."""
    now = NetworkSimulation.of(solution.parameters, pieces, solution.states[pieces.begins])
    matrix = NetworkNormalEquations(now, pieces, weight, solution.prior(), adjoint=False).reduced(LEAST_DAMPING).matrix
    precision, directions = np.linalg.eigh(matrix)
    least = np.linalg.eigvalsh(solution.prior().precision)[0]  # rounding can leave less
    normal = np.random.default_rng(0).standard_normal((count, len(matrix)))
    return normal / np.sqrt(np.maximum(precision, least)) @ directions.T


class Reduced(NamedTuple):
    """The equations for the weights alone, and what gives the initial states' step from theirs."""

    matrix: Array  # (P, P)
    whiten: Array  # (K, n, n) the inverse Cholesky factor of each initial state's own block
    coupling: Array  # (K·n, P) whitened
    pull: Array  # (K·n,) the initial states' gradient, whitened


class NetworkNormalEquations:
    """The Gauss-Newton equations about one simulation. The errors are weighted by their present variance."""

    def __init__(
        self, now: NetworkSimulation, pieces: ShootingPieces, weight: Array, prior: WeightPrior, adjoint: bool
    ) -> None:
        self._now = now
        self._pieces = pieces
        self._prior = prior
        variance = (weight * now.errors**2).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-9) + NOISE_FLOOR
        self._precision = weight / (variance * correlation_time(now.errors, weight, pieces.begins))

        root = np.sqrt(self._precision)
        found = shooting.sensitivities(*now.parameters, pieces, now.initial, root)
        if adjoint:
            gradient = adjoint_gradient(now, pieces, found, self._precision * now.errors)
        else:
            gradient = (root * now.errors).ravel() @ found.weights
        self._gradient = gradient + prior.precision @ (now.parameters.flat() - prior.mean)
        self._matrix = found.weights.T @ found.weights + prior.precision
        self._coupling = found.coupling
        first = np.flatnonzero(pieces.begins)
        self._initial_matrix = np.add.reduceat(found.initial.mT @ found.initial, first)
        self._initial_gradient = np.add.reduceat(np.einsum("tpn,tp->tn", found.initial, root * now.errors), first)

    def loss(self, simulation: NetworkSimulation) -> float:
        distance = simulation.parameters.flat() - self._prior.mean
        return 0.5 * float((self._precision * simulation.errors**2).sum() + distance @ self._prior.precision @ distance)

    def reduced(self, damping: float) -> Reduced:
        ridge = (1 + damping) * INITIAL_PRECISION * np.eye(self._now.initial.shape[1])
        whiten = np.linalg.inv(np.linalg.cholesky(self._initial_matrix + ridge))
        coupling = (whiten @ self._coupling).reshape(-1, len(self._gradient))
        matrix = self._matrix + damping * np.diag(np.diag(self._prior.precision)) - coupling.T @ coupling
        return Reduced(matrix, whiten, coupling, (whiten @ self._initial_gradient[..., None]).ravel())

    def attempt(self, damping: float) -> NetworkSimulation | None:
        """The simulation after a damped step, or None if there is no such step or it does not lower the loss."""
        try:
            matrix, whiten, coupling, pull = self.reduced(damping)
            change = cho_solve(cho_factor(matrix), pull @ coupling - self._gradient)
        except ValueError:  # not positive definite, or not finite
            return None
        shift = whiten.mT @ (pull + coupling @ change).reshape(len(whiten), -1, 1)
        parameters = self._now.parameters.with_flat(self._now.parameters.flat() + change)
        after = NetworkSimulation.of(parameters, self._pieces, self._now.initial - shift[..., 0])
        return after if self.loss(after) < self.loss(self._now) else None


def adjoint_gradient(now: NetworkSimulation, pieces: ShootingPieces, found: Sensitivities, pull: Array) -> Array:
    """(P,) the gradient of Σ pull·estimate over all rows, where pull (T, p) is held fixed.

    Given the state before a tick and the adjoint state after it, the ticks are independent. So `odeint_adjoint`
    integrates them all as one batch, where following each piece would take one call of the solver for every tick.
    """
    drift, output = map(Perceptron, now.parameters)
    costate = shooting.costates(found, pieces.begins, pull)
    for regime in np.unique(pieces.regime).tolist():
        rows = pieces.regime == regime
        before, after, v, on_state, on_estimate = (
            torch.from_numpy(part[rows]) for part in (now.before, now.after, pieces.v, costate, pull)
        )
        torch.autograd.backward([tick(drift, before, v, regime), output(after, v, regime)], [on_state, on_estimate])
    gradients = [np.asarray(weights.grad) for module in (drift, output) for weights in module.parameters()]
    return np.concatenate([gradient.ravel() for gradient in gradients])


def correlation_time(errors: Array, weight: Array, begins: Mask) -> Array:
    """(p,) how many readings are worth one independent one, from the correlation of each with the one before."""
    times = np.ones(errors.shape[1])
    for i in range(len(times)):
        seen = errors[weight[:, i] > 0, i]
        correlation = np.clip(seen[1:] @ seen[:-1] / (seen @ seen + NOISE_FLOOR), 0, 0.999)
        quarter_piece = max(len(seen) / begins.sum() / 4, 1)
        times[i] = min((1 + correlation) / (1 - correlation), quarter_piece, LONGEST_CORRELATION)
    return times
