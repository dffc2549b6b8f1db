"""What the controller and its planner tell each other on a tick."""

from typing import NamedTuple

from ccast.rows import Array
from mpc.planning import binding
from mpc.problem import Problem
from mpc.schedules import Schedules
from mpc.signals import Signal


class Request(NamedTuple):
    """The coming tick."""

    problem: Problem
    x: list[float]  # (p,) the reading now
    at: list[float]  # (m,) the input in force
    setpoint: Array  # (ticks, p)
    sig: Signal
    measured: Array  # (ticks, disturbances)
    schedules: Schedules | None  # in place of the problem's limits and prices
    manual: list[float] | None  # (m,) where an operator holds each input; NaN for the rest
    commanded: list[float]  # (m,) the last action
    locks: list[int] | None  # (m,) with stepped inputs, the ticks for which that must still stand


class Proposal(NamedTuple):
    """The planner's answer. `u` is None if the fallback has to act."""

    status: str
    detail: str = ""
    u: list[float] | None = None
    urgency: list[float] | None = None  # above 0 for inputs that MPC leaves to the test signal: see `Fallback.shadow`
    regime: int = -1
    expected: Array | None = None
    spread: Array | None = None
    limits: binding.LimitNames = binding.LimitNames((), ())
