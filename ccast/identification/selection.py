"""The one rule by which a richer model replaces a simpler one, and the forecasts that it goes by.

A challenger must forecast rows that it was not fitted to better, by its price, as a mean over several distances ahead.
It must also beat the best single linear model beyond chance at some distance, where n forecasts h ticks ahead count as
n / h independent ones. Under feedback the coming inputs give the coming disturbance away, so beyond one tick a wrong
model can win. Those distances count only as far as the inputs move independently of the outputs, on average.
"""

import copy
import math

import numpy as np

from ccast.identification.replay import HORIZONS, replay
from ccast.identification.samples import RESOLUTION, Samples
from ccast.regimes.criteria import MIN_LOG_ODDS, ROWS_PER_ESTIMATE
from ccast.regimes.switcher import Switcher
from ccast.regimes.tables import Tables
from ccast.rows import Array, Codes, Mask

FOLDS = 4
WARM_UP = 8  # rows of a run before the first, beyond the dead time
WORST_ERROR = 10.0  # in output scales; a forecast that diverges counts as this


def folds(rows: int, block: float) -> Codes:
    """(T,) each row's fold, which changes from one block to the next."""
    return (np.arange(rows) // block % FOLDS).astype(np.int64)


def one_fold(rows: int) -> Mask:
    """(T,) the rows to hold back where a fit for each fold would take too long: FOLDS blocks, spread over the log."""
    return folds(rows, rows / FOLDS**2) == FOLDS // 2


class Validation:
    """Scores forecasts of some rows, made each of the first `distances` HORIZONS before."""

    def __init__(self, samples: Samples, judged: Mask, dead_time: int, distances: int = len(HORIZONS)) -> None:
        self._samples = samples
        ticks, run = np.arange(len(samples.x)), np.cumsum(samples.start) - 1
        warm = ticks - samples.run_start >= np.minimum(dead_time + WARM_UP, np.bincount(run)[run] // 2)
        self._scored = np.zeros((len(HORIZONS), *samples.x.shape), bool)
        for k, h in enumerate(HORIZONS[:distances]):
            made = np.maximum(ticks - h + 1, 0)
            spacing = math.isqrt(h)  # forecasts that reach far are alike, so fewer are made
            rows = judged & warm[made] & (made % spacing == 0) & (made > samples.run_start)
            self._scored[k] = rows[:, None] & samples.measured
        self._counts = self._scored.sum(axis=1)
        self._own_share = samples.independence.mean() if samples.independence.size else 1.0

    def within_spells(self, regime: Codes, switcher: Switcher) -> "Validation":
        """Without the forecasts that reach across a change of `regime` (T,) between two that share a cell.

        No model foresees a change that nothing announces, and those few errors would swamp all the others.
        """
        share_a_cell = switcher.member.T @ switcher.member
        before = np.r_[regime[0], regime[:-1]]
        ticks, spell = np.arange(len(regime)), np.cumsum((regime != before) & share_a_cell[before, regime])
        within = copy.copy(self)
        within._scored = self._scored & (spell[np.maximum(ticks - HORIZONS[:, None], 0)] == spell)[:, :, None]
        within._counts = within._scored.sum(axis=1)
        return within

    def reach(self, among: Mask | bool = True) -> Codes:
        """(T,) how far to forecast from before each row, to score those `among` (T,) the judged rows."""
        reach = np.zeros(len(self._samples.x), np.int64)
        for scored, h in zip(self._scored, HORIZONS, strict=True):
            reach[np.flatnonzero(scored.any(axis=1) & among) - h + 1] = h
        return reach

    def errors(self, tables: Tables, regime: Codes, among: Mask | bool = True, learn: bool = False) -> Array:
        """(len(HORIZONS), T, p) in the samples' scale. It moves the tables on."""
        p = self._samples.x.shape[1]
        errors = replay(tables, self._samples.rows(regime), self.reach(among), learn).errors
        return errors * tables.lags.scale[:p] / self._samples.scale[:p]

    def log_errors(self, errors: Array) -> Array:
        """(len(HORIZONS), p) the log mean squared errors; NaN where there are too few."""
        errors = np.nan_to_num(errors, nan=WORST_ERROR).clip(-WORST_ERROR, WORST_ERROR)
        squares = (self._scored * errors**2).sum(axis=1) / np.maximum(self._counts, 1)
        return np.where(self._counts >= ROWS_PER_ESTIMATE, np.log(squares + RESOLUTION), np.nan)

    def beats(self, challenger: Array, holder: Array, price: float, single: Array | None = None) -> bool:
        """Each is `log_errors`, of the same outputs. `single` is the best linear model's, if that is not the holder."""
        gain = np.nan_to_num((holder if single is None else single) - challenger).sum(axis=1)
        credit = np.where(HORIZONS > 1, self._own_share, 1.0) / HORIZONS
        log_odds = 0.5 * self._counts[0].mean() * (credit * gain).max()
        return bool(log_odds > MIN_LOG_ODDS and mean_of(holder - challenger) > price)


def mean_of(log_errors: Array) -> float:
    """Of those that are not NaN; zero if all are."""
    return float(np.nansum(log_errors) / max(int(np.count_nonzero(~np.isnan(log_errors))), 1))
