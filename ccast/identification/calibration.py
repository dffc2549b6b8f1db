"""Set how the tick adapts, how wide the bands are and when it raises an alarm, by replaying rows it has not seen."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ccast.identification import regression
from ccast.method import kernels
from ccast.method.tables import CODE, REGIME, START, Tables
from ccast.method.window import Mask, Samples
from ccast.rows import Array, Codes

AHEAD = (4, 12, 32)  # ticks; the forecasts that settings are judged by
TRIAL = 1200  # rows replayed, at most
SETTLE = 200  # rows that bring the disturbance up to date
CHOICES = {"drift": (0.015, 0.005, 0.04, 0.12, 0.35), "forgetting": (0.0, 0.01, 0.05)}
"""Each output starts from the first values, and moves on while that clearly cuts its error."""
ALERT, CALM = 7.0, 40.0  # levels of the CUSUM that tells of a load step
HEAVY = 1.2  # excess kurtosis beyond which a run of large errors is ordinary, and no sign of a load
THRESHOLD = (60.0, 600.0)  # bounds on the surprise that calls for another regime


@dataclass(frozen=True)
class Rehearsal:
    """Stored rows, to be ticked through again."""

    samples: Samples
    rows: Array
    s: Array  # (T, n + 1) their latent states

    def run(self, tables: Tables, first: int, learn: bool, ahead: tuple[int, ...]) -> tuple[Array, Array, float]:
        """`kernels.replay` from row `first` on. The tables end up standing after the last row."""
        samples, stream, rows, last = self.samples, tables.stream, self.rows[first:].copy(), first - 1
        if first:
            began = np.flatnonzero(samples.start[:first])[-1]
            stream.s[:], stream.past[:] = self.s[last], samples.v[np.maximum(last - np.arange(len(stream.past)), began)]
            stream.output["feed"] = samples.x[last]
            stream.clock["label"], stream.clock["age"] = samples.label[last], samples.age[last]
        rows[0, START] = samples.start[first]
        plans = rows[:, len(stream.output) : CODE].copy(), samples.label[first:], np.empty((len(rows), 0))
        return kernels.replay(tables, rows, learn, plans, np.array(ahead, np.int64))

    def score(self, tables: Tables, first: int, learn: bool, scored: Mask) -> tuple[Array, Array, float]:
        """On a copy of the tables: the log squared error (p,), the nearest errors in spreads, and the surprise."""
        mean, std, peak = self.run(copy.deepcopy(tables), first, learn, AHEAD)
        p, starts = mean.shape[2], np.cumsum(self.samples.start[first:])
        errors = np.where(scored[first:], np.abs(self.rows[first:, :p] - mean), np.nan)
        for k, ticks in enumerate(AHEAD):
            errors[k, starts != np.r_[np.zeros(ticks), starts][: len(starts)]] = np.nan  # made in another run
        return (
            np.log(np.nansum((errors / tables.lags.scale[:p]) ** 2, axis=1) + 1e-12).mean(axis=0),
            errors[0] / std[0],
            peak,
        )


def calibrate(tables: Tables, samples: Samples, rows: Array) -> None:
    """Fill in the stream of freshly fitted tables, so that they stand after the last of their rows."""
    lags, readouts, switcher, stream = tables
    rehearsal, regime = Rehearsal(samples, rows, samples.states(lags)), rows[:, REGIME].astype(np.int64)
    output, clock, holder = stream.output, stream.clock, switcher.holder.copy()
    for name, values in CHOICES.items():
        output[name] = values[0]
    output["drift"] = np.maximum(output["drift"], samples.pace)
    errors = samples.x - regression.estimates(readouts.weights, rehearsal.s, regime)
    output["alertness"] = np.where(
        _kurtosis(errors**2 / readouts.noise[regime], samples.weight > 0) > HEAVY, CALM, ALERT
    )
    output["reach"] = np.average([regression.reach(lags, w) for w in readouts.weights], axis=0, weights=readouts.rows)
    clock["threshold"] = THRESHOLD[0]
    clock["patience"] = 400 + 4 / lags.rate.min(initial=1) if samples.z.size else np.iinfo(np.int64).max
    if len(rows) >= 100:
        _tune(tables, rehearsal, regime, max(len(rows) - TRIAL, len(rows) // 2))
    rehearsal.run(tables, max(len(rows) - SETTLE, 0), False, ())
    switcher.holder[:], stream.lead[:], clock["surprise"], clock["onset"] = holder, 0.0, 0.0, 0
    readouts.used[regime] = np.arange(len(rows)) + clock["tick"] + 1 - len(rows)


def _kurtosis(squares: Array, counted: Mask) -> Array:
    """(p,) excess kurtosis of errors (T, p), given as squares in noise variances and clipped at four deviations."""
    squares = np.where(counted, np.minimum(squares, 16), 0.0)
    return counted.sum(axis=0) * (squares**2).sum(axis=0) / (squares.sum(axis=0) ** 2 + 1e-12) - 3


def _tune(tables: Tables, rehearsal: Rehearsal, regime: Codes, first: int) -> None:
    samples, output, count = rehearsal.samples, tables.stream.output, len(tables.stream.lead)
    weight = samples.weight.copy()
    for r in range(count):  # hold back the later rows, but never more than half of a regime's
        own = np.flatnonzero(regime == r)[np.count_nonzero(regime == r) // 2 :]
        weight[own[own >= first]] = 0.0
    earlier = tables._replace(
        readouts=regression.readouts(replace(samples, weight=weight), tables.lags, rehearsal.s, regime, count)
    )
    scored = samples.weight > weight
    least, margin = rehearsal.score(earlier, first, True, scored)[0], 0.01 + 15 / (scored.sum(axis=0) + 1)
    others = {"alertness": [ALERT + CALM - output["alertness"]]} | {
        name: values[1:] for name, values in CHOICES.items()
    }
    for name, values in others.items():
        nearest = least
        for value in values:
            kept, output[name] = output[name].copy(), value
            error = rehearsal.score(earlier, first, True, scored)[0]
            better = error < least - margin
            output[name], least = np.where(better, value, kept), np.where(better, error, least)
            if (error >= nearest).all() and np.all(value > kept):
                break
            nearest = np.minimum(nearest, error)
    _, ratios, peak = rehearsal.score(earlier, first, True, scored)
    for i, column in enumerate(ratios.T):
        if len(column := column[~np.isnan(column)]):
            output["band"][i] = np.clip(np.quantile(column, 0.9) / 1.645, 0.3, 3.0) ** (
                len(column) / (len(column) + 50)
            )
    tables.stream.clock["threshold"] = np.clip(1.5 * peak, *THRESHOLD)
