"""Keeps the task, the move weights and the fallback's gains in step with the model, the problem and the setpoints."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ccast.planning import MIN_T_RATIO
from ccast.rows import Array
from ccast.storage import State
from mpc.optimizers import Optimizer
from mpc.pid import Gains
from mpc.planning.design import LoopDesign
from mpc.planning.grid import Grid
from mpc.planning.learning import logger
from mpc.planning.messages import Request
from mpc.planning.solver import Solver
from mpc.planning.task import Task
from mpc.problem import Problem
from mpc.robustness.margins import Margins
from mpc.robustness.tuning import RegimeTuning, Tuner


class Designer:
    """`status` is always that of the `Trust` in the model. Only a trusted model gives the fallback its gains.

    drop_plan: called whenever a new task replaces the one in hand.
    """

    def __init__(
        self,
        model: Any,
        problem: Problem,
        design: LoopDesign,
        optimizer: Optimizer,
        moves: int | None,
        drop_plan: Callable[[], None],
    ) -> None:
        self._model = model
        self._drop_plan = drop_plan
        self.problem = problem
        self.design = design
        self.unexcited = np.zeros(problem.inputs, bool)
        self.tuner = Tuner(model, design, self.unexcited)
        self.solver = Solver(optimizer, moves, design, self.tuner)
        self.solver.set_backoff(problem)

        self.task: Task | None = None
        self.gains: Gains | None = None  # PI gains from the model, for the fallback to take
        self.tick = 0
        self.due: int | None = None  # the tick from which the design is out of date
        self._version = 0  # of the model, that the tunings are for

    def set_problem(self, problem: Problem, status: str) -> None:
        before, task = self.problem, self.task
        self.problem = problem
        self.solver.set_backoff(problem)
        if task is not None:
            self._new_task(task.grid).plan[:] = task.plan
        outputs = self.design.planned_outputs()
        self._watch(self.design.tracked)
        if _tuned_for(problem) != _tuned_for(before):
            self._retune(status)
        holds_differ = problem.stepped != before.stepped or (problem.min_hold != before.min_hold).any()
        outputs_differ = (self.design.planned_outputs() & ~outputs).any()
        if task is not None and (problem.horizon != before.horizon or holds_differ or outputs_differ):
            self.redesign(task.plan[0], status)

    def follow_version(self, task: Task) -> None:
        """A model that has changed is tuned for at once, and redesigned for once a new regime has had time to learn.

        A function of the user's may count on the horizon, so that is then left as it is.
        """
        version = getattr(self._model, "version", 0)
        if version != self._version:
            self._version = version
            self.tuner.forget()
            if self.due is None and not self.design.hooked:
                self.due = self.tick + task.grid.horizon

    def follow_request(self, request: Request, status: str) -> bool:
        """Note which outputs have a setpoint, a limit or a price. Returns whether that makes a new design due."""
        design = self.design
        tracked = [not math.isnan(value) for value in request.setpoint[0].tolist()]
        news = request.schedules is not None and design.note_schedules(request.schedules)
        if not news and tracked == design.tracked:
            return False
        before = design.planned_outputs()
        self._watch(tracked)
        self._retune(status)
        if self.due is None and (news or (design.planned_outputs() != before).any()):
            self.due = self.tick
            return True
        return False

    def check_excitation(self) -> None:
        """An input that has once shown its effect stays in use."""
        if self.task is not None and self.unexcited.any():
            shown = self.unexcited & (self.task.model.excitation()[: len(self.unexcited)] >= MIN_T_RATIO)
            self.unexcited &= ~shown
            if shown.any() and self.tick:
                self.due = self.tick

    def redesign(self, u: Array, status: str) -> None:
        """Take the horizon and all else that follows from a newly fitted model, about the inputs u.

        Softer moves take longer to settle, so the horizon is found again if the first one's moves had to be softened.
        """
        objected = self.design.objection
        self._version = getattr(self._model, "version", 0)
        task = self._measure(u, np.full(self.problem.inputs, self.problem.move_weight))
        if status == "learning" or not self.tick:
            self.unexcited[:] = True
        self.check_excitation()
        self.due = None
        regime = self._regime_under(task, u, None)
        tuning = self._tune_afresh(task, regime)
        if (tuning.weights > task.least_move_weights).any():
            longer = self._measure(u, tuning.weights)
            if longer is not task:
                tuning = self._tune_afresh(longer, regime)
        if status == "ok":
            self.gains = tuning.gains or self._designed_gains()
        if self.design.objection and self.tick and not objected:
            logger.warning("%s", self.design.objection)

    def margins(self, sig: Any) -> Margins:
        """In the regime that the model would be in under this signal, with the inputs held."""
        model, task = self._model, self.task
        if task is None:
            raise ValueError("the model is not fitted yet, so there is no loop; ask again once MPC has taken over")
        if not hasattr(model, "local_model"):
            raise ValueError(f"{type(model).__name__} does not describe its filter, which margins need; use CCast")
        self.follow_version(task)
        return self.tuner.margins(task, self._regime_under(task, task.plan[0], sig))

    def _regime_under(self, task: Task, u: Array, sig: Any) -> int:
        return self.tuner.prevailing(self._model.forecast(np.tile(u, (task.grid.horizon, 1)), sig))

    def _tune_afresh(self, task: Task, regime: int) -> RegimeTuning:
        self._watch(self.design.tracked)
        self.tuner.forget()
        return self.tuner.prepare(task, regime)

    def _retune(self, status: str) -> None:
        self.tuner.forget()
        if status == "ok":
            self.gains = self._designed_gains()

    def _designed_gains(self) -> Gains | None:
        return self.design.fallback_gains(self.problem, ~self.unexcited, self.design.steps) or self.gains

    def _measure(self, u: Array, weights: Array) -> Task:
        """The task for the model's responses. It is the one in hand, with its plan, if that has the same rows."""
        grid = self.design.measure(self._model, self.problem, u, weights)
        if self.task is not None and np.array_equal(grid.ticks, self.task.grid.ticks):
            return self.task
        task = self._new_task(grid)
        task.plan[:] = u
        return task

    def _new_task(self, grid: Grid) -> Task:
        self.task = task = self.solver.new_task(self._model, self.problem, grid)
        self._drop_plan()
        return task

    def _watch(self, tracked: list[bool]) -> None:
        """From the outputs that matter: what to judge the model by, and the spare inputs."""
        self.design.note_outputs(self.problem, tracked)
        if self.task is not None:
            self.design.find_spare_directions(self.problem, self.task.grid.horizon, ~self.unexcited)
            self.task.centre_along(self.design.spare_directions)

    def state(self) -> State:
        return {
            **self.design.state(),
            **self.solver.state(),
            "inputs": None if self.task is None else self.task.plan,
            "grid": None if self.task is None else self.task.grid.ticks.tolist(),
            "tick": self.tick,
            "resurvey": self.due,
            "unexcited": self.unexcited,
            "tunings": self.tuner.state(),
            "version": self._version,
        }

    def restore(self, state: State) -> None:
        self.design.restore(state)
        if state["inputs"] is not None:
            task = self._new_task(Grid(np.array(state["grid"])))
            task.plan[:] = state["inputs"]
            task.centre_along(self.design.spare_directions)
        self.solver.restore(state)
        self.tick = int(state["tick"])
        self.due = state["resurvey"]
        self.unexcited[:] = state["unexcited"]
        self.tuner.restore(state["tunings"])
        self._version = state["version"]


def _tuned_for(problem: Problem) -> list[Any]:
    """What a tuning depends on. A problem whose other limits or prices change on every tick needs no new one."""
    limited = np.isfinite(problem.x_min) | np.isfinite(problem.x_max)
    weights = problem.move_weight, problem.limit_weight, problem.stepped
    return [*weights, *problem.u_range, *problem.x_scale, *limited]
