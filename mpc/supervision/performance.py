"""The checks on the closed loop itself: an output that oscillates, and one that stays far from its setpoint."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ccast.schema import pack, same, unpack
from ccast.storage import State

SWING = 0.1  # in x_scale: an error has swung once it has passed this on the other side
HARMFUL = 0.3  # in x_scale: smaller swings are detuned and not reported
REGULAR = 0.2  # the share by which a period may differ from the one before; noise and loads keep no such time
BOUNCE = 0.2  # of the last half period: noise makes an error that has just crossed over seem to cross back
SWINGS = 10  # regular ones in a row that make an oscillation; those that reach FAR count double
OVERDUE = 1.5  # periods without a swing, after which an oscillation is over
DETUNING = 5.0  # the factor on the move weight for each run of so many swings
MOST_DETUNING = DETUNING**5
RELAXING = 50  # periods after which one such factor is taken back, as the model may have learned since
WORSE = 1.1  # swings that grow by this factor under detuning are driven from outside
FAR = 1.0  # in x_scale, of the mean error over a window
LOST = 4.0  # in x_scale: an error that has grown to this is reported after one window with no progress
SHORTEST_WINDOW = 30  # ticks; otherwise it is the horizon
PROGRESS = 0.9  # an error that falls below this share of the last window's is on its way
REACHABLE = 0.5  # the plan ends with less than this share of the error
WINDOWS = 3  # far off with no progress, before that is reported
FIRST_PROBE = 8  # such windows, and each doubling of them, bring one of the test signal

Planned = Callable[[int], float]
"""From an output to the error with which the plan ends, in x_scale."""

_OSCILLATION = same(
    "side", "age", "half", "period", "swings", "peak", "judged_peak", "judged_period", "detuning", "driven", "rest"
)
_OFFSET = same("ticks", "readings", "total", "disturbed", "last", "least", "grown", "windows")


@dataclass(slots=True)
class Oscillation:
    """Counts one output's regular swings about a constant setpoint, and asks for detuning while they go on."""

    side: int = 0  # of the last swing
    age: int = 0  # ticks since then
    half: int = 0  # ticks between the last two swings
    period: int = 0
    swings: int = 0  # regular ones in a row
    peak: float = 0.0  # the largest error since the last verdict
    judged_peak: float = math.inf  # and before it
    judged_period: int = 0  # at that verdict
    detuning: float = 1.0  # the factor on the move weight
    driven: bool = False  # whether detuning has proved to make it worse
    rest: int = 0  # ticks since the detuning changed

    def observe(self, error: float) -> None:
        """`error` is in x_scale, and NaN without a reading."""
        self.age += 1
        if self.detuning > 1:
            self._relax()
        if self.swings and self.age > OVERDUE * self.period:
            self.restart()
        if not abs(error) > SWING:
            return
        self.peak = max(self.peak, abs(error))
        side = 1 if error > 0 else -1
        if side != self.side and self.age > BOUNCE * self.half:
            self._swing(side)

    def _relax(self) -> None:
        self.rest += 1
        if self.rest > RELAXING * self.judged_period:
            self.detuning /= DETUNING
            self.rest = 0

    def _swing(self, side: int) -> None:
        period = self.half + self.age
        if abs(period - self.period) <= REGULAR * period or self.swings >= SWINGS:
            self.swings += 2 if self.peak > FAR and self.swings % 2 == 0 else 1
        else:
            self.restart()
        self.side = side
        self.period = period
        self.half = self.age
        self.age = 0
        if self.swings and self.swings % SWINGS == 0:
            self.driven = self.driven or self.peak > WORSE * self.judged_peak
            self.detuning = 1.0 if self.driven else min(self.detuning * DETUNING, MOST_DETUNING)
            self.judged_peak = self.peak
            self.judged_period = period
            self.rest = 0
            self.peak = 0.0

    def restart(self) -> None:
        self.swings = 0
        self.peak = 0.0
        self.judged_peak = math.inf

    @property
    def found(self) -> bool:
        return self.swings >= SWINGS and self.judged_peak > HARMFUL

    def state(self) -> State:
        return pack(self, _OSCILLATION)

    @classmethod
    def from_state(cls, state: State) -> "Oscillation":
        return cls(**unpack(state, _OSCILLATION))


@dataclass(slots=True)
class Offset:
    """Counts the windows in which one output stays far from a setpoint that it should reach.

    It should if the plan says so. A model whose gain has the wrong sign says that it cannot, so it also should if it
    has been much nearer before.
    """

    ticks: int = 0  # of this window
    readings: int = 0
    total: float = 0.0  # of their errors, in x_scale
    disturbed: bool = False  # whether the setpoint has moved in this window
    last: float = math.inf  # the size of the last window's mean error
    least: float = math.inf  # the smallest since the setpoint moved
    grown: bool = False  # whether the error has grown far beyond that, and not come back
    windows: int = 0

    def observe(self, error: float) -> None:
        self.ticks += 1
        if not math.isnan(error):
            self.readings += 1
            self.total += error
            if self.least == math.inf:
                self.least = abs(error)

    def restart(self) -> None:
        self.disturbed = True
        self.last = self.least = math.inf

    def judge(self, planned: float) -> None:
        """End the window. `planned` is the error with which the plan ends."""
        if self.readings and not self.disturbed:
            error = abs(self.total) / self.readings
            self.grown = error > FAR and (self.grown or error > 2 * self.least + FAR)
            stalled = error > PROGRESS * self.last
            if error <= FAR or not (self.grown or abs(planned) < REACHABLE * error):
                self.windows = 0
            elif stalled and self.grown and error > LOST:
                self.windows = max(self.windows + 1, WINDOWS)
            elif stalled or self.found:
                self.windows += 1
            self.last = error
            self.least = min(self.least, error)
        elif abs(self.total) < FAR * self.readings:
            self.windows = 0
        self.ticks = self.readings = 0
        self.total = 0.0
        self.disturbed = False

    @property
    def found(self) -> bool:
        return self.windows >= WINDOWS

    @property
    def probing(self) -> bool:
        return self.windows >= FIRST_PROBE and self.windows.bit_count() == 1

    def state(self) -> State:
        return pack(self, _OFFSET)

    @classmethod
    def from_state(cls, state: State) -> "Offset":
        return cls(**unpack(state, _OFFSET))


class Performance:
    """Both checks, for each output that has a setpoint.

    verdict: a status and its detail, or None while all is well.
    detuning: the factor on the move weight. probing: whether the inputs should carry the test signal.
    """

    def __init__(self, outputs: int) -> None:
        self._oscillations = [Oscillation() for _ in range(outputs)]
        self._offsets = [Offset() for _ in range(outputs)]
        self._setpoints = [math.nan] * outputs  # as they were when they last moved
        self._conclude()

    def observe(self, x: list[float], setpoint: list[float], scale: list[float], horizon: int, plan: Planned) -> None:
        changed = False
        for i, wanted in enumerate(setpoint):
            oscillation, offset = self._oscillations[i], self._offsets[i]
            before = oscillation.swings
            if not abs(wanted - self._setpoints[i]) <= SWING * scale[i]:
                self._setpoints[i] = wanted
                oscillation.restart()
                offset.restart()
                if math.isnan(wanted):
                    offset.windows = 0
            error = (x[i] - wanted) / scale[i]
            oscillation.observe(error)
            offset.observe(error)
            if offset.ticks >= max(horizon, SHORTEST_WINDOW):
                offset.judge(plan(i))
            changed = changed or not offset.ticks or oscillation.swings != before
        if changed:
            self._conclude()

    def excuse(self, swings: bool) -> None:
        """On this tick an error may grow for a reason that is no fault, and with `swings` it may swing too."""
        for oscillation, offset in zip(self._oscillations, self._offsets, strict=True):
            offset.least = math.inf
            offset.grown = False
            if swings:
                oscillation.restart()
        self._conclude()

    def _conclude(self) -> None:
        self.detuning = max(oscillation.detuning for oscillation in self._oscillations)
        self.probing = any(offset.probing for offset in self._offsets)
        self.verdict: tuple[str, str] | None = None
        for i, (oscillation, offset) in enumerate(zip(self._oscillations, self._offsets, strict=True)):
            if oscillation.found:
                self.verdict = "oscillating", f"output {i} swings about its setpoint every {oscillation.period} ticks"
            elif offset.found:
                self.verdict = "off_setpoint", f"output {i} stays far from a setpoint that it should reach"

    def state(self) -> State:
        return {
            "oscillations": [oscillation.state() for oscillation in self._oscillations],
            "offsets": [offset.state() for offset in self._offsets],
            "setpoints": list(self._setpoints),
        }

    def restore(self, state: State) -> None:
        self._oscillations = [Oscillation.from_state(each) for each in state["oscillations"]]
        self._offsets = [Offset.from_state(each) for each in state["offsets"]]
        self._setpoints = list(state["setpoints"])
        self._conclude()
