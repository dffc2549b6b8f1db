"""MPC on a live plant: it leads while its inputs are written, and follows and advises while they are not."""

import copy
import math
import warnings
from typing import Any

import numpy as np

from ccast.catalogue import make_model
from mpc import MPC, OPTIMIZERS, PID, Action
from mpc.signals import OVERTRAVEL
from sim.comparison import controllers, rivals
from sim.comparison.controllers import PASSED_ON, PLANNING
from sim.comparison.rivals import Settings
from sim.live.readings import Reading
from sim.live.records.folder import Folder
from sim.live.records.journal import UNLEARNED, Entry
from sim.scenarios.scenario import Scenario

MAX_FOLLOWING_TICKS = 3  # ticks; after following for longer, the supervisor has been judging a loop that is not its own
MANUAL_REACH = 0.9 * OVERTRAVEL  # of the range; MPC refuses an input in manual that is further outside its limits
DEADLINE = 0.5  # of a tick; the rest is for the link and the journal
UNSOUND = ("mistrusted", "nonfinite")  # the statuses of a model that is not to replace the last checkpoint


class Advisor:
    """The model is the folder's, or else the scenario's. With neither, MPC makes a cold start.

    A `rehearsal` has no deadline unless the scenario sets one, since its plant waits for the answer.
    """

    def __init__(self, scenario: Scenario, folder: Folder, rehearsal: bool) -> None:
        self._live = scenario.live
        self._folder = folder
        self._settings = _settings(scenario)
        self._problem = scenario.problem.replace(**_picked(self._settings, PLANNING))
        self._deadline = scenario.live.deadline or (None if rehearsal else DEADLINE * scenario.problem.dt)
        self._fallback = _fallback(scenario, self._settings)
        self._source = self._settings.get("model", scenario.model)
        self._model = folder.model(scenario) or _fresh(self._source)
        self.cold = not getattr(self._model, "fitted", True)  # until a cold start has handed over to MPC
        self._controller: MPC | None = None
        self._age = 0  # ticks of that controller
        self._followed = 0  # ticks in a row on which nothing was written
        self._unseen = 0.0  # ticks in a row that were lost, or had no samples; infinite after a pause
        self._unsaved = 0  # ticks since the last checkpoint
        self._sound = True  # whether the last action's status leaves the model fit to be saved
        self._entry: Entry | None = None  # the last

    def prepare(self, reading: Reading) -> None:
        """Load the kernels now, and find a model that does not suit the scenario, while nothing is waiting."""
        self._restart_model()
        trial = self._build(copy.deepcopy(self._model), reading)
        for _ in range(2):  # the second also learns from a row
            self._ask(trial, reading)
        self._renew(reading)
        self.unwritten()

    def step(self, reading: Reading, leads: bool, lost: int) -> Action:
        """`leads`: whether the action is to be written. `lost`: ticks that passed unseen before this one."""
        assert self._controller is not None
        if self._followed:
            self._controller.track(reading.u)
        if self._back_from_a_gap(reading, lost):
            self.close()
            self._restart_model()
            self._renew(reading)
        elif leads and self._followed > MAX_FOLLOWING_TICKS:
            self._ask(self._controller, reading)  # a new controller would not learn from the tick that has just ended
            self._renew(reading)
        action = self._ask(self._controller, reading)
        self._followed = 0 if leads else self._followed + 1
        self._age += 1
        self._unsaved += 1
        self._sound = action.status not in UNSOUND
        self.cold = self.cold and action.source != "mpc"
        return action

    def pause(self, reading: Reading) -> Action:
        """In place of `step`, on a tick whose row is not to be learned."""
        self._unseen = math.inf
        return Action(reading.u, UNLEARNED)

    def unwritten(self) -> None:
        """The last action did not reach the plant."""
        self._followed = max(self._followed, 1)

    def after_tick(self, entry: Entry) -> None:
        self._entry = entry
        if self._unsaved >= self._live.checkpoint_ticks:
            self._save()

    def finish(self) -> None:
        self._save()

    def close(self) -> None:
        if self._controller is not None:
            self._controller.close()

    def _back_from_a_gap(self, reading: Reading, lost: int) -> bool:
        """Whether the PLC's own loop has been moving the inputs unseen, so that the model's state is of no use."""
        if self._age > 1:  # else it was building the controller that took the time, and would again
            self._unseen += lost
        if reading.outage:
            self._unseen += 1
            return False
        unseen, self._unseen = self._unseen, 0
        return unseen > self._live.watchdog_ticks

    def _restart_model(self) -> None:
        if not self.cold and hasattr(self._model, "restart"):
            self._model.restart()

    def _save(self) -> None:
        """A later run takes a saved model as one to control from, which that of an unfinished cold start is not."""
        if self._controller and self._entry and self._unsaved and self._sound and not self.cold:
            self._unsaved = 0
            self._folder.save_controller(self._controller, self._entry.run, self._entry.tick)

    def _renew(self, reading: Reading) -> None:
        """A controller that starts from the inputs in force."""
        self.close()
        if self.cold:
            self._model = _fresh(self._source)
        self._controller = self._build(self._model, reading)
        self._controller.deadline = self._deadline
        self._age = 0

    def _build(self, model: Any, reading: Reading) -> MPC:
        options = _picked(self._settings, PASSED_ON)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # each action's detail says the same
            return MPC(model, self._problem, self._settings["kind"], fallback=self._fallback, u0=reading.u, **options)

    def _ask(self, controller: MPC, reading: Reading) -> Action:
        """Limits that their tags have crossed are passed over. Nothing is written then."""
        u_min, u_max = reading.limits["u_min"], reading.limits["u_max"]
        problem = controller.problem
        if (u_min < u_max).all() and ((u_min != problem.u_min) | (u_max != problem.u_max)).any():
            problem = controller.problem = self._problem.replace(u_min=u_min, u_max=u_max)
        given = dict(reading.schedules)
        if reading.measured.size:
            given["measured"] = reading.measured
        reach = MANUAL_REACH * problem.u_range
        manual = np.where(reading.manual, reading.u.clip(problem.u_min - reach, problem.u_max + reach), np.nan)
        return controller.step(reading.x, reading.setpoint, reading.signal, applied=reading.u, manual=manual, **given)


def _settings(scenario: Scenario) -> Settings:
    name = scenario.live.controller
    planners = [key for key, given in scenario.controllers.items() if given.get("kind", key) in OPTIMIZERS]
    if name is not None and name not in (*planners, *OPTIMIZERS):
        choices = ", ".join(dict.fromkeys([*planners, *OPTIMIZERS]))
        raise ValueError(f"live.controller is {name!r}; name an MPC: {choices}")
    name = name or next(iter(planners), "sampling")
    return controllers.choose(scenario, name)[name]


def _fallback(scenario: Scenario, settings: Settings) -> PID | None:
    """Gains that were tuned on the scenario's simulated plant are not for a real one, so only given ones count."""
    if "fallback" in settings and not controllers.untuned(settings):
        return rivals.build_pid(scenario, settings["fallback"])
    loop = scenario.commissioning.loop
    return None if loop is None else PID(scenario.problem, loop)


def _fresh(source: Any) -> Any:
    return make_model(source) if isinstance(source, str) else copy.deepcopy(source)


def _picked(settings: Settings, keys: tuple[str, ...]) -> Settings:
    return {key: settings[key] for key in keys if key in settings}
