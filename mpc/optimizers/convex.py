"""The quadratic program in cvxpy, built once with parameters, and open to a user's own terms and constraints."""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from ccast.rows import Array
from mpc.planning.records import Mask
from mpc.planning.task import Task

Extension = Callable[[Any, Any], tuple[Any, list[Any]]]

GAP = 1e-11  # Clarabel's default stops early where the cost is near zero, and the input then wanders


class Convex:
    """extend(x, u): from cvxpy expressions x (H, p) and u (H, m) in plant units, a cost term and constraints."""

    def __init__(self, *, extend: Extension | None = None) -> None:
        if extend is not None and not callable(extend):
            raise ValueError(f"extend is {extend!r}; pass a function (x, u) -> (cost, constraints)")
        self._extend = extend

    @property
    def local(self) -> "Convex":
        return self

    def prepare(self, task: Task) -> None:
        n = len(task.variables)
        self._sides = task.sides
        self._parameters: list[tuple[cp.Parameter, Callable[[], Array]]] = []
        self._z = z = cp.Variable(n)
        # With hessian = RᵀR the cost is |R·z + residual|², and only R's triangle needs to be a parameter.
        self._triangle = np.triu_indices(n)
        self._packed = cp.Parameter(len(self._triangle[0]) + n)
        root = cp.vec_to_upper_tri(self._packed[:-n])
        cost = cp.sum_squares(root @ z + self._packed[-n:])
        low, high = task.variables["low"], task.variables["high"]
        constraints = [z >= self._parameter(lambda: low), z <= self._parameter(lambda: high)]
        matrix, move_limit = task.move_constraints()
        if len(move_limit):
            moves = matrix @ z
            constraints += [moves <= move_limit, moves >= -move_limit]
        for side, limited, field in zip((-1, 1), task.sides, ("floor", "ceiling"), strict=True):
            if limited.any():
                beyond = self._beyond(task, task.predictions[field], np.tile(limited, task.rows))
                cost += cp.sum_squares(cp.pos(side * beyond))
        if self._extend is not None:
            term, more = self._extension(self._extend, task)
            cost += term
            constraints += more
        self._problem = cp.Problem(cp.Minimize(cost), constraints)
        if self._problem.is_mixed_integer():
            raise ValueError(
                "extend has an integer or boolean variable, which the convex optimizer cannot solve for;"
                " give the input Problem(u_levels=) and use the sampling optimizer"
            )
        if not self._problem.is_dcp():
            raise ValueError(
                "the terms from extend are not convex by cvxpy's rules; use the sampling optimizer's cost="
            )
        for parameter in (self._packed, *(parameter for parameter, _ in self._parameters)):
            parameter.value = np.zeros(parameter.shape)
        self._problem.get_problem_data(cp.CLARABEL)  # compiles it now, and not in the first tick

    def _parameter(self, value: Callable[[], Array]) -> cp.Parameter:
        self._parameters.append((parameter := cp.Parameter(value().shape), value))
        return parameter

    def _beyond(self, task: Task, limit: Array, rows: Mask) -> Any:
        """The root of each row's weight times its distance above the limit; 0 where a schedule leaves that out."""

        def roots() -> Array:
            return np.sqrt(task.predictions["limit_weight"][rows]) * np.isfinite(limit[rows])

        def distance() -> Array:
            return np.nan_to_num((task.predictions["free"] - limit)[rows], posinf=0, neginf=0)

        gain = self._parameter(lambda: roots()[:, None] * task.gain[rows])
        return gain @ self._z + self._parameter(lambda: roots() * distance())

    def _extension(self, extend: Extension, task: Task) -> tuple[Any, list[Any]]:
        problem, ticks = task.problem, task.rows
        scale, span = np.tile(problem.x_scale, ticks), np.tile(problem.u_range, ticks)
        x = self._parameter(lambda: scale[:, None] * task.gain) @ self._z
        x += self._parameter(lambda: np.tile(task.outputs["origin"], ticks) + scale * task.predictions["free"])
        u = (span[:, None] * task.basis()) @ self._z + self._parameter(lambda: np.tile(task.anchor, ticks))
        tables = [cp.reshape(flat, (ticks, flat.size // ticks), order="C") for flat in (x, u)]
        if task.grid.coarse:
            tables = [csr_array(task.grid.fill(np.eye(ticks))) @ table for table in tables]
        result = extend(*tables)
        if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[1], list | tuple):
            raise ValueError("extend must return (cost, constraints), such as (0, [u[:, 0] <= u[:, 1]])")
        return result[0], list(result[1])

    def solve(self, task: Task) -> Array:
        if (task.sides != self._sides).any():
            self.prepare(task)
        root = np.linalg.cholesky(task.hessian).T
        residual = solve_triangular(root, task.gradient, trans="T", check_finite=False)
        self._packed.value = np.concatenate([root[self._triangle], residual])
        for parameter, value in self._parameters:
            parameter.value = value()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an inaccurate solve is reported below
            self._problem.solve(solver=cp.CLARABEL, warm_start=False, tol_gap_abs=GAP)
        if self._problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"the convex problem is {self._problem.status.replace('_', ' ')}")
        return np.array(self._z.value)
