"""The condensed quadratic program, handed straight to DAQP (Arnström, Bemporad and Axehill, 2022)."""

import daqp
import numpy as np

from ccast.rows import Array, Codes
from mpc.task import Mask, Task

_TOLERANCE = 1e-9  # in shares of an input's range, and in x_scale


class QP:
    """The last plan, moved on, gives DAQP its first active set.

    A soft limit costs one slack variable per tick, so only the ticks on which a plan crosses it are brought in,
    until the solution crosses it on no other. That solution is also the whole problem's.
    """

    def prepare(self, task: Task) -> None:
        n, limited = len(task.stride), np.isfinite(task.stride)
        self._rates = task.strides()[limited]
        self._bounds = np.zeros((2, n + len(self._rates)))
        self._bounds[:, n:] = -task.stride[limited], task.stride[limited]
        self._soft = bool(np.isfinite(task.output_table[:2]).any())

    def solve(self, task: Task) -> Array:
        self._bounds[:, : len(task.guess)] = task.vectors[:2]
        if not self._soft:
            return _daqp(task.hessian, task.gradient, self._rates, self._bounds, task.guess)
        z, rows = task.guess, _crossed(task, task.guess)
        while True:
            z = self._with_slacks(task, np.flatnonzero(rows), z)
            further = _crossed(task, z) & ~rows
            if not further.any():
                return z
            rows |= further

    def _with_slacks(self, task: Task, rows: Codes, start: Array) -> Array:
        if not len(rows):
            return _daqp(task.hessian, task.gradient, self._rates, self._bounds, start)
        n, extra, rates = len(start), len(rows), len(self._rates)
        hessian = np.eye(n + extra) * task.problem.limit_weight
        hessian[:n, :n] = task.hessian
        matrix = np.eye(rates + extra, n + extra, n - rates)
        matrix[:rates] = 0.0
        matrix[:rates, :n], matrix[rates:, :n] = self._rates, task.gain[rows]
        room = task.course[2:, rows] - task.free[rows]
        change = matrix[rates:, :n] @ start
        start = np.concatenate([start, np.minimum(np.maximum(change, room[0]), room[1]) - change])
        gradient = np.concatenate([task.gradient, np.zeros(extra)])
        return _daqp(hessian, gradient, matrix, np.hstack([self._bounds, room]), start)[:n]


def _crossed(task: Task, z: Array) -> Mask:
    x = task.free + task.gain @ z
    return (x < task.floor) | (x > task.ceiling)


def _daqp(hessian: Array, gradient: Array, matrix: Array, bounds: Array, start: Array) -> Array:
    """`bounds` (2, ·) lists the first variables' own bounds, and then those of the matrix's rows."""
    z, _, flag, _ = daqp.solve(
        hessian, gradient, matrix, bounds[1], bounds[0], primal_start=start, primal_tol=_TOLERANCE
    )
    if flag < 1:  # an unstable model makes the problem ill-conditioned: scale it, and give up a little accuracy
        unit = 1 / hessian.diagonal().max()
        hessian = unit * hessian + 1e-9 * np.eye(len(start))
        z, _, flag, _ = daqp.solve(hessian, unit * gradient, matrix, bounds[1], bounds[0], iter_limit=10_000)
    if flag < 1:
        raise RuntimeError(f"DAQP stopped with exit flag {flag}")
    return z
