"""The check on `applied`, before the model, the plan or the rate limit sees it."""

import math
from dataclasses import dataclass

from ccast.schema import pack, same, unpack
from ccast.storage import State
from mpc.supervision.tolerances import INPUT_RESOLUTION, SPIKE_TICKS

TOLERANCE = 0.02  # of the range: a readback this near its command shows its calibration, and no fault
LEAP = 2  # rate limits; from further off, no action is within one move of both the command and the readback

_KEYS = same("last", "astray", "refused")


@dataclass(slots=True)
class Readback:
    """Says where one actuator is, from its command and what it reports."""

    last: float = math.nan  # the last report that was believed
    astray: bool = False  # whether it has left its command, and not been seen to follow since
    refused: int = 0  # leaps held back in a row

    def position(self, reported: float, commanded: float, span: float, rate: float) -> float:
        """`reported` is NaN if it is missing or impossible."""
        off = abs(reported - commanded)
        moved = abs(reported - self.last)
        leapt = moved > LEAP * rate and off > max(LEAP * rate, TOLERANCE * span)
        if math.isnan(reported):
            return commanded
        if leapt and self.refused < SPIKE_TICKS:
            self.refused += 1
            return commanded
        self.astray = off > TOLERANCE * span or (self.astray and moved <= INPUT_RESOLUTION * span)
        self.last = reported
        self.refused = 0
        return reported if self.astray else commanded

    def state(self) -> State:
        return pack(self, _KEYS)

    @classmethod
    def from_state(cls, state: State) -> "Readback":
        return cls(**unpack(state, _KEYS))
