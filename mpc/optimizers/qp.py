"""The condensed quadratic program, handed straight to DAQP (Arnström, Bemporad and Axehill, 2022)."""

import daqp
import numpy as np
from scipy.linalg.lapack import dposv
from scipy.optimize import brentq

from ccast.rows import Array, Codes
from mpc.optimizers.unconstrained import keeps_limits, unconstrained_optimum
from mpc.planning.records import Mask
from mpc.planning.task import Task

MAX_CHOLESKY_VARIABLES = (
    40  # variables; up to so many, a compiled Cholesky factorisation is quicker than a call of LAPACK
)
TOLERANCE = 1e-9  # in shares of an input's range, and in x_scale
RETRY_RIDGE = 1e-9  # of the hessian's largest entry; it makes an ill-conditioned problem solvable
ITERATIONS = 1000  # of DAQP, at most, in each attempt
MOST_SLACKS = 64  # with more crossings than this, Newton's method is the quicker
NEWTON_STEPS = 50  # at most; each takes in or lets go of some crossings


class QP:
    """The last plan, moved on, gives DAQP its first active set.

    A soft limit costs one slack variable per tick, so only the ticks on which a plan crosses it are brought in,
    until the solution crosses it on no other. That solution is also the whole problem's. Every loop here is bounded.
    """

    @property
    def local(self) -> "QP":
        return self

    def prepare(self, task: Task) -> None:
        self._moves, limit = task.move_constraints()
        self._root = np.zeros_like(task.hessian)
        self._low, self._high = task.variables["low"], task.variables["high"]
        self._free = task.predictions["free"]
        self._floor, self._ceiling = task.predictions["floor"], task.predictions["ceiling"]
        self._weights = task.predictions["limit_weight"]
        self._lower = np.concatenate([self._low, -limit])  # DAQP takes the variables' bounds, then the rows'
        self._upper = np.concatenate([self._high, limit])

    def solve(self, task: Task) -> Array:
        z = self._unconstrained(task)
        return self.solve_limited(task) if z is None else z

    def _unconstrained(self, task: Task) -> Array | None:
        """The optimum without limits, if it keeps them. That takes a fraction of DAQP's time."""
        limits = task.variables, task.predictions, task.gain, len(task.inputs)
        if len(self._root) <= MAX_CHOLESKY_VARIABLES:
            z = np.empty(len(self._root))
            return z if unconstrained_optimum(task.hessian, task.gradient, *limits, self._root, z) else None
        _, z, failure = dposv(task.hessian.T, -task.gradient)
        return z if not failure and keeps_limits(z, *limits) else None

    def solve_limited(self, task: Task) -> Array:
        z = task.guess
        self._lower[: len(z)], self._upper[: len(z)] = self._low, self._high
        if not task.limited:
            return self._without_slacks(task, z)
        try:
            return self._by_slacks(task, z)
        except RuntimeError:  # slacks make every problem feasible, so this is rounding under a very stiff limit
            return self._by_newton(task, z)

    def _by_slacks(self, task: Task, z: Array) -> Array:
        rows = self._crossed(task, z)
        while np.count_nonzero(rows) <= MOST_SLACKS:
            z = self._with_slacks(task, np.flatnonzero(rows), z)
            further = self._crossed(task, z) & ~rows
            if not further.any():
                return z
            rows |= further
        return self._by_newton(task, z)

    def _by_newton(self, task: Task, z: Array) -> Array:
        """Newton's method on the piecewise quadratic cost. Its steps have no constraints but those on the inputs."""
        for _ in range(NEWTON_STEPS):
            sides = np.sign(self._excess(task, z))
            rows = sides != 0
            hessian = task.hessian + task.gain[rows].T @ (self._weights[rows, None] * task.gain[rows])
            gradient = self._slope(task, z) - hessian @ z
            unit = 1 / hessian.diagonal().max()
            step = _daqp(unit * hessian, unit * gradient, self._moves, self._lower, self._upper, z) - z
            if np.array_equal(np.sign(self._excess(task, z + step)), sides):
                return z + step
            step *= self._best_length(task, z, step)
            z = z + step
            if np.abs(step).max() < TOLERANCE:
                break
        return z

    def _slope(self, task: Task, z: Array) -> Array:
        """Half the gradient of the whole cost."""
        return task.hessian @ z + task.gradient + (self._weights * self._excess(task, z)) @ task.gain

    def _best_length(self, task: Task, z: Array, step: Array) -> float:
        """The share of the step at which the cost stops falling."""

        def slope(share: float) -> float:
            return float(self._slope(task, z + share * step) @ step)

        if slope(1.0) <= 0:
            return 1.0
        return brentq(slope, 0.0, 1.0, disp=False) if slope(0.0) < 0 else 0.0

    def _excess(self, task: Task, z: Array) -> Array:
        """How far each row is above its ceiling, or as a negative number below its floor."""
        x = self._free + task.gain @ z
        return x - np.minimum(np.maximum(x, self._floor), self._ceiling)

    def _crossed(self, task: Task, z: Array) -> Mask:
        return np.abs(self._excess(task, z)) > 0

    def _without_slacks(self, task: Task, start: Array) -> Array:
        return _daqp(task.hessian, task.gradient, self._moves, self._lower, self._upper, start)

    def _with_slacks(self, task: Task, rows: Codes, start: Array) -> Array:
        """Solve with floor ≤ free + gain·z + slack ≤ ceiling on these rows, at limit_weight·|slack|²."""
        if not len(rows):
            return self._without_slacks(task, start)
        n, slacks, moves = len(start), len(rows), len(self._moves)
        gain, free = task.gain[rows], self._free[rows]
        hessian = np.diag(np.concatenate([np.zeros(n), self._weights[rows]]))
        hessian[:n, :n] = task.hessian
        gradient = np.concatenate([task.gradient, np.zeros(slacks)])
        matrix = np.zeros((moves + slacks, n + slacks))
        matrix[:moves, :n] = self._moves
        matrix[moves:, :n] = gain
        matrix[moves:, n:] = np.eye(slacks)
        below, above = self._floor[rows] - free, self._ceiling[rows] - free
        lower, upper = np.concatenate([self._lower, below]), np.concatenate([self._upper, above])
        change = gain @ start
        start = np.concatenate([start, np.minimum(np.maximum(change, below), above) - change])
        return _daqp(hessian, gradient, matrix, lower, upper, start)[:n]


def _daqp(hessian: Array, gradient: Array, matrix: Array, lower: Array, upper: Array, start: Array) -> Array:
    settings = {"primal_start": start, "primal_tol": TOLERANCE, "iter_limit": ITERATIONS}
    z, _, flag, _ = daqp.solve(hessian, gradient, matrix, upper, lower, **settings)
    if flag < 1:  # an unstable model makes the problem ill-conditioned: scale it, and give up a little accuracy
        unit = 1 / hessian.diagonal().max()
        hessian = unit * hessian + RETRY_RIDGE * np.eye(len(start))
        z, _, flag, _ = daqp.solve(hessian, unit * gradient, matrix, upper, lower, iter_limit=ITERATIONS)
    if flag < 1:
        raise RuntimeError(f"DAQP stopped with exit flag {flag}")
    return z
