"""Multiple shooting: the log is cut into pieces, and each is simulated freely from an initial state of its own.

Arrays are (K, L, ·), for K pieces of at most L rows. Errors are in output scales.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ccast.equations.plant import EquationPlant, propagate
from ccast.identification.samples import Samples
from ccast.rows import Array, Codes, Mask

LARGEST_ERROR = 1e12  # in output scales; beyond it, the squares in the normal equations may overflow


@dataclass(frozen=True)
class EquationRecord:
    """The rows that are trained on."""

    samples: Samples
    regime: Codes  # (T,)
    seen: Mask  # (T, p) the readings that count
    lead: int = 0  # rows at the start of each run that are left out, since inputs from before it still act

    def v(self, delay: Codes) -> Array:
        """(T, k) in plant units."""
        samples, p = self.samples, self.seen.shape[1]
        return samples.centre[p:] + samples.scale[p:] * samples.delayed(p + np.arange(len(delay)), delay)

    def pieces(self, length: int, delay: Codes) -> "EquationPieces":
        """Each run is cut into equal pieces of at most this length."""
        samples, p = self.samples, self.seen.shape[1]
        spans: list[tuple[int, int]] = []
        for first, end in itertools.pairwise([*np.flatnonzero(samples.start), len(samples.start)]):
            rows = max(end - first - self.lead, 0)
            spans += itertools.pairwise(np.linspace(end - rows, end, 1 - (-rows // length)).astype(int))
        first, end = np.array(spans).T[:, :, None]
        row = first + np.arange((end - first).max())
        real, row = row < end, np.minimum(row, end - 1)
        x = samples.centre[:p] + samples.scale[:p] * samples.x[row]
        seen = self.seen[row] & real[:, :, None]
        return EquationPieces(
            row, real, x, seen, self.v(delay)[row], self.regime[row], samples.scale[:p], samples.start
        )


class EquationPieces(NamedTuple):
    row: Codes  # (K, L) of the record. A short piece repeats its last
    real: Mask  # (K, L) false for those repeats
    x: Array  # (K, L, p) in plant units
    seen: Mask  # (K, L, p)
    v: Array  # (K, L, k)
    regime: Codes  # (K, L)
    scale: Array  # (p,) of the outputs
    run_starts: Mask  # (T,)

    @property
    def follows(self) -> Mask:
        """(K − 1,) whether each piece after the first goes on where the one before it ends."""
        first = self.row[1:, 0]
        return (first == self.row[:-1, -1] + 1) & ~self.run_starts[first]

    def spread(self, values: Array) -> Array:
        """From (real rows, ·) to (K, L, ·), with zeros for the repeats."""
        table = np.zeros((*self.real.shape, *values.shape[1:]))
        table[self.real] = values
        return table


class EquationSimulation(NamedTuple):
    plant: EquationPlant
    path: Array  # (K, L + 1, n) each piece's initial state, and then the state after each row
    errors: Array  # (K, L, p) estimate less reading; zero where there is none

    @classmethod
    def of(cls, plant: EquationPlant, pieces: EquationPieces, initial: Array) -> "EquationSimulation":
        v = pieces.v.transpose(1, 2, 0).copy()
        path = plant.solver.run(plant.thetas(pieces.regime.T), initial.T, v, plant.substeps)
        estimates = plant.readings(pieces.regime.T, path[1:], v).transpose(2, 0, 1)
        with np.errstate(all="ignore"):
            return cls(plant, path.transpose(2, 0, 1), np.where(pieces.seen, (estimates - pieces.x) / pieces.scale, 0))

    def ticks(self, pieces: EquationPieces) -> tuple[Codes, Array, Array, Array]:
        """The real rows as lanes: their regimes, their states before and after, and their v."""
        real = pieces.real
        return pieces.regime[real], self.path[:, :-1][real].T, self.path[:, 1:][real].T, pieces.v[real].T

    def is_finite(self, pieces: EquationPieces) -> Mask:
        """(K,) whether each piece has stayed within bounds."""
        finite = np.isfinite(self.path[:, 1:]).all(axis=2) & (np.abs(self.errors) < LARGEST_ERROR).all(axis=2)
        return np.all(finite | ~pieces.real, axis=1)


class PieceJacobians(NamedTuple):
    """Each row's derivatives. Estimates are in output scales."""

    transition: Array  # (K, L, n, n + k) d new state / d (state, v)
    observation: Array  # (K, L, p, n + k) d estimate / d (new state, v)

    @classmethod
    def of(cls, now: EquationSimulation, pieces: EquationPieces) -> "PieceJacobians":
        regime, before, _, v = now.ticks(pieces)
        slopes = now.plant.slopes(regime, before, v, now.plant.substeps)
        return cls(*map(pieces.spread, map(_finite, (slopes.transition, slopes.observation / pieces.scale[:, None]))))


def sensitivities(now: EquationSimulation, pieces: EquationPieces, local: PieceJacobians, directions: Array) -> Array:
    """(K, L, p, Q + n) the errors' derivatives along directions (R, P, Q) of θ, and in the scaled initial states."""
    plant, n = now.plant, now.plant.states
    regime, before, after, v = now.ticks(pieces)
    count = directions.shape[2]
    pushes = np.zeros((*pieces.real.shape, n, count + n))
    direct = np.zeros((*pieces.seen.shape, count + n))
    if count:
        of_state, of_reading = map(_finite, plant.theta_slopes(regime, before, after, v, plant.substeps))
        for r, own in enumerate(directions):
            rows = pieces.real & (pieces.regime == r)
            pushes[rows, :, :count] = of_state[regime == r] @ own
            direct[rows, :, :count] = of_reading[regime == r] @ own / pieces.scale[:, None]
    initial = np.eye(n, count + n, k=count) * plant.scale[:n, None]
    return direct + local.observation[..., :n] @ propagate(local.transition[..., :n], pushes, initial)


def adjoint_gradient(now: EquationSimulation, pieces: EquationPieces, local: PieceJacobians, pull: Array) -> Array:
    """(R, P) the gradient in θ of Σ pull·errors, where pull (K, L, p) is held fixed.

    Given the state before a tick and the adjoint state after it, the ticks are independent. So `odeint_adjoint`
    integrates them all as one batch, where following each piece would take one call of the solver for every tick.
    """
    plant, field, n = now.plant, now.plant.solver.field, now.plant.states
    backward = np.roll(local.transition[:, ::-1, :, :n].mT, 1, axis=1)
    pushes = local.observation[:, ::-1, :, :n].mT @ pull[:, ::-1, :, None]
    costate = propagate(backward, pushes, np.zeros((n, 1)))[:, ::-1, :, 0]
    gradient = np.zeros(plant.theta.shape)
    for r in np.unique(pieces.regime).tolist():
        rows = pieces.real & (pieces.regime == r)
        parts = now.path[:, :-1], now.path[:, 1:], pieces.v, costate, pull / pieces.scale
        before, after, v, on_state, on_estimate = (torch.from_numpy(part[rows]) for part in parts)
        theta = torch.tensor(plant.theta[r], requires_grad=True)
        through_state = (on_state * field.tick(theta, before, v, plant.substeps)).sum()
        through_reading = (on_estimate * field.under(theta, field.reading, after, v)).sum()
        gradient[r] = torch.autograd.grad(through_state + through_reading, theta)[0].numpy()
    return gradient


def _finite(slopes: Array) -> Array:
    """A state at the very edge of where the equations hold has no derivative."""
    return np.nan_to_num(slopes, posinf=0, neginf=0)
