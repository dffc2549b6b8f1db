"""Who acts when MPC does not: a PID or a hold, with the test signal on top while the model has to learn."""

from typing import Any

import numpy as np

from ccast.rows import Array
from ccast.storage import State
from mpc.pid import PID, Gains
from mpc.problem import Problem
from mpc.schedules import Schedules
from mpc.signals import filled
from mpc.supervision.probe import Probe


class Fallback:
    """`pid` is None while the input is simply held."""

    def __init__(self, problem: Problem, pid: PID | None, probe: Probe, u0: list[float]) -> None:
        self.pid = pid
        self._problem = problem
        self._probe = probe
        self._centre = list(u0)  # the last action without the test signal
        self._acting = False  # whether the last action was this one's
        self._answered: tuple[list[float], Array] | None = None  # the reading and setpoint behind the last action

    def set_problem(self, problem: Problem) -> None:
        self._problem = self._probe.problem = problem
        if self.pid is not None:
            self.pid = PID.from_state(problem, self.pid.state())

    def retune(self, gains: Gains) -> None:
        if self.pid is None or self.pid.gains is not gains:
            self.pid = PID(self._problem, gains)
            self._acting = False

    def track(self, u: list[float]) -> None:
        """Another controller has put the inputs at u."""
        self._centre = list(u)
        self._acting = False

    def shadow(self, u: list[float], x: list[float], setpoint: Array, urgency: list[float] | None) -> list[float]:
        """Note MPC's action, and return it with the test signal in place of each input whose urgency is above 0."""
        self._acting = False
        self._answered = x, setpoint[0]
        if urgency is None:
            self._centre = u
            self._probe.stop()
            return u
        self._centre = [old if probed else new for new, old, probed in zip(u, self._centre, urgency, strict=True)]
        return np.where(urgency, self._probe.about(self._centre, max(urgency)), u).tolist()

    def step(
        self,
        x: list[float],
        setpoint: Array,
        sig: Any,
        slip: list[float],
        probing: bool,
        schedules: Schedules | None,
        manual: list[float] | None,
    ) -> list[float]:
        """`slip` (m,) is how far the actuator stands from the last action."""
        if self.pid is not None:
            band = {} if schedules is None else {"x_min": schedules.x_min[0], "x_max": schedules.x_max[0]}
            at = [centre + off for centre, off in zip(self._centre, slip, strict=True)]
            if not self._acting:
                reading, target = self._answered or (None, setpoint)
                self.pid.track(at, reading, target, sig, **band)
            self._centre = self.pid.step(x, setpoint, sig, applied=at, manual=manual, **band).u.tolist()
        elif manual is not None:
            self._centre = filled(manual, self._centre)
        self._acting = True
        self._answered = x, setpoint[0]
        if not probing:
            return self._centre
        return np.where(self._switched(), self._centre, self._probe.about(self._centre)).tolist()

    def _switched(self) -> list[bool]:
        """The stepped inputs that the PID drives. Its switching excites them, and a test signal would override it."""
        if self.pid is None:
            return [False] * self._problem.inputs
        loops = zip(self._problem.u_levels, self.pid.gains.pairing, self.pid.gains.kp, strict=True)
        return [levels is not None and output >= 0 and kp != 0 for levels, output, kp in loops]

    def state(self) -> State:
        return self._probe.state() | {
            "centre": self._centre,
            "acting": self._acting,
            "before": self._answered,
            "pid": None if self.pid is None else self.pid.state(),
        }

    def restore(self, state: State) -> None:
        self._probe.restore(state)
        self._centre = state["centre"]
        self._acting = state["acting"]
        self._answered = state["before"]
        self.pid = None if state["pid"] is None else PID.from_state(self._problem, state["pid"])
