"""The Kalman filter of one output's unmeasured disturbance: a level with a fading slope.

    slope ← DAMPING · slope        offset ← offset + slope + w

`d` is a record with the fields of DISTURBANCE. The variance of w gives the filter a steady gain of `observer_gain`.
When the errors keep one sign, the filter opens: its variances jump, so that it takes up a load within a few ticks.
Far into a forecast only the part that has lasted is expected to remain.
"""

import math
from typing import Any

from ccast.compiled.compiling import part
from ccast.filtering.change_tests import sign_test

DAMPING = 0.9  # per tick
RAMP_TICKS = 3  # on opening, the slope may be the load's size over so many ticks
CLOSED = 0.2  # in noise variances: below this `var_offset`, the filter counts as closed again
SETTLING_RATE = 0.02  # per tick
LASTING_RATE = 0.002  # per tick
HELD_TICKS = 200  # of a forecast, which covers an ordinary plan; only then does the disturbance begin to fade
FADING_TICKS = 200  # the time constant of that

DISTURBANCE = [
    ("offset", "f8"),  # added to every regime's estimate
    ("slope", "f8"),  # its change per tick
    ("settled", "f8"),  # its average over recent ticks on which the filter was closed
    ("lasting", "f8"),  # its average over several hundred ticks
    ("var_offset", "f8"),
    ("var_cross", "f8"),
    ("var_slope", "f8"),
    ("cusum_up", "f8"),  # of `sign_test`
    ("cusum_down", "f8"),
    ("observer_gain", "f8"),  # setting
    ("load_threshold", "f8"),  # setting: the threshold of `sign_test`
    ("load_size", "f8"),  # setting: the offset that a load of ordinary size amounts to
]


@part
def predict(d: Any) -> None:
    d.slope *= DAMPING
    d.offset += d.slope
    d.lasting += LASTING_RATE * (d.offset - d.lasting)
    d.var_slope *= DAMPING**2
    d.var_offset += 2 * DAMPING * d.var_cross + d.var_slope
    d.var_cross = DAMPING * d.var_cross + d.var_slope


@part
def correct(d: Any, error: float, noise: float, other_variance: float, after_gap: bool) -> None:
    """Take an error whose variance, apart from the disturbance's, is `other_variance`. A gap hides any slope."""
    loaded = sign_test(d, error / math.sqrt(other_variance + d.var_offset), d.load_threshold)
    d.var_offset += d.observer_gain**2 / (1 - d.observer_gain) * noise
    if loaded:
        size = min(abs(error), d.load_size)
        d.var_offset += size**2
        d.var_slope += 0.0 if after_gap else (size / RAMP_TICKS) ** 2
    total = other_variance + d.var_offset
    d.offset += d.var_offset / total * error
    d.slope += d.var_cross / total * error
    d.var_slope -= d.var_cross**2 / total
    d.var_cross *= other_variance / total
    d.var_offset *= other_variance / total
    if d.var_offset < CLOSED * noise or after_gap:
        d.settled += SETTLING_RATE * (d.offset - d.settled)


@part
def next_ramp(ramp: float) -> float:
    """The slope's summed effect, per unit, one tick further into a forecast. It starts from zero."""
    return DAMPING * (ramp + 1)


@part
def ahead(d: Any, ramp: float, tick: int) -> float:
    """The disturbance to be expected on a tick of a forecast."""
    present = d.offset + ramp * d.slope
    if tick <= HELD_TICKS:
        return present
    return d.lasting + (present - d.lasting) * math.exp((HELD_TICKS - tick) / FADING_TICKS)
