"""Candidate sets of regimes for a log: announced by the label, by cuts, or by nothing."""

import copy
from typing import NamedTuple

import numpy as np

from ccast.filtering.change_tests import LIKELIHOOD_THRESHOLD
from ccast.identification import regression
from ccast.identification.regimes import partition
from ccast.identification.regimes.segmentation import REGIME_GAIN_PER_ROW, Segmenter, deviance
from ccast.identification.regression import Readout
from ccast.identification.samples import Samples
from ccast.regimes.criteria import GROWTH_PRICE, HIDDEN_PRICE
from ccast.regimes.guards import learn_guard
from ccast.regimes.settings import Settings
from ccast.regimes.switcher import AGE, LABEL, LEAF, Switcher
from ccast.regimes.tables import Lags
from ccast.rows import Array, Codes

MAX_JOINT_REGIMES = 8  # that are fitted together: in one cell, or around one network


class Regimes(NamedTuple):
    switcher: Switcher
    regime: Codes  # (T,)
    price: float  # see `selection`


class Tree(NamedTuple):
    switcher: Switcher
    cell: Codes  # (T,)

    @property
    def regime(self) -> Codes:
        """(T,) with one regime in each cell."""
        return np.unique(self.cell, return_inverse=True)[1]

    @property
    def price(self) -> float:
        return 0.0 if np.isin(self.switcher.test, (LEAF, LABEL)).all() else GROWTH_PRICE


def single(samples: Samples) -> Switcher:
    cell = np.zeros(len(samples.x), np.int64)
    return _transitions(Tree(Switcher.single(), cell), samples, cell, guards=False)


def candidates(samples: Samples, lags: Lags, hint: Codes, settings: Settings) -> list[Regimes]:
    """The simplest first, each with several regimes. They keep the order that they have in `hint` (T,)."""
    s = samples.states(lags)
    root = regression.pooled(lags, s, samples.x, samples.weight)
    most = max(settings.max_regimes * 3 // 4, 1) if settings.transitions else 1
    outputs = range(samples.x.shape[1])
    inputs = range(len(outputs), len(lags.scale))

    def grow(*tests: int) -> Tree:
        return Tree(*partition.grow(samples, lags, s, root, most, tests))

    trees = [grow(AGE, *outputs, *inputs)]
    if np.isin(trees[0].switcher.test, outputs).any():  # a cut on the state can lead a forecast astray
        trees.insert(0, grow(AGE, *inputs))
    if trees[0].price:  # a cut on a level may only echo a change in time
        trees.insert(0, grow())
    found = [(tree, tree.regime, tree.price) for tree in trees]
    splits = [_split_cells(samples, lags, s, root, tree.cell, hint, settings.max_regimes) for tree in trees]
    best = int(np.argmin([score for score, _ in splits]))
    if splits[best][1].max() > trees[best].regime.max():
        found.append((trees[best], splits[best][1], trees[best].price + HIDDEN_PRICE))
    ordered = [(tree, _in_order(regime, hint), price) for tree, regime, price in found if regime.any()]
    return [
        Regimes(_transitions(tree, samples, regime, settings.transitions), regime, price)
        for tree, regime, price in ordered
    ]


def _in_order(regime: Codes, hint: Codes) -> Codes:
    places = [(np.bincount(hint[regime == r]).argmax(), np.argmax(regime == r), r) for r in range(regime.max() + 1)]
    return np.argsort([r for *_, r in sorted(places)])[regime]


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
        found = segmenter.search(hint[rows], min(MAX_JOINT_REGIMES, most - count - later))
        regime[rows] = count + found.mode
        errors[rows] = found.errors
        count += len(found.fits)
        price += found.price() + LIKELIHOOD_THRESHOLD + REGIME_GAIN_PER_ROW * rows.sum() * np.log(len(found.fits))
    return deviance(errors, samples.weight) + price, regime


def _transitions(tree: Tree, samples: Samples, regime: Codes, guards: bool) -> Switcher:
    """Give each cell its regimes, and look for what announces each change inside a cell."""
    switcher, cell = copy.deepcopy(tree)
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
