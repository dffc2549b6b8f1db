"""A user's own cost: its check, and a founder for the first round that takes it into account."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ccast.rows import Array
from mpc.optimizers.qp import QP
from mpc.planning.grid import NUDGE
from mpc.planning.task import Task

Cost = Callable[[Any, Any], Any]

SHARES = np.array([1.0, 0.5, 0.25, 0.1, 0.03])  # of the step that the cost's slope suggests


def check_cost(cost: Cost, task: Task) -> None:
    plans = np.tile(task.grid.fill(task.plan)[:, : task.problem.inputs], (2, 1, 1))
    with np.errstate(all="ignore"):
        shape = np.shape(cost(np.zeros((2, task.grid.horizon, task.problem.outputs)), plans))
    if shape != (2,):
        raise ValueError(f"cost returned shape {shape} for 2 rollouts; return one number for each rollout")


def better_guide(cost: Cost, task: Task, qp: QP, guide: Array) -> Array:
    """The cheapest of `guide`, which knows nothing of the cost, and some steps toward the optimum with its slope."""
    with sloped(cost, task):
        step = qp.solve(task) - task.guess
    plans = np.vstack([guide, task.guess + SHARES[:, None] * step])
    totals = task.cost(plans) + _linearised(cost, task, plans)
    return plans[np.where(np.isnan(totals), np.inf, totals).argmin()]


@contextlib.contextmanager
def sloped(cost: Cost, task: Task) -> Iterator[None]:
    """Meanwhile the task's gradient includes the cost's, by central differences about the last plan."""
    nudges = NUDGE * np.eye(len(task.guess))
    up = np.minimum(task.guess + nudges, task.variables["high"])
    down = np.maximum(task.guess - nudges, task.variables["low"])
    above, below = _linearised(cost, task, np.vstack([up, down])).reshape(2, -1)
    with np.errstate(all="ignore"):
        slope = np.nan_to_num((above - below) / (up - down).diagonal(), posinf=0, neginf=0)
    own = task.gradient.copy()
    task.gradient += slope / 2
    try:
        yield
    finally:
        task.gradient[:] = own


def _linearised(cost: Cost, task: Task, z: Array) -> Array:
    """(N,) the cost of plans z (N, n), on the linearised model."""
    problem, shape = task.problem, (len(z), task.rows, -1)
    x = task.outputs["origin"] + problem.x_scale * (task.predictions["free"] + z @ task.gain.T).reshape(shape)
    u = task.anchor + problem.u_range * (task.hats @ z.reshape(len(z), -1, problem.inputs))
    filled = (task.grid.fill(rows.swapaxes(0, 1)).swapaxes(0, 1).astype(np.float32) for rows in (x, u))
    return np.asarray(cost(*filled), float)
