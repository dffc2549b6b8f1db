"""The slow half of learning: from a window of rows to the latent states, regimes and transitions that explain it."""

from dataclasses import dataclass, replace

import numpy as np

from ccast.identification import calibration, order, partition, regression
from ccast.identification.regression import Fit
from ccast.identification.segmentation import WORTH, Segmenter, deviance
from ccast.method.switcher import learn_guard
from ccast.method.tables import AGE, LABEL, LEAF, REGIME, Lags, Stream, Switcher, Tables
from ccast.method.window import Samples, innovations
from ccast.rows import Array, Codes
from ccast.threads import one_thread

PACES = (0.02, 0.06, 0.15, 0.3, 0.5, 0.7)
HIDDEN = 8  # regimes that may share one cell


@dataclass(frozen=True)
class Settings:
    adjoint: bool
    transitions: bool
    max_regimes: int


def review(rows: Array, outputs: int, settings: Settings) -> tuple[Tables, Array]:
    """Learn from stored rows. Returns the tables as they stand after the last row, and the rows with their regimes."""
    with one_thread():
        samples = Samples.of(rows, outputs)
        lags = order.choose(samples, np.zeros(len(rows), np.int64))
        samples = _prepared(samples, lags)
        switcher, cell, regime = _regimes(samples, lags, rows, settings)
        count = int(regime.max()) + 1
        if count > 1 or samples.pace.any():
            lags = order.choose(samples, regime)
        if settings.adjoint:
            from ccast.identification.training import train

            lags, readouts = train(samples, lags, regime, count)
        else:
            readouts = regression.readouts(samples, lags, samples.states(lags), regime, count)
        switcher = _transitions(switcher, samples, cell, regime, settings.transitions)
        rows = np.column_stack([rows[:, :REGIME], regime])
        tables = Tables(lags, readouts, switcher, Stream.empty(lags, outputs, count))
        calibration.calibrate(tables, samples, rows)
        return tables, rows


def _prepared(samples: Samples, lags: Lags) -> Samples:
    """Fill the gaps with estimates, and weigh each row by what it can be trusted to teach."""
    ticks, fed = np.arange(len(samples.x)), np.isin(np.arange(samples.x.shape[1]), order.fed_back(samples))
    run = np.cumsum(samples.start) - 1
    since = ticks - np.flatnonzero(samples.start)[run]
    settling = since < np.minimum(lags.delay.max(initial=0) + 4, np.bincount(run)[run] // 8)  # it may not start at rest
    settling &= run[-1] < 4 or samples.label.max() < 0  # though many runs can teach regimes on the label's age
    gap = ticks[:, None] - np.maximum.accumulate(np.where(samples.measured, ticks[:, None], -1), axis=0)
    stale = np.max([np.roll(gap * fed, k, axis=0) * (ticks >= k)[:, None] for k in (1, 2)], axis=0)
    samples = replace(samples, weight=samples.weight * ~settling[:, None] * (stale <= 3) / (1 + stale / 2))
    if samples.measured.all():
        return samples
    for _ in range(3):
        s = samples.states(lags)
        estimate = s @ regression.pooled(lags, s, samples.x, samples.weight).weights.T
        samples = replace(samples, x=np.where(samples.measured, samples.x, estimate.clip(-10, 10)))
    for i in np.flatnonzero(~fed & (np.count_nonzero(samples.weight, axis=0) >= 10)):
        table = np.column_stack([s, samples.x[:, i]])[samples.weight[:, i] > 0]
        samples.pace[i] = min(PACES, key=lambda pace: _left_over(innovations(table, pace)))
    return samples


def _left_over(table: Array) -> float:
    """The squared error that a lightly damped regression of the last column on the others leaves."""
    s, x = table[:, :-1], table[:, -1]
    return float(x @ x - x @ s @ np.linalg.solve(s.T @ s + 0.1 * np.eye(s.shape[1]), s.T @ x))


def _regimes(samples: Samples, lags: Lags, rows: Array, settings: Settings) -> tuple[Switcher, Codes, Codes]:
    """The tree, and each row's cell and regime. Regimes keep the order that they had in `rows`."""
    s, hint = samples.states(lags), rows[:, REGIME].astype(np.int64)
    proof = np.where(samples.pace > 0.1, 0.1, 1)  # errors that last prove less
    samples = replace(samples, weight=samples.weight * proof)
    root = regression.pooled(lags, s, samples.x, samples.weight)
    most, p = max(settings.max_regimes * 3 // 4, 1) if settings.transitions else 1, samples.x.shape[1]
    trees = [partition.grow(samples, lags, s, root, most, [AGE, *range(len(lags.scale))])]
    if np.isin(trees[0][0].test, range(p)).any():  # a cut on the state can lead a forecast astray: let forecasts decide
        trees.append(partition.grow(samples, lags, s, root, most, [AGE, *range(p, len(lags.scale))]))
        trees = [min(trees[::-1], key=lambda tree: _forecast_error(samples, rows, lags, s, *tree))]
    if not np.isin(trees[0][0].test, (LEAF, LABEL)).all():  # a cut on a level may only echo a change in time
        trees.append(partition.grow(samples, lags, s, root, most, []))
    options = [
        (*_split_cells(samples, lags, s, root, cell, hint, settings.max_regimes), tree, cell) for tree, cell in trees
    ]
    _, found, switcher, cell = min(options, key=lambda option: option[0])
    places = [(np.bincount(hint[found == r]).argmax(), np.argmax(found == r), r) for r in range(found.max() + 1)]
    return switcher, cell, np.argsort([r for *_, r in sorted(places)])[found]


def _forecast_error(samples: Samples, rows: Array, lags: Lags, s: Array, switcher: Switcher, cell: Codes) -> float:
    """The log squared error of a tree's own forecasts, in which it switches on what it predicts."""
    regime, count = switcher.holder[cell], switcher.member.shape[1]
    readouts = regression.readouts(samples, lags, s, regime, count)
    switcher = _transitions(switcher, samples, cell, regime, guards=False)
    tables = Tables(lags, readouts, switcher, Stream.empty(lags, samples.x.shape[1], count))
    rehearsal = calibration.Rehearsal(samples, np.column_stack([rows[:, :REGIME], regime]), s)
    return float(rehearsal.score(tables, max(len(rows) - 3000, 0), False, samples.weight > 0)[0].sum())


def _split_cells(
    samples: Samples, lags: Lags, s: Array, root: Fit, cell: Codes, hint: Codes, most: int
) -> tuple[float, Codes]:
    """Look in each cell for regimes that nothing announces. Returns a score, lower being better, and the regimes."""
    nodes, shape = np.unique(cell), s.T @ s / len(s)
    regime, errors, price, count = np.zeros_like(cell), np.zeros_like(samples.x), 0.0, 0
    for k, node in enumerate(nodes):
        rows, later = cell == node, len(nodes) - 1 - k  # each later cell needs a regime too
        segmenter = Segmenter(lags, root, shape, s[rows], samples.x[rows], samples.weight[rows])
        found = segmenter.search(hint[rows], min(HIDDEN, most - count - later))
        regime[rows], errors[rows] = count + found.mode, found.errors
        count += len(found.fits)
        price += found.price() + partition.PRICE + WORTH * rows.sum() * np.log(len(found.fits))
    return deviance(errors, samples.weight) + price, regime


def _transitions(switcher: Switcher, samples: Samples, cell: Codes, regime: Codes, guards: bool) -> Switcher:
    """Give each cell its regimes, and look for what announces each change inside a cell."""
    member = np.zeros((len(switcher.test), regime.max() + 1), bool)
    member[cell, regime], switcher.holder[:] = True, 0
    switcher.holder[cell] = regime
    seen = np.unique(samples.label[samples.label >= 0])
    switcher.alias[seen] = seen
    switcher, v = switcher._replace(member=member), samples.v
    inside = (cell[1:] == cell[:-1]) & (regime[1:] != regime[:-1]) & ~samples.start[1:] & guards
    for source, target in np.unique(np.column_stack([regime[:-1], regime[1:]])[inside], axis=0):
        switcher = learn_guard(switcher, v, regime, source, target)
    return switcher
