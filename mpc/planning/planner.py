"""The model's side of a tick: learn from the rows that have ended, judge the model, and plan."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ccast.rows import Array
from ccast.storage import State
from mpc import responses, spare
from mpc.optimizers import Optimizer
from mpc.planning import binding
from mpc.planning.design import LoopDesign
from mpc.planning.designer import Designer
from mpc.planning.learning import Learner, Row, logger
from mpc.planning.messages import Proposal, Request
from mpc.planning.task import Task
from mpc.problem import Problem
from mpc.robustness.tuning import UnearnedError
from mpc.signals import filled
from mpc.supervision.actuators import Actuators, Deadlock
from mpc.supervision.performance import Performance
from mpc.supervision.probing import Probing
from mpc.supervision.trust import Trust

EXCITATION_INTERVAL = 10  # ticks between checks of that, which take longer than a plan
MAX_RESPONSE_CHANGE = 0.35  # the relative change in the step responses below which two fits agree
SETTLING = 200  # ticks that a model gets after a spell of mistrust, before its step responses are believed again
BACKLOG = 100_000  # rows kept while a late solve is still running

_REASONS = {
    "learning": "the model has not yet earned trust",
    "unexcited": "the data do not show what the inputs do",
    "mistrusted": "recent forecasts were worse than repeating the last reading",
}


class Expectation(NamedTuple):
    """The reading that the last plan's first input should bring."""

    u: list[float]
    x: list[float]


class Planner:
    """In real time only `rows`, `designer.gains` and `design.measured_scale` are shared with the tick's thread."""

    def __init__(
        self, learner: Learner, problem: Problem, optimizer: Optimizer, moves: int | None, centring: float, hooked: bool
    ) -> None:
        p, m = problem.outputs, problem.inputs
        self.learner = learner
        self.design = LoopDesign(problem, centring, hooked)
        self.designer = Designer(learner.model, problem, self.design, optimizer, moves, self._drop_plan)
        self.unexcited = self.designer.unexcited
        self._solver = self.designer.solver
        self._probing = Probing(self.unexcited)
        self._take_limits(problem)

        self.rows: deque[tuple[Row, list[float]]] = deque(maxlen=BACKLOG)  # each with the input that was commanded
        self.planned = False  # whether `task.plan` is the plan behind the last proposal
        self._last_applied: list[float] | None = None
        self._expectation: Expectation | None = None
        self._failure_logged = False
        self._start: list[float] | None = None  # where the inputs were as MPC began, or as an operator left them
        self._fits_agree = False  # the last two of a cold start

        self.trust = Trust.initial("ok" if learner.fitted else "learning", p)
        self._actuators = Actuators([0] * m)
        self._performance = Performance(p, m)

    @property
    def task(self) -> Task | None:
        return self.designer.task

    def _take_limits(self, problem: Problem) -> None:
        self._probing.set_problem(problem)
        self._spans = problem.u_range.tolist()

    def set_problem(self, problem: Problem) -> None:
        """Plan for this problem from now on, with all that has been learned."""
        if problem is not self.designer.problem:
            self._take_limits(problem)
            self.designer.set_problem(problem, self.trust.status)

    def redesign(self, u: Array) -> None:
        """For a newly fitted model, about the inputs u."""
        if not self.designer.tick:  # until errors have been seen, the model's own spread says what is usual
            self.trust.usual_error = np.nan_to_num(self.learner.model.forecast(u[None], None).std[0]).tolist()
        self.designer.redesign(u, self.trust.status)

    def think(self, request: Request) -> Proposal:
        """Never raises."""
        try:
            self.catch_up()
            self.set_problem(request.problem)
            return self._propose(request)
        except UnearnedError as error:
            self._drop_plan()
            return Proposal("learning", str(error))
        except Exception as error:
            self._drop_plan()
            detail = f"{type(error).__name__}: {error}"
            if not self._failure_logged:
                self._failure_logged = True
                logger.warning("MPC failed and fell back; later failures show only in Action.status. %s", detail)
            return Proposal("nonfinite" if isinstance(error, FloatingPointError) else "failed", detail)

    def catch_up(self) -> None:
        while self.rows:
            self._absorb(*self.rows.popleft())

    def _absorb(self, row: Row, commanded: list[float]) -> None:
        """Show a row that has ended to the checks, the model and the learner."""
        x, u, sig = row
        applied = u.tolist()[: len(commanded)]
        if applied != commanded or any(self._actuators.refusals):
            self._actuators.observe(commanded, applied, self._last_applied or applied, self._spans)
        self.designer.tick += 1
        self._last_applied = applied
        expectation, self._expectation = self._expectation, None
        if (task := self.designer.task) is not None:
            task.grid.advance(task.plan)
            model: Any = self._solver.adapter or self.learner.model
            try:
                if expectation is not None and expectation.u == applied:
                    expected = expectation.x
                else:
                    expected = model.forecast(u[None], sig).mean[0].tolist()
                self.trust.observe(x.tolist(), expected, self.design.judged_scale)
                if self._solver.backoff is not None and expectation is not None:
                    self._solver.backoff.observe(x)
            finally:
                (model.update if self.learner.learns else model.observe)(x, u, sig)
        if self.learner.note(row):
            before = self.design.steps
            self.redesign(u)
            scale = np.array(self.design.judged_scale)
            change = responses.disagreement(before, self.design.steps, self.designer.problem.u_range, scale)
            self._fits_agree = change < MAX_RESPONSE_CHANGE or self.learner.rows is None

    def _propose(self, request: Request) -> Proposal:
        designer = self.designer
        if (task := designer.task) is None:
            return Proposal("learning", _REASONS["learning"])
        status = self._status()
        designer.follow_version(task)
        if designer.due is not None and designer.tick >= designer.due and status == "ok":
            designer.due = None  # even if the design fails
            self.redesign(np.concatenate([request.at, request.measured[0]]))
            return self._propose(request)
        if designer.follow_request(request, self.trust.status):
            return self._propose(request)
        if status != "ok":
            self.planned = False
            return Proposal(status, _REASONS[status])
        self._begin_tick(task, request)
        proposal = self._plan(task, request)
        self._performance.observe(request, task, self.trust.last_error)
        if (verdict := self._performance.verdict) is None:
            return proposal
        status, detail = verdict
        return proposal._replace(status=status, detail=f"{detail}; {proposal.detail}" if proposal.detail else detail)

    def _begin_tick(self, task: Task, request: Request) -> None:
        m = len(request.at)
        task.tick = self.designer.tick
        task.sig = request.sig.ahead(task.grid.horizon)
        if request.schedules is not task.schedules:
            task.follow(request.schedules)
        task.anchor[:] = request.at
        if not self.planned:
            task.plan[:, :m] = request.at
        if request.locks is not None:
            task.inputs["command"] = request.commanded
            task.inputs["lock"] = request.locks
        if request.manual is not None:
            task.anchor[:] = filled(request.manual, request.at)
            np.copyto(task.plan[:, :m], task.anchor, where=~np.isnan(request.manual))
        if request.measured.size:
            task.plan[:, m:] = task.grid.pick(request.measured)
        self._start = self._start or list(request.at)
        if request.manual is not None:
            self._start = filled(request.manual, self._start)
        if not task.priced and len(directions := self.design.spare_directions):
            start, end = np.array(self._start), task.plan[-1, :m]
            task.rest[:] = spare.steady_target(task.problem, directions, self.design.opposed, start, end)

    def _plan(self, task: Task, request: Request) -> Proposal:
        """Plan with the inputs that can be relied on, and say which are left to the test signal."""
        m = len(self._spans)
        setpoint, manual = request.setpoint, request.manual
        held = self.unexcited if manual is None else self.unexcited | ~np.isnan(manual)
        centred = manual is None and not task.priced  # or else the spare inputs have a better use
        regime, expected, spread = self._solver.optimise(task, setpoint, held, centred)
        planned = u = task.plan[0].tolist()[:m]
        detail = ""
        if m > 1 and any(stuck := self._actuators.stuck):
            # Plan around a stuck actuator, but go on asking it for what would help, so as to see it come free.
            regime, expected, spread = self._solver.optimise(task, setpoint, held | stuck, centred=False)
            planned = task.plan[0].tolist()[:m]
            u = np.where(stuck, u, planned).tolist()
            detail = f"input {stuck.index(True)} does not follow its command"
        status, finding, urgency = self._probing.judge(task, u, held, self.trust.calm, self._performance.probing)
        detail = finding or detail
        limits = binding.names(task.marks.tobytes(), m)
        if limits.given_up and not detail:
            detail = f"the plan gives up {', '.join(limits.given_up)}"
        if manual is not None:
            operated = ~np.isnan(manual)
            detail = detail or f"input {operated.argmax()} is in manual"
            urgency = urgency and np.where(operated, 0.0, urgency).tolist()
        self.designer.gains = self.designer.tuner.gains or self.designer.gains
        self.planned = True
        self._expectation = Expectation(planned, expected.tolist())
        return Proposal(status, detail, u, urgency, regime, expected, spread, limits)

    def _drop_plan(self) -> None:
        self.planned = False
        self._expectation = None

    def _status(self) -> str:
        trust = self.trust
        if self.designer.tick % EXCITATION_INTERVAL == 0:
            self.designer.check_excitation()
        if trust.status != "ok" and trust.earned and (trust.status == "mistrusted" or self._learned_enough()):
            self.designer.due = self.designer.tick + (SETTLING if trust.status == "mistrusted" else 0)
            trust.become("ok")
        return "unexcited" if trust.status == "ok" and all(self.unexcited.tolist()) else trust.status

    def _learned_enough(self) -> bool:
        """Whether a cold start may hand over."""
        return self._fits_agree and (self.learner.rows is None or not self.unexcited.any())

    def state(self) -> State:
        expectation = self._expectation
        return self.designer.state() | {
            "planned": self.planned,
            "u": self._last_applied,
            "promise": None if expectation is None else [expectation.u, expectation.x],
            "settled": self._fits_agree,
            "trust": self.trust.state(),
            "refusals": self._actuators.refusals,
            "deadlock": self._probing.deadlock.state(),
            "performance": self._performance.state(),
            "start": self._start,
            "cold_rows": self.learner.rows,
            "next_fit": self.learner.next_fit,
        }

    def restore(self, state: State) -> None:
        self.designer.restore(state)
        self.planned = state["planned"]
        self._last_applied = state["u"]
        if state["promise"] is not None:
            self._expectation = Expectation(u=state["promise"][0], x=state["promise"][1])
        self._fits_agree = state["settled"]
        self.trust = Trust.from_state(state["trust"])
        self._actuators = Actuators(state["refusals"])
        self._probing.deadlock = Deadlock.from_state(state["deadlock"])
        self._performance.restore(state["performance"])
        self._start = state["start"]
        self.learner.rows = state["cold_rows"]
        self.learner.next_fit = state["next_fit"]
