"""What every controller returns, and the `step` that they share."""

from dataclasses import dataclass
from typing import Any, Protocol

from ccast.rows import Array


@dataclass(frozen=True, slots=True)
class Action:
    """The input for the coming tick, who chose it and why.

    source: "mpc", "pid", or "hold" when there is no PID to fall back on.
    status: "ok", or why MPC did not act: "late", "failed", "nonfinite", "learning", "unexcited" or "mistrusted";
        or what is wrong although it did: "frozen", "oscillating" or "off_setpoint".
    """

    u: Array  # (m,) finite, and within the input and rate limits
    source: str
    status: str = "ok"
    detail: str = ""  # the reason in words, such as a solver's error
    regime: int = -1  # the model's regime for the coming tick; -1 without a forecast
    expected: Array | None = None  # (p,) the forecast of the next reading
    spread: Array | None = None  # (p,) its standard deviation
    binding: tuple[str, ...] = ()  # the limits that this action or MPC's plan rides, such as "u_max[0]" and "x_min[1]"
    given_up: tuple[str, ...] = ()  # the output limits that the plan expects to break


class Controller(Protocol):
    def step(self, x: Any, setpoint: Any, sig: Any = None, *, applied: Any = None, measured: Any = None) -> Action:
        """Choose the input for the coming tick.

        x (p,): the reading now. NaN and infinite values count as missing.
        setpoint (p,), sig, measured (disturbances,): the values for the coming tick, or schedules that start with
            it. A short schedule holds its last row. A NaN setpoint leaves that output with only its limits.
        applied (m,): what the actuator really did in the tick that has just ended, if not the last action.

        `MPC` and `PID` take these as well, each for this step only:

        x_min, x_max (p,), u_price (m,), x_price (p,): values or schedules, in place of the problem's.
        manual (m,): where an operator holds each input in the coming tick, and None for those left to the controller.
            The action repeats the operator's values, which the controller's limits do not bind.
        """
