"""The checks on the closed loop itself: an output that oscillates or stays far off, and an input that cycles."""

import math
from dataclasses import dataclass

from ccast.planning import MIN_T_RATIO
from ccast.schema import pack, same, unpack
from ccast.storage import State
from mpc.planning.binding import PER_INPUT
from mpc.planning.messages import Request
from mpc.planning.task import Task
from mpc.supervision.tolerances import LARGE_ERROR

SWING = 0.3  # in x_scale: an error has swung once it has passed this on the other side
PERIOD_TOLERANCE = 0.2  # the share by which a period may differ from the one before; noise and loads keep no such time
SWINGS = 10  # regular ones in a row that make an oscillation
FAR_SWING = 2  # what one that reaches LARGE_ERROR counts for
REVERSALS = 6  # of an input from one limit to the other, that make a cycle
GROSS_ERROR = 4.0  # in x_scale: an error that has grown to this is reported after one window with no progress
SHORTEST_WINDOW = 30  # ticks; otherwise it is the horizon
PROGRESS = 0.9  # an error that falls below this share of the last window's is on its way
MAX_PLANNED_SHARE = 0.5  # the plan ends with less than this share of the error
WINDOWS = 3  # far off with no progress, before that is reported
FIRST_PROBE = 8  # such windows, and each doubling of them, bring one of the test signal

_OSCILLATION = same("side", "age", "half", "period", "swings", "peak", "innovation", "product", "scatter")
_REVERSALS = same("side", "age", "count")
_OFFSET = same("ticks", "readings", "total", "disturbed", "last", "least", "grown", "windows")


@dataclass(slots=True)
class Oscillation:
    """Counts one output's regular swings about a constant setpoint.

    Under a cycle that the disturbance brings, and that the model knows, the innovations stay white. They do not when
    the loop itself swings.
    """

    side: int = 0  # of the last swing
    age: int = 0  # ticks since then
    half: int = 0  # ticks between the last two swings
    period: int = 0
    swings: int = 0  # regular ones in a row
    peak: float = 0.0  # the largest error in them
    innovation: float = 0.0  # the last
    product: float = 0.0  # the sum, over those swings, of each innovation times the one before
    scatter: float = 0.0  # and of the squares of those products

    def observe(self, error: float, innovation: float) -> None:
        """`error` is in x_scale, and NaN without a reading."""
        self.age += 1
        if self.swings and self.age > (1 + PERIOD_TOLERANCE) * self.period:
            self.restart()
        if not math.isfinite(error + innovation):
            return
        self.product += innovation * self.innovation
        self.scatter += (innovation * self.innovation) ** 2
        self.innovation = innovation
        if abs(error) > SWING:
            self.peak = max(self.peak, abs(error))
            side = 1 if error > 0 else -1
            if side != self.side and self.age > PERIOD_TOLERANCE * self.half:  # sooner, it is noise about the crossing
                self._swing(side)

    def _swing(self, side: int) -> None:
        period = self.half + self.age
        if abs(period - self.period) <= PERIOD_TOLERANCE * period or self.found:
            self.swings += FAR_SWING if self.peak > LARGE_ERROR else 1
        else:
            self.restart()
        self.side = side
        self.period = period
        self.half = self.age
        self.age = 0

    def restart(self) -> None:
        self.swings = 0
        self.peak = self.product = self.scatter = 0.0

    @property
    def found(self) -> bool:
        return self.swings >= SWINGS and self.product**2 > MIN_T_RATIO**2 * self.scatter

    def state(self) -> State:
        return pack(self, _OSCILLATION)

    @classmethod
    def from_state(cls, state: State) -> "Oscillation":
        return cls(**unpack(state, _OSCILLATION))


@dataclass(slots=True)
class Reversals:
    """Counts how often in a row one input has gone from limit to limit, each time within two windows."""

    side: int = 0  # of the limit that it was last on
    age: int = 0  # ticks since then
    count: int = 0

    def observe(self, side: int, window: int) -> None:
        """`side` is −1 on the lower limit, 1 on the upper, and else 0."""
        self.age += 1
        if side and side != self.side:
            self.count += 1
            self.side = side
            self.age = 0
        elif self.age > 2 * window:
            self.count = 0

    def state(self) -> State:
        return pack(self, _REVERSALS)

    @classmethod
    def from_state(cls, state: State) -> "Reversals":
        return cls(**unpack(state, _REVERSALS))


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
            self.grown = error > LARGE_ERROR and (self.grown or error > self.least + LARGE_ERROR)
            stalled = error > PROGRESS * self.last
            if error <= LARGE_ERROR or not (self.grown or abs(planned) < MAX_PLANNED_SHARE * error):
                self.windows = 0
            elif stalled and self.grown and error > GROSS_ERROR:
                self.windows = max(self.windows + 1, WINDOWS)
            elif stalled or self.found:
                self.windows += 1
            self.last = error
            self.least = min(self.least, error)
        elif abs(self.total) < LARGE_ERROR * self.readings:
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
    """These checks, for each output that has a setpoint and each continuous input.

    verdict: a status and its detail, or None while all is well.
    probing: whether the inputs should carry the test signal.
    """

    def __init__(self, outputs: int, inputs: int) -> None:
        self._oscillations = [Oscillation() for _ in range(outputs)]
        self._offsets = [Offset() for _ in range(outputs)]
        self._reversals = [Reversals() for _ in range(inputs)]
        self._setpoints = [math.nan] * outputs  # as they were when they last moved
        self._scheduled: list[float] = []  # the limits and prices that `step` was last given for its tick
        self._conclude()

    def observe(self, request: Request, task: Task, innovations: list[float]) -> None:
        """After the plan for a request has been made."""
        window, problem = max(task.grid.horizon, SHORTEST_WINDOW), task.problem
        changed = self._excuse(request, task)
        for i, wanted in enumerate(request.setpoint[0].tolist()):
            oscillation, offset, scale = self._oscillations[i], self._offsets[i], problem.x_scale.item(i)
            before = oscillation.swings
            if not abs(wanted - self._setpoints[i]) <= SWING * scale:
                self._note_setpoint(i, wanted)
            error = (request.x[i] - wanted) / scale
            oscillation.observe(error, innovations[i] / scale)
            offset.observe(error)
            if offset.ticks >= window:
                offset.judge(task.final_error(i))
            changed = changed or not offset.ticks or oscillation.swings != before
        marks = task.marks.tolist()
        for j, reversals in enumerate(self._reversals):
            before = reversals.count
            reversals.observe(marks[PER_INPUT * j + 1] - marks[PER_INPUT * j], window)
            changed = changed or reversals.count != before
        if changed:
            self._conclude()

    def _note_setpoint(self, i: int, wanted: float) -> None:
        if not (math.isnan(wanted) and math.isnan(self._setpoints[i])):
            for reversals in self._reversals:
                reversals.count = 0
        self._setpoints[i] = wanted
        self._oscillations[i].restart()
        self._offsets[i].restart()
        if math.isnan(wanted):
            self._offsets[i].windows = 0

    def _excuse(self, request: Request, task: Task) -> bool:
        """An operator, a price or a limit may make an error grow, and a change in one may explain a swing each way.

        Returns whether there is such an excuse on this tick.
        """
        if request.manual is None and request.schedules is None and request.locks is None and not task.priced:
            return False
        for offset in self._offsets:
            offset.least = math.inf
            offset.grown = False
        scheduled = [value for table in request.schedules or () for value in table[0].tolist()]
        steered = task.priced or task.marks[PER_INPUT * len(self._reversals) :].any()
        if request.locks is not None or (steered and scheduled != self._scheduled):
            for oscillation in self._oscillations:
                oscillation.swings = max(oscillation.swings - 2 * FAR_SWING, 0)
            for reversals in self._reversals if request.locks is None else ():
                reversals.count = max(reversals.count - 2, 0)
        self._scheduled = scheduled
        return True

    def _conclude(self) -> None:
        self.probing = any(offset.probing for offset in self._offsets)
        self.verdict: tuple[str, str] | None = None
        for j, reversals in enumerate(self._reversals):
            if reversals.count > REVERSALS:
                self.verdict = "oscillating", f"input {j} cycles from limit to limit"
        for i, (oscillation, offset) in enumerate(zip(self._oscillations, self._offsets, strict=True)):
            if oscillation.found:
                self.verdict = "oscillating", f"output {i} swings about its setpoint every {oscillation.period} ticks"
            elif offset.found:
                self.verdict = "off_setpoint", f"output {i} stays far from a setpoint that it should reach"

    def state(self) -> State:
        return {
            "oscillations": [oscillation.state() for oscillation in self._oscillations],
            "offsets": [offset.state() for offset in self._offsets],
            "reversals": [reversals.state() for reversals in self._reversals],
            "setpoints": list(self._setpoints),
            "scheduled": list(self._scheduled),
        }

    def restore(self, state: State) -> None:
        self._oscillations = [Oscillation.from_state(each) for each in state["oscillations"]]
        self._offsets = [Offset.from_state(each) for each in state["offsets"]]
        self._reversals = [Reversals.from_state(each) for each in state["reversals"]]
        self._setpoints = list(state["setpoints"])
        self._scheduled = list(state["scheduled"])
        self._conclude()
