"""C-CAST's parameters and running state, as the plain arrays that the kernels work on.

Sizes: p outputs, m inputs, q numeric signals, c = p + m + q channels, n latent states, R regimes, K nodes. The
channels of tick t are v = (x of tick t − 1, u, numeric sig), each centred and scaled. Time is in ticks.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccast.rows import MAX_LABELS, Array, Codes

LEAF, LABEL, AGE = -1, -2, -3
"""What a node of the switcher tests when it is not a channel. AGE counts ticks since the label changed."""

RECENT = 64
"""How many rows the estimator can look back when it finds that the regime has changed."""

CODE, TICKS, START, IDLE, REGIME = -5, -4, -3, -2, -1
"""A stored row is x, u and the numeric signal in plant units, then the label, its age, whether the row starts a run,
whether it came so late in a hold that it teaches nothing, and the regime that was in force."""

NOISE_FLOOR = 1e-8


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

    @classmethod
    def of(cls, channel: Codes, delay: Codes, rate: Array, gain: Array, centre: Array, scale: Array) -> "Lags":
        return cls(channel, delay, rate, gain, np.exp(-rate), -gain * np.expm1(-rate), centre, scale)


class Readouts(NamedTuple):
    """Each regime's e = C s + d, and how well it is known."""

    weights: Array  # (R, p, n + 1) the rows of [C d]
    cov: Array  # (R, p, n + 1, n + 1) their covariance
    noise: Array  # (R, p) variance of the one-step error
    doubt: Array  # (R, p) variance of recent estimates that was due to `cov`
    rows: Codes  # (R,) rows learned from
    used: Codes  # (R,) the last tick in force


class Switcher(NamedTuple):
    """The transitions. A tree cuts (state, z) into cells; guards lead from one regime to another inside a cell."""

    test: Codes  # (K,) a channel, LABEL, AGE, or LEAF for a cell
    level: Array  # (K,) go left if the channel or age is at most this, or if the label equals it
    left: Codes  # (K,) the right child is left + 1; children come after their parent
    holder: Codes  # (K,) the regime that entering a cell leads to
    member: NDArray[np.bool_]  # (K, R) the regimes that have held each cell
    guard: Codes  # (G, 4) source regime, target regime, channel, side (+1 above the level, −1 below)
    guard_level: Array  # (G,)
    alias: Codes  # (MAX_LABELS,) the label that the tree sees for each code; −1 for one not met yet

    @classmethod
    def single(cls) -> "Switcher":
        """One cell and one regime."""
        zero, member, alias = np.zeros(1, np.int64), np.ones((1, 1), bool), np.full(MAX_LABELS, -1)
        return cls(zero + LEAF, np.zeros(1), zero.copy(), zero, member, np.zeros((0, 4), np.int64), np.zeros(0), alias)


OUTPUT = np.dtype(
    [
        ("feed", "f8"),  # the last measurement, or the estimate in its place: the paper's s_FB
        ("offset", "f8"),  # the unmeasured disturbance, added to every regime's estimate
        ("slope", "f8"),  # its change per tick
        ("settled", "f8"),  # its slow average over calm ticks
        ("var_offset", "f8"),
        ("var_cross", "f8"),
        ("var_slope", "f8"),
        ("above", "f8"),  # CUSUMs of the error's sign, which tell of a load step
        ("below", "f8"),
        ("suspect", "f8"),  # the error of a reading that was set aside on the last tick
        ("rejected", "i8"),  # readings set aside in a row
        ("gap", "i8"),  # ticks since the last reading that was used
        ("drift", "f8"),  # setting: steady gain of the offset
        ("alertness", "f8"),  # setting: the level at which `above` and `below` fire
        ("reach", "f8"),  # setting: the offset that a load of ordinary size amounts to
        ("forgetting", "f8"),  # setting: the share of information dropped along each new row
        ("band", "f8"),  # setting: measured over computed spread, a few ticks ahead
    ]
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
        ("surprise", "f8"),  # CUSUM of the squared error
        ("onset", "i8"),  # ticks since `surprise` left zero
        ("threshold", "f8"),  # setting: the paper's ρ, as a level of `surprise`
        ("patience", "i8"),  # setting: after so many quiet ticks, rows teach nothing
    ]
)


class Stream(NamedTuple):
    """Where the stream stands."""

    s: Array  # (n + 1,) the latent state, then a 1
    past: Array  # (longest delay + 1, c) channels, newest first
    anchor: Array  # (c,) channels when `quiet` was last reset
    output: NDArray[Any]  # (p,) of OUTPUT
    clock: NDArray[Any]  # (1,) of CLOCK
    lead: Array  # (R,) CUSUM of each regime's log-likelihood over the current one's
    recent_s: Array  # (RECENT, n + 1) indexed by tick modulo RECENT
    recent_x: Array  # (RECENT, p) scaled, NaN where missing or set aside

    @classmethod
    def empty(cls, lags: Lags, outputs: int, regimes: int) -> "Stream":
        n, c = len(lags.rate), len(lags.scale)
        clock = np.zeros(1, CLOCK)
        clock["fresh"], clock["cell"], clock["label"] = 1, -1, -1
        past, recent_x = np.zeros((lags.delay.max(initial=0) + 1, c)), np.full((RECENT, outputs), np.nan)
        output, recent_s = np.zeros(outputs, OUTPUT), np.zeros((RECENT, n + 1))
        output["band"] = 1.0
        return cls(np.ones(n + 1), past, np.zeros(c), output, clock, np.zeros(regimes), recent_s, recent_x)


class Tables(NamedTuple):
    """The paper's parameter set M and candidate C."""

    lags: Lags
    readouts: Readouts
    switcher: Switcher
    stream: Stream

    def state(self) -> dict[str, Any]:
        return {name: part._asdict() for name, part in self._asdict().items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Tables":
        return cls(
            *(kind(**state[name]) for name, kind in zip(cls._fields, (Lags, Readouts, Switcher, Stream), strict=True))
        )

    def check(self, p: int, c: int, rows: Array) -> None:
        """Raise IndexError unless shapes and indices agree. The kernels trust them, so a file must be checked."""
        lags, readouts, switcher, stream = self
        n, count, nodes, guards = len(lags.rate), len(stream.lead), len(switcher.test), len(switcher.guard)
        shapes = [
            *[(n,)] * 6,
            *[(c,)] * 2,
            *[(count, p, n + 1), (count, p, n + 1, n + 1), (count, p), (count, p), (count,), (count,)],
            *[(nodes,)] * 4,
            *[(nodes, count), (guards, 4), (guards,), (MAX_LABELS,)],
            *[part.shape for part in Stream.empty(lags, p, count)],
        ]
        if [part.shape for part in (*lags, *readouts, *switcher, *stream)] != shapes or rows.shape[1] != c - CODE:
            raise IndexError("the tables do not fit each other")
        indices: list[tuple[Any, Any, int]] = [
            (lags.channel, 0, c),
            (lags.delay, 0, len(stream.past)),
            (switcher.test, AGE, c),
            (switcher.left[switcher.test != LEAF], np.flatnonzero(switcher.test != LEAF) + 1, nodes - 1),
            (np.r_[switcher.holder, switcher.guard[:, :2].ravel(), stream.clock["regime"], rows[:, REGIME]], 0, count),
            (switcher.guard[:, 2], 0, c),
            (np.r_[stream.clock["label"], rows[:, CODE]], -1, MAX_LABELS),
        ]
        if not all(((least <= values) & (values < bound)).all() for values, least, bound in indices):
            raise IndexError("the tables point outside themselves")
