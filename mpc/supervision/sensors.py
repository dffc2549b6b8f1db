"""The check on each reading, before the model or the fallback sees it."""

import math
from dataclasses import dataclass

from ccast.storage import State
from mpc.supervision.tolerances import GROSS_RATIO, SPIKE_TICKS

FADING = 0.999  # per reading, of the largest recent change


@dataclass
class LeapGate:
    """Turns a reading that leaps out of all proportion into a missing one, unless it stays there.

    The further the leap, the more readings in a row it takes to be believed: 3 just past the bar, 9 at 1,000 times it.
    """

    scale: list[float]  # (p,) x_scale
    last: list[float]  # (p,) the last reading let through
    largest_change: list[float]  # (p,) of recent ones
    refused: list[int]  # (p,) readings held back in a row

    def __call__(self, x: list[float]) -> list[float]:
        for i, now in enumerate(x):
            if math.isnan(now):
                continue
            change = abs(now - self.last[i])
            largest = self.largest_change[i]
            leap = change / (GROSS_RATIO * max(largest, self.scale[i]))
            if leap > 1 and self.refused[i] < int(SPIKE_TICKS * (1 + math.log10(leap))):
                x[i] = math.nan
                self.refused[i] += 1
            else:
                self.last[i] = now
                self.refused[i] = 0
                self.largest_change[i] = change / max(leap, 1) if change > largest else largest * FADING
        return x

    def state(self) -> State:
        return {"scale": self.scale, "last": self.last, "usual": self.largest_change, "refused": self.refused}

    @classmethod
    def from_state(cls, state: State) -> "LeapGate":
        return cls(scale=state["scale"], last=state["last"], largest_change=state["usual"], refused=state["refused"])
