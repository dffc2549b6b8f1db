"""A thermostat for on/off and stepped inputs, with a lead on the setpoint and minimum hold times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccast.rows import Array, Codes, numbers
from ccast.storage import State
from mpc import signals
from mpc.action import Action
from mpc.pid import PID, Gains
from mpc.problem import Problem
from mpc.rivals.settings import split_ticks, spread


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
    """Switches the inputs that have levels. An output with a NaN setpoint is held at the limit that it would fall past.

    levels: for each input its only values, or None for a continuous one, which is held unless `gains` has its loop.
    min_hold (m,): the ticks for which an input must keep each level.

        Thermostat(problem, Switching(1, band=0.5, lead=600.0), levels=[[0, 1]], min_hold=6, u0=[0])
    """

    def __init__(
        self,
        problem: Problem,
        switching: Switching,
        *,
        levels: Sequence[Any],
        min_hold: Any = 0,
        gains: Gains | None = None,
        u0: Any = None,
    ) -> None:
        m = problem.inputs
        if len(switching.sign) != m or len(levels) != m:
            raise ValueError(f"sign has {len(switching.sign)} values and levels {len(levels)}; give one per input, {m}")
        if switching.pairing.max() >= problem.outputs:
            raise ValueError(f"pairing is {switching.pairing.tolist()} for {problem.outputs} outputs; count from 0")
        self.problem = problem
        self._u = signals.starting_input(problem, u0)
        self._pid = gains and PID(problem, gains, u0=u0)
        holds = spread("min_hold", min_hold, (m,), least=0)
        self._relays = {
            j: _Relay(problem, switching, j, own, holds[j], self._u[j])
            for j, own in enumerate(levels)
            if own is not None
        }

    def step(self, x: Any, setpoint: Any, sig: Any = None, *, applied: Any = None, measured: Any = None) -> Action:
        """As `Controller.step`. `measured` is not used."""
        readings = signals.reading("x", x, self.problem.outputs)
        targets = signals.schedule("setpoint", setpoint, self.problem.outputs)
        if self._pid:
            self._u = self._pid.step(x, targets[:1], sig, applied=applied).u.tolist()
        for j, relay in self._relays.items():
            self._u[j] = relay.advance(readings, targets)
        return Action(np.array(self._u), "pid")


class _Relay:
    """Input j. It starts at the level nearest to `start`, free to switch."""

    def __init__(self, problem: Problem, switching: Switching, j: int, levels: Any, hold: float, start: float) -> None:
        values = np.unique(numbers("levels", levels))
        if not (values.size and problem.u_min[j] <= values[0] and values[-1] <= problem.u_max[j]):
            raise ValueError(f"levels[{j}] is {levels!r}; give at least one value, all from u_min to u_max")
        if (np.diff(values) > problem.du_max[j]).any():
            raise ValueError(f"du_max[{j}] is less than a step between the levels {values.tolist()}; raise it")
        self._levels = values.tolist()
        self._level = int(abs(values - start).argmin())
        self._output = max(int(switching.pairing[j]), 0)
        self._sign = float(switching.sign[j]) if switching.pairing[j] >= 0 else 0.0
        self._half_band = float(switching.band[j]) / 2
        self._offset = float(switching.offset[j])
        self._lead = split_ticks("lead", float(switching.lead[j]), problem.dt)[0]
        self._anticipation = float(switching.anticipation[j]) / problem.dt
        near, far = (problem.x_min, problem.x_max) if self._sign > 0 else (problem.x_max, problem.x_min)
        self._limit = float(near[self._output] if math.isfinite(near[self._output]) else far[self._output])
        self._hold = float(hold)
        self._held = math.inf  # ticks at this level
        self._x = math.nan  # the last reading,
        self._age = 0  # and the ticks since it

    def advance(self, readings: list[float], targets: Array) -> float:
        """The level for the coming tick. Without a reading it stays."""
        target = float(targets[min(self._lead, len(targets) - 1), self._output])
        target = self._limit if math.isnan(target) else target
        error = self._sign * (target + self._offset - self._anticipated(readings[self._output]))
        wanted = self._level + (error > self._half_band) - (error < -self._half_band)
        if wanted != self._level and 0 <= wanted < len(self._levels) and self._held >= self._hold:
            self._level = wanted
            self._held = 0
        self._held += 1
        return self._levels[self._level]

    def _anticipated(self, x: float) -> float:
        self._age += 1
        if math.isnan(x):
            return x
        slope = 0.0 if math.isnan(self._x) else (x - self._x) / self._age
        self._x = x
        self._age = 0
        return x + self._anticipation * slope
