"""The slow half of learning: from a log to its regimes, with the filter standing after its last row."""

from dataclasses import replace

import numpy as np

from ccast.filtering.disturbance import START
from ccast.identification import causality
from ccast.identification.adaptation import adapt
from ccast.identification.curves.fitting import PIECE_ROWS, fit_output
from ccast.identification.linear import Linear, choose_linear
from ccast.identification.replay import replay
from ccast.identification.samples import Samples
from ccast.identification.screening import screened
from ccast.method.assembly import noise_of
from ccast.method.engine import Engine
from ccast.method.settings import Settings
from ccast.method.tables import Tables
from ccast.method.window import REGIME, cut_out, excerpt
from ccast.rows import Array, Codes
from ccast.threads import one_thread


def identify(rows: Array, outputs: int, inputs: int, settings: Settings, last: Engine | None = None) -> Engine:
    """The curves are fitted to all the rows. Regimes and networks are looked for in those that a window would keep.

    `last` is the engine in use, from whose network training goes on.
    """
    with one_thread():
        whole = Samples.of(rows, outputs)
        kept = excerpt(rows, outputs)
        whole = replace(whole, felt=screened(whole.take(kept)).felt)
        curves, misfits = zip(*(fit_output(whole, i, kept) for i in range(outputs)), strict=True)
        kept = excerpt(rows, outputs, np.transpose(misfits))
        window = cut_out(rows, kept)
        samples = whole.take(kept)
        samples = replace(samples, independence=causality.independence(samples))
        choice = choose_linear(samples, list(curves), window[:, REGIME].astype(np.int64), settings)
        model = choice.best
        tables = model.tables()
        tables.readouts.independence[:] = samples.independence * ~causality.led(whole)
        engine = Engine(tables, window, settings, inputs, model.upsets)
        if settings.nonlinear and settings.adjoint:
            from ccast.identification.neural.identify import identify_neural

            if neural := identify_neural(engine, choice, whole, kept, last):
                neural.tables.stream.clock["tick"] = len(rows)
                return neural
        engine.window.rows[:, REGIME] = model.regime
        adapt(tables, model)
        _run_through(tables, model, whole, kept)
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
