"""The likelihood of one output's readings, and its maximum over the times of the paths and the disturbance.

With the Kalman filter's innovations ε and their variances F, the cost is −log L = ½ Σ (ε² / F + log F). The gains and
the size of the noise have closed forms. Gauss-Newton steps move the rest, with the gains projected out (Kaufman, 1975).
Under feedback this is the direct prediction-error method, which needs no model of the controller (Ljung, 1999).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ccast.filtering.disturbance import CYCLE, START, Component, Disturbance, Shape, System
from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.filtering.whitening import whiten
from ccast.identification.curves import priors
from ccast.identification.curves.paths import InputPath
from ccast.identification.curves.priors import SHORTEST_LAG
from ccast.known import Known
from ccast.regimes.criteria import MAX_STEPS, RATES
from ccast.rows import Array, Codes, Mask

LONGEST_LAG = 10.0  # lengths of the log
VARIANCE_RANGE = 1e12  # of a component, either way from the white noise's
LONGEST_CARRY = 100  # ticks
MAX_STEP = 2.0  # in the log of a time or a variance
TOLERANCE = 0.2  # of the cost: a step that gains less is the last
STEPS_TO_WIN = 10.0  # a trial is dropped when so many more steps like the last would not win
DIFFERENCE = 1e-4  # in a parameter, for its derivatives


class Piece(NamedTuple):
    """Consecutive rows of one output and the inputs, in scaled units."""

    x: Array  # (T,) finite everywhere
    seen: Mask  # (T,)
    z: Array  # (m + q, T)
    run_start: Codes  # (T,)
    known: tuple[Known, ...] = ()  # of this output, in ticks


@dataclass(frozen=True)
class Structure:
    paths: tuple[InputPath, ...]  # the strongest first
    disturbance: Disturbance  # relative to white noise of unit variance

    @property
    def shape(self) -> Shape | None:
        """The first path's. What the others carry over from before a run counts as part of its dead time."""
        if not self.paths:
            return None
        carried = [path.dead_time + min(3 * sum(path.lags), LONGEST_CARRY) for path in self.paths[1:]]
        return self.paths[0].shape._replace(dead_time=int(max([self.paths[0].dead_time, *carried])))

    @property
    def integrates(self) -> bool:
        return any(path.integrates for path in self.paths)

    @property
    def parameters(self) -> int:
        times = sum(1 + bool(each.time) + bool(each.rise) for each in self.disturbance.components)
        return times + sum(3 + bool(path.second_lag) + path.has_zero - path.integrates for path in self.paths)

    def system(self) -> System:
        return self.disturbance.system(self.shape if self.disturbance.variance_of(START) else None)

    def with_path(self, k: int, path: InputPath | None) -> "Structure":
        return replace(self, paths=(*self.paths[:k], *([] if path is None else [path]), *self.paths[k + 1 :]))

    def with_component(self, component: Component) -> "Structure":
        return replace(self, disturbance=self.disturbance.plus(component))

    def nuisance(self, piece: Piece) -> list[Array]:
        """The regressors that no input drives: a constant, and the ramp of an integrator that is not in balance."""
        age = np.arange(len(piece.x), dtype=float) - piece.run_start
        return [np.ones(len(age)), age] if self.integrates else [np.ones(len(age))]

    def design(self, piece: Piece) -> Array:
        """(T, weights) each path's responses, and then the `nuisance`."""
        responses = [path.responses(piece.z[path.column], piece.run_start) for path in self.paths]
        return np.column_stack([*responses, *self.nuisance(piece)])


class CurveFit(NamedTuple):
    structure: Structure
    weights: Array  # of its `design`
    cost: float  # −log L, up to a constant
    scale: float  # the white noise's variance
    readings: int
    freedom: Array | None = None  # (weights, ·) the ways in which the weights can move, if some gains are bounded

    @property
    def score(self) -> float:
        """Lower is better: Schwarz's approximation to −log evidence."""
        return self.cost + price(self.structure, self.readings)

    @property
    def innovation(self) -> float:
        """The variance of the innovations, as a geometric mean."""
        return math.exp(2 * self.cost / self.readings)

    def path_weights(self) -> list[Array]:
        sizes = [1 + path.has_zero for path in self.structure.paths]
        return np.split(self.weights, np.cumsum(sizes, dtype=int))[:-1]

    def residual(self, piece: Piece) -> Array:
        return piece.x - self.structure.design(piece) @ self.weights

    def innovations(self, piece: Piece) -> Array:
        """(T,) standardised to the white noise's variance, with zeros where there is no reading."""
        return whiten(self.structure.system(), self.residual(piece)[:, None], *_rows(piece)).table[:, 0]


def echoes(innovations: Array) -> Array:
    """(T, len(RATES)) past innovations through some lags. Together they stand for any smooth change of colour."""
    kept = np.exp(-np.array(RATES))
    return np.column_stack([lfilter([0, 1 - each], [1, -each], innovations) for each in kept])


def price(structure: Structure, readings: int) -> float:
    rarity = sum(math.log(path.dead_time_choices) for path in structure.paths)
    return 0.5 * structure.parameters * math.log(max(readings, 2)) + rarity


@np.errstate(over="ignore", invalid="ignore")  # a trial that overflows gets an infinite cost
def evaluate(structure: Structure, pieces: list[Piece]) -> CurveFit:
    """With the likeliest gains and size of noise, and brought within what is known."""
    structure, known, freedom = _within_known(structure, pieces), pieces[0].known, None
    system = structure.system()
    gram, log_variances = np.zeros(1), 0.0
    for piece in pieces:
        whitened, logs, *_ = whiten(system, np.column_stack([structure.design(piece), piece.x]), *_rows(piece))
        gram = gram + whitened.T @ whitened
        log_variances += logs
    readings = max(sum(int(piece.seen.sum()) for piece in pieces), 1)
    weights = solve(gram[:-1, :-1], gram[:-1, -1])
    if known:
        bounds = priors.gain_bounds(structure.paths, known, len(weights))
        weights, freedom = priors.bounded_solve(gram[:-1, :-1], weights, *bounds)
    mixture = np.r_[-weights, 1.0]
    usual = math.exp(log_variances / readings)
    innovation = usual * max(mixture @ gram @ mixture, 0.0) / readings + NOISE_FLOOR
    cost = 0.5 * readings * math.log(innovation)
    return CurveFit(
        structure, weights, cost if math.isfinite(cost) else math.inf, innovation / usual, readings, freedom
    )


def refine(fit: CurveFit, pieces: list[Piece], to_beat: float = math.inf) -> CurveFit:
    """The nearest minimum of the cost. It gives up early where the score has no hope of falling below `to_beat`."""
    damping = 1.0
    for _ in range(MAX_STEPS):
        free = _free_parameters(fit.structure, sum(len(piece.x) for piece in pieces), pieces[0].known)
        if not free:
            break
        curvature, gradient = _gauss_newton(fit, free, pieces)
        movable = np.array([each.can_move(-slope) for each, slope in zip(free, gradient, strict=True)])
        curvature, gradient = curvature * np.outer(movable, movable), gradient * movable
        while True:
            step = np.linalg.solve(curvature + damping * np.eye(len(free)), -gradient)
            step /= max(np.abs(step).max() / MAX_STEP, 1)
            if not -gradient @ step > TOLERANCE:
                return fit
            trial = evaluate(_moved(fit.structure, free, step), pieces)
            if trial.cost < fit.cost:
                break
            damping = 10 * damping + 0.01 * abs(step @ curvature @ step) / (step @ step)
        gained, fit = fit.cost - trial.cost, trial
        damping /= 5
        if gained < TOLERANCE or fit.score - STEPS_TO_WIN * gained > to_beat:
            break
    return fit


def solve(gram: Array, moment: Array) -> Array:
    """Least squares from its normal equations, which may be singular."""
    size = np.sqrt(np.diag(gram)) + 1e-30
    balanced = gram / np.outer(size, size) + 1e-11 * np.eye(len(gram))
    return np.linalg.solve(balanced, (moment.T / size).T) / (size if moment.ndim == 1 else size[:, None])


def _within_known(structure: Structure, pieces: list[Piece]) -> Structure:
    known, rows = pieces[0].known, len(pieces[0].x)
    return replace(structure, paths=priors.conforming(structure.paths, known, rows)) if known else structure


def _rows(piece: Piece) -> tuple[Mask, Codes]:
    return piece.seen, piece.run_start


class _Parameter(NamedTuple):
    """One field of a path or a component. It moves by factors, or else by multiples of `unit`."""

    of_path: bool
    owner: int
    field: str
    value: float
    low: float
    high: float
    unit: float = 0.0

    def after(self, step: float) -> float:
        moved = self.value + self.unit * step if self.unit else self.value * math.exp(step)
        return min(max(moved, self.low), self.high)

    def can_move(self, direction: float) -> bool:
        return self.value < self.high if direction > 0 else self.value > self.low


def _free_parameters(structure: Structure, rows: int, known: tuple[Known, ...]) -> list[_Parameter]:
    longest = LONGEST_LAG * rows
    free = []
    for k, path in enumerate(structure.paths):
        unit = 1 + min(path.lag if not path.integrates else path.second_lag, rows / LONGEST_LAG) / LONGEST_LAG
        stated = priors.of_path(known, path)
        earliest, latest = priors.dead_time_range(path, stated) if stated and stated.dead_time else (0.0, rows)
        shortest, slowest = SHORTEST_LAG, longest
        if stated and stated.time_constant:
            shortest, slowest = priors.lag_range(path, stated)
        free.append(_Parameter(True, k, "dead_time", path.dead_time, earliest, latest, unit))
        if not path.integrates:
            free.append(_Parameter(True, k, "lag", path.lag, shortest, slowest))
            shortest, slowest = SHORTEST_LAG, longest
        if path.second_lag:
            free.append(_Parameter(True, k, "second_lag", path.lags[1], shortest, min(path.lag, slowest)))
    for k, each in enumerate(structure.disturbance.components):
        free.append(_Parameter(False, k, "variance", each.variance, 1 / VARIANCE_RANGE, VARIANCE_RANGE))
        if each.time:
            free.append(_Parameter(False, k, "time", each.time, 2.0 if each.kind == CYCLE else SHORTEST_LAG, longest))
        if each.rise:
            least = each.time / 2 if each.kind == CYCLE else SHORTEST_LAG
            free.append(_Parameter(False, k, "rise", each.rise, least, longest))
    return free


def _moved(structure: Structure, free: list[_Parameter], steps: Array | list[float]) -> Structure:
    paths, components = list(structure.paths), list(structure.disturbance.components)
    for each, step in zip(free, steps, strict=True):
        owners: list = paths if each.of_path else components
        owners[each.owner] = owners[each.owner]._replace(**{each.field: each.after(float(step))})
    return Structure(tuple(paths), Disturbance(1.0, tuple(components)))


def _gauss_newton(fit: CurveFit, free: list[_Parameter], pieces: list[Piece]) -> tuple[Array, Array]:
    """The cost's curvature and gradient in the free parameters.

    Innovations times the geometric mean of their spreads have a sum of squares that is least where the cost is.
    """
    structure, system = fit.structure, fit.structure.system()
    steps = [DIFFERENCE if each.after(DIFFERENCE) < each.high else -DIFFERENCE for each in free]
    nudged = [_within_known(_moved(structure, [each], [step]), pieces) for each, step in zip(free, steps, strict=True)]
    path_weights = fit.path_weights()
    gram = np.zeros(1)
    for piece in pieces:
        design = structure.design(piece)
        residual = piece.x - design @ fit.weights
        effects = np.split(design, np.cumsum([len(each) for each in path_weights], dtype=int), axis=1)
        changes = []
        for each, other in zip(free, nudged, strict=True):
            if each.of_path:
                path = other.paths[each.owner]
                change = effects[each.owner] - path.responses(piece.z[path.column], piece.run_start)
                changes.append(change @ path_weights[each.owner])
        whitened = _spread_whitened(system, np.column_stack([design, *changes, residual]), piece)
        errors = whitened[:, -1]
        slopes = np.zeros((len(errors), len(free)))
        slopes[:, : len(changes)] = whitened[:, design.shape[1] : -1]
        for k, (each, other) in enumerate(zip(free, nudged, strict=True)):
            if not each.of_path or (structure.disturbance.variance_of(START) and other.shape != structure.shape):
                slopes[:, k] += _spread_whitened(other.system(), residual[:, None], piece)[:, 0] - errors
        linear = whitened[:, : design.shape[1]]
        table = np.column_stack([linear if fit.freedom is None else linear @ fit.freedom, slopes / steps, errors])
        gram = gram + table.T @ table
    n = len(gram) - len(free) - 1
    left = gram[n:, n:] - gram[n:, :n] @ solve(gram[:n, :n], gram[:n, n:])
    variance = gram[-1, -1] / fit.readings + NOISE_FLOOR
    return np.nan_to_num(left[:-1, :-1] / variance), np.nan_to_num(left[:-1, -1] / variance)


def _spread_whitened(system: System, table: Array, piece: Piece) -> Array:
    whitened, log_variances, *_ = whiten(system, table, *_rows(piece))
    return whitened * math.exp(0.5 * log_variances / max(int(piece.seen.sum()), 1))
