"""PID at the operating point that makes the bill lowest."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccast.rows import Array
from ccast.storage import State
from mpc import signals
from mpc.action import Action
from mpc.pid import PID, Gains
from mpc.problem import Problem, amount
from mpc.rivals.feedforward_pid import Compensation, FeedForwardPID
from mpc.rivals.settings import split_ticks, spread
from mpc.schedules import Schedules

BY_LABEL = ("offsets", "parkings")


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Where the loops hold the plant.

    offset (p,): added to each output's setpoint; with none, to its lower limit, else to its upper one, else to 0.
    offsets: by the signal's label, in place of `offset`.
    parked (m,): where each input that has no loop is taken; by default it stays where it starts.
    parkings: by the signal's label, in place of `parked`.
    notice: seconds. A limit that moves counts at its tightest within this time.
    boost (p,): added as well before the inputs get dearer, times the share of the dearer price that is saved now.
    boost_lead: seconds for which that rise is seen coming.
    """

    offset: Any = 0.0
    offsets: Mapping[Any, Any] = field(default_factory=dict)
    parked: Any = None
    parkings: Mapping[Any, Any] = field(default_factory=dict)
    notice: float = 0.0
    boost: Any = 0.0
    boost_lead: float = 0.0

    def replace(self, **changes: Any) -> "OperatingPoint":
        return replace(self, **changes)

    def state(self) -> State:
        """As plain data, with the labels as text."""
        plain = {key: np.asarray(value).tolist() for key, value in vars(self).items() if key not in BY_LABEL}
        for key in BY_LABEL:
            plain[key] = {str(label): np.asarray(own).tolist() for label, own in getattr(self, key).items()}
        return plain


class EconomicPID:
    """A PID whose setpoints are moved, and whose spare inputs are parked, where the plant runs cheapest.

    `compensation`, `schedule` and `u0` are as in `FeedForwardPID`.

        EconomicPID(problem, Gains(0.5, ti=8.0), OperatingPoint(offset=1.5))  # rides 1.5 above x_min
    """

    def __init__(
        self,
        problem: Problem,
        gains: Gains,
        point: OperatingPoint,
        compensation: Compensation | None = None,
        *,
        schedule: Mapping[Any, Gains] | None = None,
        u0: Any = None,
    ) -> None:
        if problem.stepped:
            raise ValueError("this PID cannot keep inputs on their u_levels; use the thermostat")
        PID(problem, gains)  # checks that they fit
        self.problem = problem
        self._limit = signals.Limiter(problem)
        self._u = signals.starting_input(problem, u0)
        self._spare = gains.pairing < 0
        parked = spread("parked", self._u if point.parked is None else point.parked, (problem.inputs,))
        start = np.where(self._spare, parked, self._u)
        self._pid: PID | FeedForwardPID
        if compensation is None:
            self._pid = PID(problem, gains, schedule=schedule, u0=start)
        else:
            self._pid = FeedForwardPID(problem, gains, compensation, schedule=schedule, u0=start)
        self._shifts = {
            label: (spread(f"parkings.{label}", own, parked.shape) - parked) * self._spare
            for label, own in point.parkings.items()
        }
        shape = (problem.outputs,)
        self._offset = spread("offset", point.offset, shape)
        self._offsets = {label: spread(f"offsets.{label}", own, shape) for label, own in point.offsets.items()}
        self._boost = spread("boost", point.boost, shape)
        self._notice = split_ticks("notice", amount("notice", point.notice), problem.dt)[0]
        self._boost_lead = split_ticks("boost_lead", amount("boost_lead", point.boost_lead), problem.dt)[0]
        self._fixed_base = base_setpoint(problem.x_min, problem.x_max)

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
        """The inputs for the coming tick, from the reading x (p,), the limits and `u_price`. `x_price` is not used."""
        problem = self.problem
        given = signals.schedule("setpoint", setpoint, problem.outputs)
        label = next(iter(signals.labels(sig)), None) if self._offsets or self._shifts else None
        targets = np.where(np.isnan(given), self._base(x_min, x_max), given) + self._offsets.get(label, self._offset)
        if self._boost_lead and u_price is not None:
            targets += self._boost * self._saving(u_price)
        at = self._u
        if applied is not None:
            at = signals.filled(signals.reading("applied", applied, problem.inputs), at)
        manual = None if manual is None else signals.manual(manual, problem)
        looped = {"applied": self._looped(at), "manual": manual and self._looped(manual)}
        wanted = self._pid.step(x, targets, sig, measured=measured, **looped).u + self._shifts.get(label, 0.0)
        self._u = self._limit(wanted.tolist(), self._u, at)
        if manual is not None:
            self._u = signals.filled(manual, self._u)
        return Action(np.array(self._u), "pid")

    def _looped(self, inputs: list[float]) -> Array:
        """Without the spare inputs, so that the loops go on asking for those to be parked."""
        return np.where(self._spare, np.nan, inputs)

    def _base(self, x_min: Any, x_max: Any) -> Array:
        if x_min is None and x_max is None:
            return self._fixed_base
        ahead, soon = Schedules.of(self.problem, x_min, x_max), slice(self._notice + 1)
        return base_setpoint(ahead.x_min[soon].max(axis=0), ahead.x_max[soon].min(axis=0))

    def _saving(self, u_price: Any) -> float:
        """By how much the inputs are cheaper now than at their dearest within the lead, as a share of that."""
        prices = Schedules.of(self.problem, u_price=u_price).u_price[: self._boost_lead + 1] @ self.problem.u_range
        rise = prices.max() - prices[0]
        return float(rise and rise / abs(prices).max())


def base_setpoint(x_min: Array, x_max: Array) -> Array:
    """What the offset is added to where an output has no setpoint."""
    return np.where(np.isfinite(x_min), x_min, np.where(np.isfinite(x_max), x_max, 0.0))
