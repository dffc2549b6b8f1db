"""Which inputs carry the test signal while MPC stays in charge, and why."""

from typing import NamedTuple

import numpy as np

from ccast.rows import Mask
from mpc.planning.task import Task
from mpc.problem import Problem
from mpc.supervision.actuators import Deadlock

MAX_PROBE_TICKS = 2000  # ticks after which an input that still shows no effect is left alone
URGENCY = 4.0  # how many times larger and quicker the test signal is in a deadlock, where control is lost anyway
PROBED_REACH = 0.5  # of the range: how far the test signal may have taken an input that still counts as on its limit


class Finding(NamedTuple):
    status: str = "ok"
    detail: str = ""
    urgency: list[float] | None = None  # see `Proposal`


class Probing:
    """`unexcited` (m,) is the planner's own array."""

    def __init__(self, unexcited: Mask) -> None:
        self._unexcited = unexcited
        self.deadlock = Deadlock()

    def set_problem(self, problem: Problem) -> None:
        self._limits = list(zip(problem.u_min.tolist(), problem.u_max.tolist(), strict=True))

    def judge(self, task: Task, u: list[float], held: Mask, calm: int, off_setpoint: bool) -> Finding:
        """After the plan for the action u. `calm` is `Trust.calm`; `off_setpoint` is the loop's call for a probe."""
        if True in (unexcited := self._unexcited.tolist()):
            urgency = [float(mark) for mark in unexcited] if task.tick <= MAX_PROBE_TICKS else None
            return Finding("ok", f"input {unexcited.index(True)} is held: the data do not show what it does", urgency)
        if pinned := self._deadlocked(task, u, held, calm):
            detail = f"input {pinned.index(True)} is probed: it sits on a limit to no avail"
            return Finding("off_setpoint", detail, [URGENCY * mark for mark in pinned])
        if off_setpoint:
            return Finding("ok", "the inputs are probed", [URGENCY] * len(u))
        if self.deadlock.overloaded(task.grid.horizon):
            return Finding("off_setpoint", "an input sits on its limit to no avail")
        return Finding()

    def _deadlocked(self, task: Task, u: list[float], held: Mask, calm: int) -> list[bool] | None:
        """The inputs to probe. While they are, it is enough that the plan goes back to the limit and stays."""
        reach = PROBED_REACH if self.deadlock.probing else 0.0
        pinned = []
        for j, (low, high) in enumerate(self._limits):
            last = task.plan.item(-1, j)
            on_limit = last in (low, high) and abs(u[j] - last) <= reach * (high - low)
            pinned.append(on_limit and not held[j] and task.problem.u_levels[j] is None)
        error = 0.0
        if True in pinned:
            error = float(np.nan_to_num(np.abs(task.predictions["target"][: len(task.outputs)])).max())
        return pinned if self.deadlock.observe(error, calm, task.grid.horizon) else None
