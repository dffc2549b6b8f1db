"""Find the regimes that the state and z announce, by growing the switcher's tree while forecast error falls."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccast.filtering.change_tests import LIKELIHOOD_THRESHOLD
from ccast.identification import regression
from ccast.identification.regression import Readout
from ccast.identification.samples import RESOLUTION, Samples
from ccast.regimes.criteria import MIN_EVENTS, MIN_REGIME_ROWS
from ccast.regimes.switcher import AGE, LABEL, LEAF, Switcher
from ccast.regimes.tables import Lags
from ccast.regimes.weights import directions
from ccast.rows import Array, Codes, Mask

CUT_GAIN_PER_ROW = 0.01  # log evidence that a cut must earn, so that a long log does not buy useless ones
LABEL_GAIN_PER_ROW = 0.002  # less for the label, which is known ahead and cannot lead a forecast astray
MOST_LABELS = 32  # only the commonest are tried
STATE_DISCOUNT = 0.5  # an output has to be forecast before a cut on it can be, so it gains less than one step shows
QUANTILES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)


@dataclass(frozen=True)
class Cut:
    gain: float
    test: int
    level: float
    left: Mask  # over the cell's rows


class Cell(NamedTuple):
    rows: Codes
    readout: Readout
    cut: Cut  # its best


def grow(
    samples: Samples, lags: Lags, s: Array, root: Readout, most: int, tests: Sequence[int]
) -> tuple[Switcher, Codes]:
    """A tree of at most `most` cells, each with a regime of its own, and the cell (T,) of every row.

    It may cut on the label, and on `tests`: AGE or channels.
    """
    shape = s.T @ s / len(s)
    channels = samples.v
    v = {test: samples.age.astype(np.float64) if test == AGE else channels[:, test] for test in tests}
    test, level, left = [LEAF], [0.0], [0]  # the switcher's columns
    cell = np.zeros(len(s), np.int64)
    rows = np.arange(len(s))
    cells = {0: Cell(rows, root, _best_cut(samples, lags, s, v, rows, root, root.noise))}
    while len(cells) < most:
        node = max(cells, key=lambda node: cells[node].cut.gain)
        rows, parent, cut = cells[node]
        if cut.gain <= LIKELIHOOD_THRESHOLD:
            break
        del cells[node]
        test[node], level[node], left[node] = cut.test, cut.level, len(test)
        sides = [rows[cut.left], rows[~cut.left]]
        fits = [regression.departure(lags, parent, shape, s[g], samples.x[g], samples.weight[g]) for g in sides]
        others = [(rows, fit) for rows, fit, _ in cells.values()] + list(zip(sides, fits, strict=True))
        overall = np.sum([len(rows) * fit.noise for rows, fit in others], axis=0) / len(s)
        for side, fit in zip(sides, fits, strict=True):
            cells[len(test)] = Cell(side, fit, _best_cut(samples, lags, s, v, side, fit, overall))
            cell[side] = len(test)
            test, level, left = [*test, LEAF], [*level, 0.0], [*left, 0]
    leaf = np.array(test) == LEAF
    active = np.maximum(np.cumsum(leaf) - 1, 0)
    member = (active[:, None] == np.arange(leaf.sum())) & leaf[:, None]
    tree = {"test": np.array(test), "level": np.array(level), "left": np.array(left), "active": active}
    return Switcher.single()._replace(**tree, member=member), cell


def _candidates(samples: Samples, v: dict[int, Array], rows: Codes) -> list[tuple[int, float, Mask]]:
    label = samples.label[rows]
    found = [
        (LABEL, float(code), label == code)
        for code in np.argsort(-np.bincount(label + 1))[:MOST_LABELS] - 1
        if code >= 0
    ]
    for test in v:
        values = v[test][rows]
        distinct = np.unique(values)
        at = np.searchsorted(distinct, np.quantile(values, QUANTILES, method="lower"))
        repeated = len(distinct) < len(values) / 2  # then it matters on which side the quantile itself falls
        at = np.unique(np.r_[at, at - 1] if repeated else at)
        for k in at[(at >= 0) & (at < len(distinct) - 1)]:
            left = values <= distinct[k]
            if np.count_nonzero(left[1:] != left[:-1]) >= MIN_EVENTS * (2 if test == AGE else 1):
                found.append((test, (distinct[k] + distinct[k + 1]) / 2, left))
    return [cut for cut in found if MIN_REGIME_ROWS <= np.count_nonzero(cut[2]) <= len(rows) - MIN_REGIME_ROWS]


def _best_cut(
    samples: Samples, lags: Lags, s: Array, v: dict[int, Array], rows: Codes, fit: Readout, overall: Array
) -> Cut:
    """Score each cut by the evidence that its two sides depart from `fit` along `directions`."""
    cuts = _candidates(samples, v, rows)
    if not cuts:
        return Cut(0.0, LEAF, 0.0, np.zeros(0, bool))
    masks = np.array([cut[2] for cut in cuts] + [np.ones(len(rows), bool)], float)
    gain = np.zeros(len(cuts))
    states = s[rows]
    for i in range(samples.x.shape[1]):
        weight = samples.weight[rows, i]
        own, columns = lags.read_by(i)
        here = states[:, columns]
        residual = samples.x[rows, i] - here @ fit.weights[i, columns]
        ways = here @ directions(own, fit.weights[:, columns], i).T
        ways[:, 1:] -= ways[:, 1:].mean(axis=0)
        ways /= np.sqrt((ways**2).mean(axis=0)) + 1e-9
        size = ways.shape[1]
        weighted = ways * weight[:, None]
        precision = 10 * (ways.T @ ways / len(rows) + 1e-2 * np.eye(size))
        precision[0, 0] = 0.3
        grams = (masks @ (weighted[:, :, None] * ways[:, None, :]).reshape(len(rows), -1)).reshape(-1, size, size)
        moments = masks @ (weighted * residual[:, None])
        grams = _with_right_sides(grams) + precision
        moments = _with_right_sides(moments)
        explained = (moments * np.linalg.solve(grams, moments[..., None])[..., 0]).sum(axis=1)
        cost = np.linalg.slogdet(grams)[1] - np.linalg.slogdet(precision)[1]
        totals = masks @ np.column_stack([weight * residual**2, weight])
        squares, counts = _with_right_sides(totals).T
        left_over = (squares - explained) / (counts + 1)  # a noisy side proves less
        noise = np.maximum((fit.noise[i] + overall[i]) / 2, left_over)
        evidence = np.maximum(explained / (noise + RESOLUTION) - cost, 0) / 2
        gain += evidence[: len(cuts)] + evidence[len(cuts) + 1 :] - evidence[len(cuts)]
    gain *= [STATE_DISCOUNT if 0 <= test < samples.x.shape[1] else 1.0 for test, _, _ in cuts]
    gain -= [len(s) * (LABEL_GAIN_PER_ROW if test < 0 else CUT_GAIN_PER_ROW) for test, _, _ in cuts]
    return Cut(float(gain.max()), *cuts[gain.argmax()])


def _with_right_sides(sums: Array) -> Array:
    """Sums over each cut's left side and then over the whole cell, followed by those over each right side."""
    return np.r_[sums, sums[-1] - sums[:-1]]
