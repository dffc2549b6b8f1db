"""A step response as an engineer reads it."""

import numpy as np

from ccast.identification.selection import WORST_ERROR
from ccast.regimes import dynamics
from ccast.rows import Array

SETTLED_LAGS = 16  # after which a response is read
MIN_EFFECT = 0.01  # of the output's spread, for a step of the input's


def read_step(curve: Array) -> tuple[float, float, float]:
    """The gain, time constant and dead time of a step response in scaled units, by Smith's two-point method."""
    peak = np.abs(curve).max()
    if peak < MIN_EFFECT:
        return curve[-1], np.nan, np.nan
    if np.ptp(curve[len(curve) // 2 :]) > 0.1 * peak or peak >= dynamics.MAX_ESTIMATE:
        return np.copysign(np.inf, curve[np.argmax(np.abs(curve) >= min(peak, WORST_ERROR))]), np.nan, np.nan
    if not curve[-1]:
        return 0.0, np.nan, np.nan
    reached = np.maximum.accumulate(curve / curve[-1])
    early, late = np.interp([0.283, 0.632], reached, np.arange(len(reached)))
    lag = min(1.5 * (late - early), late)
    return curve[-1], lag, late - lag
