"""Fit one structure to a record: from first guesses and short pieces to long ones, and then under the learned noise."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ccast.equations.filtering import Fitted
from ccast.equations.identification import shooting
from ccast.equations.identification.likelihood import Likelihood
from ccast.equations.identification.shooting import EquationPieces, EquationRecord, EquationSimulation, PieceJacobians
from ccast.equations.identification.training import (
    NormalEquations,
    ParameterPrior,
    Weighting,
    train,
    with_enough_substeps,
)
from ccast.equations.noise import EquationNoise
from ccast.equations.plant import EquationPlant
from ccast.equations.regime import Field, Region, Remainder
from ccast.equations.solver import MOST_SUBSTEPS, Integrator, differentiate
from ccast.identification.neural.search import KEPT_POINTS
from ccast.rows import Array, Codes

LENGTHS = (16, 64, 256, 1024)  # of the pieces, in turn
MOST_GROWTH = 100.0  # of an error in a piece's initial state; an unstable plant stays with shorter pieces
STEPS = 30  # of training, at most, at each stage
PRIOR_WIDTH = 2.0  # the standard deviation of a value about its first guess, in its own size
REMAINDER_WIDTH = 0.3  # and of a remainder's weight, in each state's speed


@dataclass(frozen=True)
class EquationFit:
    record: EquationRecord
    length: int  # of its pieces, at most
    pieces: EquationPieces
    now: EquationSimulation
    prior: ParameterPrior
    noise: EquationNoise
    whitened: bool = False  # whether training whitens the errors by that noise

    @property
    def plant(self) -> EquationPlant:
        return self.now.plant

    @property
    def states(self) -> Array:
        """(T, n) before each row. A row in no piece has the state in which the next piece begins."""
        rows = self.pieces.row[self.pieces.real]
        nearest = np.searchsorted(rows, np.arange(len(self.record.regime))).clip(max=len(rows) - 1)
        return self.now.path[:, :-1][self.pieces.real][nearest]

    @property
    def points(self) -> Array:
        """(T, n + k)."""
        return np.column_stack([self.states, self.record.v(self.plant.delay)])

    @property
    def squared_error(self) -> Array:
        """(p,) the mean, in output scales."""
        return (self.now.errors**2).sum(axis=(0, 1)) / np.maximum(self.pieces.seen.sum(axis=(0, 1)), 1)

    def changed(
        self, record: EquationRecord | None = None, length: int | None = None, plant: EquationPlant | None = None
    ) -> "EquationFit":
        """Simulated again from the same states. The record must have the same rows."""
        record, length, plant = record or self.record, length or self.length, plant or self.plant
        pieces = record.pieces(length, plant.delay)
        now = EquationSimulation.of(plant, pieces, self.states[pieces.row[:, 0]])
        return replace(self, record=record, length=length, pieces=pieces, now=now)

    def is_finite(self) -> bool:
        return bool(self.now.is_finite(self.pieces).all())

    def trained(self, adjoint: bool, steps: int = STEPS) -> "EquationFit":
        noise = self.noise if self.whitened else None
        return replace(self, now=train(self.now, self.pieces, self.prior, noise, steps, adjoint))

    def with_noise(self) -> "EquationFit":
        return replace(self, noise=Likelihood(self.now, self.pieces).best())

    def misfit(self) -> float:
        """The whitened squared error."""
        return float((Weighting(self.now, self.pieces, self.noise)(self.now.errors[..., None]) ** 2).sum())

    def fitted(self) -> Fitted:
        samples, p = self.record.samples, len(self.pieces.scale)
        visited = self.points[np.linspace(0, len(samples.x) - 1, KEPT_POINTS).astype(np.int64)]
        return Fitted(self.plant, self.noise, samples.centre[:p], samples.scale[:p], samples.hold, visited)

    def uncertainty(self, adjoint: bool) -> tuple[Array, Array]:
        """A root (R, P, ·) of θ's mean squared error, and its covariance (R·P, R·P) as a share of the prior's.

        It is Laplace's approximation, plus the distance to the θ that the whitened errors would have given.
        """
        weighting = Weighting(self.now, self.pieces, self.noise)
        precision = NormalEquations(self.now, self.pieces, self.prior, weighting, adjoint=False).precision()
        values, vectors = np.linalg.eigh(precision)
        root = self.prior.directions @ vectors / np.sqrt(values.clip(1))
        shares = (root / np.linalg.norm(self.prior.directions, axis=2, keepdims=True)).reshape(
            self.plant.theta.size, len(values)
        )
        if self.noise.parameters and not self.whitened:
            other = replace(self, whitened=True).trained(adjoint, STEPS // 3)
            root = np.dstack([root, other.plant.theta - self.plant.theta])
        return root, shares @ shares.T


def first_guess(
    solver: Integrator, record: EquationRecord, delay: Codes, unit: Array | None, guess: Array
) -> EquationFit:
    """In the shortest pieces, with their states fitted and θ at the guess. `unit` is its size, if known."""
    field = solver.field
    v = record.v(delay)[np.linspace(0, len(record.regime) - 1, KEPT_POINTS + 1).astype(np.int64)].T
    start = np.tile(field.start, (v.shape[1], 1))
    solver.check(guess, start.T, v)
    size = np.where(field.start, np.abs(field.start), 1.0)
    if (substeps := solver.substeps(guess, start.T, v, size)) > MOST_SUBSTEPS:
        raise solver.too_stiff()
    scale = np.append(size, record.samples.scale[field.outputs :])
    plant = EquationPlant(solver, guess[None], np.where(guess, np.abs(guess), 1.0), delay, scale, substeps)
    length, now = _finite_from(start[0], plant, record)
    pieces = record.pieces(length, delay)

    slopes = differentiate(solver.reading, guess, start.T, v, size)[1] / pieces.scale[:, None]
    read = np.nan_to_num(np.abs(slopes)).max(axis=(0, 1))
    moved = np.abs(now.path - field.start)[:, 1:][pieces.real].max(axis=0)
    size = np.max([size, moved, np.divide(1, read, out=0 * read, where=read > 0)], axis=0)
    plant = replace(now.plant, scale=np.append(size, scale[len(size) :]))
    now = now._replace(plant=plant)
    held = ParameterPrior(plant.theta, np.zeros((*plant.theta.shape, 0)))
    fit = EquationFit(record, length, pieces, now, held, EquationNoise((), 0 * scale)).trained(adjoint=False)
    return _with_prior(
        _with_units(fit) if unit is None else fit.changed(plant=replace(plant, unit=unit)), field.theta()[None]
    )


def _finite_from(start: Array, plant: EquationPlant, record: EquationRecord) -> tuple[int, EquationSimulation]:
    """Guesses under which the state soon runs away get shorter pieces."""
    length = LENGTHS[0]
    while True:
        pieces = record.pieces(length, plant.delay)
        now = with_enough_substeps(EquationSimulation.of(plant, pieces, np.tile(start, (len(pieces.row), 1))), pieces)
        if (finite := now.is_finite(pieces)).all():
            return length, now
        if length == 2:
            raise plant.solver.failure("forward", start, pieces.v[finite.argmin(), 0])
        length //= 2


def _with_units(fit: EquationFit) -> EquationFit:
    """A value that is guessed as zero has the size that would move a simulation by the outputs' spread."""
    plant, pieces = fit.plant, fit.pieces
    (zeros,) = np.nonzero(plant.theta[0] == 0)
    directions = np.eye(len(plant.unit))[None][:, :, zeros]
    slopes = shooting.sensitivities(fit.now, pieces, PieceJacobians.of(fit.now, pieces), directions)
    effect = np.abs(slopes[pieces.seen][:, : len(zeros)]).max(axis=0, initial=0)
    unit = plant.unit.copy()
    unit[zeros] = np.divide(1, effect, out=unit[zeros], where=effect > 0)
    return fit.changed(plant=replace(plant, unit=unit))


def _with_prior(fit: EquationFit, mean: Array) -> EquationFit:
    """Each regime has its own values of the equations' parameters."""
    regimes, count = mean.shape
    directions = np.diag(np.tile(PRIOR_WIDTH * fit.plant.unit, regimes)).reshape(regimes, count, regimes * count)
    return replace(fit, prior=ParameterPrior(mean, directions))


def lengthened(fit: EquationFit, adjoint: bool) -> EquationFit:
    """Train on ever longer pieces. Short ones have few local minima, and long ones show the slow dynamics."""
    fit = _rescaled(fit.trained(adjoint))
    for length in LENGTHS:
        if length <= fit.length:
            continue
        longer = fit.changed(length=length)
        if len(longer.pieces.row) == len(fit.pieces.row) or not (longer.is_finite() and _growth(longer) < MOST_GROWTH):
            break
        fit = _rescaled(longer.trained(adjoint))
    return fit


def _growth(fit: EquationFit) -> float:
    local, nothing = PieceJacobians.of(fit.now, fit.pieces), fit.prior.directions[:, :, :0]
    return float(np.abs(shooting.sensitivities(fit.now, fit.pieces, local, nothing)).max())


def _rescaled(fit: EquationFit) -> EquationFit:
    """With the states' spread as their scale, and a wider prior for a value that has outgrown its guess."""
    plant, spread = fit.plant, fit.states.std(axis=0)
    scale = plant.scale.copy()
    scale[: plant.states] = np.where(
        spread > 0, np.maximum(spread, 1e-3 * np.abs(fit.states).max(axis=0)), scale[: plant.states]
    )
    unit = np.maximum(plant.unit, np.abs(plant.theta).max(axis=0))
    return _with_prior(replace(fit, now=fit.now._replace(plant=replace(plant, scale=scale, unit=unit))), fit.prior.mean)


def with_regimes(fit: EquationFit, regime: Codes) -> EquationFit:
    """Each starts from the values of the one regime that it has."""
    theta = np.repeat(fit.plant.theta, regime.max() + 1, axis=0)
    return _with_prior(fit.changed(replace(fit.record, regime=regime), plant=replace(fit.plant, theta=theta)), theta)


def _region(fit: EquationFit) -> Region:
    """A state's net rate is a small difference of large flows, and it is the flows that the equations get wrong."""
    plant, points = fit.plant, fit.points
    low, high, theta = points.min(axis=0), points.max(axis=0), plant.theta_of(fit.record.regime)
    s, v = np.split(points.T, [plant.states])
    net, slopes = differentiate(plant.solver.slope, theta, s, v, plant.scale)
    flows = np.dstack([net, slopes * (high - low) / 2])
    return Region(low, high, np.sqrt(np.nanmean((flows**2).sum(axis=2), axis=0)))


def with_remainder(fit: EquationFit, units: int) -> EquationFit:
    """It starts at zero, and all regimes share it."""
    plant, field, points = fit.plant, fit.plant.solver.field, fit.points
    remainder = Remainder(_region(fit), units)
    field = Field(copy.deepcopy(field.equations), field.dt, field.outputs, field.inputs, remainder)
    weights = field.theta()[field.constants :]
    theta = np.column_stack([plant.theta, np.tile(weights, (len(plant.theta), 1))])
    solver = Integrator(field, len(plant.delay))
    solver.check(theta[0], *np.split(points.T, [plant.states]))
    plant = replace(plant, solver=solver, theta=theta, unit=np.append(plant.unit, np.ones(len(weights))))
    own = np.pad(fit.prior.directions, ((0, 0), (0, len(weights)), (0, 0)))
    shared = np.tile(REMAINDER_WIDTH * np.eye(theta.shape[1], len(weights), k=-field.constants), (len(theta), 1, 1))
    return replace(fit.changed(plant=plant), prior=ParameterPrior(theta, np.dstack([own, shared])))
