"""Set how the tick adapts, how wide the bands are and when it raises an alarm, by replaying rows it has not seen."""

import copy

import numpy as np

from ccast import kernels, regression
from ccast.rows import Array
from ccast.tables import CODE, REGIME, Tables
from ccast.window import Samples

AHEAD = 4  # ticks; the forecasts that the settings are judged by
TRIAL = 1200  # rows replayed, at most
SETTLE = 200  # rows that bring the disturbance up to date
CHOICES = {
    "alertness": (7.0, 40.0),
    "drift": (0.005, 0.03, 0.12, 0.35),
    "forgetting": (0.0, 0.01, 0.05),
}
"""Each output starts from the first values, and takes a later one that cuts its squared error by MARGIN."""
MARGIN = 0.01
THRESHOLD = (60.0, 600.0)  # bounds on the surprise that calls for another regime


def calibrate(tables: Tables, samples: Samples, rows: Array) -> None:
    """Fill in the stream of freshly fitted tables, so that they stand after the last of their rows."""
    lags, output, clock = tables.lags, tables.stream.output, tables.stream.clock
    s, p = samples.states(lags), len(output)
    for name, values in CHOICES.items():
        output[name] = values[0]
    output["band"], clock["threshold"] = 1.0, THRESHOLD[0]
    clock["patience"] = 400 + 4 / lags.rate.min(initial=1) if samples.z.size else np.iinfo(np.int64).max
    first = max(len(rows) - TRIAL, len(rows) // 2)
    if first >= 50:
        _tune(tables, samples, rows, s, first)
    first = max(len(rows) - SETTLE, 0)
    holder = tables.switcher.holder.copy()
    _resume(tables, samples, s, first)
    _replay(tables, rows[first:], p, False, 0)
    tables.switcher.holder[:], tables.stream.lead[:], clock["surprise"], clock["onset"] = holder, 0.0, 0.0, 0
    regime, used = rows[:, REGIME].astype(np.int64), tables.readouts.used
    used[regime] = np.arange(len(rows)) + clock["tick"] + 1 - len(rows)


def _tune(tables: Tables, samples: Samples, rows: Array, s: Array, first: int) -> None:
    output, p, regime = tables.stream.output, len(tables.stream.output), rows[:, REGIME].astype(np.int64)
    count, weight = len(tables.stream.lead), samples.weight.copy()
    for r in range(count):  # hold back the later rows, but never more than half of a regime's
        own = np.flatnonzero(regime == r)[np.count_nonzero(regime == r) // 2 :]
        weight[own[own >= first]] = 0.0
    earlier = regression.readouts(tables.lags, s, samples.x, weight, regime, count)
    scored = (samples.weight[first:] > 0) & (weight[first:] == 0)
    scored &= np.convolve(samples.start[first:], np.ones(AHEAD))[: len(scored), None] == 0
    scored[: AHEAD - 1] = False

    def trial(**settings: float) -> tuple[Array, Array, float]:
        twin = copy.deepcopy(tables._replace(readouts=earlier))
        for name, value in settings.items():
            twin.stream.output[name] = value
        _resume(twin, samples, s, first)
        mean, std, peak = _replay(twin, rows[first:], p, True, AHEAD)
        error = np.where(scored, np.abs(rows[first:, :p] - mean), 0.0)
        return ((error / tables.lags.scale[:p]) ** 2).sum(axis=0), error / std, peak

    least = trial()[0]
    for name, values in CHOICES.items():
        for value in values[1:]:
            squares = trial(**{name: value})[0]
            better = squares < (1 - MARGIN) * least
            if not better.any():
                break
            output[name][better], least[better] = value, squares[better]
    _, z, peak = trial()
    for i in np.flatnonzero(scored.any(axis=0)):
        ratio, size = np.quantile(z[scored[:, i], i], 0.9) / 1.645, scored[:, i].sum()
        output["band"][i] = np.clip(ratio, 0.3, 3.0) ** (size / (size + 50))
    tables.stream.clock["threshold"] = np.clip(1.5 * peak, *THRESHOLD)


def _resume(tables: Tables, samples: Samples, s: Array, first: int) -> None:
    """Put the stream where it stood before row `first`."""
    if first:
        stream, last = tables.stream, first - 1
        began = np.flatnonzero(samples.start[:first])[-1]
        stream.s[:], stream.past[:] = s[last], samples.v[np.maximum(last - np.arange(len(stream.past)), began)]
        stream.output["feed"] = samples.x[last]
        stream.clock["label"], stream.clock["age"] = samples.label[last], samples.age[last]


def _replay(tables: Tables, rows: Array, p: int, learn: bool, ahead: int) -> tuple[Array, Array, float]:
    plans = rows[:, p:CODE].copy(), rows[:, CODE].astype(np.int64), np.empty((len(rows), 0))
    return kernels.replay(tables, rows, learn, plans, ahead)
