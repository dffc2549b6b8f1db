"""What the user chose when making a C-CAST."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from ccast.known import Known, checked_known
from ccast.storage import State


@dataclass(frozen=True)
class Settings:
    adjoint: bool
    transitions: bool
    max_regimes: int
    nonlinear: bool
    dt: float = 1.0
    known: tuple[Known, ...] = ()
    clean: bool = True

    @property
    def known_in_ticks(self) -> tuple[Known, ...]:
        return tuple(each.rescaled(self.dt) for each in self.known)

    def state(self) -> State:
        return vars(self) | {"known": [each.state() for each in self.known]}

    @classmethod
    def from_state(cls, state: State) -> "Settings":
        known: Any = checked_known(Known(**each) for each in state["known"])
        return cls(**{**state, "known": known})


def checked_dt(dt: Any) -> float:
    if isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < float(dt) < math.inf:
        raise ValueError(f"dt is {dt!r}; give the length of a tick, above zero")
    return float(dt)
