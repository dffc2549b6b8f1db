"""The model's side of a tick: learn from the rows that have ended, judge the model, and plan."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ccast.planning import MIN_T_RATIO
from ccast.rows import Array
from ccast.storage import State
from mpc import responses, spare
from mpc.optimizers import Optimizer
from mpc.pid import Gains
from mpc.planning import binding
from mpc.planning.design import LoopDesign
from mpc.planning.grid import Grid
from mpc.planning.learning import Learner, Row, logger
from mpc.planning.messages import Proposal, Request
from mpc.planning.solver import Solver
from mpc.planning.task import Task
from mpc.problem import Problem
from mpc.robustness.margins import Margins
from mpc.robustness.tuning import RegimeTuning, Tuner, UnearnedError
from mpc.signals import filled
from mpc.supervision.actuators import Actuators, Deadlock
from mpc.supervision.performance import Performance
from mpc.supervision.probing import Probing
from mpc.supervision.trust import Trust

EXCITATION_INTERVAL = 10  # ticks between checks of that, which take longer than a plan
AGREEMENT = 0.35  # the relative change in the step responses below which two fits agree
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
    """In real time only `rows`, `gains` and `design.measured_scale` are shared with the tick's thread."""

    def __init__(
        self, learner: Learner, problem: Problem, optimizer: Optimizer, moves: int | None, centring: float, hooked: bool
    ) -> None:
        p, m = problem.outputs, problem.inputs
        self.learner = learner
        self.design = LoopDesign(problem, centring, hooked)
        self.unexcited = np.zeros(m, bool)
        self._tuner = Tuner(learner.model, self.design, self.unexcited)
        self._solver = Solver(optimizer, moves, self.design, self._tuner)
        self._probing = Probing(self.unexcited)
        self._take_limits(problem)

        self.rows: deque[tuple[Row, list[float]]] = deque(maxlen=BACKLOG)  # each with the input that was commanded
        self.gains: Gains | None = None  # PI gains from the model, for the fallback to take
        self.task: Task | None = None
        self.planned = False  # whether `task.plan` is the plan behind the last proposal
        self._tick = 0
        self._last_applied: list[float] | None = None
        self._expectation: Expectation | None = None
        self._failure_logged = False

        self._redesign_due: int | None = None  # the tick from which the design is out of date
        self._version = 0  # of the model, that the tunings are for
        self._start: list[float] | None = None  # where the inputs were as MPC began, or as an operator left them
        self._fits_agree = False  # the last two of a cold start

        self.trust = Trust.initial("ok" if learner.fitted else "learning", p)
        self._actuators = Actuators([0] * m)
        self._performance = Performance(p, m)

    def _take_limits(self, problem: Problem) -> None:
        self._problem = problem
        self._probing.set_problem(problem)
        self._spans = problem.u_range.tolist()
        self._solver.set_backoff(problem)

    def set_problem(self, problem: Problem) -> None:
        """Plan for this problem from now on, with all that has been learned."""
        before, task = self._problem, self.task
        if problem is before:
            return
        self._take_limits(problem)
        if task is not None:
            self._new_task(task.grid).plan[:] = task.plan
        outputs = self.design.planned_outputs()
        self._watch(self.design.tracked, retune=_tuned_for(problem) != _tuned_for(before))
        holds_differ = problem.stepped != before.stepped or (problem.min_hold != before.min_hold).any()
        outputs_differ = (self.design.planned_outputs() & ~outputs).any()
        if task is not None and (problem.horizon != before.horizon or holds_differ or outputs_differ):
            self.redesign(task.plan[0])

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
        self._tick += 1
        self._last_applied = applied
        expectation, self._expectation = self._expectation, None
        if self.task is not None:
            self.task.grid.advance(self.task.plan)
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
            change = responses.disagreement(before, self.design.steps, self._problem.u_range, scale)
            self._fits_agree = change < AGREEMENT or self.learner.rows is None

    def _propose(self, request: Request) -> Proposal:
        task = self.task
        if task is None:
            return Proposal("learning", _REASONS["learning"])
        status = self._status()
        self._follow_version(task)
        if self._redesign_due is not None and self._tick >= self._redesign_due and status == "ok":
            self._redesign_due = None  # even if the design fails
            self.redesign(np.concatenate([request.at, request.measured[0]]))
            return self._propose(request)
        setpoint = request.setpoint[0].tolist()
        tracked = [not math.isnan(value) for value in setpoint]
        news = request.schedules is not None and self.design.note_schedules(request.schedules)
        if news or tracked != self.design.tracked:
            before = self.design.planned_outputs()
            self._watch(tracked)
            if self._redesign_due is None and (news or (self.design.planned_outputs() != before).any()):
                self._redesign_due = self._tick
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
        task.tick = self._tick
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
            task.rest[:] = spare.steady_target(self._problem, directions, self.design.opposed, start, end)

    def _follow_version(self, task: Task) -> None:
        """A model that has changed is tuned for at once, and redesigned for once a new regime has had time to learn.

        A function of the user's may count on the horizon, so that is then left as it is.
        """
        version = getattr(self.learner.model, "version", 0)
        if version != self._version:
            self._version = version
            self._tuner.forget()
            if self._redesign_due is None and not self.design.hooked:
                self._redesign_due = self._tick + task.grid.horizon

    def margins(self, sig: Any) -> Margins:
        """In the regime that the model would be in under this signal, with the inputs held."""
        model, task = self.learner.model, self.task
        if task is None:
            raise ValueError("the model is not fitted yet, so there is no loop; ask again once MPC has taken over")
        if not hasattr(model, "local_model"):
            raise ValueError(f"{type(model).__name__} does not describe its filter, which margins need; use CCast")
        self._follow_version(task)
        return self._tuner.margins(task, self._regime_under(task, task.plan[0], sig))

    def _regime_under(self, task: Task, u: Array, sig: Any) -> int:
        return self._tuner.prevailing(self.learner.model.forecast(np.tile(u, (task.grid.horizon, 1)), sig))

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
        self.gains = self._tuner.gains or self.gains
        self.planned = True
        self._expectation = Expectation(planned, expected.tolist())
        return Proposal(status, detail, u, urgency, regime, expected, spread, limits)

    def _drop_plan(self) -> None:
        self.planned = False
        self._expectation = None

    def _status(self) -> str:
        trust = self.trust
        if self._tick % EXCITATION_INTERVAL == 0:
            self._check_excitation()
        if trust.status != "ok" and trust.earned and (trust.status == "mistrusted" or self._learned_enough()):
            self._redesign_due = self._tick + (SETTLING if trust.status == "mistrusted" else 0)
            trust.become("ok")
        return "unexcited" if trust.status == "ok" and all(self.unexcited.tolist()) else trust.status

    def _learned_enough(self) -> bool:
        """Whether a cold start may hand over."""
        return self._fits_agree and (self.learner.rows is None or not self.unexcited.any())

    def _check_excitation(self) -> None:
        """An input that has once shown its effect stays in use."""
        if self.task is not None and self.unexcited.any():
            shown = self.unexcited & (self.task.model.excitation()[: len(self.unexcited)] >= MIN_T_RATIO)
            self.unexcited &= ~shown
            if shown.any() and self._tick:
                self._redesign_due = self._tick

    def redesign(self, u: Array) -> None:
        """Take the horizon and all else that follows from a newly fitted model, about the inputs u.

        Softer moves take longer to settle, so the horizon is found again if the first one's moves had to be softened.
        """
        model, problem = self.learner.model, self._problem
        objected = self.design.objection
        self._version = getattr(model, "version", 0)
        if not self._tick:  # until errors have been seen, the model's own spread says what is usual
            self.trust.usual_error = np.nan_to_num(model.forecast(u[None], None).std[0]).tolist()
        task = self._measure(u, np.full(problem.inputs, problem.move_weight))
        if self.trust.status == "learning" or not self._tick:
            self.unexcited[:] = True
        self._check_excitation()
        self._redesign_due = None
        regime = self._regime_under(task, u, None)
        tuning = self._tune_afresh(task, regime)
        if (tuning.weights > task.least_move_weights).any():
            longer = self._measure(u, tuning.weights)
            if longer is not task:
                tuning = self._tune_afresh(longer, regime)
        if self.trust.status == "ok":
            self.gains = tuning.gains or self._designed_gains()
        if self.design.objection and self._tick and not objected:
            logger.warning("%s", self.design.objection)

    def _tune_afresh(self, task: Task, regime: int) -> RegimeTuning:
        self._watch(self.design.tracked, retune=False)
        self._tuner.forget()
        return self._tuner.prepare(task, regime)

    def _designed_gains(self) -> Gains | None:
        return self.design.fallback_gains(self._problem, ~self.unexcited, self.design.steps) or self.gains

    def _measure(self, u: Array, weights: Array) -> Task:
        """The task for the model's responses. It is the one in hand, with its plan, if that has the same rows."""
        grid = self.design.measure(self.learner.model, self._problem, u, weights)
        if self.task is not None and np.array_equal(grid.ticks, self.task.grid.ticks):
            return self.task
        task = self._new_task(grid)
        task.plan[:] = u
        return task

    def _new_task(self, grid: Grid) -> Task:
        self.task = task = self._solver.new_task(self.learner.model, self._problem, grid)
        self._drop_plan()
        return task

    def _watch(self, tracked: list[bool], retune: bool = True) -> None:
        """From the outputs that matter: what to judge the model by, the spare inputs, and the fallback's loops."""
        problem, design = self._problem, self.design
        design.note_outputs(problem, tracked)
        if self.task is not None:
            design.find_spare_directions(problem, self.task.grid.horizon, ~self.unexcited)
            self.task.centre_along(design.spare_directions)
        if retune:
            self._tuner.forget()
            if self.trust.status == "ok":
                self.gains = self._designed_gains()

    def state(self) -> State:
        expectation = self._expectation
        return {
            **self.design.state(),
            **self._solver.state(),
            "inputs": None if self.task is None else self.task.plan,
            "grid": None if self.task is None else self.task.grid.ticks.tolist(),
            "planned": self.planned,
            "tick": self._tick,
            "u": self._last_applied,
            "promise": None if expectation is None else [expectation.u, expectation.x],
            "resurvey": self._redesign_due,
            "settled": self._fits_agree,
            "trust": self.trust.state(),
            "unexcited": self.unexcited,
            "refusals": self._actuators.refusals,
            "deadlock": self._probing.deadlock.state(),
            "performance": self._performance.state(),
            "tunings": self._tuner.state(),
            "version": self._version,
            "start": self._start,
            "cold_rows": self.learner.rows,
            "next_fit": self.learner.next_fit,
        }

    def restore(self, state: State) -> None:
        self.design.restore(state)
        if state["inputs"] is not None:
            task = self._new_task(Grid(np.array(state["grid"])))
            task.plan[:] = state["inputs"]
            task.centre_along(self.design.spare_directions)
        self.planned = state["planned"]
        self._tick = int(state["tick"])
        self._last_applied = state["u"]
        if state["promise"] is not None:
            self._expectation = Expectation(u=state["promise"][0], x=state["promise"][1])
        self._solver.restore(state)
        self._redesign_due = state["resurvey"]
        self._fits_agree = state["settled"]
        self.trust = Trust.from_state(state["trust"])
        self.unexcited[:] = state["unexcited"]
        self._actuators = Actuators(state["refusals"])
        self._probing.deadlock = Deadlock.from_state(state["deadlock"])
        self._performance.restore(state["performance"])
        self._tuner.restore(state["tunings"])
        self._version = state["version"]
        self._start = state["start"]
        self.learner.rows = state["cold_rows"]
        self.learner.next_fit = state["next_fit"]


def _tuned_for(problem: Problem) -> list[Any]:
    """What a tuning depends on. A problem whose other limits or prices change on every tick needs no new one."""
    limited = np.isfinite(problem.x_min) | np.isfinite(problem.x_max)
    weights = problem.move_weight, problem.limit_weight, problem.stepped
    return [*weights, *problem.u_range, *problem.x_scale, *limited]
