"""From a log and a user's equations to an engine. Each addition to them must win by the rule in `selection`."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import nn

from ccast.equations import EquationsError
from ccast.equations.engine import EquationEngine, Posterior
from ccast.equations.filtering import Filter
from ccast.equations.identification import fitting
from ccast.equations.identification.fitting import EquationFit
from ccast.equations.identification.replay import log_errors, replay
from ccast.equations.identification.shooting import EquationRecord
from ccast.equations.regime import Field
from ccast.equations.solver import Integrator
from ccast.identification import causality
from ccast.identification.curves.fitting import piece_of, relevant_columns
from ccast.identification.curves.search import search
from ccast.identification.neural.identify import MOST_CHANNELS
from ccast.identification.neural.record import regimes_by_label
from ccast.identification.regimes.finding import MAX_JOINT_REGIMES
from ccast.identification.samples import RESOLUTION, Samples
from ccast.identification.selection import Validation, mean_of, one_fold
from ccast.regimes.criteria import NETWORK_PRICE, SHORT_LOG, SWAP_PRICE
from ccast.regimes.settings import Settings
from ccast.regimes.window import NEWEST_ROWS, REGIME, cut_out, excerpt
from ccast.rows import Array, Codes
from ccast.threads import one_thread

UNITS = 4  # of a neural remainder
GUESS_ERROR = 2.0  # the factor by which a first guess may be off
MIRRORED_STARTS = 2  # pairs of further starts, that far either side of the guesses
TRIAL_STEPS = 5  # of training, with another dead time


def fit_equations(rows: Array, outputs: int, inputs: int, settings: Settings, equations: nn.Module) -> EquationEngine:
    """On the rows that a window would keep. The module's values are the first guesses."""
    with one_thread():
        window = cut_out(rows, excerpt(rows, outputs))
        field = Field(copy.deepcopy(equations), settings.dt, outputs, inputs)
        engine = _Identification(window, field, settings).engine()
        engine.tick = len(rows)
        return engine


def refit_if_needed(engine: EquationEngine) -> EquationEngine | None:
    """A new engine, or None if there is no call for one or it would forecast the window worse."""
    rows, old = engine.window.rows, engine.filter.fitted.plant.solver.field
    surprised = engine.has_new_regime() or engine.is_unclear() or engine.has_changed()
    if not surprised and (len(rows) >= NEWEST_ROWS or engine.tick > len(rows)):
        return None
    with one_thread():
        field = Field(copy.deepcopy(old.equations), old.dt, old.outputs, old.inputs)
        unit = engine.filter.fitted.plant.unit[: field.constants]
        identification = _Identification(rows.copy(), field, engine.settings, unit)
        fresh = identification.engine()
        fresh.tick = engine.tick
        return fresh if identification.gain(fresh, engine) > 0 else None


class _Candidate(NamedTuple):
    fit: EquationFit  # without the rows that are held back
    log_errors: Array  # on those


class _Identification:
    def __init__(self, rows: Array, field: Field, settings: Settings, unit: Array | None = None) -> None:
        self._rows, self._settings, self._unit = rows, settings, unit
        samples = Samples.of(rows, field.outputs)
        self._samples = samples = replace(samples, independence=causality.independence(samples))
        self._solver = Integrator(field, samples.z.shape[1])
        self._guess = field.theta()
        self._whole = EquationRecord(samples, np.zeros(len(rows), np.int64), samples.measured)
        self._held_back = one_fold(len(rows))
        self._training = replace(self._whole, seen=samples.measured & ~self._held_back[:, None])
        self._regime_of = regimes_by_label(samples, min(settings.max_regimes, MAX_JOINT_REGIMES))

    def engine(self) -> EquationEngine:
        """Where the equations alone leave white noise, there is nothing to add to them."""
        fit, explained = self._alone(), 0.0
        if fit.noise.parameters and self._training.seen.any(axis=0).all():
            best, explained = self._select(fit)
            fit = self._trained(best.changed(replace(best.record, seen=self._whole.seen)))
        fitted, regime = fit.fitted(), fit.record.regime
        running = Filter(fitted)
        latest = cut_out(self._rows, np.arange(len(self._rows))[-NEWEST_ROWS:])
        replay(running, latest, regime[-NEWEST_ROWS:], learn=True)
        self._rows[:, REGIME] = regime
        regime_of = self._regime_of if regime.any() else np.minimum(self._regime_of, 0)
        posterior = Posterior(*fit.uncertainty(self._settings.adjoint), explained)
        return EquationEngine(running, self._rows, self._settings, regime_of, posterior)

    def gain(self, fresh: EquationEngine, old: EquationEngine) -> float:
        """In the mean log error over all rows."""
        validation = Validation(self._samples, np.ones(len(self._rows), bool), len(fresh.filter.past))
        errors = [
            log_errors(
                each.filter.fitted, replace(self._whole, regime=each.regimes_of(self._samples.label)), validation
            )
            for each in (old, fresh)
        ]
        return mean_of(errors[0] - errors[1])

    def _alone(self) -> EquationFit:
        """Errors that are not white may be those of a local minimum, so a first fit then tries other starts."""
        no_delay = np.zeros(self._samples.z.shape[1], np.int64)
        first = best = self._from_guess(self._whole, no_delay, self._guess).with_noise()
        if self._unit is not None or not first.noise.parameters or not self._guess.any():
            return first
        signs = np.random.default_rng(0).choice([-1, 1], (MIRRORED_STARTS, len(self._guess)))
        for guess in self._guess * GUESS_ERROR ** np.vstack([signs, -signs]):
            with contextlib.suppress(EquationsError):  # the equations need not hold there
                fit = self._from_guess(self._whole, no_delay, guess)
                gain = np.log((best.squared_error + RESOLUTION) / (fit.squared_error + RESOLUTION)).mean()
                if fit.length >= best.length and gain > SWAP_PRICE:
                    best, self._guess = fit, guess
        return first if best is first else best.with_noise()

    def _from_guess(self, record: EquationRecord, delay: Codes, guess: Array) -> EquationFit:
        first = fitting.first_guess(self._solver, record, delay, self._unit, guess)
        return fitting.lengthened(first, self._settings.adjoint)

    def _trained(self, fit: EquationFit) -> EquationFit:
        return fit.trained(self._settings.adjoint).with_noise()

    def _select(self, plain: EquationFit) -> tuple[EquationFit, float]:
        """The best structure, and the share of the squared error that its remainder explains."""
        delayed = self._with_dead_times()
        self._validation = Validation(self._samples, self._held_back, 0 if delayed is None else delayed.record.lead)
        best = self._best_weighted(plain.changed(self._training))
        if delayed is not None:
            best = self._winner(best, self._best_weighted(delayed), SWAP_PRICE)
        if self._regime_of.max() > 0 and self._solver.field.constants:
            regime = np.where(self._samples.label >= 0, self._regime_of[self._samples.label], 0)
            best = self._winner(best, self._best_weighted(fitting.with_regimes(best.fit, regime)), 0.0)
        alone = best.fit
        for units in self._remainders(alone):
            best = self._winner(best, self._scored(fitting.with_remainder(alone, units)), NETWORK_PRICE)
        return best.fit, max(1 - best.fit.squared_error.sum() / alone.squared_error.sum(), 0.0)

    def _scored(self, untrained: EquationFit) -> _Candidate:
        fit = self._trained(untrained)
        return _Candidate(fit, log_errors(fit.fitted(), fit.record, self._validation))

    def _winner(self, holder: _Candidate, challenger: _Candidate, price: float) -> _Candidate:
        return challenger if self._validation.beats(challenger.log_errors, holder.log_errors, price) else holder

    def _best_weighted(self, fit: EquationFit) -> _Candidate:
        """Whitened errors see through drift and feedback. Plain ones serve better where the equations are wrong."""
        plain = self._scored(replace(fit, whitened=False))
        if not plain.fit.noise.parameters:
            return plain
        return self._winner(plain, self._scored(replace(plain.fit, whitened=True)), SWAP_PRICE)

    def _remainders(self, fit: EquationFit) -> Iterator[int]:
        """The units of each that is worth a trial."""
        if fit.noise.parameters:
            yield 0
            within_reach = len(self._rows) >= SHORT_LOG and len(fit.plant.scale) <= MOST_CHANNELS
            if within_reach and self._settings.nonlinear and self._settings.adjoint:
                yield UNITS

    def _with_dead_times(self) -> EquationFit | None:
        """From those that each output's curves show, which count a further lag as dead time, to the likeliest."""
        shown = self._shown_dead_times()
        strides = 1 + shown // 4
        if not shown.any():
            return None
        record = replace(self._training, lead=int((shown + strides).max()))
        best = replace(self._from_guess(record, shown, self._guess).with_noise(), whitened=True).trained(
            self._settings.adjoint
        )
        for j in np.flatnonzero(shown):
            stride = strides[j]
            while stride:
                moved = [best.plant.delay + each * (np.arange(len(shown)) == j) for each in (-stride, stride)]
                trials = [best.changed(plant=replace(best.plant, delay=each)) for each in moved]
                trials = [each for each in trials if 0 <= each.plant.delay[j] <= record.lead and each.is_finite()]
                trials = [each.trained(self._settings.adjoint, TRIAL_STEPS) for each in trials]
                likeliest = min([best, *trials], key=EquationFit.misfit)
                stride, best = stride // 2 if likeliest is best else stride, likeliest
        return best if best.plant.delay.any() else None

    def _shown_dead_times(self) -> Codes:
        """(k,) each channel's least. One that would leave out most of every run is not believed."""
        samples = self._samples
        shown = np.full(samples.z.shape[1], np.inf)
        for i in range(samples.x.shape[1]):
            for path in search(piece_of(samples, i), relevant_columns(samples, i)).structure.paths:
                shown[path.column] = min(shown[path.column], path.dead_time)
        longest_run = np.bincount(samples.run_start).max()
        return np.where(shown < longest_run / 2 - 1, shown, 0).round().astype(np.int64)
