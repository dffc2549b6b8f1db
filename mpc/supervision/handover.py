"""From the planner's proposal to the inputs: MPC's or the fallback's, and always within the limits."""

from typing import Any

from ccast.storage import State
from mpc import signals
from mpc.levels import Switches
from mpc.pid import Gains
from mpc.planning.horizon import MIN_HORIZON
from mpc.planning.messages import Proposal, Request
from mpc.problem import Problem
from mpc.supervision.fallback import Fallback

_PROBING = ("learning", "unexcited", "mistrusted")


class Handover:
    """u: the last action. derives: whether the fallback takes its gains from the model. extend: as for `MPC`."""

    def __init__(self, problem: Problem, fallback: Fallback, u: list[float], derives: bool, extend: Any) -> None:
        self.u = u
        self._fallback = fallback
        self._derives = derives
        self._extend = extend
        self._switches: Switches | None = None
        self._take_limits(problem)

    def _take_limits(self, problem: Problem) -> None:
        self._limit = signals.Limiter(problem)
        ages = None if self._switches is None else self._switches.ages
        self._switches = Switches(problem, ages) if problem.stepped else None
        self._projection: Any = None

    def set_problem(self, problem: Problem) -> None:
        self._take_limits(problem)
        self._fallback.set_problem(problem)

    def locks(self) -> list[int] | None:
        """With stepped inputs, the ticks for which the last action must still stand."""
        return None if self._switches is None else self._switches.locks(self.u)

    def offer(self, gains: Gains) -> None:
        """Gains from the model."""
        if self._derives:
            self._fallback.retune(gains)

    def track(self, u: list[float]) -> None:
        """Another controller has put the inputs at u."""
        self.u = u
        self._fallback.track(u)

    def act(self, request: Request, proposal: Proposal, at: list[float], horizon: int | None) -> str:
        """Set `u`, and return its source. `at` is where the actuators are, which may be outside their limits."""
        x, setpoint, manual, commanded = request.x, request.setpoint, request.manual, request.commanded
        if proposal.u is not None:
            wanted = self._fallback.shadow(proposal.u, x, setpoint, proposal.urgency)
            source = "mpc"
        else:
            slip = [now - asked for now, asked in zip(request.at, commanded, strict=True)]
            probing = proposal.status in _PROBING
            wanted = self._fallback.step(x, setpoint, request.sig.now, slip, probing, request.schedules, manual)
            source = "hold" if self._fallback.pid is None else "pid"
        if self._extend is not None and wanted != proposal.u:
            wanted = self._constrained(wanted, request, horizon or request.problem.horizon or MIN_HORIZON)
        self.u = self._limit(wanted, commanded, at)
        if manual is not None:
            self.u = signals.filled(manual, self.u)
        if self._switches is not None:
            self.u = self._switches(self.u, commanded, manual)
        return source

    def _constrained(self, wanted: list[float], request: Request, horizon: int) -> list[float]:
        """An action that the optimizer did not choose, brought within the constraints from `extend`."""
        from mpc.supervision.constraints import Projection

        try:
            if self._projection is None or self._projection.horizon != horizon:
                self._projection = Projection(self._extend, request.problem, horizon)
            return self._projection(wanted, request.at, request.manual)
        except Exception:  # `step` never raises for the user's function, whose failure the planner reports
            return wanted

    def state(self) -> State:
        ages = None if self._switches is None else self._switches.ages
        return {"fallback": self._fallback.state(), "u": self.u, "ages": ages, "derives": self._derives}

    def restore(self, state: State) -> None:
        self._fallback.restore(state["fallback"])
        self.u = state["u"]
        if self._switches is not None:
            self._switches.ages = state["ages"]
        self._derives = state["derives"]
