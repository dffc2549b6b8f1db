"""Stored rows, scaled and cleaned for identification."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.filtering.gate import OUTLIER_DEVIATIONS
from ccast.known import Known
from ccast.regimes.assembly import Element, lags_of
from ccast.regimes.criteria import MIN_EVENTS, MIN_SPREAD_ROWS
from ccast.regimes.dynamics import at_rest
from ccast.regimes.tables import Lags
from ccast.regimes.window import CODE, START, TICKS
from ccast.rows import Array, Codes, Mask, held

RESOLUTION = 1e-6  # squared errors below this, in output variances, are not worth more structure


@dataclass(frozen=True)
class Samples:
    x: Array  # (T, p) measurements, with gaps filled
    z: Array  # (T, m + q)
    measured: Mask  # (T, p)
    weight: Array  # (T, p) zero where there is nothing to learn from
    label: Codes  # (T,)
    age: Codes  # (T,)
    start: Mask  # (T,)
    centre: Array  # (c,)
    scale: Array  # (c,)
    hold: Codes  # (p,) the ticks for which each sensor holds a reading
    relevant: Mask  # (p, c) the channels that each output may depend on
    independence: Array  # (m + q,) see `causality.independence`
    known: tuple[Known, ...] = ()  # in ticks and plant units

    @classmethod
    def of(cls, rows: Array, p: int) -> "Samples":
        start = rows[:, START] > 0
        start[0] = True
        values = rows[:, :CODE].copy()
        hold, only_held = _holds(values[:, :p], values[:, p:])
        values[:, :p][only_held] = np.nan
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
            weight=(measured & ~start[:, None]).astype(float),
            label=rows[:, CODE].astype(np.int64),
            age=rows[:, TICKS].astype(np.int64),
            start=start,
            centre=centre,
            scale=scale,
            hold=hold,
            relevant=np.ones((p, len(scale)), bool),
            independence=np.ones(len(scale) - p),
        )

    def lags(self, elements: list[Element]) -> Lags:
        """These lags, read by every output."""
        return lags_of(elements, self.x.shape[1], self.centre, self.scale)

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
            hold=self.hold[outputs],
            relevant=self.relevant[np.ix_(outputs, channels)],
        )

    def rescaled(self, centre: Array, scale: Array) -> "Samples":
        """In the scaling of a model that was identified on other rows."""
        p = self.x.shape[1]
        values = (np.column_stack([self.x, self.z]) * self.scale + self.centre - centre) / scale
        return replace(self, x=values[:, :p], z=values[:, p:], centre=centre, scale=scale)

    def take(self, rows: Codes) -> "Samples":
        """These rows, in rising order, with a new run after each gap."""
        if len(rows) == len(self.x):
            return self
        taken: dict[str, Any] = {name: getattr(self, name)[rows] for name in ("x", "z", "measured", "label", "age")}
        start = self.start[rows] | (np.diff(rows, prepend=-2) > 1)
        return replace(self, start=start, weight=self.weight[rows] * ~start[:, None], **taken)

    def rows(self, regime: Codes) -> Array:
        """As the window stores them, without the readings that were not used."""
        values = np.column_stack([np.where(self.measured, self.x, np.nan), self.z]) * self.scale + self.centre
        return np.column_stack([values, self.label, self.age, self.start, regime])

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


@kernel
def _states(lags: Lags, v: Array, run_start: Codes) -> Array:
    s = np.ones((len(v), len(lags.rate) + 1))
    for t, first in enumerate(run_start):
        for k in range(len(lags.rate)):
            late = v[max(t - lags.delay[k], first), lags.channel[k]]
            s[t, k] = lags.decay[k] * (at_rest(lags, k, late) if t == first else s[t - 1, k]) + lags.drive[k] * late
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


def _holds(x: Array, z: Array) -> tuple[Codes, Mask]:
    """(p,) the ticks for which each sensor holds a reading, and (T, p) the readings that are only held.

    An output that changes only as often as a stepped input does is a quick plant's, without noise.
    """
    ticks = np.arange(len(x))
    changed = np.diff(x, axis=0, prepend=np.nan) != 0
    input_changes = np.count_nonzero(np.diff(z, axis=0).any(axis=1))
    hold = np.ones(x.shape[1], np.int64)
    for i, column in enumerate(changed.T):
        lengths = np.diff(np.flatnonzero(column & ~np.isnan(x[:, i])))
        follows_steps = len(lengths) <= input_changes < len(x) / 2
        if len(lengths) >= MIN_EVENTS and not follows_steps and not np.isnan(x[:, i]).mean() > 0.5:
            hold[i] = np.quantile(lengths, 0.1, method="lower")
    repeats = ticks[:, None] - np.maximum.accumulate(np.where(changed, ticks[:, None], 0), axis=0)
    return hold, repeats % hold > 0


def _spikes(x: Array) -> Mask:
    """Readings that stand out from their neighbours far more than any ordinary reading does."""
    found = np.zeros(x.shape, bool)
    for i, column in enumerate(x.T):
        where = np.flatnonzero(~np.isnan(column))
        if len(where) >= MIN_SPREAD_ROWS:
            values = column[where]
            around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 2, mode="reflect"), 5)
            excess = np.abs(values - np.median(around, axis=1))
            ordinary = max(np.quantile(excess, 0.98, method="lower"), np.quantile(np.abs(np.diff(values)), 0.75))
            found[where, i] = (excess > OUTLIER_DEVIATIONS * ordinary) & (ordinary > 0)
    return found
