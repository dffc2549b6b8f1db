"""From a model to a plan: build the task, pose it with its weights, prices and ranks, and run the optimizer."""

from functools import partial
from typing import Any

from ccast.forecaster import Forecast
from ccast.planning import Plannable, briefly, is_curved
from ccast.rows import Array
from ccast.storage import State
from mpc.adapter import Adapter
from mpc.optimizers import Optimizer
from mpc.optimizers.qp import QP
from mpc.planning import trust_region
from mpc.planning.design import LoopDesign
from mpc.planning.grid import Coarse, Grid
from mpc.planning.ranks import give_way
from mpc.planning.records import Mask
from mpc.planning.steady_state import SteadyState
from mpc.planning.task import Task
from mpc.problem import Problem
from mpc.robustness.tuning import Tuner
from mpc.supervision.backoff import Backoff

FEWEST_MOVES, MOST_MOVES = 10, 20  # by default; between them, half the horizon
MOST_VARIABLES, BARE_MOVES = 300, 5  # a solve grows as the cube of moves × inputs, so many inputs get fewer, down to 5


def _default_moves(horizon: int, inputs: int) -> int:
    wanted = min(max(horizon // 2, FEWEST_MOVES), MOST_MOVES)
    return min(wanted, max(MOST_VARIABLES // inputs, BARE_MOVES))


class Solver:
    def __init__(self, optimizer: Optimizer, moves: int | None, design: LoopDesign, tuner: Tuner) -> None:
        self._optimizer = optimizer
        self._moves = moves
        self._design = design
        self._tuner = tuner
        self.backoff: Backoff | None = None
        self.adapter: Adapter | None = None  # around a model that is not `Plannable`
        self._model: Any = None  # that adapter, or else the model itself
        self._grid: Grid | None = None
        self._steady_state: SteadyState | None = None  # built when a price calls for it
        self._qp = QP()  # settles the ranks, if the optimizer has no local form

    def set_backoff(self, problem: Problem) -> None:
        """For this problem's confidence, and as wide as they have had to grow."""
        before = self.backoff
        self.backoff = None if problem.confidence is None else Backoff(problem, problem.confidence)
        if before is not None and self.backoff is not None:
            self.backoff.extra = before.extra

    def new_task(self, model: Any, problem: Problem, grid: Grid) -> Task:
        """The task that `optimise` takes from now on."""
        if not isinstance(model, Plannable):
            before = self.adapter
            model = self.adapter = Adapter(model, problem, grid.horizon)
            if before is not None and grid is self._grid:
                model.revisions = before.revisions
        moves = self._moves or _default_moves(grid.horizon, problem.inputs)
        task = Task(Coarse(model, problem, grid) if grid.coarse else model, problem, grid, moves)
        self._optimizer.prepare(task)
        self._qp.prepare(task)
        self._model = model
        self._grid = grid
        self._steady_state = None
        return task

    def optimise(self, task: Task, setpoint: Array, held: Mask, centred: bool) -> tuple[int, Array, Array]:
        """Linearise about `task.plan`, solve, and make the solution the plan.

        Returns the coming tick's regime, and the next reading's expected value and spread.
        """
        if self.backoff is not None:
            self.backoff.band = [task.ahead.x_min[0], task.ahead.x_max[0]]
        forecast = self._pose(task, setpoint, held, centred, first=True)
        if is_curved(task.model):
            expected = trust_region.descend(task, self._optimizer, partial(self._pose, task, setpoint, held, centred))
        else:
            expected = task.adopt(self._optimizer.solve(task))
        return int(forecast.regime[0]), expected, forecast.std[0]

    def _pose(self, task: Task, setpoint: Array, held: Mask, centred: bool, first: bool = False) -> Forecast:
        """first: whether this is the tick's first linearisation. The prices stay as they are for the rest."""
        if self.backoff is None:
            forecast, jacobian = briefly(task.model).linearise(task.plan, task.sig)
        else:
            forecast, jacobian = task.model.linearise(task.plan, task.sig)
            task.margin[:] = self.backoff.of(forecast.std, self._design.reaction)
        if first:
            self._tuner.apply(task, forecast)
        if first and task.priced and self._design.settling:
            self._steady_state = self._steady_state or SteadyState(self._model, task.problem)
            task.price_inputs(self._steady_state.end_prices(task, setpoint, held, self._design.settling))
        task.pose(forecast, jacobian, setpoint, held, centred)
        if task.problem.ranked:
            give_way(task, self._optimizer.local or self._qp)
        return forecast

    def state(self) -> State:
        return {
            "revisions": None if self.adapter is None else self.adapter.revisions,
            "extra_margin": None if self.backoff is None else self.backoff.extra,
            "band": None if self.backoff is None else self.backoff.band,
        }

    def restore(self, state: State) -> None:
        if self.adapter is not None:
            self.adapter.revisions = state["revisions"]
        if self.backoff is not None:
            self.backoff.extra = state["extra_margin"]
            self.backoff.band = state["band"]
