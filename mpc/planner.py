"""The model's side of a tick: learn from the rows that have ended, judge the model, and plan."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccast.planning import Plannable
from ccast.rows import Array
from ccast.storage import State
from mpc import responses
from mpc.adapter import Adapter
from mpc.learning import Learner, Row, logger
from mpc.optimizers import Optimizer
from mpc.pid import Gains
from mpc.problem import Problem
from mpc.signals import Signal
from mpc.supervision import Actuators, Deadlock, Margins, Trust
from mpc.task import Task

EXCITED = 3.0  # standard errors by which an input's effect must stand out before MPC moves that input
AGREEMENT = 0.35  # the relative change in the step responses below which two fits agree
PROBING = 2000  # ticks after which an input that still shows no effect is left alone
FEWEST_MOVES, MOST_MOVES = 10, 20  # by default; between them, half the horizon
DETUNING = 2.0  # the derived PI acts just when the model that it came from is wrong
SETTLING = 200  # ticks that a model gets after a spell of mistrust, before its step responses are believed again
URGENCY = 4.0  # how many times larger and quicker the test signal is in a deadlock, where control is lost anyway
BACKLOG = 100_000  # rows kept while a late solve is still running

_REASONS = {
    "learning": "the model has not yet earned trust",
    "unexcited": "the data do not show what the inputs do",
    "mistrusted": "recent forecasts were worse than repeating the last reading",
}


class Request(NamedTuple):
    """The coming tick."""

    at: list[float]  # (m,) the input in force
    setpoint: Array  # (ticks, p)
    sig: Signal
    measured: Array  # (ticks, disturbances)


class Proposal(NamedTuple):
    """The planner's answer. `u` is None unless `status` is "ok"."""

    status: str
    detail: str = ""
    u: list[float] | None = None
    probed: list[float] | None = None  # above 0 for inputs that MPC leaves to the test signal: see `Fallback.shadow`
    regime: int = -1
    expected: Array | None = None
    spread: Array | None = None


class Planner:
    """In real time only `rows` and `gains` are shared with the tick's thread."""

    def __init__(
        self, learner: Learner, problem: Problem, optimizer: Callable[[], Optimizer], moves: int | None, centring: float
    ) -> None:
        self.learner, self._problem, self._optimizer, self._moves = learner, problem, optimizer(), moves
        p, m = problem.outputs, problem.inputs
        self.rows: deque[tuple[Row, list[float]]] = deque(maxlen=BACKLOG)  # each with the input that was commanded
        self.task: Task | None = None
        self.gains: Gains | None = None  # PI gains from the model, for the fallback to take
        self.trust = Trust("ok" if learner.fitted else "learning", [0.0] * p, [math.nan] * p, [0.0] * p, [0.0] * p)
        self.unexcited = np.zeros(m, bool)
        self.planned = False  # whether `task.inputs` holds the plan behind the last proposal
        self._actuators, self._deadlock = Actuators([0] * m), Deadlock()
        self._limits = list(zip(problem.u_min.tolist(), problem.u_max.tolist(), strict=True))
        self._margins = None if problem.confidence is None else Margins(problem, problem.confidence)
        self._adapter: Adapter | None = None
        self._steps, self._reaction = np.empty((0, p, m)), np.zeros(p, np.int64)
        self._centring, self._spare = centring, np.zeros((0, m))
        self._tick, self._complained = 0, False
        self._settled = False  # whether the last two fits of a cold start agree
        self._resurvey: int | None = None  # the tick from which the horizon and the PI gains are out of date
        self._tracked = [True] * p  # which outputs have a setpoint
        self._scale, self._span = problem.x_scale.tolist(), problem.u_range.tolist()
        self._u: list[float] | None = None  # the last row's input
        self._promise: tuple[list[float], list[float]] | None = None  # an input, and the reading expected of it

    def survey(self, u: Array) -> None:
        """Take the horizon and all else that follows from a newly fitted model, about the inputs u."""
        model, problem = self.learner.model, self._problem
        self._steps = responses.step_responses(model, problem, u0=u)
        horizon = problem.horizon or responses.horizon_for(model, problem, u)
        if not self._tick:  # until errors have been seen, the model's own spread says what is usual
            self.trust.usual = np.nan_to_num(model.forecast(u[None], None).std[0]).tolist()
        self._reaction = np.minimum(responses.reaction(self._steps[:horizon], problem), horizon - 1)
        self._equip(horizon).inputs[:] = u
        if self.trust.status == "learning" or not self._tick:
            self.unexcited[:] = True
        self._review_excitation()
        self._resurvey = None
        self._watch(self._tracked)

    def _equip(self, horizon: int) -> Task:
        model: Any = self.learner.model
        if not isinstance(model, Plannable):
            model = self._adapter = Adapter(model, self._problem, horizon)
        task = Task(model, self._problem, horizon, self._moves or min(max(horizon // 2, FEWEST_MOVES), MOST_MOVES))
        self._optimizer.prepare(task)
        self.task, self.planned, self._promise = task, False, None
        return task

    def _review_excitation(self) -> None:
        """An input that has once shown its effect stays in use."""
        if self.task is not None and self.unexcited.any():
            shown = self.unexcited & (self.task.model.excitation()[: len(self.unexcited)] >= EXCITED)
            self.unexcited &= ~shown
            if shown.any() and self._tick:
                self._resurvey = self._tick

    def think(self, request: Request) -> Proposal:
        """Never raises."""
        try:
            self.catch_up()
            return self._propose(request)
        except Exception as error:
            self.planned, self._promise = False, None
            detail = f"{type(error).__name__}: {error}"
            if not self._complained:
                self._complained = True
                logger.warning("MPC failed and fell back; later failures show only in Action.status. %s", detail)
            return Proposal("nonfinite" if isinstance(error, FloatingPointError) else "failed", detail)

    def catch_up(self) -> None:
        while self.rows:
            self._absorb(*self.rows.popleft())

    def _absorb(self, row: Row, commanded: list[float]) -> None:
        x, u, sig = row
        applied, task, promise = u.tolist()[: len(commanded)], self.task, self._promise
        if applied != commanded or any(self._actuators.refusals):
            self._actuators.observe(commanded, applied, self._u or applied, self._span)
        self._tick, self._u, self._promise = self._tick + 1, applied, None
        if task is not None:
            task.inputs[:-1] = task.inputs[1:]
            model: Any = self._adapter or self.learner.model
            try:
                kept = promise is not None and promise[0] == applied
                expected = promise[1] if promise and kept else model.forecast(u[None], sig).mean[0].tolist()
                self.trust.observe(x.tolist(), expected, self._scale)
                if self._margins is not None and promise is not None:
                    self._margins.observe(x)
            finally:
                model.update(x, u, sig)
        if self.learner.note(row):
            before = self._steps
            self.survey(u)
            change = responses.disagreement(before, self._steps, self._problem.u_range, np.array(self._scale))
            self._settled = change < AGREEMENT or self.learner.rows is None

    def _status(self) -> str:
        trust = self.trust
        if self._tick % 10 == 0:
            self._review_excitation()
        if trust.status != "ok" and trust.earned and (trust.status == "mistrusted" or self._ready()):
            self._resurvey = self._tick + (SETTLING if trust.status == "mistrusted" else 0)
            trust.status, trust.trial = "ok", 0
        return "unexcited" if trust.status == "ok" and False not in self.unexcited.tolist() else trust.status

    def _ready(self) -> bool:
        """Whether a cold start has learned enough."""
        return self._settled and (self.learner.rows is None or not self.unexcited.any())

    def _watch(self, tracked: list[bool]) -> None:
        """From the outputs that matter: what to judge the model by, the spare inputs, and the fallback's loops."""
        problem = self._problem
        matters = np.array(tracked) | np.isfinite(problem.x_min) | np.isfinite(problem.x_max)
        self._tracked, self._scale = tracked, np.where(matters, problem.x_scale, np.nan).tolist()
        if self.task is not None:
            spare = responses.spare_directions(self._steps[: self.task.horizon], problem, tracked, ~self.unexcited)
            self._spare = math.sqrt(self._centring) * spare if self._centring else spare[:0]
            self.task.reserve(self._spare)
        if self.trust.status == "ok":
            known = self._steps * matters[:, None] * ~self.unexcited
            if known.any():
                gains = responses.gains_from_steps(known, problem, tracked=tracked)
                self.gains = gains.replace(kp=gains.kp / DETUNING)

    def _propose(self, request: Request) -> Proposal:
        task, at = self.task, request.at
        if task is None:
            return Proposal("learning", _REASONS["learning"])
        status = self._status()
        if self._resurvey is not None and self._tick >= self._resurvey and status == "ok":
            self._resurvey = None  # even if the survey fails
            self.survey(np.concatenate([at, request.measured[0]]))
            return self._propose(request)
        tracked = [value == value for value in request.setpoint[0].tolist()]
        if tracked != self._tracked:
            self._watch(tracked)
        if status != "ok":
            self.planned = False
            return Proposal(status, _REASONS[status])

        task.tick, task.sig, task.anchor[:] = self._tick, request.sig.ahead(task.horizon), at
        if not self.planned:
            task.inputs[:, : len(at)] = at
        if request.measured.size:
            known = request.measured[: task.horizon]
            task.inputs[: len(known), len(at) :], task.inputs[len(known) :, len(at) :] = known, known[-1]
        regime, expected, spread = self._solve(task, request.setpoint)
        u, detail, probed = task.inputs[0].tolist()[: len(at)], "", None
        if len(at) > 1 and any(stuck := self._actuators.stuck):
            # Plan around a stuck actuator, but go on asking it for what would help, so as to see it come free.
            regime, expected, spread = self._solve(task, request.setpoint, stuck)
            u = np.where(stuck, u, task.inputs[0, : len(at)]).tolist()
            detail = f"input {stuck.index(True)} does not follow its command"
        if True in (unexcited := self.unexcited.tolist()):
            detail = f"input {unexcited.index(True)} is held: the data do not show what it does"
            probed = [1.0 * mark for mark in unexcited] if self._tick <= PROBING else None
        elif pinned := self._deadlocked(task, u):
            detail = f"input {pinned.index(True)} is probed: it sits on a limit to no avail"
            probed = [URGENCY * mark for mark in pinned]
        self.planned, self._promise = True, (task.inputs[0].tolist()[: len(at)], expected.tolist())
        return Proposal("ok", detail, u, probed, regime, expected, spread)

    def _deadlocked(self, task: Task, u: list[float]) -> list[bool] | None:
        """The inputs to probe. While they are, it is enough that the plan goes back to the limit and stays."""
        near, pinned = 0.5 * self._deadlock.probing, []
        for j, (low, high) in enumerate(self._limits):
            later = task.inputs.item(-1, j)
            pinned.append(later in (low, high) and abs(u[j] - later) <= near * (high - low))
        error = float(np.nan_to_num(np.abs(task.target[: len(self._scale)])).max()) if True in pinned else 0.0
        return pinned if self._deadlock.observe(error, self.trust.calm, task.horizon) else None

    def _solve(self, task: Task, setpoint: Array, stuck: list[bool] | None = None) -> tuple[int, Array, Array]:
        forecast, jacobian = task.model.linearise(task.inputs, task.sig)
        if self._margins is not None:
            task.margin[:] = self._margins.of(forecast.std, self._reaction)
        task.pose(forecast, jacobian, setpoint, self.unexcited if stuck is None else self.unexcited | stuck, not stuck)
        return int(forecast.regime[0]), task.adopt(self._optimizer.solve(task)), forecast.std[0]

    def state(self) -> State:
        return {
            "inputs": None if self.task is None else self.task.inputs,
            "revisions": None if self._adapter is None else self._adapter.revisions,
            "extra_margin": None if self._margins is None else self._margins.extra,
            "trust": vars(self.trust),
            "deadlock": vars(self._deadlock),
            "refusals": self._actuators.refusals,
            "cold_rows": self.learner.rows,
            "next_fit": self.learner.due,
        } | {name.lstrip("_"): getattr(self, name) for name in _PLAIN}

    def restore(self, state: State) -> None:
        if state["inputs"] is not None:
            task = self._equip(len(state["inputs"]))
            task.inputs[:] = state["inputs"]
            task.reserve(state["spare"])
        if self._adapter is not None:
            self._adapter.revisions = state["revisions"]
        if self._margins is not None:
            self._margins.extra = state["extra_margin"]
        self.trust, self._actuators = Trust(**state["trust"]), Actuators(state["refusals"])
        self._deadlock = Deadlock(**state["deadlock"])
        self.learner.rows, self.learner.due = state["cold_rows"], state["next_fit"]
        vars(self).update({name: state[name.lstrip("_")] for name in _PLAIN})


_PLAIN = (
    "unexcited",
    "planned",
    "_steps",
    "_reaction",
    "_tick",
    "_resurvey",
    "_settled",
    "_spare",
    "_tracked",
    "_scale",
    "_u",
    "_promise",
)
