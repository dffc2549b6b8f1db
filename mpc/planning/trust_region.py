"""Gauss-Newton steps on a nonlinear model, each cut back until its linearisation holds.

A step is judged by its forecast and not by its cost, so the safeguard serves any term and any hard constraint.
"""

from collections.abc import Callable

import numpy as np

from ccast.planning import forecast_mean
from ccast.rows import Array
from mpc.optimizers import Optimizer
from mpc.planning.grid import NUDGE
from mpc.planning.task import Task

STEPS = 12  # per tick, at most. It takes one, except after a change of setpoint or load
SHARES = (1.0, 0.5, 0.25, 0.1, 0.03)  # of a step, tried in turn
MAX_MISMATCH = 0.7  # of the predicted change: the most by which the model's own forecast may differ
TOLERANCE = 0.005  # in x_scale: a root mean square difference below this calls for no further step


def descend(task: Task, optimizer: Optimizer, relinearise: Callable[[], object]) -> Array:
    """Improve the plan of a posed task. Returns the outputs (p,) that its first tick should bring.

    An optimizer that searches the model itself starts from where the steps of its local one end.
    """
    local = optimizer.local
    if local is not None:
        mean = _converge(task, local, relinearise)
        if local is optimizer:
            return mean[0]
    task.adopt(optimizer.solve(task))
    return forecast_mean(task.model, task.plan, task.sig, 1)[0]


def _converge(task: Task, optimizer: Optimizer, relinearise: Callable[[], object]) -> Array:
    """Returns the last plan's forecast (H, p)."""
    for _ in range(STEPS):
        step = optimizer.solve(task) - task.guess
        for share in SHARES:
            task.adopt(task.guess + share * step)
            mean = _forecast(task)
            miss = _size(_scaled(task, mean) - task.predictions["free"] - task.gain @ (task.guess + share * step))
            if share == 1 and miss <= TOLERANCE:
                return mean
            if miss <= MAX_MISMATCH * share * _size(task.gain @ step):
                break
        relinearise()
    task.adopt(_last_step(task, optimizer))
    return _forecast(task)


def _last_step(task: Task, optimizer: Optimizer) -> Array:
    """A whole solution near the plan: part of a step need not keep a hard constraint that its start broke."""
    low, high = task.variables["low"], task.variables["high"]
    whole = low.copy(), high.copy()
    np.maximum(low, task.guess - NUDGE, out=low)
    np.minimum(high, task.guess + NUDGE, out=high)
    try:
        return optimizer.solve(task)
    except RuntimeError:  # there is none so near
        low[:], high[:] = whole
        return optimizer.solve(task)
    finally:
        low[:], high[:] = whole


def _forecast(task: Task) -> Array:
    return forecast_mean(task.model, task.plan, task.sig, len(task.plan))


def _scaled(task: Task, mean: Array) -> Array:
    return ((mean - task.outputs["origin"]) / task.outputs["scale"]).ravel()


def _size(values: Array) -> float:
    return float(np.sqrt(values @ values / len(values)))
