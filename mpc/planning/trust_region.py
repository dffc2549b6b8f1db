"""Gauss-Newton steps on a curved model, each kept within the region in which its linearisation holds.

A step is judged by its forecast and not by its cost, so the safeguard serves any term and any hard constraint.
"""

from collections.abc import Callable

import numpy as np

from ccast.rows import Array
from mpc.optimizers import Optimizer
from mpc.planning.task import Task

STEPS = 4  # per tick, at most
SHRINKS = 4  # of the region, in one step
SHRINK = 0.4
AGREEMENT = 0.5  # of the predicted change: the most by which the model's own forecast may differ
NEGLIGIBLE = 0.005  # in x_scale: a root mean square difference below this calls for no further step


def descend(task: Task, optimizer: Optimizer, relinearise: Callable[[], object]) -> Array:
    """Improve the plan of a posed task. Returns the outputs (p,) that its first tick should bring."""
    mean, settled = _step(task, optimizer)
    for _ in range(STEPS - 1):
        if settled:
            break
        relinearise()
        mean, settled = _step(task, optimizer)
    return mean[0]


def _step(task: Task, optimizer: Optimizer) -> tuple[Array, bool]:
    """Adopt one solution. Returns its forecast (H, p), and whether another step would change nothing."""
    z = optimizer.solve(task)
    mean, change, miss = _adopt(task, z)
    if miss <= NEGLIGIBLE:
        return mean, True
    for _ in range(SHRINKS):
        if miss <= AGREEMENT * change + NEGLIGIBLE:
            break
        try:
            z = _solve_within(task, optimizer, SHRINK * np.abs(z - task.guess).max())
        except RuntimeError:  # a hard constraint needs the longer step
            break
        mean, change, miss = _adopt(task, z)
    return mean, False


def _adopt(task: Task, z: Array) -> tuple[Array, float, float]:
    """The model's forecast under z, the change that the linearisation predicted, and by how much it missed."""
    task.adopt(z)
    mean = task.model.forecast(task.plan, task.sig).mean  # type: ignore[attr-defined]  # it is a Forecaster too
    actual = ((mean - task.outputs["origin"]) / task.outputs["scale"]).ravel()
    predicted = task.predictions["free"] + task.gain @ z
    return mean, _size(task.gain @ (z - task.guess)), _size(actual - predicted)


def _solve_within(task: Task, optimizer: Optimizer, radius: float) -> Array:
    """The best plan within `radius`, in shares of each input's range, of the one linearised about."""
    low, high = task.variables["low"], task.variables["high"]
    whole = low.copy(), high.copy()
    np.maximum(low, task.guess - radius, out=low)
    np.minimum(high, task.guess + radius, out=high)
    try:
        return optimizer.solve(task)
    finally:
        low[:], high[:] = whole


def _size(values: Array) -> float:
    return float(np.sqrt(values @ values / len(values)))
