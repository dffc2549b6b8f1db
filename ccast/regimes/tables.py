"""The regimes' parameters and running state, as the plain arrays that the kernels work on.

Sizes: p outputs, m inputs, q numeric signals, c = p + m + q channels, n lags, R regimes. The channels of tick t are
v = (x of tick t − 1, u, numeric sig), each centred and scaled. Time is in ticks.

The lags follow from the channels exactly, so the filter's covariance leaves them out. It has G groups of N states: one
for each output's disturbance, or one for all the outputs where a network ties them together.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccast.filtering.change_tests import INNOVATION_THRESHOLD
from ccast.filtering.gate import GATE
from ccast.regimes.ode import Ode
from ccast.regimes.switcher import Switcher
from ccast.rows import Array, Codes

RECENT_ROWS = 64
"""How many rows the estimator can look back when it finds that the regime has changed."""

INTEGRATOR_RATE = 1e-9
"""A lag of this rate, with the inverse as its gain, is an integrator."""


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
    fitted_noise: Array  # (R, p) the same when the regime was made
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
            fitted_noise=np.zeros((regimes, outputs)),
            parameter_variance=np.zeros((regimes, outputs)),
            rows=np.zeros(regimes, np.int64),
            last_used=np.zeros(regimes, np.int64),
            independence=np.ones((regimes, len(lags.scale) - outputs)),
        )


class Noise(NamedTuple):
    """The filter's model: z ← transition·z + noise, and reading = C s + d + observation·z + white noise.

    Its variances hold where a regime's `noise` is `usual`, and grow with that. A network rewrites its own rows of
    `transition`, and `observation`, on each tick.
    """

    transition: Array  # (G, N, N)
    process: Array  # (G, N, N)
    observation: Array  # (p, N)
    white: Array  # (p,)
    usual: Array  # (p,) the variance of the one-step error
    level: Codes  # (p,) the state that is each output's lasting offset
    load_step: Array  # (G, N, N) the covariance that a step of one input scale in the loads adds
    steady: Array  # (G, N, N) the covariance to which the filter settles
    lasting: Array  # (G, N) 1 for the states that go on from one run to the next, else 0
    restart: Array  # (G, N, N) the covariance that a new run adds
    unrest: Array  # (G, N, N) and that its unknown past adds, over the dead time


class Belief(NamedTuple):
    """The filter's state."""

    mean: Array  # (G, N)
    cov: Array  # (G, N, N) given the weights
    sensitivity: Array  # (p, N, k) d mean / d the active regime's weights
    signature: Array  # (G, N, N) the error that recent steps of unit size in the loads would have left
    rivals: Array  # (R, G, N) by how much the mean would differ, were each regime in force

    @classmethod
    def empty(cls, lags: Lags, noise: Noise, regimes: int) -> "Belief":
        (groups, size), (outputs, width) = noise.lasting.shape, lags.reads.shape
        return cls(
            mean=np.zeros((groups, size)),
            cov=np.zeros((groups, size, size)),
            sensitivity=np.zeros((outputs, size, width)),
            signature=np.zeros((groups, size, size)),
            rivals=np.zeros((regimes, groups, size)),
        )


OUTPUT = np.dtype(
    [
        ("fed_back", "f8"),  # the last measurement, or the estimate in its place: the paper's s_FB
        ("gap", "i8"),  # ticks since the last reading that was used
        ("last", "f8"),  # the last reading, used or not
        ("repeats", "i8"),  # ticks for which it has stood
        ("cusum_up", "f8"),  # of `sign_test`
        ("cusum_down", "f8"),
        ("jump_threshold", "f8"),  # setting: the threshold of that test. If it is infinite, there is no gate either
        ("forgetting", "f8"),  # setting: the share of information dropped along each new row
        ("hold", "i8"),  # setting: the ticks for which the sensor holds a reading
        ("dead_time", "i8"),  # setting: the ticks for which inputs from before a run go on acting
        ("autoregressive", "?"),  # setting: whether its own past is among its lags
        ("learns", "?"),  # setting: whether rows move its weights
        *GATE,
    ],
    align=True,
)

CLOCK = np.dtype(
    [
        ("tick", "i8"),  # rows seen
        ("regime", "i8"),
        ("cell", "i8"),
        ("label", "i8"),
        ("age", "i8"),  # ticks since the label changed
        ("run_age", "i8"),  # ticks since the run began
        ("dwell", "i8"),  # ticks since the regime was entered
        ("fresh", "i8"),  # 1 if the next row starts a run
        ("innovation_cusum", "f8"),
        ("threshold", "f8"),  # setting: the paper's ρ, as a level of that sum
        ("predicts", "i8"),  # setting: 0 if a forecast stays in its regime
    ]
)


class Stream(NamedTuple):
    """Where the stream stands. The `recent` arrays are indexed by tick modulo RECENT_ROWS."""

    s: Array  # (n + 1,) the lags, then a 1
    past: Array  # (longest delay + 1, c) channels, newest first
    output: NDArray[Any]  # (p,) of OUTPUT
    clock: NDArray[Any]  # (1,) of CLOCK
    likelihood_cusum: Array  # (R,) of each regime against the active one
    rival_age: Codes  # (R,) ticks since that sum left zero
    recent_s: Array  # (RECENT_ROWS, n + 1)
    recent_x: Array  # (RECENT_ROWS, p) scaled, NaN where missing or set aside
    recent_mean: Array  # (RECENT_ROWS, G, N) the filter's, before the row's readings
    recent_surprise: Array  # (RECENT_ROWS,) what each row added to the CUSUM of the innovations

    @classmethod
    def empty(cls, lags: Lags, noise: Noise, regimes: int, ode: Ode | None) -> "Stream":
        states, outputs = len(lags.rate), len(noise.white)
        longest = max(lags.delay.max(initial=0), 0 if ode is None else ode.delay.max(initial=0))
        stream = cls(
            s=np.ones(states + 1),
            past=np.zeros((longest + 1, len(lags.scale))),
            output=np.zeros(outputs, OUTPUT),
            clock=np.zeros(1, CLOCK),
            likelihood_cusum=np.zeros(regimes),
            rival_age=np.zeros(regimes, np.int64),
            recent_s=np.zeros((RECENT_ROWS, states + 1)),
            recent_x=np.full((RECENT_ROWS, outputs), np.nan),
            recent_mean=np.zeros((RECENT_ROWS, *noise.lasting.shape)),
            recent_surprise=np.zeros(RECENT_ROWS),
        )
        stream.output["hold"] = stream.output["learns"] = 1
        stream.output["jump_threshold"] = np.inf
        stream.output["autoregressive"] = [
            (np.r_[lags.channel, -1][own] == i).any() for i, own in enumerate(lags.reads)
        ]
        stream.clock["fresh"] = stream.clock["predicts"] = 1
        stream.clock["cell"] = stream.clock["label"] = -1
        stream.clock["threshold"] = INNOVATION_THRESHOLD
        return stream


class Work(NamedTuple):
    """Room for one tick. It holds nothing from one to the next, and is not stored."""

    matrix: Array  # (N, N or k)
    column: Array  # (N,)
    regressors: Array  # (k,)
    weights_column: Array  # (k,)
    base: Array  # (p,) the network's estimate, less observation·mean
    gain: Array  # (p, N) the Kalman gains
    error: Array  # (p,) the innovations; NaN where there was none
    variance: Array  # (p,) theirs

    @classmethod
    def of(cls, lags: Lags, noise: Noise) -> "Work":
        (outputs, size), width = noise.observation.shape, lags.reads.shape[1]
        shapes = (size, max(size, width)), size, width, width, outputs, (outputs, size), outputs, outputs
        return cls._make(map(np.zeros, shapes))


class Tables(NamedTuple):
    """The paper's parameter set M and candidate C. A regime is its readout of the lags, plus any `ode`."""

    lags: Lags
    readouts: Readouts
    switcher: Switcher
    noise: Noise
    belief: Belief
    stream: Stream
    work: Work
    ode: Ode | None

    @classmethod
    def of(cls, lags: Lags, readouts: Readouts, switcher: Switcher, noise: Noise, ode: Ode | None = None) -> "Tables":
        """Standing before a first row."""
        regimes = len(readouts.rows)
        belief, stream = Belief.empty(lags, noise, regimes), Stream.empty(lags, noise, regimes, ode)
        return cls(lags, readouts, switcher, noise, belief, stream, Work.of(lags, noise), ode)
