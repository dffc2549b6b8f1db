"""PID as a plant engineer runs it: one loop per input, behind the same `step` as MPC."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ccast.rows import Array, Codes, numbers
from ccast.storage import State
from mpc import schedules, signals
from mpc.action import Action
from mpc.angles import nearest_turn
from mpc.levels import Switches
from mpc.pid_forms import Form, in_form
from mpc.problem import Problem

FILTER_RATIO = 10.0  # the derivative's filter has the time constant td / FILTER_RATIO


@dataclass(frozen=True, eq=False, init=False)
class Gains:
    """u = kp · (weight · setpoint − x + ∫ error dt / ti − td · dx/dt), with one entry per input.

    kp: input units per output unit, negative where raising the input lowers the output.
    ti, td: seconds, like `Problem.dt`. An infinite ti means no integral action.
    tf: seconds; the time constant of a filter on the reading, which all three terms see.
    weight: the share of a setpoint change that the proportional term sees.
    pairing: the output that each input controls, or -1 to hold that input. By default input j controls output j.
    """

    kp: Array
    ti: Array
    td: Array
    tf: Array
    weight: Array
    pairing: Codes

    def __init__(
        self, kp: Any, ti: Any = math.inf, td: Any = 0.0, *, tf: Any = 0.0, weight: Any = 1.0, pairing: Any = None
    ) -> None:
        m = numbers("kp", kp).size
        pairing = range(m) if pairing is None else pairing
        for name, value in {"kp": kp, "ti": ti, "td": td, "tf": tf, "weight": weight, "pairing": pairing}.items():
            vector = numbers(name, value)
            if vector.shape not in ((), (m,)):
                raise ValueError(f"{name} has shape {vector.shape}; pass one value, or one for each of {m} inputs")
            if name != "ti" and not np.isfinite(vector).all():
                raise ValueError(f"{name} is {vector.tolist()}; each value must be finite")
            vars(self)[name] = np.full(m, vector)
        if (self.ti <= 0).any() or np.isnan(self.ti).any() or min(*self.td, *self.tf, *self.weight) < 0:
            raise ValueError(f"ti must be above 0, and td, tf and weight 0 or more; got {ti}, {td}, {tf} and {weight}")
        if (self.pairing % 1).any() or (self.pairing < -1).any():
            raise ValueError(f"pairing is {pairing}; give each input the index of an output, or -1")
        vars(self)["pairing"] = self.pairing.astype(np.int64)

    def replace(self, **changes: Any) -> "Gains":
        return replace(self, **changes)

    def to_form(self, form: str) -> Form:
        """The settings to type into a controller whose PID is "standard", "parallel" or "series", with their units.

        The derivative acts on the reading. `tf` and `weight` are the same in the first two forms. A series PID has the
        same feedback, and exists only where ti ≥ 4 td.

        >>> Gains([2.0], ti=40.0, td=5.0).to_form("parallel").integral
        array([0.05])
        """
        return in_form(form, self.kp, self.ti, self.td)

    def state(self) -> State:
        """The gains as plain lists: `Gains(**gains.state())` is the same."""
        return {
            "kp": self.kp.tolist(),
            "ti": self.ti.tolist(),
            "td": self.td.tolist(),
            "tf": self.tf.tolist(),
            "weight": self.weight.tolist(),
            "pairing": self.pairing.tolist(),
        }


class _Tuning(NamedTuple):
    """One loop's gains, with times in ticks."""

    output: int  # −1 holds the input
    kp: float
    ti: float
    td: float
    tf: float
    weight: float


@dataclass(slots=True)
class _Loop:
    """One loop's memory. Its output is kp · error + reset + derivative."""

    reset: float
    derivative: float = 0.0
    x: float = math.nan  # the last reading, filtered
    setpoint: float = math.nan
    error: float = 0.0
    silence: int = 0  # ticks since the last reading

    def state(self) -> list[Any]:
        return [self.reset, self.derivative, self.x, self.setpoint, self.error, self.silence]

    @classmethod
    def from_state(cls, state: list[Any]) -> "_Loop":
        reset, derivative, x, setpoint, error, silence = state
        return cls(reset=reset, derivative=derivative, x=x, setpoint=setpoint, error=error, silence=silence)


class PID:
    """Decentralised PID. Time is `problem.dt` per call, never the wall clock.

    The integral is an automatic reset that follows the input really applied, so no limit or stuck actuator winds
    it up. Without a reading a loop stops integrating, and the next reading counts for the time that has passed,
    up to ti. An output with a NaN setpoint is steered back inside its limits. A stepped input goes to the
    level nearest its loop's output, as its minimum hold allows.

    schedule: gains by the signal's label; other labels use `gains`. A change of gains is bumpless.
    u0: the input in force before the first tick; mid-range by default.

    >>> from mpc import Gains, Problem
    >>> pid = PID(Problem(dt=1, u_min=[0], u_max=[100], x_scale=[1]), Gains(kp=2, ti=10), u0=[40])
    >>> pid.step(x=[20], setpoint=[25]).u  # 40 + 2 · 5, and a tenth of that for the integral
    array([51.])
    """

    def __init__(
        self, problem: Problem, gains: Gains, *, schedule: Mapping[Any, Gains] | None = None, u0: Any = None
    ) -> None:
        self.problem = problem
        self.gains = gains
        self.schedule = dict(schedule or {})
        self._tunings = {label: _tunings(problem, each) for label, each in [(None, gains), *self.schedule.items()]}
        self._limit = signals.Limiter(problem)
        self._label: Any = None
        self._bands = self._fixed_bands = _bands(schedules.Schedules.of(problem))
        self._spans = problem.u_range.tolist()
        self._switches = Switches(problem) if problem.stepped else None
        self._u = self._sent = signals.starting_input(problem, u0)  # the loops' outputs, and those on their levels
        self._loops = [_Loop(u) for u in self._u]

    @property
    def u(self) -> Array:
        """The last action, or the starting input."""
        return np.array(self._sent)

    def step(
        self,
        x: Any,
        setpoint: Any,
        sig: Any = None,
        *,
        applied: Any = None,
        measured: Any = None,
        x_min: Any = None,
        x_max: Any = None,
        u_price: Any = None,
        x_price: Any = None,
        manual: Any = None,
    ) -> Action:
        """Choose the input, from the arguments of `MPC.step`. Of a schedule only the first row counts.

        `measured` and prices are not used.
        """
        x, setpoint = self._read(x, setpoint)
        ahead = schedules.given(self.problem, x_min, x_max, u_price, x_price)
        if manual is not None:
            manual = signals.manual(manual, self.problem)
        at = self._u
        if applied is not None:
            at = signals.filled(signals.readback(applied, self.problem), self._sent)
            if self._switches is not None:  # the rounding is no fault of the actuator's
                at = [u + now - sent for u, now, sent in zip(self._u, at, self._sent, strict=True)]
        self._bands = self._fixed_bands if ahead is None else _bands(ahead)
        if self.schedule:
            self._select(sig)
        loops = zip(self._loops, self._tunings[self._label], at, self._spans, strict=True)
        wanted = [
            u if tuning.output < 0 else self._advance(loop, tuning, x, setpoint, u, span)
            for loop, tuning, u, span in loops
        ]
        self._u = self._limit(wanted, self._u, at)
        if manual is not None:
            self._give_way(manual, wanted)
        self._sent = self._u if self._switches is None else self._switches(self._u, self._sent, manual)
        return Action(np.array(self._sent), "pid")

    def _give_way(self, manual: list[float], wanted: list[float]) -> None:
        """A loop in manual goes on as if it had chosen the operator's value, so that it takes over without a bump."""
        for j, u in enumerate(manual):
            if not math.isnan(u):
                self._loops[j].reset += u - wanted[j]
                self._u[j] = u

    def track(self, u: Any, x: Any, setpoint: Any, sig: Any = None, *, x_min: Any = None, x_max: Any = None) -> None:
        """Prepare a bumpless take-over: carry on as if this PID had just answered `x` and `setpoint` with `u`."""
        x, setpoint = self._read(x, setpoint)
        self._bands = _bands(schedules.Schedules.of(self.problem, x_min, x_max))
        self._u = self._sent = signals.starting_input(self.problem, u)
        self._select(sig)
        self._loops = [_Loop(value) for value in self._u]
        for loop, tuning in zip(self._loops, self._tunings[self._label], strict=True):
            i = tuning.output
            if i >= 0 and not math.isnan(x[i]):
                loop.x, loop.setpoint = x[i], setpoint[i]
                loop.error = self._error(i, x[i], setpoint[i])
                loop.reset -= tuning.kp * loop.error

    def _read(self, x: Any, setpoint: Any) -> tuple[list[float], list[float]]:
        p = self.problem.outputs
        x, setpoint = signals.reading("x", x, p), signals.setpoints(setpoint, p)[0]
        if self.problem.wraps:
            last = np.full(p, np.nan)
            for loop, tuning in zip(self._loops, self._tunings[self._label], strict=True):
                if tuning.output >= 0:
                    last[tuning.output] = loop.x
            x = nearest_turn(np.array(x), last, self.problem.x_period).tolist()
            setpoint = nearest_turn(setpoint, np.where(np.isnan(x), last, x), self.problem.x_period)
        return x, setpoint.tolist()

    def _error(self, i: int, x: float, setpoint: float) -> float:
        low, high = self._bands[i]
        return (min(max(x, low), high) if math.isnan(setpoint) else setpoint) - x

    def _advance(
        self, loop: _Loop, tuning: _Tuning, x: list[float], setpoint: list[float], u: float, span: float
    ) -> float:
        i, kp, ti, td, tf, weight = tuning
        fresh = not math.isnan(x[i])
        elapsed = loop.silence + 1
        loop.silence = 0 if fresh else elapsed
        if math.isnan(loop.x):
            if not fresh:
                return u
            loop.x = loop.setpoint = x[i]  # as in manual mode, where the setpoint follows x
            loop.reset = u
        now = x[i] if fresh else loop.x
        if tf:
            now += (loop.x - now) * math.exp(-elapsed / tf)
        shortfall = u - (kp * loop.error + loop.reset + loop.derivative)
        loop.reset += shortfall / max(ti, 1.0)
        if not math.isnan(change := setpoint[i] - loop.setpoint):
            loop.reset -= kp * (1 - weight) * change
        lag = td / FILTER_RATIO
        derivative = (lag * loop.derivative - kp * td * (now - loop.x) / elapsed) / (lag + 1)
        loop.derivative = min(max(derivative, -span), span)
        loop.x, loop.setpoint = now, setpoint[i]
        loop.error = self._error(i, now, setpoint[i])
        if fresh:
            gain = kp * loop.error * min(elapsed, max(ti, 1.0)) / ti
            loop.reset += min(max(gain, -span), span)
        return kp * loop.error + loop.reset + loop.derivative

    def _select(self, sig: Any) -> None:
        """Switch to the label's gains, moving the difference in the proportional term into the reset."""
        names = signals.labels(sig)
        if not names or not isinstance(names[0], str | int | float):
            return
        label = names[0] if names[0] in self._tunings else None
        if label != self._label:
            for j, (old, new) in enumerate(zip(self._tunings[self._label], self._tunings[label], strict=True)):
                if old.output == new.output:
                    self._loops[j].reset += (old.kp - new.kp) * self._loops[j].error
                else:
                    self._loops[j] = _Loop(self._u[j])
            self._label = label

    def state(self) -> State:
        """Gains and memory as plain data."""
        switches = {} if self._switches is None else {"sent": list(self._sent), "ages": self._switches.ages}
        return switches | {
            "gains": self.gains.state(),
            "schedule": [[label, gains.state()] for label, gains in self.schedule.items()],
            "label": self._label,
            "u": list(self._u),
            "loops": [loop.state() for loop in self._loops],
        }

    @classmethod
    def from_state(cls, problem: Problem, state: State) -> "PID":
        schedule = {label: Gains(**gains) for label, gains in state["schedule"]}
        pid = cls(problem, Gains(**state["gains"]), schedule=schedule, u0=state["u"])
        pid._label = state["label"]
        pid._loops = [_Loop.from_state(loop) for loop in state["loops"]]
        if pid._switches is not None and "ages" in state:
            pid._sent = state["sent"]
            pid._switches.ages = state["ages"]
        return pid


def _bands(ahead: schedules.Schedules) -> list[tuple[float, float]]:
    """Each output's limits on the coming tick."""
    return list(zip(ahead.x_min[0].tolist(), ahead.x_max[0].tolist(), strict=True))


def _tunings(problem: Problem, gains: Gains) -> list[_Tuning]:
    if len(gains.kp) != problem.inputs:
        raise ValueError(f"the gains are for {len(gains.kp)} inputs and the problem has {problem.inputs}")
    if gains.pairing.max() >= problem.outputs:
        raise ValueError(f"pairing is {gains.pairing.tolist()} for {problem.outputs} outputs; use -1 to hold an input")
    columns = (gains.pairing, gains.kp, *(time / problem.dt for time in (gains.ti, gains.td, gains.tf)), gains.weight)
    return [_Tuning(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]
