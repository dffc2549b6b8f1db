"""What the user chose when making a C-CAST."""

import math
import numbers
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Settings:
    adjoint: bool
    transitions: bool
    max_regimes: int
    nonlinear: bool
    dt: float = 1.0


def checked_dt(dt: Any) -> float:
    if isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < float(dt) < math.inf:
        raise ValueError(f"dt is {dt!r}; give the length of a tick, above zero")
    return float(dt)
