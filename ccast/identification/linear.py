"""The linear candidates for a log, and the choice among them.

Each output has its curves, and a regression on lags of all channels that can express much more. Regimes share those
lags, which makes them cheap to find.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccast.filtering.disturbance import Disturbance, Shape
from ccast.identification import regression
from ccast.identification.curves.likelihood import Piece
from ccast.identification.curves.search import search_disturbance
from ccast.identification.regimes import finding, order
from ccast.identification.samples import Samples
from ccast.identification.selection import FOLDS, Validation, folds
from ccast.regimes.assembly import Element, Equation, Upsets, assemble
from ccast.regimes.constraints import Constraints
from ccast.regimes.criteria import MAX_ROUNDS, SWAP_PRICE
from ccast.regimes.dynamics import jacobian
from ccast.regimes.settings import Settings
from ccast.regimes.switcher import Switcher
from ccast.regimes.tables import Lags, Readouts, Tables
from ccast.regimes.weights import load_size
from ccast.rows import Array, Codes, Mask

BLOCK = 64  # rows that are held back together, at most
DISTANCES = 3  # of `replay.HORIZONS`, at which linear models are compared
JUMP_THRESHOLD = 7.0  # of `change_tests.sign_test`: white noise passes it once in some thousands of ticks
LOAD_SHAPE = Shape(2.0)  # feedback passes a load on, so in the regression it shows almost at once
MAX_GAP = 3  # ticks since a fed-back output was read, beyond which a row teaches nothing


@dataclass(frozen=True)
class Linear:
    samples: Samples
    curves: list[Equation]
    lags: Lags
    on_lags: Mask  # (p,) the outputs that use the regression in place of their curves
    switcher: Switcher
    regime: Codes  # (T,)
    thorough: bool = False  # whether the regression's disturbances may be more than a level

    @property
    def regimes(self) -> int:
        return self.switcher.member.shape[1]

    @cached_property
    def _states(self) -> Array:
        return self.samples.states(self.lags)

    @cached_property
    def readouts(self) -> Readouts:
        """The regression's, on all rows."""
        return regression.readouts(self.samples, self.lags, self._states, self.regime, self.regimes)

    @cached_property
    def upsets(self) -> list[Upsets]:
        return [self._regression_upsets(i) if self.on_lags[i] else own.upsets for i, own in enumerate(self.curves)]

    @cached_property
    def runs_away(self) -> bool:
        """Whether the feedback of some regime is unstable."""
        fed_back = np.flatnonzero(self.lags.channel < len(self.curves))
        if not (len(fed_back) and self.on_lags.any()):
            return False
        lags = self.samples.lags(_elements(self.lags, fed_back))
        weights = self.readouts.weights[:, :, fed_back] * self.on_lags[:, None]
        return any(np.abs(np.linalg.eigvals(jacobian(lags, own, 0)[0])).max() > 1 for own in weights)

    def _relative_noise(self, readouts: Readouts) -> Array:
        return readouts.noise / np.average(self.readouts.noise, axis=0, weights=self.readouts.rows)

    def _regression_upsets(self, i: int) -> Upsets:
        samples, readouts = self.samples, self.readouts
        errors = samples.x[:, i] - regression.estimates(readouts.weights[:, [i]], self._states, self.regime)[:, 0]
        errors /= np.sqrt(self._relative_noise(readouts)[self.regime, i])
        sizes = [load_size(self.lags, weights)[i] for weights in readouts.weights]
        disturbance = disturbance_of(errors, samples.weight[:, i] > 0, self.thorough)
        if any(0 < each.time < order.FEEDBACK_REACH for each in disturbance.components):
            disturbance = disturbance_of(errors, samples.weight[:, i] > 0, thorough=False)
        return Upsets(disturbance, LOAD_SHAPE, float(np.average(sizes, weights=readouts.rows)))

    def tables(self, held_back: Mask | None = None) -> Tables:
        """Standing before the first row. The regression leaves out the rows `held_back`; the curves do not."""
        samples, equations = self.samples, list(self.curves)
        if self.on_lags.any():
            readouts = self.readouts
            if held_back is not None:
                known = replace(samples, weight=samples.weight * ~held_back[:, None])
                readouts = regression.readouts(known, self.lags, self._states, self.regime, self.regimes)
            for i in np.flatnonzero(self.on_lags).tolist():
                equations[i] = self._regression(readouts, i)
        lags, assembled, noise = assemble(equations, self.regimes, samples.centre, samples.scale)
        assembled.rows[:] = np.bincount(self.regime, minlength=self.regimes)
        if self.on_lags.any():
            assembled.parameter_variance[:] = readouts.parameter_variance * self.on_lags
        tables = Tables.of(lags, assembled, copy.deepcopy(self.switcher), noise)
        set_outputs(tables, samples, self.upsets)
        Constraints(samples.known, tables).impose(tables)
        return tables

    def _regression(self, readouts: Readouts, i: int) -> Equation:
        _, columns = self.lags.read_by(i)
        cov = readouts.cov[:, i, : len(columns), : len(columns)]
        noise = self._relative_noise(readouts)[:, i]
        return Equation(_elements(self.lags, columns[:-1]), readouts.weights[:, i, columns], cov, noise, self.upsets[i])


def _elements(lags: Lags, columns: Codes) -> list[Element]:
    return [(int(lags.channel[k]), int(lags.delay[k]), float(lags.rate[k])) for k in columns]


def set_outputs(tables: Tables, samples: Samples, upsets: list[Upsets]) -> None:
    output = tables.stream.output
    output["jump_threshold"] = JUMP_THRESHOLD
    output["hold"] = samples.hold
    output["dead_time"] = [each.shape.dead_time for each in upsets]


def disturbance_of(errors: Array, seen: Mask, thorough: bool = True) -> Disturbance:
    """The likeliest for a model's errors (T,)."""
    piece = Piece(errors, seen, np.empty((0, len(errors))), np.zeros(len(errors), np.int64))
    fit = search_disturbance(piece, thorough)
    return fit.structure.disturbance.times(fit.scale)


@dataclass(frozen=True)
class Choice:
    best: Linear
    single: Linear  # the best with one regime
    regression: Linear  # the richest that was kept, with every output on the lags


def choose_linear(samples: Samples, curves: list[Equation], hint: Codes, settings: Settings) -> Choice:
    """`hint` (T,) is the regimes that the rows have had so far."""
    rows, p = samples.x.shape
    one = np.zeros(rows, np.int64)
    lags = order.choose(samples, one, curves)
    samples = _filled(_weighted(samples, lags), lags)
    plain = Linear(samples, curves, lags, np.zeros(p, bool), finding.single(samples), one)
    judge = _Judge(plain)

    pooled = replace(plain, on_lags=np.ones(p, bool))
    single, single_errors = judge.mixed(pooled, judge.validation)
    best, least, paid, richest = single, single_errors, 0.0, pooled
    for found in finding.candidates(samples, lags, hint, settings):
        model = replace(pooled, switcher=found.switcher, regime=found.regime)
        validation = judge.validation.within_spells(found.regime, found.switcher)
        mixed, errors = judge.mixed(model, validation)
        challenger, holder, of_single = map(validation.log_errors, (errors, least, single_errors))
        if validation.beats(challenger, holder, found.price - paid, of_single):
            best, least, paid, richest = mixed, errors, found.price, model
    if best.regimes > 1:
        lags = order.choose(samples, best.regime, curves)
        if best.runs_away or not replace(best, lags=lags).runs_away:
            best, richest = replace(best, lags=lags), replace(richest, lags=lags)
    return Choice(replace(best, thorough=True), single, richest)


class _Judge:
    def __init__(self, plain: Linear) -> None:
        self.validation = validation_for(plain.samples, [own.upsets for own in plain.curves])
        readings = np.maximum(plain.samples.measured.sum(axis=0), 1)
        allowance = np.exp(np.array([own.parameters for own in plain.curves]) / readings)  # Akaike's
        self._of_curves = allowance * self.validation.errors(plain.tables(), plain.regime)

    def _cross_validate(self, model: Linear) -> Array:
        """Its errors, each row being forecast by weights that were fitted without it."""
        fold = np.empty(len(model.regime), np.int64)
        for r in range(model.regimes):  # even a short spell is in every fold
            rows = int(np.count_nonzero(model.regime == r))
            fold[model.regime == r] = folds(rows, np.clip(rows / FOLDS**2, 1, BLOCK))
        errors = np.zeros(1)
        for held_back in np.equal.outer(range(FOLDS), fold):
            found = self.validation.errors(model.tables(held_back), model.regime, held_back)
            errors = np.where(held_back[:, None], found, errors)
        return errors

    def mixed(self, model: Linear, validation: Validation) -> tuple[Linear, Array]:
        """With the curves for each output whose regression does not beat them, or of which a time is known."""
        errors = self._cross_validate(model)
        on_lags, on_curves = validation.log_errors(errors), validation.log_errors(self._of_curves)
        wins = np.array(
            [validation.beats(on_lags[:, [i]], on_curves[:, [i]], SWAP_PRICE) for i in range(len(model.curves))]
        )
        wins[[each.output for each in model.samples.known if each.states_times]] = False
        return replace(model, on_lags=wins), np.where(wins, errors, self._of_curves)


def validation_for(samples: Samples, upsets: list[Upsets]) -> Validation:
    """Of all rows, as linear models are compared."""
    rows = len(samples.x)
    unrest = max(each.shape.dead_time + min(3 * each.shape.lag, rows / 10) for each in upsets)
    return Validation(samples, np.ones(rows, bool), int(unrest), DISTANCES)


def _weighted(samples: Samples, lags: Lags) -> Samples:
    """Weigh each row by what it can teach the regression: less after a gap, and nothing as a run begins."""
    ticks = np.arange(len(samples.x))
    run = np.cumsum(samples.start) - 1
    unsettled = np.minimum(lags.delay.max(initial=0) + 4, np.bincount(run)[run] // 8)  # it may not start at rest
    settling = ticks - samples.run_start < unsettled
    settling &= run[-1] < 4 or samples.label.max() < 0  # though many runs can teach regimes on the label's age
    gap = ticks[:, None] - np.maximum.accumulate(np.where(samples.measured, ticks[:, None], -1), axis=0)
    gap *= np.isin(np.arange(samples.x.shape[1]), order.fed_back(samples))
    stale = np.max([np.roll(gap, k, axis=0) * (ticks >= k)[:, None] for k in (1, 2)], axis=0)
    return replace(samples, weight=samples.weight * ~settling[:, None] * (stale <= MAX_GAP) / (1 + stale / 2))


def _filled(samples: Samples, lags: Lags) -> Samples:
    """With the regression's estimates in the gaps."""
    for _ in range(0 if samples.measured.all() else MAX_ROUNDS):
        s = samples.states(lags)
        estimate = s @ regression.pooled(lags, s, samples.x, samples.weight).weights.T
        samples = replace(samples, x=np.where(samples.measured, samples.x, estimate.clip(-10, 10)))
    return samples
