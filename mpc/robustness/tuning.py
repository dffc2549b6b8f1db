"""Each regime's move weights and fallback gains, kept up to date as the model learns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccast.forecaster import Forecast
from ccast.planning import LocalModel, is_curved
from ccast.rows import Array, Mask
from ccast.storage import State
from mpc import responses
from mpc.pid import Gains
from mpc.planning.design import LoopDesign
from mpc.planning.task import Task
from mpc.robustness.loop import Law
from mpc.robustness.margins import Margins, margins_of
from mpc.robustness.softening import softened, within_range
from mpc.robustness.spectra import from_steps, step_responses

DRAWS, MOST_DRAWN_OUTPUTS = 8, 64  # from the posterior; a large plant gets fewer
YOUNG_ROWS = 32  # with fewer, a regime's posterior is mostly its prior
FEWEST_TICKS = 4  # for which a tuning holds


@dataclass(frozen=True)
class RegimeTuning:
    weights: Array  # (m,) of the moves
    gains: Gains | None  # for the fallback; None while the regime is too young to give them
    earned: bool  # False for a young regime that runs away, where the plant has been seen to settle
    ticks: int  # of the regime, for which it holds: until its rows have doubled

    def state(self) -> State:
        gains = self.gains and self.gains.state()
        return {"weights": self.weights, "gains": gains, "earned": self.earned, "ticks": self.ticks}

    @classmethod
    def from_state(cls, state: State) -> "RegimeTuning":
        return cls(state["weights"], state["gains"] and Gains(**state["gains"]), state["earned"], state["ticks"])


class UnearnedError(Exception):
    """The coming tick's regime may not steer yet."""


def _cautious(task: Task, rows: int) -> Array:
    """An uncertain gain adds its variance to the expected cost of a move, and that falls with the regime's rows."""
    return np.maximum(task.least_move_weights, 1.0) * (1 + YOUNG_ROWS) / (1 + rows)


class Tuner:
    """Tunes a regime when it first acts. `unexcited` (m,) is the planner's own array."""

    def __init__(self, model: Any, design: LoopDesign, unexcited: Mask) -> None:
        self._model = model
        self._has_local_models = hasattr(model, "local_model")
        self._design = design
        self._unexcited = unexcited
        self._tunings: dict[int, RegimeTuning] = {}
        self._ages: dict[int, int] = {}  # the ticks for which each has been in force
        self.gains: Gains | None = None  # of the tuning that was last applied

    def forget(self) -> None:
        self._tunings.clear()

    def prevailing(self, forecast: Forecast) -> int:
        """The regime whose tuning a plan with this forecast gets."""
        return responses.prevailing_regime(forecast) if self._has_local_models else 0

    def apply(self, task: Task, forecast: Forecast) -> None:
        """Weigh the moves of the plan that has this forecast."""
        regime = self.prevailing(forecast)
        tuning = self._current(regime) or self.prepare(task, regime)
        self._ages[regime] += 1
        if not tuning.earned:
            raise UnearnedError(f"regime {regime} is new, and its forecasts run away")
        weights = np.maximum(tuning.weights, _cautious(task, 0)) if self._sees_new_label(task.sig) else tuning.weights
        if weights is not task.move_weights:
            task.weigh_moves(weights)
        self.gains = tuning.gains

    def _current(self, regime: int) -> RegimeTuning | None:
        tuning = self._tunings.get(regime)
        return tuning if tuning is not None and self._ages[regime] < tuning.ticks else None

    def _sees_new_label(self, sig: Any) -> bool:
        """`sig` is the coming label, or a list of those ahead."""
        layout = getattr(self._model, "layout", None)
        if layout is None or not layout.labelled:
            return False
        return bool(set(sig if isinstance(sig, list) else [sig]).difference(layout.codes, [None]))

    def prepare(self, task: Task, regime: int) -> RegimeTuning:
        """Tune a regime afresh."""
        self._tunings[regime], self._ages[regime] = self._tune(task, regime), 0
        return self._tunings[regime]

    def _tune(self, task: Task, regime: int) -> RegimeTuning:
        problem, design = task.problem, self._design
        draws = min(DRAWS, MOST_DRAWN_OUTPUTS // problem.outputs)
        if is_curved(self._model):  # a network's draws scatter far more widely than its errors do
            draws = 0
        local = self._local_model(regime, draws)
        if local is None:
            return RegimeTuning(task.least_move_weights, None, True, np.iinfo(int).max)
        young = local.rows < YOUNG_ROWS
        ticks = max(local.rows, FEWEST_TICKS)
        with np.errstate(all="ignore"):
            steps = responses.until_runaway(step_responses(local, problem, len(design.steps)), problem)
            if young and design.settling and len(steps) < len(design.steps):
                return RegimeTuning(task.least_move_weights, None, False, FEWEST_TICKS)
            if young:
                return RegimeTuning(_cautious(task, local.rows), None, True, ticks)
            scaled = responses.normalised(steps, problem)[:, design.planned_outputs()]
            law, dead_times = self._law(task, local), responses.dead_times(scaled)
            weights = softened(law, within_range(law, task.least_move_weights, dead_times, scaled[-1]), dead_times)
        return RegimeTuning(weights, design.fallback_gains(problem, ~self._unexcited, steps), True, ticks)

    def margins(self, task: Task, regime: int) -> Margins:
        """Under the weights that a tick in this regime would get. It changes nothing."""
        tuning = self._current(regime) or self._tune(task, regime)
        return margins_of(self._law(task, self._model.local_model(regime, draws=0)), tuning.weights)

    def _local_model(self, regime: int, draws: int) -> LocalModel | None:
        if self._has_local_models:
            return self._model.local_model(regime, draws=draws)
        return from_steps(self._design.steps) if self._design.settling else None

    def _law(self, task: Task, local: LocalModel) -> Law:
        """With no setpoint, the loop is the one that rides the limits."""
        emphasis = np.array(self._design.tracked, float)
        if not emphasis.any():
            emphasis = task.problem.limit_weight * self._design.controlled(task.problem)
        return Law(local, task, emphasis, ~self._unexcited)

    def state(self) -> list[State]:
        return [{"regime": r, "age": self._ages[r]} | tuning.state() for r, tuning in self._tunings.items()]

    def restore(self, state: list[State]) -> None:
        self._tunings = {each["regime"]: RegimeTuning.from_state(each) for each in state}
        self._ages = {each["regime"]: each["age"] for each in state}
