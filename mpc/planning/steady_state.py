"""What a priced plan leaves behind: the worth of the effects that its inputs have after the horizon.

Heat put in near the end is paid for within the horizon and warms the room after it, so a plan that counted only its own
ticks would run the plant down. Here each output gets its marginal cost λ at the best steady state, and the input on
tick t is charged λ·(S(∞) − S(H − t)) on top of its price, where S is the step response. Holding the best steady state
then meets the plan's conditions of optimality, whatever the horizon H.
"""

import math
from typing import Any

import numpy as np

from ccast.forecaster import Forecast
from ccast.planning import briefly, forecast_mean
from ccast.rows import Array
from mpc.optimizers.qp import QP
from mpc.planning.grid import NUDGE, Grid
from mpc.planning.ranks import give_way
from mpc.planning.records import Mask
from mpc.planning.task import Task
from mpc.problem import Problem
from mpc.responses import nudges
from mpc.schedules import Schedules, held


class SteadyState:
    """The problem on one tick that lasts for ever, under the setpoints, limits and prices of the horizon's last."""

    def __init__(self, model: Any, problem: Problem) -> None:
        self._model = model
        self._task = Task(model, problem.replace(move_weight=0, du_max=None), Grid.full(1), 1)
        self._qp = QP()
        self._qp.prepare(self._task)

    def end_prices(self, task: Task, setpoint: Array, fixed: Mask, settling: int) -> Array:
        """(H, m) what to add to the inputs' prices on each tick. The plant is steady after `settling` ticks.

        A regime that has not been seen for so long, such as a brief pause, has no steady state to go by.
        """
        horizon, m = task.grid.horizon, task.problem.inputs
        u = task.plan[-1].copy()
        u[:m] = np.where(fixed, task.anchor, task.grid.widths @ task.plan[:, :m] / horizon)
        plan, sig = np.tile(u, (max(settling, horizon), 1)), _last_signal(task.sig)
        base = briefly(self._model).forecast(plan, sig)
        if self._rows_of(int(base.regime[-1])) < settling:
            return np.zeros((horizon, m))
        steps = self._responses(plan, sig, base.mean)
        marginal = self._marginal_costs(task, held(setpoint, horizon)[-1:], fixed, u, base.mean[-1], steps[-1])
        return marginal @ (steps[-1] - steps[horizon - 1 :: -1])

    def _rows_of(self, regime: int) -> float:
        """That it has learned from. A model with one regime has no other to go by."""
        rows = self._model.regime_rows() if hasattr(self._model, "regime_rows") else ()
        return rows[regime] if len(rows) > 1 else math.inf

    def _responses(self, plan: Array, sig: Any, base: Array) -> Array:
        """(ticks, p, m) the step responses about a plan that holds its inputs, and whose forecast is `base`."""
        sizes, unit = nudges(self._task.problem, plan[0], NUDGE), np.eye(plan.shape[1])
        moved = [forecast_mean(self._model, plan + size * unit[j], sig, len(plan)) for j, size in enumerate(sizes)]
        return (np.stack(moved, axis=2) - base[:, :, None]) / sizes

    def _marginal_costs(self, task: Task, setpoint: Array, fixed: Mask, u: Array, x: Array, gain: Array) -> Array:
        """(p,) λ: the slope of the cost in each output, at the best steady state of x + gain·(inputs − u)."""
        steady, m = self._task, len(fixed)
        steady.follow(Schedules(*(table[-1:] for table in task.ahead)))
        steady.plan[0] = u
        steady.anchor[:] = u[:m]
        steady.margin[0] = task.margin[-1]
        forecast = Forecast(x[None], np.zeros((1, len(x))), np.zeros(1, np.int64))
        steady.pose(forecast, np.pad(gain, ((0, 0), (0, len(u) - m))), setpoint, fixed, centred=False)
        if steady.problem.ranked:
            give_way(steady, self._qp)
        rows = steady.predictions
        best = rows["free"] + steady.gain @ self._qp.solve(steady)
        error = np.nan_to_num(best - rows["target"])
        excess = best - np.clip(best, rows["floor"], rows["ceiling"])
        return (rows["price"] + 2 * error + 2 * rows["limit_weight"] * excess) / steady.problem.x_scale


def _last_signal(sig: Any) -> Any:
    return sig[-1] if isinstance(sig, list) or np.ndim(sig) == 2 else sig
