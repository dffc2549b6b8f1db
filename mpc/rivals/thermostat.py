"""A thermostat for on/off and stepped inputs, with a lead on the setpoint and minimum hold times."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccast.rows import Array, Codes, numbers
from ccast.storage import State
from mpc import signals
from mpc.action import Action
from mpc.levels import Switches
from mpc.pid import PID, Gains
from mpc.problem import Problem
from mpc.rivals.settings import split_ticks, spread
from mpc.schedules import Schedules


@dataclass(frozen=True, eq=False, init=False)
class Switching:
    """An input goes up a level when sign · (setpoint(t + lead) + offset − x − anticipation · dx/dt) > band / 2, and
    down a level when that is below −band / 2. Each setting is one value, or one per input.

    sign (m,): 1 where raising the input raises its output, −1 where it lowers it, and 0 where it is not switched.
    band, offset: output units. lead, anticipation: seconds.
    pairing: the output that each input controls. By default input j controls output j.
    """

    sign: Array
    band: Array
    offset: Array
    lead: Array
    anticipation: Array
    pairing: Codes

    def __init__(
        self,
        sign: Any,
        band: Any = 0.0,
        *,
        offset: Any = 0.0,
        lead: Any = 0.0,
        anticipation: Any = 0.0,
        pairing: Any = None,
    ) -> None:
        shape = (numbers("sign", sign).size,)
        outputs = spread("pairing", range(*shape) if pairing is None else pairing, shape, least=-1)
        vars(self).update(
            sign=spread("sign", sign, shape),
            band=spread("band", band, shape, least=0),
            offset=spread("offset", offset, shape),
            lead=spread("lead", lead, shape, least=0),
            anticipation=spread("anticipation", anticipation, shape, least=0),
            pairing=outputs.astype(np.int64),
        )
        if not np.isin(self.sign, (-1, 0, 1)).all():
            raise ValueError(f"sign is {sign}; give 1 for a heater, -1 for a cooler and 0 for an input not switched")
        if (outputs % 1).any():
            raise ValueError(f"pairing is {pairing}; give each input the index of an output, or -1")

    def replace(self, **changes: Any) -> "Switching":
        return replace(self, **changes)

    def state(self) -> State:
        """As plain lists: `Switching(**switching.state())` is the same."""
        return {key: value.tolist() for key, value in vars(self).items()}


class Thermostat:
    """Switches the inputs that have `u_levels`, as their `min_hold` allows.

    An output with a NaN setpoint is held at the limit that it would fall past, at its tightest within the lead.
    gains: PID loops for the continuous inputs, which are otherwise held.

        Thermostat(problem, Switching(1, band=0.5, lead=600.0), u0=[0])
    """

    def __init__(self, problem: Problem, switching: Switching, *, gains: Gains | None = None, u0: Any = None) -> None:
        if not problem.stepped:
            raise ValueError("no input has levels for a thermostat to switch between; set Problem(u_levels=)")
        if len(switching.sign) != problem.inputs:
            raise ValueError(f"sign has {len(switching.sign)} values; give one for each of {problem.inputs} inputs")
        if switching.pairing.max() >= problem.outputs:
            raise ValueError(f"pairing is {switching.pairing.tolist()} for {problem.outputs} outputs; count from 0")
        self.problem = problem
        self._u = signals.starting_input(problem, u0)
        self._pid = gains and PID(problem.relaxed(), gains, u0=u0)
        self._switches = Switches(problem)
        self._fixed = Schedules.of(problem)
        self._relays = {
            j: _Relay(switching, j, levels.tolist(), problem.dt)
            for j, levels in enumerate(problem.u_levels)
            if levels is not None
        }

    def step(
        self,
        x: Any,
        setpoint: Any,
        sig: Any = None,
        *,
        applied: Any = None,
        measured: Any = None,
        manual: Any = None,
        **scheduled: Any,
    ) -> Action:
        """The levels for the coming tick, from the reading x (p,) and the setpoint's schedule. Prices are not used."""
        readings = signals.reading("x", x, self.problem.outputs)
        targets = signals.setpoints(setpoint, self.problem.outputs)
        ahead = Schedules.of(self.problem, **scheduled) if scheduled else self._fixed
        manual = None if manual is None else signals.manual(manual, self.problem)
        wanted = list(self._u)
        if self._pid:
            wanted = self._pid.step(x, targets[:1], sig, applied=applied, manual=manual, **scheduled).u.tolist()
        for j, relay in self._relays.items():
            wanted[j] = relay.advance(self._u[j], readings, targets, ahead)
        if manual is not None:
            wanted = signals.filled(manual, wanted)
        self._u = self._switches(wanted, self._u, manual)
        return Action(np.array(self._u), "pid")


class _Relay:
    """What input j would do if it had no minimum hold."""

    def __init__(self, switching: Switching, j: int, levels: list[float], dt: float) -> None:
        self._levels = levels
        self._output = max(int(switching.pairing[j]), 0)
        self._sign = float(switching.sign[j]) if switching.pairing[j] >= 0 else 0.0
        self._half_band = float(switching.band[j]) / 2
        self._offset = float(switching.offset[j])
        self._lead = split_ticks("lead", float(switching.lead[j]), dt)[0]
        self._anticipation = float(switching.anticipation[j]) / dt
        self._x = math.nan  # the last reading,
        self._age = 0  # and the ticks since it

    def advance(self, u: float, readings: list[float], targets: Array, ahead: Schedules) -> float:
        """The level after `u`. Without a reading it stays."""
        target = float(targets[min(self._lead, len(targets) - 1), self._output])
        if math.isnan(target):
            low = float(ahead.x_min[: self._lead + 1, self._output].max())
            high = float(ahead.x_max[: self._lead + 1, self._output].min())
            near, far = (low, high) if self._sign > 0 else (high, low)
            target = near if math.isfinite(near) else far
        error = self._sign * (target + self._offset - self._anticipated(readings[self._output]))
        if error > self._half_band:
            return min((level for level in self._levels if level > u), default=u)
        if error < -self._half_band:
            return max((level for level in self._levels if level < u), default=u)
        return u

    def _anticipated(self, x: float) -> float:
        self._age += 1
        if math.isnan(x):
            return x
        slope = 0.0 if math.isnan(self._x) else (x - self._x) / self._age
        self._x = x
        self._age = 0
        return x + self._anticipation * slope
