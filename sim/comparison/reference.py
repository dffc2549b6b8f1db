"""MPC with the true plant and its true state: not a controller that could be built, but a measure of what is left."""

import math
from typing import Any

import daqp
import numpy as np

from ccast.rows import Array
from mpc import Action, Problem, signals

MOVES = 12  # of each input over the horizon, closest together at its start
NUDGE = 1e-4  # the finite difference, as a share of each input's range
DAMPING = 1e-2  # on the change of plan, in the same units
SHARES = np.array([1.0, 0.5, 0.2, 0.05, 0.0])  # of the Gauss-Newton step, tried on the plant


class Reference:
    """One Gauss-Newton step per tick on the nonlinear plant, from the last plan. It does not see noise to come.

    `plant.predict(plans, signal)` must give the outputs (N, H, p) under plans (N, H, m) and change nothing.
    """

    def __init__(self, plant: Any, problem: Problem, u0: Array, horizon: int) -> None:
        if not hasattr(plant, "predict") or problem.disturbances:
            raise ValueError("the reference needs a plant with `predict`, as the built-in ones have; leave it out")
        self._plant, self._problem, self._limit = plant, problem, signals.Limiter(problem)
        self._u, self._plan = np.array(u0, float), np.tile(u0, (horizon, 1)).astype(float)
        knots = np.unique(np.geomspace(1, horizon, MOVES + 2).round()) - 1
        ramps = np.array([np.interp(np.arange(horizon), knots, unit) for unit in np.eye(len(knots))])
        self._basis = np.einsum("kh,ij->kihj", ramps, np.diag(problem.u_range)).reshape(-1, horizon, problem.inputs)
        self._levels = self._basis.reshape(len(self._basis), -1).T  # (H·m, n) the inputs' change per unit of each ramp
        self._moves = np.diff(self._basis, axis=1, prepend=0).reshape(len(self._basis), -1).T

    def step(self, x: Any, setpoint: Any, sig: Any = None, **_: Any) -> Action:
        """As `Controller.step`, except that the reading is not needed."""
        problem, ticks = self._problem, range(len(self._plan))
        targets, labels = signals.setpoints(setpoint, problem.outputs), signals.labels(sig) or [None]
        targets, labels = targets.take(ticks, axis=0, mode="clip"), [labels[min(t, len(labels) - 1)] for t in ticks]

        plans = self._plan + SHARES[:, None, None] * self._direction(targets, labels)
        moves = np.diff(plans, axis=1, prepend=np.broadcast_to(self._u, plans[:, :1].shape))
        best = plans[problem.cost(self._plant.predict(plans, labels), targets, moves).sum(axis=1).argmin()]
        self._u = np.array(self._limit(best[0].tolist(), self._u.tolist(), self._u.tolist()))
        self._plan = np.vstack([best[1:], best[-1:]])
        return Action(self._u.copy(), "mpc")

    def _direction(self, targets: Array, labels: list[Any]) -> Array:
        """The change of plan (H, m) that is best for the plant linearised along the present plan."""
        problem, plan, n = self._problem, self._plan, len(self._basis)
        paths = self._plant.predict(np.concatenate([plan[None], plan + NUDGE * self._basis]), labels)
        x, slopes = paths[0], ((paths[1:] - paths[0]) / (NUDGE * problem.x_scale)).reshape(n, -1).T
        du = np.diff(plan, axis=0, prepend=self._u[None])

        error = ((x - targets) / problem.x_scale).ravel()
        tracked, weight = np.isfinite(error), math.sqrt(problem.move_weight) / np.resize(problem.u_range, du.size)
        matrix = np.vstack([slopes[tracked], weight[:, None] * self._moves, math.sqrt(DAMPING) * np.eye(n)])
        gradient = matrix.T @ np.concatenate([error[tracked], weight * du.ravel(), np.zeros(n)])

        # Each limited output that is within one x_scale of a limit gets a slack variable for its excess.
        below, above = (((limit - x) / problem.x_scale).ravel() for limit in (problem.x_min, problem.x_max))
        near = (below > -1) | (above < 1)
        slacks = int(near.sum())
        hessian = problem.limit_weight * np.eye(n + slacks)
        hessian[:n, :n] = matrix.T @ matrix
        rows = np.pad(np.vstack([self._levels, self._moves, slopes[near]]), ((0, 0), (0, slacks)))
        rows[len(rows) - slacks :, n:] = -np.eye(slacks)
        upper = np.concatenate([problem.u_max - plan, problem.du_max - du, above[near]], axis=None)
        lower = np.concatenate([problem.u_min - plan, -problem.du_max - du, below[near]], axis=None)
        bounds = upper.clip(max=1e30), lower.clip(min=-1e30)
        change, _, flag, _ = daqp.solve(hessian, np.pad(gradient, (0, slacks)), rows, *bounds)
        return np.tensordot(change[:n], self._basis, 1) if flag > 0 else np.zeros_like(plan)
