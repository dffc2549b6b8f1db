"""The check on the output limits: are they held as often as the problem's confidence says?"""

from statistics import NormalDist

import numpy as np

from ccast.rows import Array, Codes
from mpc.problem import Problem
from mpc.supervision.tolerances import MAX_DEVIATIONS, NEGLIGIBLE_ERROR

ADAPTATION = 0.1  # spreads by which one broken limit widens the margin


class Backoff:
    """How far to stay inside the output limits, so that they hold with the problem's confidence.

    The margin is the normal quantile times the forecast's spread. Feedback corrects whatever comes later than the
    inputs can react, so the spread stops growing there. If the readings break a limit too often all the same (the
    spread is too narrow, or the setpoint pulls against the soft limit), `extra` widens the margin until they do not.
    """

    def __init__(self, problem: Problem, confidence: float) -> None:
        self._problem = problem
        self._risk = 1 - confidence
        self._quantile = NormalDist().inv_cdf(confidence)
        self.extra = np.zeros(problem.outputs)
        self.band = [problem.x_min, problem.x_max]  # the limits on the next reading

    def observe(self, x: Array) -> None:
        broken = (x < self.band[0]) | (x > self.band[1])
        extra = self.extra + ADAPTATION * np.where(np.isnan(x), 0, broken - self._risk)
        self.extra = extra.clip(0, MAX_DEVIATIONS)  # a limit that cannot be met must not wind the margin up

    def of(self, std: Array, reaction: Codes) -> Array:
        """(H, p) from the forecast's spread (H, p) and the tick (p,) at which the inputs can first move each output."""
        spread = np.nan_to_num(np.minimum(std, std[reaction, np.arange(len(reaction))]))
        floor = NEGLIGIBLE_ERROR * self._problem.x_scale  # so that it can widen under a model that claims to be exact
        return self._quantile * spread + self.extra * (spread + floor)
