"""The check on a reading that repeats exactly: is the sensor quantised, slow, frozen or at the end of its range?"""

import math
from dataclasses import dataclass

from ccast.schema import pack, same, unpack
from ccast.storage import State
from mpc.supervision.tolerances import LONG_MEMORY, NEGLIGIBLE_ERROR

MIN_QUANTUM = 1e-5  # in x_scale: smaller changes are a noise-free simulation coming to rest
MIN_SKIP = 2.5  # quanta; a change of more has skipped levels
RATE = 0.15  # per new value, of the running means
MAX_SKIP_SHARE = 0.25  # the share of telling changes above which a repeat is no measurement; two in a row reach it
FEWEST_REPEATS, USUAL_HOLDS = 10, 4  # a sensor is silent after so many ticks, and so many of its usual holds
MIN_INPUT_MOVE = 0.1  # of an input's range: a move that should show in a quantised reading within the horizon

_KEYS = {
    **same("last", "change", "quantum", "restless", "repeats", "usual_hold", "age", "period"),
    **same("inputs", "pushed", "frozen", "least", "greatest"),
}


@dataclass(slots=True)
class Repeats:
    """Turns one sensor's stale readings into missing ones.

    A quantised sensor repeats because its output is still, and leaves a level for the next one. A noisy sensor turns
    back by many quanta, and a slow one leaves its held value by many: neither repeats unless it has not measured.
    A slow sensor also gives itself away by changing only on a clock. One that stops on the most extreme reading it has
    ever given is at the end of its range, and the output is that far out or further.
    """

    last: float = math.nan
    change: float = 0.0  # the last that was not zero
    quantum: float = math.inf  # the smallest
    restless: float = 0.0  # the running share of changes by several quanta that turned back or ended a hold
    repeats: int = 0  # in a row
    usual_hold: float = 0.0  # the running mean of those runs
    age: int = 0  # ticks since the last change
    period: int = 0  # the greatest common divisor of the ticks between changes; 0 before the second
    inputs: list[float] | None = None  # those in force as the repeats began
    pushed: int = 0  # repeats, off the setpoint, since the inputs have moved well away from those
    frozen: bool = False
    least: float = math.inf  # of all readings
    greatest: float = -math.inf

    @property
    def pinned(self) -> int:
        """1 if the last reading is the greatest, −1 if it is the least, and 0 if it is neither or both."""
        return (self.last >= self.greatest) - (self.last <= self.least)

    def screen(self, now: float, expected: float, scale: float) -> float:
        """The reading, or NaN if it is stale. `expected` is its forecast, or NaN."""
        self.age += 1
        if now == self.last:
            self.repeats += 1
            if self.frozen and self.pinned:
                return math.nan if self.pinned * (expected - now) > 0 else now
            return math.nan if self._stale(abs(expected - now) > NEGLIGIBLE_ERROR * scale) else now
        if not math.isnan(change := now - self.last):
            self._note(change, scale)
        elif math.isnan(now):
            return now
        self.last = now
        self.least, self.greatest = min(self.least, now), max(self.greatest, now)
        return now

    def _stale(self, due: bool) -> bool:
        """Until a sensor has shown its kind, a repeat is stale if the forecast says that a change is `due`."""
        if self.restless > MAX_SKIP_SHARE or self.frozen:
            return True
        return self.age % self.period > 0 if self.period else due and self.repeats < LONG_MEMORY

    def _note(self, change: float, scale: float) -> None:
        size = abs(change)
        if size < self.quantum:
            self.quantum = max(size, MIN_QUANTUM * scale)
        telling = size > MIN_SKIP * self.quantum and (self.repeats > 0 or change * self.change < 0)
        self.restless += RATE * (telling - self.restless)
        self.usual_hold += RATE * (self.repeats - self.usual_hold)
        if self.change:
            self.period = math.gcd(self.period, self.age)
        self.change = change
        self.repeats = self.age = self.pushed = 0
        self.inputs = None
        self.frozen = False

    def judge(self, setpoint: float, scale: float, inputs: list[float], spans: list[float], horizon: int) -> None:
        """During repeats: it has frozen if it is silent for too long, and noise or the inputs should have moved it."""
        self.inputs = self.inputs or inputs
        moved = any(
            abs(new - old) > MIN_INPUT_MOVE * span for new, old, span in zip(inputs, self.inputs, spans, strict=True)
        )
        quantised = self.quantum > MIN_QUANTUM * scale
        if quantised and moved and abs(setpoint - self.last) > MIN_SKIP * self.quantum:
            self.pushed += 1
        if self.repeats >= FEWEST_REPEATS + USUAL_HOLDS * max(self.usual_hold, self.period - 1):
            self.frozen = self.frozen or self.restless > MAX_SKIP_SHARE or self.pushed > horizon

    def state(self) -> State:
        return pack(self, _KEYS)

    @classmethod
    def from_state(cls, state: State) -> "Repeats":
        return cls(**unpack(state, _KEYS))
