"""Keeps the test signal and the fallback within the hard constraints that `extend` puts on the inputs."""

import contextlib
import math
import warnings

import cvxpy as cp
import numpy as np

from mpc.optimizers.convex import Extension
from mpc.problem import Problem


class Projection:
    """Finds the nearest action with which a plan that keeps the constraints could begin.

    It serves when there is no model to trust, so the outputs are left free, and constraints on them do not bind.
    """

    def __init__(self, extend: Extension, problem: Problem, horizon: int) -> None:
        self.horizon = horizon
        self._problem = problem
        m = problem.inputs
        self._wanted, self._low, self._high = (cp.Parameter(m) for _ in range(3))
        self._u = u = cp.Variable((horizon, m))
        constraints = list(extend(cp.Variable((horizon, problem.outputs)), u)[1])
        constraints += [u[0] >= self._low, u[0] <= self._high]
        distance = cp.sum_squares(cp.multiply(u[0] - self._wanted, 1 / problem.u_range))
        self._program = cp.Problem(cp.Minimize(distance), constraints)

    def __call__(self, wanted: list[float], at: list[float], manual: list[float] | None) -> list[float]:
        """`wanted` itself if no action within one move of `at` keeps the constraints. Inputs in `manual` stay."""
        problem = self._problem
        self._wanted.value = np.array(wanted)
        fixed = np.array(manual or math.nan)
        self._low.value = np.where(np.isnan(fixed), np.maximum(problem.u_min, at - problem.du_max), fixed)
        self._high.value = np.where(np.isnan(fixed), np.minimum(problem.u_max, at + problem.du_max), fixed)
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore", UserWarning)
            self._program.solve(solver=cp.CLARABEL, warm_start=False)
            if self._program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return np.array(self._u.value)[0].tolist()
        return wanted
