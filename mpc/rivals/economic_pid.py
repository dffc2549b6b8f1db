"""PID at the operating point that makes the bill lowest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ccast.rows import Array
from mpc import signals
from mpc.action import Action
from mpc.pid import PID, Gains
from mpc.problem import Problem
from mpc.rivals.settings import spread


class EconomicPID:
    """A PID whose setpoints are moved, and whose spare inputs are parked, where the plant runs cheapest.

    offset (p,): added to each output's setpoint; with none, to its lower limit, else to its upper one, else to 0.
    offsets: by the signal's label, in place of `offset`.
    parked (m,): where each input that has no loop is taken; by default it stays at `u0`.

        EconomicPID(problem, Gains(0.5, ti=8.0), offset=[1.5])  # rides 1.5 above x_min
    """

    def __init__(
        self,
        problem: Problem,
        gains: Gains,
        offset: Any = 0.0,
        *,
        offsets: Mapping[Any, Any] | None = None,
        parked: Any = None,
        u0: Any = None,
    ) -> None:
        self.problem = problem
        self._pid = PID(problem, gains, u0=u0)
        self._limit = signals.Limiter(problem)
        self._u = signals.starting_input(problem, u0)
        self._spare = gains.pairing < 0
        self._parked = spread("parked", self._u if parked is None else parked, (problem.inputs,))
        shape = (problem.outputs,)
        self._offset = spread("offset", offset, shape)
        self._offsets = {label: spread(f"offsets.{label}", own, shape) for label, own in (offsets or {}).items()}
        self._limits = base_setpoint(problem)

    def step(self, x: Any, setpoint: Any, sig: Any = None, *, applied: Any = None, measured: Any = None) -> Action:
        """As `Controller.step`. Of a schedule only the first row counts, and `measured` is not used."""
        given = signals.schedule("setpoint", setpoint, self.problem.outputs)[0]
        offset = self._offset
        if self._offsets and (labels := signals.labels(sig)):
            offset = self._offsets.get(labels[0], offset)
        at = self._u
        if applied is not None:
            at = signals.filled(signals.reading("applied", applied, self.problem.inputs), at)
        loops = self._pid.step(x, np.where(np.isnan(given), self._limits, given) + offset, applied=at).u
        self._u = self._limit(np.where(self._spare, self._parked, loops).tolist(), self._u, at)
        return Action(np.array(self._u), "pid")


def base_setpoint(problem: Problem) -> Array:
    """(p,) what the offset is added to where an output has no setpoint."""
    return np.select(np.isfinite([problem.x_min, problem.x_max]), [problem.x_min, problem.x_max])
