"""One input's path to one output: one or two lags behind a dead time, perhaps with a zero, or an integrator."""

import math
from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.filtering.disturbance import Shape
from ccast.rows import Array, Codes

LAG_RATIO = 0.9  # the most that the second lag is of the first, which keeps their partial fractions moderate


class InputPath(NamedTuple):
    """Times are in ticks. The gain is left to least squares, and so is the zero."""

    column: int  # among the inputs and the numeric signal
    dead_time: float
    lag: float  # infinite for an integrator
    second_lag: float = 0.0  # zero if there is none
    has_zero: bool = False

    @property
    def integrates(self) -> bool:
        return math.isinf(self.lag)

    @property
    def lags(self) -> list[float]:
        return [self.lag, min(self.second_lag, LAG_RATIO * self.lag)] if self.second_lag else [self.lag]

    @property
    def dead_time_choices(self) -> float:
        """How many dead times up to its own can be told apart. One that is picked from many must show more."""
        return 1 + self.dead_time / (1 + (self.second_lag if self.integrates else self.lag))

    @property
    def shape(self) -> Shape:
        lag, *second = self.lags
        return Shape(lag, sum(second, 0.0), int(self.dead_time))

    def fractions(self) -> Array:
        """(lags, weights) the partial fractions: how much of each lag goes with each of the path's free weights."""
        if not self.second_lag:
            return np.ones((1, 1))
        slow, fast = self.lags
        in_series = np.array([1, -fast]) if self.integrates else np.array([slow, -fast]) / (slow - fast)
        return np.column_stack([in_series, [0, 1]]) if self.has_zero else in_series[:, None]

    def responses(self, z: Array, run_start: Codes) -> Array:
        """(T, weights) the input z (T,) through the path, for a unit of each weight."""
        lagged = [through_lag(z, run_start, self.dead_time, lag) for lag in self.lags]
        return (self.fractions().T @ lagged).T if self.second_lag else lagged[0][:, None]

    def stretched(self, factor: float) -> "InputPath":
        """In ticks that are so many times shorter."""
        return self._replace(
            dead_time=factor * self.dead_time, lag=factor * self.lag, second_lag=factor * self.second_lag
        )


def prompt_share(dead_time: float, lag: float) -> float:
    """A dead time between two ticks acts as a mixture of both. This is the share of the shorter."""
    acting = 1 - dead_time % 1
    return acting if math.isinf(lag) else math.expm1(-acting / lag) / math.expm1(-1 / lag)


def through_lag(z: Array, run_start: Codes, dead_time: float, lag: float) -> Array:
    """(T,) the exact response of a lag of unit gain, or of an integrator, to a held input. Each run starts at rest."""
    drive, rest = (1.0, 0.0) if math.isinf(lag) else (-math.expm1(-1 / lag), 1.0)
    return _filtered(z, run_start, int(dead_time), prompt_share(dead_time, lag), math.exp(-1 / lag), drive, rest)


@kernel
def _filtered(z: Array, run_start: Codes, delay: int, share: float, decay: float, drive: float, rest: float) -> Array:
    response = np.empty(len(z))
    state = 0.0
    for t, first in enumerate(run_start):
        late = share * z[max(t - delay, first)] + (1 - share) * z[max(t - delay - 1, first)]
        state = decay * (rest * late if t == first else state) + drive * late
        response[t] = state
    return response
