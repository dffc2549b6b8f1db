"""One tick's optimisation problem, in the form that every optimizer takes.

Sizes: H ticks, p outputs, m inputs, K knots, n = K·m variables. A plan is linear between its knots and holds after
the last, so limits that hold at the knots hold on every tick. Variable k·m + j is input j at knot k, as its distance
from the input in force and in shares of its range: z = 0 holds every input. Outputs are in x_scale, from an origin.
"""

from typing import Any

import numpy as np

from ccast.forecaster import Forecast
from ccast.planning import Plannable
from ccast.rows import Array, Codes
from mpc.planning import condensing
from mpc.planning.records import INPUT, OUTPUT, PREDICTION, VARIABLE, Mask
from mpc.problem import Problem

LEAST_MOVE_WEIGHT = 1e-4  # keeps the optimum unique, so that an input with no effect stays where it is
LAST_KNOT = 0.75  # of the horizon; the held tail makes a plan end near a steady state


def knot_ticks(horizon: int, moves: int) -> Codes:
    """The ticks at which a plan is free: every tick at first, then further and further apart."""
    if moves >= horizon:
        return np.arange(horizon)
    ticks = np.round(np.geomspace(1, max(LAST_KNOT * horizon, moves), moves)).astype(np.int64) - 1
    return np.maximum.accumulate(ticks - np.arange(moves)) + np.arange(moves)


class Task:
    """Minimise zᵀ·hessian·z + 2·gradientᵀ·z + limit_weight·|excess of x over (floor, ceiling)|², x = free + gain·z.

    The constraints are low ≤ z ≤ high and |z at a knot − z at the knot before| ≤ move_limit. `records` names the
    fields. `pose` fills the arrays in, in place, from a linearisation about `plan`, and `adopt` writes a solution back
    to `plan`: one pass through the two is a Gauss-Newton step, and may be repeated.
    """

    def __init__(self, model: Plannable, problem: Problem, horizon: int, moves: int) -> None:
        self.model = model
        self.problem = problem
        self.horizon = horizon
        self.knots = knot_ticks(horizon, moves)
        self.place = np.interp(np.arange(horizon), self.knots, np.arange(len(self.knots)))  # (H,) in knots
        p, m = problem.outputs, problem.inputs
        n = len(self.knots) * m

        self.inputs = np.zeros(m, INPUT)
        self.inputs["u_min"], self.inputs["u_max"] = problem.u_min, problem.u_max
        self.inputs["span"] = problem.u_range
        self.anchor = self.inputs["anchor"]
        self.outputs = np.zeros(p, OUTPUT)
        self.outputs["x_min"], self.outputs["x_max"] = problem.x_min, problem.x_max
        self.outputs["scale"] = problem.x_scale
        gaps = np.diff(self.knots, prepend=-1)
        self.variables = np.zeros(n, VARIABLE)
        self.variables["move_limit"] = np.outer(gaps, problem.du_max / problem.u_range).ravel()
        self.variables["move_weight"] = np.repeat(max(problem.move_weight, LEAST_MOVE_WEIGHT) / gaps, m)

        self.tick = 0
        self.sig: Any = None
        self.plan = np.zeros((horizon, m + problem.disturbances))  # in plant units, with the disturbances ahead
        self.margin = np.zeros((horizon, p))  # by how much to stay inside the output limits, in plant units

        self.predictions = np.zeros(horizon * p, PREDICTION)
        self.gain = np.zeros((horizon * p, n))
        self.hessian = np.zeros((n, n))
        self.gradient = np.zeros(n)
        self.guess = np.zeros(n)  # `plan` as variables, within their limits
        self.centring = self._centring = np.zeros((0, n))  # see `centre_along`

    def centre_along(self, directions: Array) -> None:
        """Add |directions (d, m) · (the inputs' distance from mid-range)|² to each tick's cost, counted at the knots.

        That is |centring·(z − middle)|², where middle = (low + high) / 2. `pose` puts it in the hessian and gradient.
        """
        ticks = self.basis().sum(axis=0)[:: self.problem.inputs]
        self._centring = np.ascontiguousarray(np.kron(np.diag(np.sqrt(ticks)), directions))

    def pose(self, forecast: Forecast, jacobian: Array, setpoint: Array, held: Mask, centred: bool) -> None:
        """Condense the model's linearisation about `plan`. Inputs marked in `held` (m,) stay at the anchor."""
        self.centring = self._centring if centred else self._centring[:0]
        finite = condensing.pose(
            forecast.mean,
            jacobian,
            self.plan,
            setpoint,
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
        finite = condensing.adopt(
            z, self.place, self.inputs, self.outputs, self.predictions, self.gain, self.plan, expected
        )
        if not finite:
            raise FloatingPointError("the optimizer's plan is not finite")
        return expected

    def basis(self) -> Array:
        """(H·m, n) the inputs of every tick per unit of z, in shares of their range."""
        hats = np.maximum(1 - np.abs(self.place[:, None] - np.arange(len(self.knots))), 0)
        return np.kron(hats, np.eye(self.problem.inputs))

    def move_constraints(self) -> tuple[Array, Array]:
        """The matrix (r, n) and the limits (r,) of |matrix·z| ≤ limit, for the moves that have one."""
        limit = self.variables["move_limit"]
        limited = np.isfinite(limit)
        differences = np.eye(len(limit)) - np.eye(len(limit), k=-self.problem.inputs)
        return differences[limited], limit[limited]
