"""Keep each regime's gains within what is known, by projecting the weights in their covariance (Simon, 2010).

With b the steady weight on an input and a that on the output's own past, the gain is b / (1 − a). So a bound g on it is
the linear condition b + g·a ≥ g, or its reverse. Where a time is known, a response keeps the shape of its fit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from ccast.known import Known, Range
from ccast.regimes.criteria import MAX_ALTERNATIONS
from ccast.regimes.tables import INTEGRATOR_RATE, Lags, Tables
from ccast.rows import Array, Mask

ROUNDING = 1e-9  # in a scaled gain


class _Bounds(NamedTuple):
    """Of one pair's gain, in scaled units. The rows (k,) are on the weights that its output reads."""

    output: int
    own: Mask  # the weights on the input
    on_input: Array  # gives b
    on_output: Array  # gives a
    gain: Range
    shape: Array | None  # the weights on the input for b = 1, if they may change only together


class Constraints:
    """`known` is in ticks. A zero needs nothing here: its output reads no lag of that input."""

    def __init__(self, known: Sequence[Known], tables: Tables) -> None:
        lags = tables.lags
        stated = [_bounds(each, lags, tables.readouts.weights[0]) for each in known]
        self._bounds = [each for each in stated if each.on_input.any()]
        sides = [(each, *side) for each in self._bounds for side in _sides(each)]
        self._conditions = np.zeros((len(sides), len(lags.reads), len(lags.rate) + 1))
        self._floors = np.array([floor for *_, floor in sides]) - ROUNDING
        for condition, (each, row, _) in zip(self._conditions, sides, strict=True):
            np.add.at(condition[each.output], lags.reads[each.output], row)

    def hold(self, tables: Tables) -> None:
        """After a row's step in the active regime."""
        regime = tables.stream.clock[0]["regime"]
        if (np.tensordot(self._conditions, tables.readouts.weights[regime]) < self._floors).any():
            self._project(tables, regime)

    def impose(self, tables: Tables) -> None:
        """On all regimes, and on their covariances too."""
        for regime in range(len(tables.readouts.rows)):
            self._project(tables, regime)

    def _project(self, tables: Tables, regime: int) -> None:
        for i in {each.output for each in self._bounds}:
            columns = np.unique(tables.lags.reads[i])
            own = [each for each in self._bounds if each.output == i]
            change = -tables.readouts.weights[regime, i, tables.lags.reads[i]]
            weights, cov = -change, tables.readouts.cov[regime, i]
            for each in own:
                _keep_shape(each, weights, cov)
            for _ in range(MAX_ALTERNATIONS):
                if not sum(_move_inside(each, weights, cov) for each in own):
                    break
            for each in own:
                alone = ROUNDING * (each.on_input if each.shape is None else each.shape)  # breaks no other bound
                _move_inside(each, weights, np.outer(alone, alone))
                _narrow(each, weights, cov)
            tables.readouts.weights[regime, i, columns] = weights[: len(columns)]
            if regime == tables.stream.clock[0]["regime"]:
                tables.belief.mean[i] += tables.belief.sensitivity[i] @ (change + weights)


def _bounds(known: Known, lags: Lags, weights: Array) -> _Bounds:
    p, reads = len(lags.reads), lags.reads[known.output]
    channel, gain = np.r_[lags.channel, -1][reads], np.r_[lags.gain, 0.0][reads]
    own = channel == p + known.input
    ramps = own & (np.r_[lags.rate, 1.0][reads] <= INTEGRATOR_RATE)
    scaled = known.rescaled(1.0, lags.scale[known.output] / lags.scale[p + known.input])
    on_input = ramps.astype(float) if ramps.any() else gain * own
    fitted = weights[known.output, reads] * own
    timed = (known.dead_time or known.time_constant) and on_input @ fitted
    shape = fitted / (on_input @ fitted) if timed else None
    on_output = gain * (channel == known.output)
    return _Bounds(known.output, own, on_input, on_output, scaled.gain_range(bool(ramps.any())), shape)


def _sides(bounds: _Bounds) -> list[tuple[Array, float]]:
    """Each end of the range that is finite, as row·weights ≥ floor."""
    ends = [(sign, end) for sign, end in zip((1, -1), bounds.gain, strict=True) if math.isfinite(end)]
    return [(sign * (bounds.on_input + end * bounds.on_output), sign * end) for sign, end in ends]


def _width(bounds: _Bounds, weights: Array) -> float:
    """Of the range that b may lie in."""
    least, most = bounds.gain
    return (most - least) * max(1 - float(bounds.on_output @ weights), ROUNDING)


def _keep_shape(bounds: _Bounds, weights: Array, cov: Array) -> None:
    """What was uncertain about the times becomes so about the gain."""
    if bounds.shape is not None:
        projection = np.diag(~bounds.own) + np.outer(bounds.shape, bounds.on_input)
        weights[:] = projection @ weights
        cov[:] = projection @ cov @ projection.T


def _move_inside(bounds: _Bounds, weights: Array, cov: Array) -> bool:
    """If the weights are on or past a bound, move them to the mean of the part of their distribution that is inside."""
    width = _width(bounds, weights)
    for row, floor in _sides(bounds):
        excess, column = floor - row @ weights, cov @ row
        if excess > (-ROUNDING if width else ROUNDING) and (variance := row @ column) > 0:
            spread = math.sqrt(variance)
            inside = spread * math.sqrt(2 / math.pi) / erfcx(excess / spread / math.sqrt(2)) - excess
            weights += column / variance * (excess + min(max(inside, 0.0), width / 2))
            return True
    return False


def _narrow(bounds: _Bounds, weights: Array, cov: Array) -> None:
    """A gain is no more uncertain than one that is spread evenly over its range."""
    if math.isfinite(width := _width(bounds, weights)):
        row = bounds.on_input + sum(bounds.gain) / 2 * bounds.on_output
        column = cov @ row
        if (variance := row @ column) > width**2 / 12 + ROUNDING**2:
            cov -= np.outer(column, column) * (variance - width**2 / 12) / variance**2
