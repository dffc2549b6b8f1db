"""From a fit of paths to an equation on lags, whose covariance holds all that is uncertain about them.

A small change in a path's times is a change in the weights of neighbouring lags. So those lags join the equation with
no weight and some variance, and the filter can go on learning times as it does gains. The variance also allows for what
the log cannot rule out: a slow tail, more drift than is likeliest, and a disturbance of another colour.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ccast.filtering.disturbance import LEVEL, Component, Shape
from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.filtering.whitening import whiten
from ccast.identification.curves.likelihood import CurveFit, Piece, echoes
from ccast.identification.curves.paths import InputPath, prompt_share, through_lag
from ccast.identification.curves.priors import DEFAULT_LAG, SHORTEST_LAG
from ccast.regimes.assembly import Element, Equation, Upsets
from ccast.regimes.criteria import RATES
from ccast.regimes.tables import INTEGRATOR_RATE
from ccast.rows import Array

WEIGHT_PRIOR = 30.0  # standard deviation of a fitted weight, in output scales per input scale
UNSEEN_PRIOR = 0.3  # and of a weight on an input whose effect the log has not shown
NEIGHBOUR = 1.5  # the factor from a lag to the one that stands for a change in it
FAR_LAG, FAR_SHARE = 4.0, 0.1  # lags so many times slower and faster may each hold about this share of the gain
DRIFTS = (0, 3, 10, 30, 100, 300)  # how many times in the log a further random walk would move by the noise's size

Mixture = dict[tuple[int, int, float], float]
"""A weight for each of some lags, by their input, dead time and time constant."""


class _Direction(NamedTuple):
    mixture: Mixture
    value: float  # the likeliest amount of it
    prior: float  # the standard deviation about that


def equation(fit: CurveFit, pieces: list[Piece], columns: list[int], outputs: int) -> Equation:
    """The inputs `columns` that have no path get a few lags too, with no weight."""
    structure = fit.structure
    shape = structure.shape or Shape(DEFAULT_LAG)
    directions = []
    for path, weights in zip(structure.paths, fit.path_weights(), strict=True):
        directions += _fitted_directions(path, weights) + _shape_directions(path, weights)
    lag = DEFAULT_LAG if math.isinf(shape.lag) else shape.lag
    for j in sorted(set(columns) - {path.column for path in structure.paths}):
        directions += [
            _Direction({_key(j, 0, lag * each): 1.0}, 0.0, UNSEEN_PRIOR) for each in (1 / FAR_LAG, 1, FAR_LAG)
        ]
    keys = sorted({key for each in directions for key in each.mixture})
    mixtures = np.array([[each.mixture.get(key, 0.0) for each in directions] for key in keys]).reshape(
        len(keys), -1 if keys else 0
    )
    cov = _covariance(fit, pieces, keys, mixtures, np.array([each.prior for each in directions]))

    constant, *ramp = fit.weights[-1 - structure.integrates :]
    weights = np.r_[mixtures @ np.array([each.value for each in directions]), constant]
    lag_cov = np.pad(mixtures @ cov[:-1, :-1] @ mixtures.T, (0, 1))  # the level takes over what the constant may lack
    if math.isinf(shape.lag) and structure.paths[0].has_zero:  # the zero gets round the lag, so a load ramps at once
        shape = shape._replace(second_lag=0.0)
    load_size = math.hypot(*(own[0] for own in fit.path_weights())) or 1.0
    disturbance = structure.disturbance.times(fit.scale)
    slope_variance = ramp[0] ** 2 + load_size**2 if ramp and math.isinf(shape.lag) else 0.0
    upsets = Upsets(disturbance, shape, load_size, min(cov[-1, -1], 1.0), slope_variance)
    elements: list[Element] = [(outputs + j, delay, max(1 / time, INTEGRATOR_RATE)) for j, delay, time in keys]
    return Equation(elements, weights[None], lag_cov[None], np.ones(1), upsets, structure.parameters)


def _key(column: int, delay: int, lag: float) -> tuple[int, int, float]:
    return column, delay, max(lag, SHORTEST_LAG)


def _fitted_directions(path: InputPath, weights: Array) -> list[_Direction]:
    directions = []
    for fractions, weight in zip(path.fractions().T, weights, strict=True):
        mixture: Mixture = defaultdict(float)
        for lag, fraction in zip(path.lags, fractions, strict=True):
            prompt = prompt_share(path.dead_time, lag)
            mixture[path.column, int(path.dead_time), lag] += fraction * prompt
            mixture[path.column, int(path.dead_time) + 1, lag] += fraction * (1 - prompt)
        directions.append(_Direction(mixture, weight, WEIGHT_PRIOR))
    return directions


def _shape_directions(path: InputPath, weights: Array) -> list[_Direction]:
    """Changes that leave the gain as it is."""
    amounts = path.fractions() @ weights
    j, early, delay = path.column, int(path.dead_time), round(path.dead_time)
    later: Mixture = {}
    for lag, amount in zip(path.lags, amounts, strict=True):
        later |= {(j, early + 1, lag): amount, (j, early, lag): -amount}
    directions = [_Direction(later, 0.0, 1.0)]

    def shift(source: float, target: float, prior: float) -> None:
        if _key(j, delay, target) != _key(j, delay, source):
            directions.append(_Direction({_key(j, delay, target): 1.0, (j, delay, source): -1.0}, 0.0, abs(prior)))

    slow, fast = path.lags[0], path.lags[-1]
    if path.second_lag:
        shift(fast, fast / NEIGHBOUR, amounts[-1])
    if path.integrates:
        lag = fast if path.second_lag else 1.0
        return [*directions, _Direction({(j, delay, lag): 1.0}, 0.0, abs(amounts[0]) * lag)]
    size = np.abs(weights).sum()
    shift(slow, slow * NEIGHBOUR, amounts[0])
    shift(slow, slow * FAR_LAG, FAR_SHARE * size)
    shift(slow, fast if path.second_lag else slow / FAR_LAG, FAR_SHARE * size)
    return directions


def _covariance(fit: CurveFit, pieces: list[Piece], keys: list, mixtures: Array, prior: Array) -> Array:
    """The mean squared error of the amounts of the directions and of the constant, averaged over DRIFTS."""
    structure = fit.structure
    rows = sum(len(piece.x) for piece in pieces)
    innovation = fit.innovation / fit.scale
    systems = [
        structure.with_component(Component(LEVEL, innovation * (moves / rows) ** 2)).system() for moves in DRIFTS
    ]
    grams, log_variances = [np.zeros(1)] * len(systems), np.zeros(len(systems))
    for piece in pieces:
        lagged = [through_lag(piece.z[j], piece.run_start, delay, lag) for j, delay, lag in keys]
        effects = np.reshape(lagged, (len(keys), len(piece.x))).T @ mixtures
        table = np.column_stack([effects, *structure.nuisance(piece), fit.residual(piece)])
        past = echoes(fit.innovations(piece)) * piece.seen[:, None]
        for k, system in enumerate(systems):
            whitened, logs, *_ = whiten(system, table, piece.seen, piece.run_start)
            columns = np.column_stack([whitened[:, :-1], past, whitened[:, -1]])
            grams[k] = grams[k] + columns.T @ columns
            log_variances[k] += logs
    size = len(prior) + 1
    priors = np.r_[prior + 1e-9, np.full(1 + structure.integrates, WEIGHT_PRIOR), np.ones(len(RATES))]
    costs, errors = np.empty(len(systems)), np.empty((len(systems), size, size))
    for k, gram in enumerate(grams):
        noise = gram[-1, -1] / max(fit.readings - structure.parameters, 1) + NOISE_FLOOR * math.exp(
            -log_variances[k] / fit.readings
        )
        information, directions = np.linalg.eigh(np.outer(priors, priors) * gram[:-1, :-1] / noise)
        information = np.maximum(information, 0) + 1
        root = priors[:, None] * directions / np.sqrt(information)
        pull = root.T @ gram[:-1, -1] / noise
        change = (root @ pull)[:size]
        costs[k] = fit.readings * math.log(noise) + log_variances[k] + np.log(information).sum() - pull @ pull
        errors[k] = root[:size] @ root[:size].T + np.outer(change, change)
    odds = np.exp((costs.min() - costs) / 2)
    return np.tensordot(odds / odds.sum(), errors, 1)
