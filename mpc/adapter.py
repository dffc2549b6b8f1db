"""Lets any `Forecaster` drive the optimizers, and removes its steady offset."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.forecaster import Forecast, Forecaster
from ccast.planning import MIN_T_RATIO, Batch
from ccast.rows import Array
from mpc.planning.grid import NUDGE
from mpc.problem import Problem
from mpc.schedules import held
from mpc.supervision.tolerances import LONG_MEMORY, SHORT_MEMORY

QUICK_RATE = 0.15  # of the quicker of the two averages of the revisions
LEAST_SPIKE = 0.01  # in x_scale, so that their variance can grow from zero
DOWN_STEP_RATIO = 0.8  # of the trial steps; unequal ones also reveal an effect that is even in the input
NO_EFFECT = 1e-6  # in x_scale


class Adapter:
    """`Plannable`, by a model's batched `rollout` if it has one, or else by one `forecast` per plan.

    Each row revises the forecast of every later tick. Under a load or a gain error the revisions keep one sign, so
    their average is taken to go on, and summed over the horizon. In a steady state the sum telescopes and the corrected
    forecast is the measured value, whatever the model. A model with `offset_free = True` is left uncorrected.
    """

    def __init__(self, model: Forecaster, problem: Problem, horizon: int) -> None:
        self._model = model
        self._problem = problem
        self.revisions = np.zeros((3, horizon, problem.outputs))  # quick and slow averages, and the scatter

    def update(self, x: Array, u: Array, sig: Any) -> None:
        if getattr(self._model, "offset_free", False):
            self._model.update(x, u, sig)
            return
        quick, slow, scatter = self.revisions
        plan = np.tile(u, (len(quick), 1))
        before = self._rollout(plan[None], sig)[0]
        self._model.update(x, u, sig)
        after = np.vstack([x, self._rollout(plan[None], sig)[0, :-1]])
        after[0] = np.where(np.isnan(x), before[0], x)
        innovation = np.nan_to_num(after - before - quick, posinf=0, neginf=0)
        bound = MIN_T_RATIO * np.sqrt(scatter) + LEAST_SPIKE * self._problem.x_scale
        innovation = innovation.clip(-bound, bound)  # so that a spike does not pass for a load
        slow += (quick + innovation - slow) / LONG_MEMORY
        quick += QUICK_RATE * innovation
        scatter += (innovation**2 - scatter) / SHORT_MEMORY

    def _correction(self, ticks: int) -> Array:
        """(ticks, p). The quick average counts as far as it stands out of its own scatter. The last row holds."""
        quick, slow, scatter = self.revisions[:, :ticks]
        gap = quick - slow
        return held(
            np.cumsum(slow + gap * gap**2 / (gap**2 + QUICK_RATE * scatter + sys.float_info.min), axis=0), ticks
        )

    def _rollout(self, plans: Array, sig: Any) -> Array:
        if not hasattr(self._model, "rollout"):
            return np.stack([self._model.forecast(plan, sig).mean for plan in plans])
        import torch

        with torch.no_grad():
            return np.asarray(self._model.rollout(torch.from_numpy(plans), sig))

    def forecast(self, u: Array, sig: Any = None) -> Forecast:
        forecast = self._model.forecast(u, sig)
        return Forecast(forecast.mean + self._correction(len(u)), np.asarray(forecast.std, float), forecast.regime)

    def simulate(self, u: NDArray[np.float32], sig: Any = None) -> Batch:
        x = self._rollout(u.transpose(2, 0, 1).astype(np.float64, order="C"), sig) + self._correction(len(u))
        with np.errstate(over="ignore"):
            single = x.transpose(1, 2, 0).astype(np.float32, order="C")
        return Batch(single, np.zeros((len(u), len(x)), np.int32), np.zeros((1, x.shape[2])))

    def linearise(self, u: Array, sig: Any = None) -> tuple[Forecast, Array]:
        problem = self._problem
        ticks, width = u.shape
        chosen = np.arange(u.size).reshape(u.shape)[:, : problem.inputs].ravel()
        upward = u[:, : problem.inputs] < problem.u_max - NUDGE * problem.u_range
        nudges = (np.where(upward, NUDGE, -NUDGE) * problem.u_range).ravel()
        plans = np.tile(u.ravel(), (1 + len(chosen), 1))
        plans[1 + np.arange(len(chosen)), chosen] += nudges
        x = self._rollout(plans.reshape(-1, ticks, width), sig).reshape(len(plans), -1)
        jacobian = np.zeros((x.shape[1], u.size))
        with np.errstate(invalid="ignore", over="ignore"):
            jacobian[:, chosen] = (x[1:] - x[0]).T / nudges
        return self.forecast(u, sig), jacobian

    def steerable(self) -> bool:
        """Nothing says that the model is linear."""
        return True

    def excitation(self) -> Array:
        """Such a model does not say how well it knows its gains, so only an input with no effect is unexcited."""
        problem = self._problem
        m = problem.inputs
        levels = np.tile(problem.u_min + problem.u_range / 2, (2 * m + 1, 1))
        levels[1:] += np.vstack([np.eye(m), -DOWN_STEP_RATIO * np.eye(m)]) * problem.u_range / 2
        plans = np.pad(levels, ((0, 0), (0, problem.disturbances)))[:, None].repeat(self.revisions.shape[1], axis=1)
        x = self._rollout(plans, None)
        moved = (np.abs(x[1:] - x[0]) > NO_EFFECT * problem.x_scale).reshape(2, m, -1).any(axis=(0, 2))
        return np.where(moved, np.inf, 0.0)
