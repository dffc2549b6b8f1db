"""The ticks of the horizon on which a plan is priced, and a model seen on those ticks only."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.forecaster import Forecast
from ccast.planning import Batch, briefly, is_curved, linear_in_plan
from ccast.rows import Array, Codes
from mpc.problem import Problem
from mpc.responses import nudges
from mpc.schedules import held

WIDENING = 1.12  # each gap over the one before; a response bends little within an eighth of its age
MAX_ROW_SHARE = 0.025  # of the horizon, so that no crossing of a limit hides in a gap for long
NUDGE = 0.01  # of an input's range: small against a nonlinear model's bends, large against rounding


class Grid:
    """ticks (R,): which ticks of the horizon have a row, from 0 to its last. Values are linear between rows."""

    def __init__(self, ticks: Codes) -> None:
        self.ticks = ticks
        self.horizon = int(ticks[-1]) + 1
        self.coarse = len(ticks) < self.horizon
        self.widths = np.diff(ticks, prepend=-1)  # the ticks that each row stands for
        place = np.interp(np.arange(self.horizon), ticks, np.arange(len(ticks)))
        self._before = place.astype(np.int64)
        self._after = np.ceil(place).astype(np.int64)
        self._share = place - self._before

    @classmethod
    def full(cls, horizon: int) -> "Grid":
        return cls(np.arange(horizon))

    @classmethod
    def widening(cls, horizon: int, dead_times: list[int]) -> "Grid":
        """Every tick at first and again as each dead time ends, and then further and further apart."""
        ticks = [0]
        for end in sorted({*dead_times, horizon - 1}):
            gap = 1.0
            while ticks[-1] < end:
                ticks.append(min(ticks[-1] + int(gap), end))
                gap = min(gap * WIDENING, max(MAX_ROW_SHARE * horizon, 1))
        return cls(np.array(ticks))

    def pick(self, schedule: Array) -> Array:
        """The rows of a schedule that has one for each tick. Its last row holds."""
        return schedule[np.minimum(self.ticks, len(schedule) - 1)]

    def sums(self, schedule: Array) -> Array:
        """For each row, the sum of a schedule over the ticks that the row stands for."""
        return np.add.reduceat(held(schedule, self.horizon), self.ticks + 1 - self.widths)

    def fill(self, rows: NDArray[Any]) -> NDArray[Any]:
        """(H, ...) a value for each tick, from rows (R, ...)."""
        if not self.coarse:
            return rows
        share = self._share.astype(rows.dtype).reshape(-1, *[1] * (rows.ndim - 1))
        return rows[self._before] + share * (rows[self._after] - rows[self._before])

    def advance(self, rows: Array) -> None:
        """Move rows on by one tick, in place."""
        if self.coarse:
            rows[:-1] += np.diff(rows, axis=0) / self.widths[1:, None]
        else:
            rows[:-1] = rows[1:]


class Coarse:
    """A `Plannable` whose plans and forecasts have a row for each tick of a grid, and whose signal has every tick.

    Its forecasts are the model's own. Its Jacobian comes from one step response for each input, taken along the plan,
    as if a later move had the same response as one made now. That is exact within one linear regime.
    """

    def __init__(self, model: Any, problem: Problem, grid: Grid) -> None:
        self._model = model
        self._problem = problem
        self._grid = grid
        self._ages = np.maximum(grid.ticks[:, None] - np.r_[-1, grid.ticks], 0)  # of each row's ramp, on each row

    def forecast(self, u: Array, sig: Any = None) -> Forecast:
        return self._picked(self._model.forecast(self._grid.fill(u), sig))

    def brief(self) -> "Coarse":
        lighter = copy.copy(self)
        lighter._model = briefly(self._model)
        return lighter

    def _picked(self, forecast: Forecast) -> Forecast:
        ticks = self._grid.ticks
        return Forecast(forecast.mean[ticks], forecast.std[ticks], forecast.regime[ticks])

    def simulate(self, u: NDArray[np.float32], sig: Any = None) -> Batch:
        batch = self._model.simulate(self._grid.fill(u), sig)
        return Batch(batch.x[self._grid.ticks], batch.regime[self._grid.ticks], batch.doubt)

    def linearise(self, u: Array, sig: Any = None) -> tuple[Forecast, Array]:
        rows, width = u.shape
        plan = self._grid.fill(u)
        forecast = self._model.forecast(plan, sig)
        jacobian = np.zeros((rows, self._problem.outputs, rows, width))
        for j, size in enumerate(nudges(self._problem, u[0], NUDGE)):
            nudged = briefly(self._model).forecast(plan + size * np.eye(width)[j], sig)
            jacobian[..., j] = self._row_responses((nudged.mean - forecast.mean) / size)
        return self._picked(forecast), jacobian.reshape(-1, u.size)

    def _row_responses(self, step: Array) -> Array:
        """(R, p, R) from a step response (H, p). One row's input ramps up from the row before, and down to the next."""
        ramp = np.vstack([np.zeros(step.shape[1]), step.cumsum(axis=0)])
        rise = -np.diff(ramp[self._ages], axis=1) / self._grid.widths[:, None]
        return -np.diff(rise, axis=1, append=0.0).transpose(0, 2, 1)

    def steerable(self) -> bool:
        return self._model.steerable()

    def is_linear(self) -> bool:
        return linear_in_plan(self._model)

    def is_curved(self) -> bool:
        return is_curved(self._model)

    def excitation(self) -> Array:
        return self._model.excitation()
