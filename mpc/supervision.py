"""What the controller concludes from its rows: how far to trust the sensors, the model and the actuators."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ccast.rows import Array, Codes
from mpc.problem import Problem

NEGLIGIBLE = 0.03  # in x_scale: forecast errors below this are not held against a model
MEMORY = 20  # readings
LOST, EARNED = 1.0, 0.2  # levels of `Trust.score`
VOTE, LOAD_VOTE = 2.8, 1.1  # the most that one reading counts, and one that is wrong by as much as the one before
GROSS_VOTE = 6.0  # the most for an error ten times both x_scale and that of repeating the last reading
TRIAL = 15  # ticks for which an untrusted model has to watch before it may act
LEAP = 10.0  # times x_scale, or times the largest recent change if that is more
REFUSALS = 3  # ticks on which an actuator ignores its command before it counts as stuck


@dataclass
class Gate:
    """Turns a reading that leaps out of all proportion into a missing one, unless it stays there.

    The further the leap, the more readings in a row it takes to be believed: 3 just past the bar, 9 at 1,000 times it.
    """

    scale: list[float]  # (p,) x_scale
    last: list[float]  # (p,) the last reading let through
    usual: list[float]  # (p,) the largest recent change
    refused: list[int]  # (p,) readings held back in a row

    def __call__(self, x: list[float]) -> list[float]:
        for i, now in enumerate(x):
            if math.isnan(now):
                continue
            change, usual = abs(now - self.last[i]), self.usual[i]
            leap = change / (LEAP * max(usual, self.scale[i]))
            if leap > 1 and self.refused[i] < 2 + int(2 * math.log10(leap)):
                x[i], self.refused[i] = math.nan, self.refused[i] + 1
            else:
                self.last[i], self.refused[i] = now, 0
                self.usual[i] = change / max(leap, 1) if change > usual else usual * 0.999
        return x


@dataclass
class Trust:
    """Compares the model's one-step errors with those of repeating the last reading.

    `score` is each output's running mean of the log ratio of their squares. The logarithm is capped, so a spike or a
    load step cannot decide alone: the model has to be the worse of the two for many ticks.
    """

    status: str  # "ok", "learning" or "mistrusted"
    score: list[float]  # (p,)
    last: list[float]  # (p,) the last reading
    missed: list[float]  # (p,) its forecast's error
    usual: list[float]  # (p,) the running mean size of that error
    trial: int = 0  # ticks since the status changed
    calm: int = 10**9  # ticks since an error stood out

    def observe(self, x: list[float], expected: list[float], scale: list[float]) -> None:
        """`scale` is NaN for an output that has neither setpoint nor limits."""
        for i, now in enumerate(x):
            if math.isnan(now):
                continue
            miss, floor = now - expected[i], NEGLIGIBLE * scale[i]
            naive = math.hypot(now - self.last[i], floor)
            vote = 0.0 if math.isnan(naive) else 2 * math.log(math.hypot(miss, floor) / naive)
            most = LOAD_VOTE if abs(miss - self.missed[i]) < abs(miss) / 2 else VOTE
            if not abs(miss) < 10 * max(naive, scale[i]):  # a forecast that is not finite too
                most = GROSS_VOTE
            vote = max(vote, -VOTE) if vote < most else most
            self.score[i] = min(self.score[i] + (vote - self.score[i]) / MEMORY, LOAD_VOTE)
            if abs(miss) > 5 * self.usual[i] + floor:
                self.calm = 0
            if abs(miss) < math.inf:
                self.usual[i] += (abs(miss) - self.usual[i]) / (5 * MEMORY)
            self.last[i], self.missed[i] = now, miss
        self.trial, self.calm = self.trial + 1, self.calm + 1
        if self.status == "ok" and max(self.score) > LOST:
            self.status, self.trial = "mistrusted", 0

    @property
    def earned(self) -> bool:
        return self.trial >= TRIAL and max(self.score) < EARNED


@dataclass
class Actuators:
    """Counts the ticks on which each actuator was told to move and did not."""

    refusals: list[int]  # (m,)

    def observe(self, commanded: list[float], applied: list[float], before: list[float], span: list[float]) -> None:
        for j, unit in enumerate(span):
            if abs(applied[j] - before[j]) > 1e-3 * unit:
                self.refusals[j] = 0
            elif abs(commanded[j] - applied[j]) > 2e-3 * unit:
                self.refusals[j] += 1

    @property
    def stuck(self) -> list[bool]:
        return [count >= REFUSALS for count in self.refusals]


@dataclass
class Deadlock:
    """Notices an input that has sat on a limit for a horizon while the error grew and the model was surprised.

    To the model, one move under a gain that has changed sign looks like a load, and an input that stays on its limit
    teaches it nothing more. So the input is probed for a horizon, and again for as long as that surprises the model. A
    setpoint that is merely out of reach brings no surprise, and no probing. An error that goes on growing is
    probed at ever longer intervals.
    """

    pinned: int = 0  # ticks on a limit
    least: float = 0.0  # the smallest error in that time, in x_scale
    checked: float = 0.0  # the error at the end of the last horizon
    probing: bool = False

    def observe(self, error: float, calm: int, horizon: int) -> bool:
        """Whether to probe the inputs that are on a limit. `error` is 0 if there are none."""
        if not error:
            self.pinned, self.probing = 0, False
            return False
        self.pinned, self.least = self.pinned + 1, min(error, self.least) if self.pinned else error
        if self.pinned % horizon == 0:
            checks = self.pinned // horizon
            runaway = checks > 1 and checks.bit_count() == 1 and error > self.checked + 1
            surprised = calm < horizon * (2 if checks == 1 else 1)
            self.probing, self.checked = error > self.least + 1 and (surprised or runaway), error
        return self.probing


class Margins:
    """How far to stay inside the output limits, so that they hold with the problem's confidence.

    The margin is the normal quantile times the forecast's spread. Feedback corrects whatever comes later than the
    inputs can react, so the spread stops growing there. If the readings break a limit too often all the same (the
    spread is too narrow, or the setpoint pulls against the soft limit), `extra` widens the margin until they do not.
    """

    def __init__(self, problem: Problem, confidence: float) -> None:
        self._problem, self._risk, self._quantile = problem, 1 - confidence, NormalDist().inv_cdf(confidence)
        self.extra = np.zeros(problem.outputs)

    def observe(self, x: Array) -> None:
        broken = (x < self._problem.x_min) | (x > self._problem.x_max)
        self.extra = np.clip(self.extra + 0.1 * np.where(np.isnan(x), 0, broken - self._risk), 0, 4)

    def of(self, std: Array, reaction: Codes) -> Array:
        """(H, p) from the forecast's spread (H, p) and the tick (p,) at which the inputs can first move each output."""
        spread = np.nan_to_num(np.minimum(std, std[reaction, np.arange(len(reaction))]))
        return self._quantile * spread + self.extra * (spread + 0.05 * self._problem.x_scale)
