"""The slow half of learning: from a log to its regimes, with the filter standing after its last row."""

from dataclasses import astuple, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccast.filtering.disturbance import START
from ccast.identification import causality
from ccast.identification.adaptation import adapt
from ccast.identification.cleaning.cleaning import cleaned
from ccast.identification.cleaning.stretches import LeftOut
from ccast.identification.contradictions import Contradiction, contradictions
from ccast.identification.curves.fitting import PIECE_ROWS, Curves, fit_curves
from ccast.identification.linear import Linear, choose_linear
from ccast.identification.replay import replay
from ccast.identification.samples import Samples
from ccast.method.engine import Engine
from ccast.regimes.assembly import noise_of
from ccast.regimes.constraints import Constraints
from ccast.regimes.settings import Settings
from ccast.regimes.tables import Tables
from ccast.regimes.window import REGIME, cut_out, excerpt
from ccast.rows import Array, Codes
from ccast.stages import announce
from ccast.storage import State
from ccast.threads import one_thread


class Findings(NamedTuple):
    """What a fit has to say of its log."""

    left_out: tuple[LeftOut, ...] = ()
    contradictions: tuple[Contradiction, ...] = ()

    def state(self) -> State:
        return {name: [list(astuple(each)) for each in found] for name, found in self._asdict().items()}

    @classmethod
    def from_state(cls, state: State) -> "Findings":
        left_out = tuple(LeftOut(*each) for each in state["left_out"])
        return cls(left_out, tuple(Contradiction(*each) for each in state["contradictions"]))


def identify_log(rows: Array, outputs: int, inputs: int, settings: Settings) -> tuple[Engine, Findings]:
    """From a raw log. If its last row is left out, the next one starts a run."""
    fit = partial(fit_curves, outputs=outputs, known=settings.known_in_ticks)
    with one_thread():
        curves, left_out = cleaned(rows, outputs, inputs, fit) if settings.clean else (fit(rows), ())
        engine = _with_regimes(curves, inputs, settings, None)
        findings = Findings(left_out, contradictions(curves, settings.dt))
    if any(each.whole_rows and each.end == len(rows) for each in left_out):
        engine.restart()
    return engine, findings


def identify(rows: Array, outputs: int, inputs: int, settings: Settings, last: Engine | None = None) -> Engine:
    """From a window's rows. `last` is the engine in use, from whose network training goes on.

    Curves take longest where they fit worst. Once regimes have beaten them, rough ones do while regimes still win.
    """
    fit = partial(fit_curves, rows, outputs, settings.known_in_ticks)
    with one_thread():
        if last is not None and _has_no_curves(last) and not settings.known:
            engine = _with_regimes(fit(thorough=False), inputs, settings, last)
            if engine.is_curved() or _has_no_curves(engine):
                return engine
        return _with_regimes(fit(), inputs, settings, last)


def _has_no_curves(engine: Engine) -> bool:
    """Whether it has several regimes, with every output on the regression."""
    return engine.regimes > 1 and bool(engine.tables.stream.output["autoregressive"].all())


def _with_regimes(curves: Curves, inputs: int, settings: Settings, last: Engine | None) -> Engine:
    """The curves have all the rows. Regimes and networks are looked for in those that a window would keep."""
    announce("Looking for regimes")
    rows, whole = curves.rows, curves.samples
    kept = excerpt(rows, len(curves.fits), curves.misfit)
    window = cut_out(rows, kept)
    samples = whole.take(kept)
    samples = replace(samples, independence=causality.independence(samples))
    choice = choose_linear(samples, curves.equations(), window[:, REGIME].astype(np.int64), settings)
    model = choice.best
    tables = model.tables()
    tables.readouts.independence[:] = samples.independence * ~causality.led(whole)
    engine = Engine(tables, window, settings, inputs, model.upsets)
    if settings.nonlinear and settings.adjoint and not settings.known:
        from ccast.identification.neural.identify import identify_neural

        if neural := identify_neural(engine, choice, whole, kept, last):
            neural.tables.stream.clock["tick"] = len(rows)
            return neural
    engine.window.rows[:, REGIME] = model.regime
    adapt(tables, model)
    _run_through(tables, model, whole, kept)
    Constraints(whole.known, tables).impose(tables)
    _allow_for_unrest(engine, model)
    return engine


def _allow_for_unrest(engine: Engine, model: Linear) -> None:
    """However the log's runs began, a later one may begin anywhere. The regression has its own past for that."""
    for i in np.flatnonzero(~model.on_lags).tolist():
        engine.upsets[i] = replace(engine.upsets[i], disturbance=engine.upsets[i].disturbance.at_least(START, 1.0))
    noise = noise_of(engine.upsets)
    engine.tables.noise.restart[:], engine.tables.noise.unrest[:] = noise.restart, noise.unrest


def _run_through(tables: Tables, model: Linear, whole: Samples, kept: Codes) -> None:
    """Filter the whole log. The regression learns from the rows that it has not been fitted to."""
    announce("Filtering the log")
    regime = np.full(len(whole.x), -1)
    regime[kept] = model.regime
    rows = whole.rows(regime)
    active = tables.switcher.active.copy()
    tables.stream.output["learns"] = model.on_lags
    edges = np.union1d(np.flatnonzero(np.diff(regime < 0)) + 1, np.arange(PIECE_ROWS, len(rows), PIECE_ROWS))
    for stretch in np.split(rows, edges):
        replay(tables, stretch, learn=bool(stretch[0, REGIME] < 0))
    tables.stream.output["learns"] = True
    tables.switcher.active[:] = active
    tables.readouts.fitted_noise[:] = tables.readouts.noise
    tables.stream.likelihood_cusum[:] = tables.stream.clock["innovation_cusum"] = 0
