"""From a window of rows to the latent states, linear regimes and transitions that explain it."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccast.identification import calibration, causality, order, regression, step_test, time_scale
from ccast.identification.regimes import partition
from ccast.identification.regimes.guards import learn_guard
from ccast.identification.regimes.segmentation import WORTH, Segmenter, deviance
from ccast.identification.regression import Readout
from ccast.identification.samples import RESOLUTION, Samples, innovations
from ccast.identification.screening import screened
from ccast.method.settings import Settings
from ccast.method.switcher import AGE, LABEL, LEAF, Switcher
from ccast.method.tables import Lags, Readouts, Stream, Tables
from ccast.method.window import REGIME
from ccast.rows import Array, Codes, Mask

OBSERVER_GAINS = (0.02, 0.06, 0.15, 0.3, 0.5, 0.7)
HIDDEN = 8  # regimes that may share one cell
FILLING_ROUNDS = 3
STALEST = 3  # ticks since a fed-back output was read, beyond which a row teaches nothing
LASTING = 0.1  # above this observer gain an output's errors last, and its rows count for this share as proof
CUTS_EARN = 0.05  # log squared error on held-back rows, that cuts on anything but the label must save
HIDDEN_EARN = 0.3  # more for regimes that nothing announces, since the replay knows in hindsight when they change
SPELL, GREATLY = 100, 0.5  # rows between changes on average, and the log squared one-step error that they save
JUDGED_ROWS = 3000  # the latest, on which two trees' forecasts are compared


class Tree(NamedTuple):
    switcher: Switcher
    cell: Codes  # (T,)

    @property
    def regime(self) -> Codes:
        """(T,) with one regime in each cell."""
        return np.unique(self.cell, return_inverse=True)[1]


def identify_linear(rows: Array, outputs: int, settings: Settings) -> tuple[Tables, Array, Samples]:
    """Returns the tables as they stand after the last row, the rows with their regimes, and their samples."""
    samples = screened(Samples.of(rows, outputs))
    curves = time_scale.survey(samples)
    led = causality.lead_times(samples, curves).any(axis=0)
    independence = causality.independence(samples) * ~led
    if steps := step_test.fit(samples, curves):
        samples, lags, readouts = steps
        regime = np.zeros(len(rows), np.int64)
        switcher = _transitions(Tree(Switcher.single(), regime), samples, regime, guards=False)
    else:
        samples, lags, readouts, switcher, regime = _fit_regimes(samples, curves, rows, settings)
    readouts.independence[:] = independence
    rows = np.column_stack([rows[:, :REGIME], regime])
    tables = Tables(lags, readouts, switcher, Stream.empty(lags, outputs, len(readouts.rows)))
    calibration.calibrate(tables, samples, rows, refit=steps is None)
    return tables, rows, samples


def _fit_regimes(
    samples: Samples, curves: time_scale.Curves, rows: Array, settings: Settings
) -> tuple[Samples, Lags, Readouts, Switcher, Codes]:
    """Choose the states, find the regimes and train them. Returns the weighted samples first, and each row's regime."""
    lags = order.choose(samples, np.zeros(len(rows), np.int64), curves)
    samples = _filled(_weighted(samples, lags), lags)
    tree, regime = _regimes(samples, lags, rows, settings)
    count = int(regime.max()) + 1
    if count > 1 or samples.observer_gain.any():
        lags = order.choose(samples, regime, curves)
    if settings.adjoint:
        from ccast.identification.training import train

        lags, readouts = train(samples, lags, regime, count)
    else:
        readouts = regression.readouts(samples, lags, samples.states(lags), regime, count)
    return samples, lags, readouts, _transitions(tree, samples, regime, settings.transitions), regime


def _weighted(samples: Samples, lags: Lags) -> Samples:
    """Weigh each row by what it can be trusted to teach: less after a gap, and nothing as a run begins."""
    ticks = np.arange(len(samples.x))
    run = np.cumsum(samples.start) - 1
    unsettled = np.minimum(lags.delay.max(initial=0) + 4, np.bincount(run)[run] // 8)  # it may not start at rest
    settling = ticks - samples.run_start < unsettled
    settling &= run[-1] < 4 or samples.label.max() < 0  # though many runs can teach regimes on the label's age
    gap = ticks[:, None] - np.maximum.accumulate(np.where(samples.measured, ticks[:, None], -1), axis=0)
    gap *= _is_fed_back(samples)
    stale = np.max([np.roll(gap, k, axis=0) * (ticks >= k)[:, None] for k in (1, 2)], axis=0)
    return replace(samples, weight=samples.weight * ~settling[:, None] * (stale <= STALEST) / (1 + stale / 2))


def _filled(samples: Samples, lags: Lags) -> Samples:
    """Fill the gaps with estimates, and find how fast the errors of each output that is not fed back wander."""
    if samples.measured.all():
        return samples
    for _ in range(FILLING_ROUNDS):
        s = samples.states(lags)
        estimate = s @ regression.pooled(lags, s, samples.x, samples.weight).weights.T
        samples = replace(samples, x=np.where(samples.measured, samples.x, estimate.clip(-10, 10)))
    for i in np.flatnonzero(~_is_fed_back(samples) & (np.count_nonzero(samples.weight, axis=0) >= 10)):
        table = np.column_stack([s, samples.x[:, i]])[samples.weight[:, i] > 0]
        samples.observer_gain[i] = min(OBSERVER_GAINS, key=lambda gain: _left_over(innovations(table, gain)))
    return samples


def _is_fed_back(samples: Samples) -> Mask:
    return np.isin(np.arange(samples.x.shape[1]), order.fed_back(samples))


def _left_over(table: Array) -> float:
    """The squared error that a lightly damped regression of the last column on the others leaves."""
    s, x = table[:, :-1], table[:, -1]
    return float(x @ x - x @ s @ np.linalg.solve(s.T @ s + 0.1 * np.eye(s.shape[1]), s.T @ x))


def _regimes(samples: Samples, lags: Lags, rows: Array, settings: Settings) -> tuple[Tree, Codes]:
    """The tree, and each row's regime. Regimes keep the order that they had in `rows`."""
    s = samples.states(lags)
    hint = rows[:, REGIME].astype(np.int64)
    samples = replace(samples, weight=samples.weight * np.where(samples.observer_gain > LASTING, LASTING, 1))
    root = regression.pooled(lags, s, samples.x, samples.weight)
    most = max(settings.max_regimes * 3 // 4, 1) if settings.transitions else 1
    outputs = range(samples.x.shape[1])
    inputs = range(len(outputs), len(lags.scale))

    def grow(*tests: int) -> Tree:
        return Tree(*partition.grow(samples, lags, s, root, most, tests))

    tree = grow(AGE, *outputs, *inputs)
    if np.isin(tree.switcher.test, outputs).any():  # a cut on the state can lead a forecast astray
        tree = min(grow(AGE, *inputs), tree, key=lambda tree: _forecast_error(samples, rows, lags, s, tree))
    trees = [tree]
    if not np.isin(tree.switcher.test, (LEAF, LABEL)).all():  # a cut on a level may only echo a change in time
        trees.append(grow())
    splits = [_split_cells(samples, lags, s, root, tree.cell, hint, settings.max_regimes) for tree in trees]
    best = int(np.argmin([score for score, _ in splits]))
    tree, found = _earned(samples, rows, lags, s, trees[-1], trees[best], splits[best][1])
    places = [(np.bincount(hint[found == r]).argmax(), np.argmax(found == r), r) for r in range(found.max() + 1)]
    return tree, np.argsort([r for *_, r in sorted(places)])[found]


def _earned(
    samples: Samples, rows: Array, lags: Lags, s: Array, plain: Tree, tree: Tree, found: Codes
) -> tuple[Tree, Codes]:
    """The label's regimes (`plain`), the tree's, or all that were found: whichever forecasts held-back rows best."""
    if _beyond_doubt(samples, lags, s, tree.regime, found):
        return tree, found
    candidates = [(0.0, plain, plain.regime)]
    if tree is not plain:
        candidates.append((CUTS_EARN, tree, tree.regime))
    if found.max() > tree.regime.max():
        candidates.append((candidates[-1][0] + HIDDEN_EARN, tree, found))

    def error(candidate: tuple[float, Tree, Codes]) -> float:
        price, tree, regime = candidate
        backtest = calibration.Backtest(samples, np.column_stack([rows[:, :REGIME], regime]), s)
        switcher = _transitions(copy.deepcopy(tree), samples, regime, guards=True)
        return price + calibration.cross_validate(backtest, lags, switcher)

    return min(candidates, key=error)[1:] if len(candidates) > 1 else (tree, found)


def _beyond_doubt(samples: Samples, lags: Lags, s: Array, known: Codes, found: Codes) -> bool:
    """Whether the further regimes last, and cut the errors greatly. A few long spells cannot be cross-validated."""
    changes = np.count_nonzero((np.diff(found) != 0) & (np.diff(known) == 0))
    if not 0 < SPELL * changes <= len(found):
        return False

    def log_error(regime: Codes) -> float:
        readouts = regression.readouts(samples, lags, s, regime, int(regime.max()) + 1)
        errors = samples.x - regression.estimates(readouts.weights, s, regime)
        return float(np.log((samples.weight * errors**2).mean(axis=0) + RESOLUTION).mean())

    return log_error(found) < log_error(known) - GREATLY


def _forecast_error(samples: Samples, rows: Array, lags: Lags, s: Array, tree: Tree) -> float:
    """The log squared error of a tree's own forecasts, in which it switches on what it predicts."""
    regime = tree.switcher.active[tree.cell]
    count = tree.switcher.member.shape[1]
    readouts = regression.readouts(samples, lags, s, regime, count)
    switcher = _transitions(tree, samples, regime, guards=False)
    tables = Tables(lags, readouts, switcher, Stream.empty(lags, samples.x.shape[1], count))
    backtest = calibration.Backtest(samples, np.column_stack([rows[:, :REGIME], regime]), s)
    return float(backtest.score(tables, max(len(rows) - JUDGED_ROWS, 0), False, samples.weight > 0).log_error.sum())


def _split_cells(
    samples: Samples, lags: Lags, s: Array, root: Readout, cell: Codes, hint: Codes, most: int
) -> tuple[float, Codes]:
    """Look in each cell for regimes that nothing announces. Returns a score, lower being better, and the regimes."""
    nodes = np.unique(cell)
    shape = s.T @ s / len(s)
    regime = np.zeros_like(cell)
    errors = np.zeros_like(samples.x)
    price = 0.0
    count = 0
    for k, node in enumerate(nodes):
        rows = cell == node
        later = len(nodes) - 1 - k  # each later cell needs a regime too
        segmenter = Segmenter(lags, root, shape, s[rows], samples.x[rows], samples.weight[rows])
        found = segmenter.search(hint[rows], min(HIDDEN, most - count - later))
        regime[rows] = count + found.mode
        errors[rows] = found.errors
        count += len(found.fits)
        price += found.price() + partition.PRICE + WORTH * rows.sum() * np.log(len(found.fits))
    return deviance(errors, samples.weight) + price, regime


def _transitions(tree: Tree, samples: Samples, regime: Codes, guards: bool) -> Switcher:
    """Give each cell its regimes, and look for what announces each change inside a cell."""
    switcher, cell = tree
    switcher = switcher._replace(member=np.zeros((len(switcher.test), regime.max() + 1), bool))
    switcher.member[cell, regime] = True
    switcher.active[:] = 0
    switcher.active[cell] = regime
    seen = np.unique(samples.label[samples.label >= 0])
    switcher.alias[seen] = seen
    v = samples.v
    inside = (cell[1:] == cell[:-1]) & (regime[1:] != regime[:-1]) & ~samples.start[1:] & guards
    for source, target in np.unique(np.column_stack([regime[:-1], regime[1:]])[inside], axis=0):
        switcher = learn_guard(switcher, v, regime, source, target)
    return switcher
