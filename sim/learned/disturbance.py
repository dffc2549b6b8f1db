"""What a model leaves unexplained in its log, made into a disturbance that can be replayed without end."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.signal import lfilter

from ccast.rows import MAD_TO_STD, Array, Codes

OUTLIER = 8.0  # standard deviations by which a lone reading stands off; the model's filter sets it aside too
SEAM_SHARE = 1 / 32  # of the record, over which its end fades into its start
START_SHARE = 0.1  # of the record, nearest its mean: where a run may begin
POWER_ERROR = math.sqrt(1 / 2)  # relative, at each frequency: a periodogram's variance is half its mean square
PREDICTORS = 24  # lags from which the disturbance is predicted, for the least spread
FEWEST_ROWS = 32


@dataclass(frozen=True, eq=False)
class Residuals:
    """A disturbance at the outputs, with the sensors' own noise apart."""

    values: Array  # (N, p) with a mean of zero; the last row leads on to the first
    noise: Array  # (p,) the standard deviation of each sensor
    gaps: Codes  # (p,) the usual ticks from one reading to the next

    @classmethod
    def of(cls, runs: list[Array]) -> "Residuals":
        """From each run's unexplained readings (T, p), with NaN where there was none."""
        columns = [_column([run[:, i] for run in runs]) for i in range(runs[0].shape[1])]
        values, noise, gaps = (np.array(each) for each in zip(*columns, strict=True))
        return cls(_without_noise(_closed(values.T), noise**2 * gaps), noise, gaps)

    @classmethod
    def drifting(cls, noise: Array, size: Array, memory: float, ticks: int) -> "Residuals":
        """For want of a log: white noise through two lags of `memory` ticks, with the standard deviations `size`."""
        kept, white = math.exp(-1 / memory), np.random.default_rng(0).standard_normal((ticks, len(noise)))
        drift = _closed(lfilter([1], np.poly([kept, kept]), white, axis=0))
        return cls(size * drift / drift.std(axis=0), noise, np.ones(len(noise), np.int64))

    def redrawn(self, draw: int) -> "Residuals":
        """Another record that the log allows, by a wild bootstrap of its periodogram. Draw 0 is this one.

        The phases stay, and with them its steps and cycles. A size that rests on few frequencies, as a cycle's does,
        varies most. Draws 1 and 2, 3 and 4 and so on are opposites, so that a few of them average to the record.
        """
        if not draw:
            return self
        (pair, side), spectrum = divmod(draw + 1, 2), np.fft.rfft(self.values, axis=0)
        signs = (-1) ** side * np.random.default_rng([pair, 9]).choice([-1, 1], (len(spectrum), 1))
        return replace(self, values=np.fft.irfft(spectrum * np.sqrt(1 + POWER_ERROR * signs), len(self.values), axis=0))

    def from_a_calm_moment(self, rng: np.random.Generator, lead: int) -> Array:
        """(N, p) turned to a random place, so that row `lead` is zero and a run that begins there has no jolt."""
        distance = np.sum((self.values / _spread(self.values)) ** 2, axis=1)
        start = rng.choice(np.argsort(distance)[: math.ceil(START_SHARE * len(distance))])
        return np.roll(self.values - self.values[start], lead - start, axis=0)

    def least_spread(self, dead_times: Codes) -> Array:
        """(p,) of the readings under minimum-variance feedback (Harris, 1989).

        No input can act within its dead time, so the error of predicting that far ahead remains.
        """
        readings = self.values + self.noise * np.random.default_rng(0).standard_normal(self.values.shape)
        lags = np.unique(np.geomspace(1, max(len(readings) // 8, 1), PREDICTORS).astype(int))
        spread = np.empty(len(self.noise))
        for i, own in enumerate(readings.T):
            past = np.column_stack([own, *(np.roll(own, lag) for lag in lags)])
            coming = np.roll(own, -1 - dead_times[i])
            spread[i] = np.std(coming - past @ np.linalg.lstsq(past, coming)[0])
        return spread


def _column(runs: list[Array]) -> tuple[Array, float, int]:
    """One output's runs end to end with no gap or outlier, its sensor's noise, and the ticks between its readings."""
    moves, jerks, gaps = [], [np.zeros(1)], []
    for run in runs:
        seen = np.flatnonzero(np.isfinite(run))
        if len(seen) < 2:
            moves.append(np.zeros(len(run) - 1))
            continue
        readings = _without_outliers(run[seen])
        moves.append(np.diff(np.interp(np.arange(len(run)), seen, readings)))
        jerks.append(np.diff(readings, 3))
        gaps += np.diff(seen).tolist()
    noise = math.sqrt(np.mean(np.concatenate(jerks) ** 2) / math.comb(6, 3))  # little else outlasts three differences
    return np.concatenate(moves).cumsum(), noise, int(np.median(gaps or [1]))


def _without_outliers(readings: Array) -> Array:
    """A step stays, as the running median follows it."""
    middle, moves = ndimage.median_filter(readings, 5, mode="mirror"), np.abs(np.diff(readings))
    usual = MAD_TO_STD * np.median(moves[moves > 0]) if moves.any() else 0.0
    return np.where(np.abs(readings - middle) > OUTLIER * usual, middle, readings)


def _closed(values: Array) -> Array:
    """Fade the end of (N, p) into its start. It is cut to keep a cycle's phase, where that loses and alters least."""
    width, scaled = math.ceil(SEAM_SHARE * len(values)), values / _spread(values)
    cuts = np.arange(len(values) // 2, len(values) - width + 1)
    misfit = np.array([np.var(scaled[at : at + width] - scaled[:width], axis=0).sum() for at in cuts])
    cut = cuts[np.argmin(width * misfit + (cuts[-1] - cuts) * misfit.mean() / 2)]  # half a mean misfit is a variance
    rise = np.mean(values[cut : cut + width] - values[:width], axis=0)
    level = values - np.outer(np.arange(len(values)) / cut, rise)
    closed, fading = level[:cut], np.linspace(1, 0, width)[:, None]
    closed[:width] += fading * (level[cut : cut + width] - closed[:width])
    return closed - closed.mean(axis=0)


def _without_noise(values: Array, density: Array) -> Array:
    """Take white noise of this spectral density (p,) out of the spectrum, since each run's sensors add their own."""
    spectrum = np.fft.rfft(values, axis=0)
    power = ndimage.uniform_filter1d(np.abs(spectrum) ** 2 / len(values), math.isqrt(len(values)), axis=0)
    share = 1 - density / np.maximum(power, np.maximum(density, np.finfo(float).tiny))
    return np.fft.irfft(spectrum * np.sqrt(share), len(values), axis=0)


def _spread(values: Array) -> Array:
    spread = values.std(axis=0)
    return np.where(spread > 0, spread, 1.0)
