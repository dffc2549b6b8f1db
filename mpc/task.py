"""One tick's optimisation problem, in the form that every optimizer takes.

Sizes: H ticks, p outputs, m inputs, K knots, n = K·m variables. A plan is linear between its knots and holds after
the last, so limits that hold at the knots hold on every tick. Variable k·m + j is input j at knot k, as its distance
from the input in force and in shares of its range: z = 0 holds every input. Outputs are in x_scale, from `origin`.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.compiled.compiling import lean
from ccast.forecaster import Forecast
from ccast.planning import Plannable
from ccast.rows import Array, Codes
from mpc.problem import Problem

LEAST_MOVE_WEIGHT = 1e-4  # keeps the optimum unique, so that an input with no effect stays where it is
LAST_KNOT = 0.75  # of the horizon; the held tail makes a plan end near a steady state

Mask = NDArray[np.bool_]


def knot_ticks(horizon: int, moves: int) -> Codes:
    """The ticks at which a plan is free: every tick at first, then further and further apart."""
    if moves >= horizon:
        return np.arange(horizon)
    ticks = np.round(np.geomspace(1, max(LAST_KNOT * horizon, moves), moves)).astype(np.int64) - 1
    return np.maximum.accumulate(ticks - np.arange(moves)) + np.arange(moves)


class Task:
    """Minimise zᵀ·hessian·z + 2·gradientᵀ·z + limit_weight·|excess of x over (floor, ceiling)|², x = free + gain·z.

    The constraints are low ≤ z ≤ high and |z at a knot − z at the knot before| ≤ stride. `pose` fills the arrays in.
    """

    def __init__(self, model: Plannable, problem: Problem, horizon: int, moves: int) -> None:
        self.model, self.problem, self.horizon = model, problem, horizon
        p, m, self.knots = problem.outputs, problem.inputs, knot_ticks(horizon, moves)
        n, gaps = len(self.knots) * m, np.diff(self.knots, prepend=-1)
        self.place = np.interp(np.arange(horizon), self.knots, np.arange(len(self.knots)))  # (H,) in knots
        self.vectors = np.zeros((6, n))  # `guess` is the last plan, moved on
        self.low, self.high, self.guess, self.gradient, self.stride, self.effort = self.vectors
        self.stride[:] = np.outer(gaps, problem.du_max / problem.u_range).ravel()
        self.effort[:] = np.repeat(max(problem.move_weight, LEAST_MOVE_WEIGHT) / gaps, m)  # per squared stride
        self.input_table = np.array([problem.u_min, problem.u_max, problem.u_range, np.zeros(m)])
        self.output_table = np.array([problem.x_min, problem.x_max, problem.x_scale, np.zeros(p)])
        self.anchor, self.origin = self.input_table[3], self.output_table[3]  # the input in force; the next forecast
        self.course = np.zeros((4, horizon * p))
        self.free, self.target, self.floor, self.ceiling = self.course  # `target` is NaN where there is no setpoint
        self.gain, self.hessian = np.zeros((horizon * p, n)), np.zeros((n, n))
        self.margin = np.zeros((horizon, p))  # by how much to stay inside the output limits, in plant units
        self.inputs = np.zeros((horizon, m + problem.disturbances))  # the last plan moved on, and the disturbances
        self.spare = self._reserve = np.zeros((0, n))  # see `reserve`
        self.sig: Any = None
        self.tick = 0
        self._fixed = (self.knots, self.place, self.input_table, self.output_table)

    def reserve(self, directions: Array) -> None:
        """Add |directions (d, m) · (the inputs' distance from mid-range)|² to each tick's cost, counted at the knots.

        That is |spare·(z − middle)|², where middle = (low + high) / 2. `pose` puts it in the hessian and gradient.
        """
        ticks = self.basis().sum(axis=0)[:: self.problem.inputs]
        self._reserve = np.ascontiguousarray(np.kron(np.diag(np.sqrt(ticks)), directions))

    def pose(self, forecast: Forecast, jacobian: Array, setpoint: Array, held: Mask, spare: bool) -> None:
        """Condense the model's linearisation about `inputs`. Inputs marked in `held` (m,) stay at the anchor.

        `spare` says whether to keep the `reserve`.
        """
        self.spare = self._reserve if spare else self._reserve[:0]
        given = (forecast.mean, jacobian, self.inputs, setpoint, self.margin, held, self.spare)
        if not _pose(*given, *self._fixed, self.course, self.vectors, self.gain, self.hessian):
            raise FloatingPointError("the model's forecast is not finite")

    def adopt(self, z: Array) -> Array:
        """Write the plan z into `inputs`, and return the outputs (p,) that its first tick should bring."""
        expected = np.empty(len(self.origin))
        if not _adopt(z, self.place, self.input_table, self.output_table, self.gain, self.free, self.inputs, expected):
            raise FloatingPointError("the optimizer's plan is not finite")
        return expected

    def basis(self) -> Array:
        """(H·m, n) the inputs of every tick per unit of z, in shares of their range."""
        hats = np.maximum(1 - np.abs(self.place[:, None] - np.arange(len(self.knots))), 0)
        return np.kron(hats, np.eye(self.problem.inputs))

    def strides(self) -> Array:
        """(n, n) the change from each knot's predecessor per unit of z."""
        return np.eye(len(self.stride)) - np.eye(len(self.stride), k=-self.problem.inputs)


@lean
def _pose(
    mean: Array,
    jacobian: Array,
    inputs: Array,
    setpoint: Array,
    margin: Array,
    held: Mask,
    spare: Array,
    knots: Codes,
    place: Array,
    input_table: Array,
    output_table: Array,
    course: Array,
    vectors: Array,
    gain: Array,
    hessian: Array,
) -> bool:
    _condense(mean, jacobian, inputs, knots, place, input_table, output_table, held, gain, course)
    _aim(setpoint, margin, output_table, course)
    _bound(inputs, knots, vectors[4], input_table, held, vectors)
    finite = _quadratic(gain, course, vectors[5], len(held), hessian, vectors[3])
    for row in spare:
        for a in range(len(row)):
            for b in range(len(row) if row[a] else 0):
                hessian[a, b] += row[a] * row[b]
                vectors[3, a] -= row[a] * row[b] * (vectors[0, b] + vectors[1, b]) / 2
    return finite


@lean
def _condense(
    mean: Array,
    jacobian: Array,
    inputs: Array,
    knots: Codes,
    place: Array,
    input_table: Array,
    output_table: Array,
    held: Mask,
    gain: Array,
    course: Array,
) -> None:
    (horizon, p), m, width = mean.shape, len(held), inputs.shape[1]
    span, anchor, scale, origin = input_table[2], input_table[3], output_table[2], output_table[3]
    gain[:] = 0.0
    for i in range(p):
        origin[i] = mean[0, i]
    for h in range(horizon):
        for i in range(p):
            row, inverse = h * p + i, 1 / scale[i]
            free = mean[h, i] - origin[i]
            for j in range(m):
                unit = 0.0 if held[j] else span[j] * inverse
                for k in range(int(place[h]) + 1):
                    total, later = 0.0, 0.0
                    for then in range(knots[k], min(knots[k + 1], h + 1) if k + 1 < len(knots) else h + 1):
                        slope = jacobian[row, then * width + j]
                        free += slope * (anchor[j] - inputs[then, j])
                        total, later = total + slope, later + slope * (place[then] - k)
                    gain[row, k * m + j] += (total - later) * unit
                    if k + 1 < len(knots):
                        gain[row, (k + 1) * m + j] += later * unit
            course[0, row] = free * inverse


@lean
def _aim(setpoint: Array, margin: Array, output_table: Array, course: Array) -> None:
    horizon, p = margin.shape
    for i in range(p):
        least, most, scale, origin = output_table[0, i], output_table[1, i], output_table[2, i], output_table[3, i]
        for h in range(horizon):
            inset = min(margin[h, i], (most - least) / 2)
            course[1, h * p + i] = (setpoint[min(h, len(setpoint) - 1), i] - origin) / scale
            course[2, h * p + i] = (least + inset - origin) / scale
            course[3, h * p + i] = max((most - inset - origin) / scale, course[2, h * p + i])


@lean
def _bound(inputs: Array, knots: Codes, stride: Array, input_table: Array, held: Mask, vectors: Array) -> None:
    m = len(held)
    for j in range(m):
        least, most, span, anchor = input_table[0, j], input_table[1, j], input_table[2, j], input_table[3, j]
        low, high = (0.0, 0.0) if held[j] else ((least - anchor) / span, (most - anchor) / span)
        z = 0.0
        for k in range(len(knots)):
            a = k * m + j
            z = min(max((inputs[knots[k], j] - anchor) / span, z - stride[a], low), z + stride[a], high)
            vectors[0, a], vectors[1, a], vectors[2, a] = low, high, z


@lean
def _quadratic(gain: Array, course: Array, effort: Array, m: int, hessian: Array, gradient: Array) -> bool:
    """The tracking and movement terms. Returns whether every forecast was finite."""
    n, check = len(effort), 0.0
    hessian[:], gradient[:] = 0.0, 0.0
    for row in range(len(gain)):
        slopes, error = gain[row], course[0, row] - course[1, row]
        check += course[0, row]
        for a in range(0 if math.isnan(course[1, row]) else n):
            slope = slopes[a]
            if slope != 0:
                gradient[a] += slope * error
                for b in range(n):
                    hessian[a, b] += slope * slopes[b]
    for a in range(n):
        hessian[a, a] = hessian[a, a] * (1 + 1e-12) + effort[a]  # rounding must not leave it indefinite
        check += hessian[a, a] + gradient[a]
        if a >= m:
            hessian[a - m, a - m] += effort[a]
            hessian[a, a - m] -= effort[a]
            hessian[a - m, a] -= effort[a]
    return math.isfinite(check)


@lean
def _adopt(
    z: Array,
    place: Array,
    input_table: Array,
    output_table: Array,
    gain: Array,
    free: Array,
    inputs: Array,
    expected: Array,
) -> bool:
    if not math.isfinite(z.sum()):
        return False
    m = input_table.shape[1]
    for j in range(m):
        least, most, span, anchor = input_table[0, j], input_table[1, j], input_table[2, j], input_table[3, j]
        for h in range(len(place)):
            k = int(place[h])
            value = z[k * m + j]
            if place[h] > k:
                value += (place[h] - k) * (z[(k + 1) * m + j] - value)
            u, near = anchor + span * value, 1e-7 * span  # a solver stops a rounding error short of a bound
            inputs[h, j] = least if u < least + near else most if u > most - near else u
    for i in range(len(expected)):
        change = free[i]
        for j in range(m):
            change += gain[i, j] * z[j]
        expected[i] = output_table[3, i] + output_table[2, i] * change
    return True
