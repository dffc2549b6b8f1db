"""Whether the readings answer a step test. Its steps are safe only while the outputs can be seen."""

import math

import numpy as np

from ccast.planning import MIN_T_RATIO
from ccast.rows import Array, Mask
from sim.live.tags import Channels
from sim.scenarios.scenario import Scenario

STANDSTILLS = 4  # of its longest so far, that a reading may stand still beyond the longest step


class Sensors:
    """A coarse or slow sensor also stands still, so each is judged by what it has done before."""

    def __init__(self, scenario: Scenario, tags: Channels) -> None:
        p = scenario.problem.outputs
        self._tags = tags
        self._hold = int(np.max(scenario.commissioning.hold))
        self._gap = scenario.gap_max
        self._last = np.full(p, np.nan)
        self._still = np.zeros(p, int)  # ticks since each reading changed
        self._longest = np.full(p, np.nan)  # of the standstills that have ended; NaN before the first change
        self._readings: list[Array] = []  # since the steps last grew

    def note(self, x: Array) -> None:
        """The readings (p,) of a tick on which the test leads, with NaN for those that are missing."""
        changed = np.abs(x - self._last) > 0
        self._longest = np.where(changed, np.fmax(self._longest, self._still), self._longest)
        self._still = np.where(changed, 0, self._still + ~np.isnan(self._last))
        self._last = np.where(np.isnan(x), self._last, x)
        self._readings.append(x)

    @property
    def fault(self) -> str:
        """Names a sensor that does not answer. One with `stale_ticks` is judged by those."""
        allowed = self._hold + self._gap + STANDSTILLS * np.nan_to_num(self._longest, nan=self._hold)
        for tag, still, most in zip(self._tags, self._still, allowed, strict=True):
            if tag and not tag.stale_ticks and still > most:
                return (
                    f"{tag} has not changed in {still} ticks of steps; check the sensor, "
                    "or if that is as it should be, give its tag a larger stale_ticks"
                )
        return ""

    def allow_larger_steps(self, limited: Mask) -> bool:
        """Whether the outputs that are `limited` (p,) have moved by more than their noise, and none has stopped."""
        if (self._still > self._longest).any():
            return False
        return all(_moves(column[~np.isnan(column)]) for column in np.transpose(self._readings)[limited])

    def forget_readings(self) -> None:
        self._readings.clear()


def _moves(readings: Array) -> bool:
    """Whether successive readings are correlated. For n of white noise, that has a standard error of 1 / √n."""
    if len(readings) < 2 or not np.ptp(readings):
        return False
    deviations = readings - readings.mean()
    correlation = deviations[1:] @ deviations[:-1] / (deviations @ deviations)
    return bool(correlation > MIN_T_RATIO / math.sqrt(len(readings)))
