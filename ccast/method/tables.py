"""The linear regimes' parameters and running state, as the plain arrays that the kernels work on.

Sizes: p outputs, m inputs, q numeric signals, c = p + m + q channels, n latent states, R regimes. The channels of
tick t are v = (x of tick t − 1, u, numeric sig), each centred and scaled. Time is in ticks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccast.filtering.disturbance import DISTURBANCE
from ccast.filtering.gate import GATE
from ccast.method.switcher import Switcher
from ccast.rows import Array, Codes

RECENT = 64
"""How many rows the estimator can look back when it finds that the regime has changed."""


class Lags(NamedTuple):
    """ds/dt = A s + B v(t − delay), with A = −diag(rate), and its exact tick s ← decay·s + drive·v."""

    channel: Codes  # (n,) the one channel that drives each state
    delay: Codes  # (n,) its dead time
    rate: Array  # (n,)
    gain: Array  # (n,) the state's steady value per unit of its channel: B = gain·rate
    decay: Array  # (n,)
    drive: Array  # (n,)
    centre: Array  # (c,) plant units
    scale: Array  # (c,) plant units
    reads: Codes  # (p, k) the columns of [C d] that each output may use, rising. The last, n, is repeated to fill a row

    @classmethod
    def of(
        cls, channel: Codes, delay: Codes, rate: Array, gain: Array, centre: Array, scale: Array, reads: Codes
    ) -> "Lags":
        return cls(channel, delay, rate, gain, np.exp(-rate), -gain * np.expm1(-rate), centre, scale, reads)

    def read_only_by(self, states: Sequence[Any]) -> "Lags":
        """The same lags, with these states, in rising order, for each output."""
        reads = np.full((len(states), 1 + max(map(len, states))), len(self.rate))
        for row, own in zip(reads, states, strict=True):
            row[: len(own)] = own
        return self._replace(reads=reads)

    def read_by(self, i: int) -> tuple["Lags", Codes]:
        """The states that output i reads, and their columns in [C d], followed by that of d."""
        columns = np.unique(self.reads[i])
        own = columns[:-1]
        reads = reads_all(len(self.reads), len(own))
        lags = Lags.of(
            self.channel[own], self.delay[own], self.rate[own], self.gain[own], self.centre, self.scale, reads
        )
        return lags, columns


def reads_all(outputs: int, states: int) -> Codes:
    """`Lags.reads` where every output may use every state."""
    return np.tile(np.arange(states + 1), (outputs, 1))


class Readouts(NamedTuple):
    """Each regime's e = C s + d, and how well it is known."""

    weights: Array  # (R, p, n + 1) the rows of [C d]
    cov: Array  # (R, p, k, k) the covariance of those in `Lags.reads`; zero for the repeats
    noise: Array  # (R, p) variance of the one-step error
    parameter_variance: Array  # (R, p) variance of recent estimates that was due to `cov`
    rows: Codes  # (R,) rows learned from
    last_used: Codes  # (R,) the last tick in force
    independence: Array  # (R, m + q) the share of each input's movement in the log that was a cause, and no effect

    @classmethod
    def empty(cls, regimes: int, lags: Lags) -> "Readouts":
        outputs, width = lags.reads.shape
        return cls(
            weights=np.zeros((regimes, outputs, len(lags.rate) + 1)),
            cov=np.zeros((regimes, outputs, width, width)),
            noise=np.zeros((regimes, outputs)),
            parameter_variance=np.zeros((regimes, outputs)),
            rows=np.zeros(regimes, np.int64),
            last_used=np.zeros(regimes, np.int64),
            independence=np.ones((regimes, len(lags.scale) - outputs)),
        )


OUTPUT = np.dtype(
    [
        ("fed_back", "f8"),  # the last measurement, or the estimate in its place: the paper's s_FB
        ("gap", "i8"),  # ticks since the last reading that was used
        ("forgetting", "f8"),  # setting: the share of information dropped along each new row
        ("band_factor", "f8"),  # setting: measured over computed spread, a few ticks ahead
        *DISTURBANCE,
        *GATE,
    ],
    align=True,
)

CLOCK = np.dtype(
    [
        ("tick", "i8"),
        ("regime", "i8"),
        ("cell", "i8"),
        ("label", "i8"),
        ("age", "i8"),
        ("dwell", "i8"),  # ticks since the regime was entered
        ("quiet", "i8"),  # ticks since an input, the label or the regime changed
        ("fresh", "i8"),  # 1 if the next row starts a run
        ("innovation_cusum", "f8"),
        ("onset", "i8"),  # ticks since that sum left zero
        ("threshold", "f8"),  # setting: the paper's ρ, as a level of that sum
        ("patience", "i8"),  # setting: after so many quiet ticks, rows teach nothing
    ]
)


class Stream(NamedTuple):
    """Where the stream stands."""

    s: Array  # (n + 1,) the latent state, then a 1
    past: Array  # (longest delay + 1, c) channels, newest first
    last_move: Array  # (c,) each input's value when it last moved
    output: NDArray[Any]  # (p,) of OUTPUT
    clock: NDArray[Any]  # (1,) of CLOCK
    likelihood_cusum: Array  # (R,) of each regime against the active one
    recent_s: Array  # (RECENT, n + 1) indexed by tick modulo RECENT
    recent_x: Array  # (RECENT, p) scaled, NaN where missing or set aside

    @classmethod
    def empty(cls, lags: Lags, outputs: int, regimes: int) -> "Stream":
        states, channels = len(lags.rate), len(lags.scale)
        stream = cls(
            s=np.ones(states + 1),
            past=np.zeros((lags.delay.max(initial=0) + 1, channels)),
            last_move=np.zeros(channels),
            output=np.zeros(outputs, OUTPUT),
            clock=np.zeros(1, CLOCK),
            likelihood_cusum=np.zeros(regimes),
            recent_s=np.zeros((RECENT, states + 1)),
            recent_x=np.full((RECENT, outputs), np.nan),
        )
        stream.output["band_factor"] = 1.0
        stream.clock["fresh"] = 1
        stream.clock["cell"] = stream.clock["label"] = -1
        return stream


class Tables(NamedTuple):
    """The paper's parameter set M and candidate C."""

    lags: Lags
    readouts: Readouts
    switcher: Switcher
    stream: Stream
