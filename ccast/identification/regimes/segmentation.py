"""Find the regimes that nothing announces, by cutting time into segments that share a readout."""

from dataclasses import dataclass

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.filtering.change_tests import LIKELIHOOD_THRESHOLD
from ccast.identification import regression
from ccast.identification.regression import Readout
from ccast.identification.samples import RESOLUTION
from ccast.regimes.criteria import MAX_ALTERNATIONS, MIN_SPREAD_ROWS, TAIL_FREEDOM
from ccast.regimes.tables import Lags
from ccast.rows import Array, Codes, Mask

REGIME_GAIN_PER_ROW = 0.08  # log-likelihood that a regime must earn, over the stretch whose errors it could lower
SEED = 40  # rows from which a new regime is grown


@kernel
def viterbi(cost: Array, switch: float) -> Codes:
    """The path through cost (T, K) with the least total, when each change of column costs `switch`."""
    rows, count = cost.shape
    total = np.zeros(count)
    came = np.empty((rows, count), np.int64)
    path = np.empty(rows, np.int64)
    best = 0
    for t in range(rows):
        jump, source = total[best] + switch, best
        for k in range(count):
            came[t, k] = k if total[k] <= jump else source
            total[k] = min(total[k], jump) + cost[t, k]
        for k in range(count):
            best = k if total[k] < total[best] else best
    for t in range(rows - 1, -1, -1):
        path[t] = best
        best = came[t, best]
    return path


@dataclass(frozen=True)
class Segments:
    mode: Codes  # (T,)
    fits: list[Readout]
    errors: Array  # (T, p) squared and weighted

    def price(self) -> float:
        """What the parameters and the changes of regime cost, as log-likelihood."""
        freedom = sum(fit.freedom.sum() for fit in self.fits)
        return 2 * freedom + LIKELIHOOD_THRESHOLD * np.count_nonzero(np.diff(self.mode))


def deviance(errors: Array, weight: Array) -> float:
    """Negative log-likelihood, up to a constant, of weighted squared errors with one variance per output."""
    rows = weight.sum(axis=0)
    return float(0.5 * rows @ np.log(errors.sum(axis=0) / np.maximum(rows, 1e-9) + RESOLUTION))


@dataclass(frozen=True)
class Segmenter:
    """Switching regression on some rows, by alternating fits and Viterbi paths."""

    lags: Lags
    parent: Readout
    shape: Array
    s: Array
    x: Array
    weight: Array

    def search(self, hint: Codes, most: int) -> Segments:
        """Begin with the better of one regime and the labelling `hint`; add and drop regimes while that pays."""
        whole = np.zeros(len(self.s), np.int64)
        best = self._refine([self._fit(whole == 0)])
        if most < 2 or len(whole) < 3 * SEED:
            return best
        common = [r for r in np.argsort(-np.bincount(hint))[:most] if np.count_nonzero(hint == r) >= MIN_SPREAD_ROWS]
        if len(common) > 1:
            best = min(best, self._refine([self._fit(hint == r) for r in common]), key=self.score)
        while len(best.fits) < most:
            trial = min((self._refine([*best.fits, self._fit(rows)]) for rows in self._seeds(best)), key=self.score)
            if self.score(trial) >= self.score(best) - 1:
                break
            best = trial
        while len(best.fits) > 1:
            cost = self._costs(best.fits)
            spare = min(range(len(best.fits)), key=lambda k: _path_cost(np.delete(cost, k, axis=1)))
            trial = self._refine(best.fits[:spare] + best.fits[spare + 1 :])
            if self.score(trial) > self.score(best):
                break
            best = trial
        return best

    def score(self, segments: Segments) -> float:
        """Lower is better. Hindsight flatters a segmentation, so each regime must also cut the error by a share."""
        premium = REGIME_GAIN_PER_ROW * self.weight.sum(axis=0).max() * np.log(len(segments.fits))
        return deviance(segments.errors, self.weight) + segments.price() + premium

    def _fit(self, rows: Mask | Codes) -> Readout:
        return regression.departure(self.lags, self.parent, self.shape, self.s[rows], self.x[rows], self.weight[rows])

    def _errors(self, fit: Readout) -> Array:
        return self.weight * (self.x - self.s @ fit.weights.T) ** 2

    def _costs(self, fits: list[Readout]) -> Array:
        """(T, K) Student-t negative log-likelihoods, with variances drawn toward their mean."""
        usual = np.exp(np.mean([np.log(fit.noise) for fit in fits], axis=0))
        columns = []
        for fit in fits:
            noise = np.sqrt(fit.noise * usual) + RESOLUTION
            tails = (TAIL_FREEDOM + 1) / 2 * np.log1p(self._errors(fit) / (TAIL_FREEDOM * noise)).sum(axis=1)
            columns.append(tails + 0.5 * self.weight @ np.log(noise))
        return np.column_stack(columns)

    def _refine(self, fits: list[Readout]) -> Segments:
        mode = np.zeros(len(self.s), np.int64)
        for turn in range(MAX_ALTERNATIONS if len(fits) > 1 else 0):
            before, mode = mode, viterbi(self._costs(fits), LIKELIHOOD_THRESHOLD)
            if turn and np.count_nonzero(mode != before) <= len(mode) // 500:
                break
            big = [k for k in range(len(fits)) if np.count_nonzero(mode == k) >= MIN_SPREAD_ROWS] or [0]
            fits = [self._fit(mode == k) for k in big]
        used, mode = np.unique(viterbi(self._costs(fits), LIKELIHOOD_THRESHOLD), return_inverse=True)
        fits = [fits[k] for k in used] if len(used) > 1 else [self._fit(mode == 0)]
        errors = np.take_along_axis(np.array([self._errors(fit) for fit in fits]), mode[None, :, None], axis=0)[0]
        return Segments(mode, fits, errors)

    def _seeds(self, segments: Segments) -> list[Codes]:
        """The stretch that is fitted worst. Under one regime that straddles a change, so also the one after it."""
        badness = np.log1p(segments.errors / (segments.errors.mean(axis=0) + RESOLUTION)).sum(axis=1)
        worst = np.convolve(badness, np.ones(SEED), mode="valid").argmax() + np.arange(SEED)
        return [worst, worst + SEED] if len(segments.fits) == 1 and worst[-1] + SEED < len(badness) else [worst]


def _path_cost(cost: Array) -> float:
    path = viterbi(np.ascontiguousarray(cost), LIKELIHOOD_THRESHOLD)
    return float(cost[np.arange(len(path)), path].sum() + LIKELIHOOD_THRESHOLD * np.count_nonzero(np.diff(path)))
