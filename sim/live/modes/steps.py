"""The test signal: random steps around the inputs in force, which give way to the output limits."""

from collections import deque

import numpy as np

from ccast.rows import Array, Mask
from mpc import PID, Action
from sim.live.modes.sensors import Sensors
from sim.live.readings import Reading
from sim.scenarios.scenario import Scenario, per_channel

RETREAT_SHARE = 0.6  # of the way from where an output began to its limit
SHORT_TREND = 5  # ticks; a trend is taken over these and over half the longest step, and carried as far ahead
FIRST_SHARE = 0.25  # of commissioning.size; with an output limit the steps begin small, as the gains are unknown
LEAST_SHARE = 0.05  # smaller steps would show nothing
GROWTH = 1.5  # of the steps, after each stretch in which no output went half as far as RETREAT_SHARE
MIN_HOLD = 2  # ticks of a step


class Steps:
    """Sizes and lengths are those of [commissioning], and its `loop` runs underneath if there is one."""

    def __init__(self, scenario: Scenario, sensors: Sensors, seed: int) -> None:
        problem, test = scenario.problem, scenario.commissioning
        self._problem = problem
        self._sensors = sensors
        self._loop = test.loop
        self._rng = np.random.default_rng(seed)
        self._longest = per_channel("hold", test.hold, problem.inputs).astype(int)
        self._size = per_channel("size", test.size, problem.inputs) * problem.u_range
        self._share = 0.0  # of that size; 0 before the first step
        self._recent: deque[Array] = deque(maxlen=max(SHORT_TREND, int(self._longest.max()) // 2) + 1)
        self._pid: PID | None = None
        self._centre = self._origin = np.empty(0)  # the inputs and the outputs at the start
        self._level = np.zeros(problem.inputs)  # from -1 to 1
        self._left = np.zeros(problem.inputs, int)  # ticks of each step
        self._calm = 0  # ticks
        self._backing_off = 0  # ticks so far
        self._shares: list[float] = []  # of each tick on which it stepped

    @property
    def mean_share(self) -> float:
        """Of commissioning.size, that the output limits have left to the steps."""
        return float(np.mean(self._shares or [1.0]))

    def begin(self, reading: Reading, x: Array) -> None:
        """Start from here, and again after any break. x (p,): the latest good outputs."""
        self._share = self._share or (FIRST_SHARE if _limited(reading).any() else 1.0)
        self._centre = reading.u
        self._origin = x
        self._recent.clear()
        self._backing_off = 0
        if self._loop is not None:
            self._pid = PID(self._problem, self._loop)
            self._pid.track(reading.u, x, reading.setpoint, **_band(reading))

    def step(self, reading: Reading, x: Array, resting: bool) -> Action:
        """With `resting` the inputs go back to where they began."""
        self._centre = np.where(reading.manual, reading.u, self._centre)
        centre = self._centre
        if self._pid is not None:
            centre = self._pid.step(reading.x, reading.setpoint, **_band(reading)).u
        if self._backing_off > self._longest.max():  # it is not the steps that keep the output there
            self._origin = x
        self._adapt(self._nearness(reading, x), reading)
        if resting:
            return Action(centre, "test", detail="returning to the start")
        if self._backing_off:
            return Action(centre, "test", "backing_off", "an output is near its limit")
        self._shares.append(self._share)
        due = self._left == 0
        self._level = np.where(due, self._rng.uniform(-1, 1, len(due)), self._level)
        self._left = np.where(due, self._rng.integers(MIN_HOLD, self._longest + 1), self._left) - 1
        return Action(centre + self._share * self._size * self._level, "test")

    def _nearness(self, reading: Reading, x: Array) -> float:
        """How far the worst output is heading, as a share of the way to its limit."""
        self._recent.append(x)
        earlier = np.array([x, self._recent[max(len(self._recent) - 1 - SHORT_TREND, 0)], self._recent[0]])
        ahead = x + (x - earlier)
        least = 1e-9 * self._problem.x_scale  # for an output that began on its limit
        up = (ahead.max(axis=0) - self._origin) / np.maximum(reading.limits["x_max"] - self._origin, least)
        down = (self._origin - ahead.min(axis=0)) / np.maximum(self._origin - reading.limits["x_min"], least)
        return float(max(up.max(), down.max()))

    def _adapt(self, nearness: float, reading: Reading) -> None:
        if nearness > RETREAT_SHARE and not self._backing_off:
            self._share = max(self._share / 2, LEAST_SHARE)
            self._left[:] = 0
        too_near = nearness > (RETREAT_SHARE / 2 if self._backing_off else RETREAT_SHARE)
        self._backing_off = self._backing_off + 1 if too_near else 0
        self._calm = self._calm + 1 if nearness < RETREAT_SHARE / 2 else 0
        if self._share < 1 and self._calm > self._longest.max() and self._sensors.allow_larger_steps(_limited(reading)):
            self._sensors.forget_readings()
            self._share = min(self._share * GROWTH, 1.0)
            self._calm = 0


def _limited(reading: Reading) -> Mask:
    """(p,) true for each output that has a limit."""
    return np.isfinite(reading.limits["x_min"]) | np.isfinite(reading.limits["x_max"])


def _band(reading: Reading) -> dict[str, Array]:
    return {name: reading.limits[name] for name in ("x_min", "x_max")}
