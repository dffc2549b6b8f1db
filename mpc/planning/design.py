"""What follows from a model's step responses and from the outputs that matter, and is kept between ticks."""

import math
from typing import Any

import numpy as np

from ccast.rows import Array
from ccast.storage import State
from mpc import responses, spare
from mpc.pid import Gains
from mpc.pid_rules import gains_from_steps
from mpc.planning.grid import Grid
from mpc.planning.horizon import Demands, horizon_for
from mpc.planning.records import Mask
from mpc.problem import Problem
from mpc.schedules import Schedules

DETUNING = 2.0  # the derived PI acts just when the model that it came from is wrong


class LoopDesign:
    def __init__(self, problem: Problem, centring: float, hooked: bool) -> None:
        """hooked: whether a function of the user's gets the plans, and so may count on the horizon that they chose."""
        p, m = problem.outputs, problem.inputs
        self._centring = centring
        self.hooked = hooked

        self.steps = np.empty((0, p, m))  # step responses
        self.reaction = np.zeros(p, np.int64)  # the row of the grid on which each output first answers
        self.settling = 0  # see `Horizon`
        self.measured_scale = [math.inf] * problem.disturbances  # see `responses.disturbance_scales`
        self.objection = ""  # to the horizon that the user chose
        self.spare_directions = np.zeros((0, m))
        self.opposed = np.zeros(m, bool)  # see `spare.opposed`

        self.tracked = [True] * p  # which outputs have a setpoint
        self.judged_scale = problem.x_scale.tolist()  # NaN for an output that does not matter
        self._scheduled = np.zeros((2, p), bool)  # which have had a limit from a schedule, and which a price
        self._far_sighted = False  # whether limits or prices have come as schedules

    def measure(self, model: Any, problem: Problem, u: Array, weights: Array) -> Grid:
        """Take the model's responses about the inputs u. Returns the rows to plan on, under move weights (m,)."""
        demands = Demands(self.planned_outputs(), np.array(self.tracked), weights, not self.hooked, self._far_sighted)
        grid, self.steps, self.objection, self.settling = horizon_for(model, problem, u, demands)
        self.measured_scale = responses.disturbance_scales(model, problem, u, grid.horizon)
        self.reaction = np.searchsorted(grid.ticks, responses.reaction(self.steps[: grid.horizon], problem))
        return grid

    def note_schedules(self, schedules: Schedules) -> bool:
        """Returns whether they make one more output matter, or are the first to look ahead."""
        limited = np.isfinite(schedules.x_min).any(axis=0) | np.isfinite(schedules.x_max).any(axis=0)
        before = self._scheduled
        self._scheduled = before | [limited, schedules.x_price.any(axis=0)]
        looks_ahead = not (self._far_sighted or self.hooked) and max(map(len, schedules)) > 1
        self._far_sighted |= looks_ahead
        return looks_ahead or bool((self._scheduled != before).any())

    def note_outputs(self, problem: Problem, tracked: list[bool]) -> None:
        """The model is judged by the outputs that have a setpoint, a limit or a price."""
        self.tracked = tracked
        _, priced = self._scheduled
        matters = self.controlled(problem) | priced | (problem.x_price != 0)
        self.judged_scale = np.where(matters, problem.x_scale, np.nan).tolist()

    def planned_outputs(self) -> Mask:
        """Those that matter. All of them if none does, or if the user's function may price any."""
        judged = ~np.isnan(self.judged_scale)
        return judged | (self.hooked or not judged.any())

    def find_spare_directions(self, problem: Problem, horizon: int, usable: Mask) -> None:
        gain = responses.normalised(self.steps[:horizon], problem)[-1, self.tracked]
        directions = spare.spare_directions(gain, usable)
        self.spare_directions = math.sqrt(self._centring) * directions if self._centring else directions[:0]
        self.opposed = spare.opposed(gain * usable, problem)

    def fallback_gains(self, problem: Problem, usable: Mask, steps: Array) -> Gains | None:
        """From step responses (ticks, p, m). None if no usable input moves an output with a setpoint or a limit."""
        known = steps * self.controlled(problem)[:, None] * usable
        if not known.any():
            return None
        gains = gains_from_steps(known, problem, tracked=self.tracked)
        return gains.replace(kp=gains.kp / DETUNING)

    def controlled(self, problem: Problem) -> Mask:
        limited, _ = self._scheduled
        return np.array(self.tracked) | limited | np.isfinite(problem.x_min) | np.isfinite(problem.x_max)

    def state(self) -> State:
        return {
            "steps": self.steps,
            "reaction": self.reaction,
            "settling": self.settling,
            "measured_scale": self.measured_scale,
            "spare": self.spare_directions,
            "opposed": self.opposed,
            "tracked": self.tracked,
            "scale": self.judged_scale,
            "scheduled": self._scheduled,
            "far_sighted": self._far_sighted,
        }

    def restore(self, state: State) -> None:
        self.steps = state["steps"]
        self.reaction = state["reaction"]
        self.settling = state["settling"]
        self.measured_scale = state["measured_scale"]
        self.spare_directions = state["spare"]
        self.opposed = state["opposed"]
        self.tracked = state["tracked"]
        self.judged_scale = state["scale"]
        self._scheduled = state["scheduled"]
        self._far_sighted = state["far_sighted"]
