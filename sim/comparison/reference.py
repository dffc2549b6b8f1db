"""MPC with the true plant and its true state: not a controller that could be built, but a measure of what is left."""

from typing import Any

import daqp
import numpy as np

from ccast.rows import Array
from mpc import Action, Problem, signals
from mpc.cost import Quadratic, Trajectory, terms_of
from mpc.schedules import Schedules

MOVES = 12  # of each input over the horizon, closest together at its start
NUDGE = 1e-4  # the finite difference, as a share of each input's range
DAMPING = 1e-2  # on the change of plan, in the same units
SHARES = np.array([1.0, 0.5, 0.2, 0.05, 0.0])  # of the Gauss-Newton step, tried on the plant
LIMIT_REACH = 1.0  # in x_scale: a soft limit that is further off is left out of the step
NO_BOUND = 1e30  # DAQP's infinity


class Reference:
    """One Gauss-Newton step per tick on the nonlinear plant, from the last plan. It does not see noise to come.

    `plant.predict(plans, signal)` must give the outputs (N, H, p) under plans (N, H, m) and change nothing.
    """

    def __init__(self, plant: Any, problem: Problem, u0: Array, horizon: int) -> None:
        if not hasattr(plant, "predict") or problem.disturbances:
            raise ValueError("the reference needs a plant with `predict`, as the built-in ones have; leave it out")
        self._plant = plant
        self._problem = problem
        self._limit = signals.Limiter(problem)
        self._u = np.array(u0, float)
        self._plan = np.tile(u0, (horizon, 1)).astype(float)
        knots = np.unique(np.geomspace(1, horizon, MOVES + 2).round()) - 1
        ramps = np.array([np.interp(np.arange(horizon), knots, unit) for unit in np.eye(len(knots))])
        self._basis = np.einsum("kh,ij->kihj", ramps, np.diag(problem.u_range)).reshape(-1, horizon, problem.inputs)
        self._levels = self._basis.reshape(len(self._basis), -1).T  # (H·m, n) the inputs' change per unit of each ramp
        self._moves = np.diff(self._basis, axis=1, prepend=0).reshape(len(self._basis), -1).T

    def step(self, x: Any, setpoint: Any, sig: Any = None, **scheduled: Any) -> Action:
        """The inputs for the coming tick, planned from the plant's true state. The reading is not used."""
        problem = self._problem
        ticks = range(len(self._plan))
        targets = signals.setpoints(setpoint, problem.outputs).take(ticks, axis=0, mode="clip")
        given = signals.labels(sig) or [None]
        labels = [given[min(t, len(given) - 1)] for t in ticks]
        ahead = Schedules.of(problem, **scheduled).along(targets)

        plans = self._plan + SHARES[:, None, None] * self._direction(targets, labels, ahead)
        moves = np.diff(plans, axis=1, prepend=np.broadcast_to(self._u, plans[:, :1].shape))
        costs = problem.cost(self._plant.predict(plans, labels), targets, moves, plans, **ahead._asdict())
        best = plans[costs.sum(axis=1).argmin()]
        self._u = np.array(self._limit(best[0].tolist(), self._u.tolist(), self._u.tolist()))
        self._plan = np.vstack([best[1:], best[-1:]])
        return Action(self._u.copy(), "mpc")

    def _direction(self, targets: Array, labels: list[Any], ahead: Schedules) -> Array:
        """The change of plan (H, m) that is best for the plant linearised along the present plan."""
        problem, plan = self._problem, self._plan
        n = len(self._basis)
        paths = self._plant.predict(np.concatenate([plan[None], plan + NUDGE * self._basis]), labels)
        du = np.diff(plan, axis=0, prepend=self._u[None])
        trajectory = Trajectory(x=paths[0], du=du, u=plan)
        slopes = Trajectory(
            x=np.moveaxis(paths[1:] - paths[0], 0, -1) / NUDGE,
            du=self._moves.reshape(*du.shape, n),
            u=self._levels.reshape(*du.shape, n),
        )
        cost = Quadratic.total([term.quadratic(trajectory, slopes) for term in terms_of(problem, targets, ahead)])

        # Each soft limit that is near gets a slack variable for its excess.
        near = (cost.floor > -LIMIT_REACH) | (cost.ceiling < LIMIT_REACH)
        slacks = int(near.sum())
        hessian = np.diag(np.pad(cost.weight[near], (n, 0)))
        hessian[:n, :n] = cost.hessian + DAMPING * np.eye(n)
        rows = np.pad(np.vstack([self._levels, self._moves, cost.rows[near]]), ((0, 0), (0, slacks)))
        rows[len(rows) - slacks :, n:] = -np.eye(slacks)
        upper = np.concatenate([problem.u_max - plan, problem.du_max - du, cost.ceiling[near]], axis=None)
        lower = np.concatenate([problem.u_min - plan, -problem.du_max - du, cost.floor[near]], axis=None)
        bounds = upper.clip(max=NO_BOUND), lower.clip(min=-NO_BOUND)
        change, _, flag, _ = daqp.solve(hessian, np.pad(cost.gradient, (0, slacks)), rows, *bounds)
        return np.tensordot(change[:n], self._basis, 1) if flag > 0 else np.zeros_like(plan)
