"""One tick's optimisation problem, in the form that every optimizer takes.

Sizes: H rows, p outputs, m inputs, K knots, n = K·m variables. The rows are the horizon's ticks, unless its `Grid` is
coarse; each is then weighted by the ticks that it stands for. A plan is linear between its knots and holds after
the last, so limits that hold at the knots hold on every tick. Variable k·m + j is input j at knot k, as its distance
from the input in force and in shares of its range: z = 0 holds every input. Outputs are in x_scale, from an origin.
"""

import math
from typing import Any

import numpy as np

from ccast.compiled.dispatch import direct
from ccast.forecaster import Forecast
from ccast.planning import Plannable
from ccast.rows import Array, Codes
from mpc.planning import binding, condensing
from mpc.planning.grid import Grid
from mpc.planning.records import INPUT, OUTPUT, PREDICTION, VARIABLE, Mask
from mpc.problem import Problem
from mpc.schedules import Schedules
from mpc.supervision.tolerances import INPUT_RESOLUTION

LEAST_MOVE_WEIGHT = 1e-4  # keeps the optimum unique, so that an input with no effect stays where it is
LAST_KNOT = 0.75  # of the horizon; the held tail makes a plan end near a steady state


def knot_ticks(horizon: int, moves: int) -> Codes:
    """The ticks at which a plan is free: every tick at first, then further and further apart."""
    if moves >= horizon:
        return np.arange(horizon)
    ticks = np.round(np.geomspace(1, max(LAST_KNOT * horizon, moves), moves)).astype(np.int64) - 1
    return np.maximum.accumulate(ticks - np.arange(moves)) + np.arange(moves)


class Task:
    """Minimise zᵀ·hessian·z + 2·gradientᵀ·z + Σ limit_weight·(excess of x over floor, ceiling)², x = free + gain·z.

    The constraints are low ≤ z ≤ high and |z at a knot − z at the knot before| ≤ move_limit. `records` names the
    fields. `pose` fills the arrays in, in place, from a linearisation about `plan`, and `adopt` writes a solution back
    to `plan`: one pass through the two is a Gauss-Newton step, and may be repeated.
    """

    def __init__(self, model: Plannable, problem: Problem, grid: Grid, moves: int) -> None:
        self.model = model
        self.problem = problem
        self.grid = grid
        self.rows = rows = len(grid.ticks)
        self.knots = knot_ticks(rows, rows if problem.stepped else moves)  # in rows
        self.place = np.interp(grid.ticks, grid.ticks[self.knots], np.arange(len(self.knots)))  # (H,) in knots
        p, m = problem.outputs, problem.inputs
        n = len(self.knots) * m

        self.inputs = np.zeros(m, INPUT)
        self.inputs["u_min"], self.inputs["u_max"] = problem.u_min, problem.u_max
        self.inputs["span"] = problem.u_range
        for j, levels in enumerate(problem.u_levels):
            if levels is not None:
                self.inputs[["u_min", "u_max", "stepped"]][j] = levels[0], levels[-1], True
        self.anchor, self.rest = self.inputs["anchor"], self.inputs["rest"]
        self.outputs = np.zeros(p, OUTPUT)
        self.outputs["scale"] = problem.x_scale
        self._gaps = np.diff(grid.ticks[self.knots], prepend=-1)
        self.variables = np.zeros(n, VARIABLE)
        self.variables["move_limit"] = np.outer(self._gaps, problem.du_max / problem.u_range).ravel()
        self.least_move_weights = np.full(m, max(problem.move_weight, LEAST_MOVE_WEIGHT))
        self.weigh_moves(self.least_move_weights)

        self.tick = 0
        self.sig: Any = None
        self.plan = np.zeros((rows, m + problem.disturbances))  # in plant units, with the disturbances ahead
        self.margin = np.zeros((rows, p))  # by how much to stay inside the output limits, in plant units

        self.predictions = np.zeros(rows * p, PREDICTION)
        self.predictions["weight"] = np.repeat(grid.widths, p)
        self.predictions["limit_weight"] = problem.limit_weight * self.predictions["weight"]
        self.gain = np.zeros((rows * p, n))
        self.hessian = np.zeros((n, n))
        self.gradient = np.zeros(n)
        self.guess = np.zeros(n)  # `plan` as variables, within their limits
        self.centring = self.spare = np.zeros((0, n))  # see `centre_along`
        self.hats = np.maximum(1 - np.abs(self.place[:, None] - np.arange(len(self.knots))), 0)  # (H, K)
        self.marks = np.zeros(binding.PER_INPUT * m + binding.PER_OUTPUT * p, np.int8)  # of the last plan adopted
        self._pose = direct(condensing.pose)
        self.follow(None)

    def follow(self, schedules: Schedules | None) -> None:
        """Take the output limits and the prices from these schedules, or else from the problem."""
        problem, grid = self.problem, self.grid
        given = schedules or Schedules.of(problem)
        self.schedules = schedules
        self.ahead = ahead = Schedules(*map(grid.pick, given))  # on each row
        self.predictions["x_min"] = ahead.x_min.ravel()
        self.predictions["x_max"] = ahead.x_max.ravel()
        self.predictions["price"] = (grid.sums(given.x_price) * problem.x_scale).ravel()
        self._u_price = grid.sums(given.u_price)
        self.price_inputs(np.zeros((1, problem.inputs)))
        self.sides: Mask = np.array([np.isfinite(side).any(axis=0) for side in (ahead.x_min, ahead.x_max)])  # (2, p)
        self.outputs["limited"] = self.sides.any(axis=0)
        self.outputs["priced"] = ahead.x_price.any(axis=0)
        self.limited = bool(self.sides.any())
        self.priced = ahead.priced

    def price_inputs(self, surcharge: Array) -> None:
        """Charge the inputs their price and, on top of it, a schedule (ticks, m) per plant unit."""
        prices = self._u_price + self.grid.sums(surcharge)
        self.variables["price"] = (self.hats.T @ prices * self.problem.u_range).ravel()

    def knot_weights(self, weights: Array) -> Array:
        """(n,) the price of each change from knot to knot, from that of each input's move in one tick (m,)."""
        return (weights / self._gaps[:, None]).ravel()

    def weigh_moves(self, weights: Array) -> None:
        self.move_weights = weights
        self.variables["move_weight"] = self.knot_weights(weights)

    def final_error(self, i: int) -> float:
        """Output i's error at the end of the last plan that was posed, in x_scale."""
        row = i - self.problem.outputs
        return float(self.predictions["free"][row] + self.gain[row] @ self.guess - self.predictions["target"][row])

    def centre_along(self, directions: Array) -> None:
        """Add |directions (d, m) · (the inputs' distance from `rest`)|² to each tick's cost, counted at the knots.

        That is |centring·(z − rest)|². `pose` puts it in the hessian and gradient.
        """
        ticks = self.grid.widths @ self.hats
        self.spare = np.ascontiguousarray(np.kron(np.diag(np.sqrt(ticks)), directions))

    def pose(self, forecast: Forecast, jacobian: Array, setpoint: Array, held: Mask, centred: bool) -> None:
        """Condense the model's linearisation about `plan`. Inputs marked in `held` (m,) stay at the anchor."""
        self.centring = self.spare if centred else self.spare[:0]
        if self.grid.coarse:
            setpoint = self.grid.pick(setpoint)
        finite = self._pose(
            self.plan,
            np.ascontiguousarray(forecast.mean, np.float64),
            np.ascontiguousarray(jacobian, np.float64),
            np.ascontiguousarray(setpoint, np.float64),
            self.margin,
            held,
            self.centring,
            self.knots,
            self.place,
            self.inputs,
            self.outputs,
            self.variables,
            self.predictions,
            self.gain,
            self.hessian,
            self.gradient,
            self.guess,
        )
        if not finite:
            raise FloatingPointError("the model's forecast is not finite")

    def adopt(self, z: Array) -> Array:
        """Write the solution z into `plan`, and return the outputs (p,) that its first tick should bring."""
        expected = np.empty(len(self.outputs))
        excess = condensing.adopt(
            z,
            self.place,
            self.inputs,
            self.outputs,
            self.variables,
            self.predictions,
            self.gain,
            self.plan,
            self.marks,
            expected,
        )
        if math.isnan(excess):
            raise FloatingPointError("the optimizer's plan is not finite")
        if excess > INPUT_RESOLUTION:
            raise RuntimeError("the optimizer's plan breaks the inputs' limits")
        if self.problem.stepped:
            self._undo_rounding()
        return expected

    def _undo_rounding(self) -> None:
        for j, levels in enumerate(self.problem.u_levels):
            if levels is not None:
                nearest = levels[np.abs(self.plan[:, j, None] - levels).argmin(axis=1)]
                near = np.abs(nearest - self.plan[:, j]) < binding.ON_LIMIT * self.inputs["span"][j]
                self.plan[near, j] = nearest[near]

    def cost(self, z: Array) -> Array:
        """(N,) what is minimised, for plans z (N, n)."""
        rows = self.predictions
        x = rows["free"] + z @ self.gain.T
        excess = x - np.clip(x, rows["floor"], rows["ceiling"])
        return ((z @ self.hessian + 2 * self.gradient) * z).sum(axis=1) + excess**2 @ rows["limit_weight"]

    def basis(self) -> Array:
        """(H·m, n) the inputs of every row per unit of z, in shares of their range."""
        return np.kron(self.hats, np.eye(self.problem.inputs))

    def move_constraints(self) -> tuple[Array, Array]:
        """The matrix (r, n) and the limits (r,) of |matrix·z| ≤ limit, for the moves that have one."""
        limit = self.variables["move_limit"]
        limited = np.isfinite(limit)
        differences = np.eye(len(limit)) - np.eye(len(limit), k=-self.problem.inputs)
        return differences[limited], limit[limited]
