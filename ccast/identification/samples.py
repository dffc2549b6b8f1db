"""The window's rows, scaled and cleaned for regression."""

from dataclasses import dataclass, replace

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.method.tables import Lags, reads_all
from ccast.method.window import CODE, IDLE, START, TICKS
from ccast.rows import Array, Codes, Mask, held

LEVEL_SHARE = 0.95  # of a followed level that `innovations` removes; the rest lets a regression see steady gains
SPIKE = 8.0  # times the ordinary distance from the neighbours' median
FEWEST_READINGS = 20  # to tell what is ordinary
RESOLUTION = 1e-6  # squared errors below this, in output variances, are not worth more structure

Element = tuple[int, int, float]  # a latent state's channel, dead time and rate


@dataclass(frozen=True)
class Samples:
    x: Array  # (T, p) measurements, with gaps filled
    z: Array  # (T, m + q)
    measured: Mask  # (T, p)
    weight: Array  # (T, p) zero where there is nothing to learn from
    label: Codes  # (T,)
    age: Codes  # (T,)
    start: Mask  # (T,)
    idle: Mask  # (T,)
    centre: Array  # (c,)
    scale: Array  # (c,)
    observer_gain: Array  # (p,) for an output that is not fed back, that of the level following its errors; else zero
    felt: Mask  # (p, c) the channels that each output may depend on

    @classmethod
    def of(cls, rows: Array, p: int) -> "Samples":
        start = rows[:, START] > 0
        start[0] = True
        values = rows[:, :CODE].copy()
        values[:, :p] = np.where(_spikes(values[:, :p]), np.nan, values[:, :p])
        measured = ~np.isnan(values[:, :p])
        values[0, :p] = np.where(measured.any(axis=0), values[0, :p], 0.0)  # a sensor may be out for a whole window
        values = held("x", values)
        centre, scale = values.mean(axis=0), values.std(axis=0)
        constant = scale <= 1e-12 * np.abs(centre)
        scale = np.where(constant, np.abs(centre) + (centre == 0), scale)
        centre = np.where(constant, values[0], centre)
        values = np.where(constant, 0.0, (values - centre) / scale)
        return cls(
            x=values[:, :p],
            z=values[:, p:],
            measured=measured,
            weight=(measured & ~start[:, None] & (rows[:, IDLE, None] == 0)).astype(float),
            label=rows[:, CODE].astype(np.int64),
            age=rows[:, TICKS].astype(np.int64),
            start=start,
            idle=rows[:, IDLE] > 0,
            centre=centre,
            scale=scale,
            observer_gain=np.zeros(p),
            felt=np.ones((p, len(scale)), bool),
        )

    def only(self, channels: Codes) -> "Samples":
        """As if these channels, in rising order, were all that was logged."""
        p = self.x.shape[1]
        outputs = channels[channels < p]
        return replace(
            self,
            x=self.x[:, outputs],
            z=self.z[:, channels[len(outputs) :] - p],
            measured=self.measured[:, outputs],
            weight=self.weight[:, outputs],
            centre=self.centre[channels],
            scale=self.scale[channels],
            observer_gain=self.observer_gain[outputs],
            felt=self.felt[np.ix_(outputs, channels)],
        )

    def rescaled(self, centre: Array, scale: Array) -> "Samples":
        """In the scaling of a model that was identified on other rows."""
        p = self.x.shape[1]
        values = (np.column_stack([self.x, self.z]) * self.scale + self.centre - centre) / scale
        return replace(self, x=values[:, :p], z=values[:, p:], centre=centre, scale=scale)

    def lags(self, elements: list[Element]) -> Lags:
        """These states, read by every output."""
        channel, delay, rate = np.array(elements, float).reshape(-1, 3).T.copy()
        reads = reads_all(self.x.shape[1], len(rate))
        gain = np.ones(len(rate))
        return Lags.of(channel.astype(np.int64), delay.astype(np.int64), rate, gain, self.centre, self.scale, reads)

    @property
    def v(self) -> Array:
        """(T, c) each tick's channels."""
        return np.column_stack([np.where(self.start[:, None], self.x, np.roll(self.x, 1, axis=0)), self.z])

    @property
    def run_start(self) -> Codes:
        """(T,) the first row of each row's run."""
        return np.maximum.accumulate(np.where(self.start, np.arange(len(self.start)), 0))

    def delayed(self, channel: Codes, delay: Codes) -> Array:
        """(T, n) channels after their dead times. Before its first row, a run is taken to have been at rest."""
        ticks = np.arange(len(self.x))[:, None]
        return self.v[np.maximum(ticks - delay, self.run_start[:, None]), channel]

    def states(self, lags: Lags) -> Array:
        """(T, n + 1) the latent states, then a column of ones: `dynamics.advance` for all rows at once."""
        return _states(lags, np.ascontiguousarray(self.v), self.run_start)

    def design(self, s: Array, regime: Codes) -> tuple[Array, Array, Array, Codes]:
        """The states, targets, weights and regimes to regress on.

        The errors of an output that is not fed back last from one reading to the next, and under a control loop they
        move the inputs, which biases least squares. Its rows are replaced by their `innovations`.
        """
        parts = [(s, self.x, self.weight * (self.observer_gain == 0), regime)]
        for i in np.flatnonzero(self.observer_gain * self.weight.any(axis=0)):
            rows = self.weight[:, i] > 0
            new = innovations(np.column_stack([s, self.x])[rows], self.observer_gain[i])
            only = self.weight[rows] * (np.arange(len(self.observer_gain)) == i)
            parts.append((new[:, : s.shape[1]], new[:, s.shape[1] :], only, regime[rows]))
        s, x, weight, regime = map(np.concatenate, zip(*parts, strict=True))
        return s, x, weight, regime


@kernel
def _states(lags: Lags, v: Array, run_start: Codes) -> Array:
    s = np.ones((len(v), len(lags.rate) + 1))
    for t, first in enumerate(run_start):
        for k in range(len(lags.rate)):
            late = v[max(t - lags.delay[k], first), lags.channel[k]]
            s[t, k] = lags.gain[k] * late if t == first else lags.decay[k] * s[t - 1, k] + lags.drive[k] * late
    return s


@kernel
def scan(decay: Array, push: Array, start: Mask) -> Array:
    """s[t] = decay·s[t − 1] + push[t], from zero wherever a run starts."""
    s = push.copy()
    for t in range(1, len(s)):
        if not start[t]:
            for k in range(len(decay)):
                s[t, k] += decay[k] * s[t - 1, k]
    return s


def innovations(values: Array, gain: float) -> Array:
    """What is new in each row of values (K, n), beyond a level that follows them with this observer gain."""
    level = scan(np.full(values.shape[1], 1 - gain), gain * (values - values[0]), np.zeros(len(values), bool))
    return values - LEVEL_SHARE * (values[0] + np.vstack([0 * level[:1], level[:-1]]))


def _spikes(x: Array) -> Mask:
    """Readings that stand out from their neighbours far more than any ordinary reading does."""
    found = np.zeros(x.shape, bool)
    for i, column in enumerate(x.T):
        where = np.flatnonzero(~np.isnan(column))
        if len(where) >= FEWEST_READINGS:
            values = column[where]
            around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 2, mode="reflect"), 5)
            excess = np.abs(values - np.median(around, axis=1))
            ordinary = max(np.quantile(excess, 0.98, method="lower"), np.quantile(np.abs(np.diff(values)), 0.75))
            found[where, i] = (excess > SPIKE * ordinary) & (ordinary > 0)
    return found
