"""Set how the tick adapts, how wide the bands are and when it raises an alarm, by replaying rows it has not seen."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.filtering.change_tests import CAP
from ccast.filtering.disturbance import LASTING_RATE
from ccast.identification import regression
from ccast.identification.samples import Samples
from ccast.method.generator import generate
from ccast.method.switcher import Switcher
from ccast.method.tables import Lags, Stream, Tables
from ccast.method.tick import tick
from ccast.method.window import CODE, REGIME, START
from ccast.rows import Array, Codes, Mask

AHEAD = (4, 12, 32)  # ticks; the forecasts that settings are judged by
TRIAL = 1200  # rows replayed, at most
SETTLE = 200  # rows that bring the disturbance up to date
CHOICES = {"observer_gain": (0.015, 0.005, 0.04, 0.12, 0.35), "forgetting": (0.0, 0.01, 0.05)}
"""Each output starts from the first values, and moves on while that clearly cuts its error."""
ALERT, CALM = 7.0, 40.0  # levels of the CUSUM that tells of a load step
HEAVY = 1.2  # excess kurtosis beyond which a run of large errors is ordinary, and no sign of a load
THRESHOLD = (60.0, 600.0)  # bounds on the CUSUM of the innovations that calls for another regime
HEADROOM = 1.5  # of that threshold over the highest sum in the backtest
PATIENCE = 400  # ticks of a hold that still teach, beyond the longest dead time with four of its time constants
FEWEST = 40  # rows, to hold any back
FLATTERY = 20  # rows; the states were chosen on the held-back rows too, so a log of this length doubles its bands
STRETCH = 100  # rows; of every three such stretches, `cross_validate` holds the last back
DRIFT_GAINS = (0.015, 0.12)  # the observer gains that it tries
NORMAL_90 = 1.645  # standard deviations that hold 90%
BAND_FACTORS = (0.3, 3.0)
BAND_PRIOR = 50  # rows' worth of belief in the computed spread


class Score(NamedTuple):
    log_error: Array  # (p,) of the squared errors, averaged over AHEAD
    ratios: Array  # (T, p) the nearest forecasts' errors in spreads; NaN where there is no spread
    peak: float  # the highest CUSUM of the innovations


@dataclass(frozen=True)
class Backtest:
    """Stored rows, to be ticked through again."""

    samples: Samples
    rows: Array
    s: Array  # (T, n + 1) their latent states

    def run(
        self, tables: Tables, first: int, learn: bool, ahead: tuple[int, ...], spread: bool = False
    ) -> tuple[Array, Array, float]:
        """`_replay` from row `first` on. The tables end up standing after the last row."""
        samples, stream = self.samples, tables.stream
        if first:
            last = first - 1
            stream.s[:] = self.s[last]
            stream.past[:] = samples.v[np.maximum(last - np.arange(len(stream.past)), samples.run_start[last])]
            stream.output["fed_back"] = samples.x[last]
            stream.clock["label"] = samples.label[last]
            stream.clock["age"] = samples.age[last]
        rows = self.rows[first:].copy()
        rows[0, START] = samples.start[first]
        plans = rows[:, len(stream.output) : CODE].copy(), samples.label[first:], np.empty((len(rows), 0))
        return _replay(tables, rows, learn, plans, np.array(ahead, np.int64), spread)

    def score(self, tables: Tables, first: int, learn: bool, scored: Mask, spread: bool = False) -> Score:
        """Of the `scored` (T, p) readings, on a copy of the tables. With `spread`, of the nearest forecasts alone."""
        mean, std, peak = self.run(copy.deepcopy(tables), first, learn, AHEAD[:1] if spread else AHEAD, spread)
        p = mean.shape[2]
        run = np.cumsum(self.samples.start[first:])
        errors = np.where(scored[first:], np.abs(self.rows[first:, :p] - mean), np.nan)
        for k, ticks in enumerate(AHEAD[: len(mean)]):
            errors[k, run != np.r_[np.zeros(ticks), run][: len(run)]] = np.nan  # made in another run
        squares = np.nansum((errors / tables.lags.scale[:p]) ** 2, axis=1)
        return Score(np.log(squares + 1e-12).mean(axis=0), errors[0] / std[0], peak)


@kernel
def _replay(
    tables: Tables, rows: Array, learn: bool, plans: tuple[Array, Codes, Array], ahead: Codes, spread: bool
) -> tuple[Array, Array, float]:
    """Tick through stored rows under their own regimes, forecasting them `ahead` (K,) rows before they come.

    `plans` is the rows' u, labels and numeric signal. Returns the means and spreads (K, T, p), NaN where no forecast
    was made, and the highest CUSUM of the innovations. Only every fourth forecast goes past the first distance.
    """
    u, label, level = plans
    p = len(tables.stream.output)
    mean = np.full((len(ahead), len(rows), p), np.nan)
    std = np.full((len(ahead), len(rows), p), np.nan)
    peak = 0.0
    for t in range(len(rows)):
        if len(ahead):
            end = min(t + ahead[0 if t % 4 else -1], len(rows))
            means, stds, _ = generate(tables, u[t:end], label[t:end], level[t:end], end - t if spread else 0)
            for k, h in enumerate(ahead):
                for i in range(p if t + h <= end else 0):
                    mean[k, t + h - 1, i] = means[h - 1, i]
                    std[k, t + h - 1, i] = stds[h - 1, i]
        tick(tables, rows[t], int(rows[t, REGIME]), learn)
        peak = max(peak, tables.stream.clock[0].innovation_cusum)
    return mean, std, peak


def calibrate(tables: Tables, samples: Samples, rows: Array, refit: bool = True) -> None:
    """Fill in the stream of freshly fitted tables, so that they stand after the last of their rows.

    Without `refit`, the readouts are replayed as they are: a step test has too few weights to flatter its rows.
    """
    lags, readouts, switcher, stream = tables
    clock = stream.clock
    backtest = Backtest(samples, rows, samples.states(lags))
    regime = rows[:, REGIME].astype(np.int64)
    errors = samples.x - regression.estimates(readouts.weights, backtest.s, regime)
    _set_defaults(tables, samples, errors, regime)

    active = switcher.active.copy()
    if len(rows) >= FEWEST:
        _tune(tables, backtest, regime, max(len(rows) - TRIAL, len(rows) // 2), refit)
    stream.output["band_factor"] *= 1 + FLATTERY / max(len(rows), FLATTERY)
    recent = samples.measured * (1 - LASTING_RATE) ** np.arange(len(rows))[::-1, None]
    stream.output["lasting"] = (recent * errors).sum(axis=0) / (recent.sum(axis=0) + 1e-12)
    backtest.run(tables, max(len(rows) - SETTLE, 0), False, ())
    switcher.active[:] = active
    stream.likelihood_cusum[:] = clock["innovation_cusum"] = clock["onset"] = 0
    readouts.last_used[regime] = np.arange(len(rows)) + clock["tick"] + 1 - len(rows)


def cross_validate(backtest: Backtest, lags: Lags, switcher: Switcher) -> float:
    """The log squared error of forecasts of held-back stretches, by the regimes of the rows, as a mean over outputs."""
    samples = backtest.samples
    regime = backtest.rows[:, REGIME].astype(np.int64)
    count = switcher.member.shape[1]
    held_back = (np.arange(len(regime)) // min(STRETCH, len(regime) // 9) % 3 == 2)[:, None]
    readouts = regression.readouts(
        replace(samples, weight=samples.weight * ~held_back), lags, backtest.s, regime, count
    )
    tables = Tables(lags, readouts, switcher, Stream.empty(lags, samples.x.shape[1], count))
    _set_defaults(tables, samples, samples.x - regression.estimates(readouts.weights, backtest.s, regime), regime)
    errors = []
    for gain in DRIFT_GAINS:
        tables.stream.output["observer_gain"] = np.maximum(gain, samples.observer_gain)
        errors.append(backtest.score(tables, 0, False, held_back & (samples.weight > 0)).log_error)
    return float(np.min(errors, axis=0).mean())


def _set_defaults(tables: Tables, samples: Samples, errors: Array, regime: Codes) -> None:
    """The stream's settings before any replay, given the regimes' one-step errors (T, p)."""
    lags, readouts, _, stream = tables
    output, clock = stream.output, stream.clock
    for name, values in CHOICES.items():
        output[name] = values[0]
    output["observer_gain"] = np.maximum(output["observer_gain"], samples.observer_gain)
    heavy = _kurtosis(errors**2 / readouts.noise[regime], samples.weight > 0) > HEAVY
    output["load_threshold"] = np.where(heavy, CALM, ALERT)
    sizes = [regression.load_size(lags, weights) for weights in readouts.weights]
    output["load_size"] = np.average(sizes, axis=0, weights=readouts.rows)
    clock["threshold"] = THRESHOLD[0]
    response = (lags.delay + 4 / lags.rate).max(initial=0)
    clock["patience"] = PATIENCE + response if samples.z.any() else np.iinfo(np.int64).max


def band_factor(ratios: Array) -> float:
    """By how much to widen a band so that it would have held 90% of these errors, given in spreads or as NaN."""
    ratios = ratios[~np.isnan(ratios)]
    if not len(ratios):
        return 1.0
    measured = np.clip(np.quantile(ratios, 0.9) / NORMAL_90, *BAND_FACTORS)
    return float(measured ** (len(ratios) / (len(ratios) + BAND_PRIOR)))


def _kurtosis(squares: Array, counted: Mask) -> Array:
    """(p,) excess kurtosis of errors (T, p), given as squares in noise variances and clipped at four deviations."""
    squares = np.where(counted, np.minimum(squares, CAP), 0.0)
    return counted.sum(axis=0) * (squares**2).sum(axis=0) / (squares.sum(axis=0) ** 2 + 1e-12) - 3


def _tune(tables: Tables, backtest: Backtest, regime: Codes, first: int, refit: bool) -> None:
    """Choose the stream's settings on the rows from `first` on, with readouts that were fitted without them."""
    samples, output = backtest.samples, tables.stream.output
    count = len(tables.readouts.rows)
    weight = samples.weight.copy()
    for r in range(count):  # never hold back more than half of a regime's rows
        own = np.flatnonzero(regime == r)[np.count_nonzero(regime == r) // 2 :]
        weight[own[own >= first]] = 0.0
    if refit:
        readouts = regression.readouts(replace(samples, weight=weight), tables.lags, backtest.s, regime, count)
        tables = tables._replace(readouts=readouts)
    scored = samples.weight > weight
    score = partial(backtest.score, tables, first, True, scored)

    least = score().log_error
    margin = 0.01 + 15 / (scored.sum(axis=0) + 1)  # what counts as clearly better, on so many rows
    others: dict[str, Any] = {"load_threshold": [ALERT + CALM - output["load_threshold"]]}
    others |= {name: values[1:] for name, values in CHOICES.items()}
    for name, values in others.items():
        nearest = least
        for value in values:
            kept = output[name].copy()
            output[name] = value
            error = score().log_error
            better = error < least - margin
            output[name] = np.where(better, value, kept)
            least = np.where(better, error, least)
            if (error >= nearest).all() and np.all(value > kept):
                break
            nearest = np.minimum(nearest, error)
    final = score(spread=True)
    output["band_factor"] = [band_factor(ratios) for ratios in final.ratios.T]
    tables.stream.clock["threshold"] = np.clip(HEADROOM * final.peak, *THRESHOLD)
