"""Whether a running model is identified again, and whether the result replaces it."""

import copy
from dataclasses import replace

import numpy as np

from ccast.identification import regression
from ccast.identification.identify import identify
from ccast.identification.linear import disturbance_of, set_outputs, validation_for
from ccast.identification.replay import replay
from ccast.identification.samples import Samples
from ccast.method.engine import Engine
from ccast.regimes.assembly import noise_of, with_disturbance
from ccast.regimes.criteria import HIDDEN_PRICE, SWAP_PRICE
from ccast.regimes.settings import Settings
from ccast.regimes.tables import Tables
from ccast.regimes.window import NEWEST_ROWS, REGIME
from ccast.threads import one_thread


def identify_if_needed(engine: Engine, outputs: int, inputs: int, settings: Settings) -> Engine | None:
    """A new engine, or None if there is no call for one.

    A network takes long to look for. Linear regimes that do as well as they did in their fit are spared that.
    """
    rows, surprised = engine.window.rows, engine.has_new_regime() or engine.is_unclear()
    if not (surprised or engine.has_changed()) and (len(rows) >= NEWEST_ROWS or engine.has_forgotten()):
        return None
    if not (surprised or engine.has_worsened() or engine.is_curved()):
        settings = replace(settings, nonlinear=False)
    fresh = identify(rows, outputs, inputs, settings, engine)
    fresh.settings = engine.settings
    fresh.tables.stream.clock["tick"] = engine.tables.stream.clock["tick"]
    fresh.tables.readouts.last_used[:] += engine.tables.stream.clock["tick"] - len(rows)
    if engine.is_curved() or fresh.is_curved():
        return fresh
    with one_thread():
        return _better_of(_with_new_disturbances(engine), fresh)


def _better_of(old: Engine, fresh: Engine) -> Engine:
    """The one with fewer regimes holds its place. Between equals that is the old, if it knows of rows that are gone."""
    samples = Samples.of(old.window.rows, len(old.upsets))
    samples = replace(samples, independence=fresh.tables.readouts.independence[0])
    validation = validation_for(samples, old.upsets + fresh.upsets)

    def log_errors(engine: Engine) -> np.ndarray:
        regime = engine.window.rows[:, REGIME].astype(np.int64)
        return validation.log_errors(validation.errors(_rewound(engine), regime))

    more = fresh.regimes - old.regimes
    holder, challenger = (old, fresh) if more >= 0 and old.has_forgotten() else (fresh, old)
    price = HIDDEN_PRICE if challenger is old and more < 0 else SWAP_PRICE
    if more < 0:
        validation = validation.within_spells(old.window.rows[:, REGIME].astype(np.int64), old.tables.switcher)
    if challenger is old and more > 0:
        return fresh
    return challenger if validation.beats(log_errors(challenger), log_errors(holder), price) else holder


def _rewound(engine: Engine) -> Tables:
    """A copy of its tables that stands before a first row."""
    old = copy.deepcopy(engine.tables)
    tables = Tables.of(old.lags, old.readouts, old.switcher, old.noise)
    for name in ("jump_threshold", "forgetting", "hold", "dead_time"):
        tables.stream.output[name] = old.stream.output[name]
    tables.stream.clock["threshold"] = old.stream.clock["threshold"]
    return tables


def _with_new_disturbances(engine: Engine) -> Engine:
    """The same regimes, with the disturbances that are likeliest in the window."""
    rows, (lags, readouts, *_) = engine.window.rows, copy.deepcopy(engine.tables)
    samples = Samples.of(rows, len(engine.upsets)).rescaled(lags.centre, lags.scale)
    regime = rows[:, REGIME].astype(np.int64)
    errors = samples.x - regression.estimates(readouts.weights, samples.states(lags), regime)
    relative = readouts.noise / np.average(
        readouts.noise, axis=0, weights=np.bincount(regime, minlength=len(readouts.rows))
    )
    errors /= np.sqrt(relative[regime])
    age, run = np.arange(len(rows)) - samples.run_start, np.cumsum(samples.start) - 1
    upsets = []
    for i, own in enumerate(engine.upsets):
        unrest = np.minimum(own.shape.dead_time + 4 * own.shape.lag, np.bincount(run)[run] // 2)
        upsets.append(with_disturbance(own, disturbance_of(errors[:, i], samples.measured[:, i] & (age > unrest))))
    noise = noise_of(upsets)
    readouts.noise[:] = readouts.fitted_noise[:] = relative * noise.usual
    renewed = Engine(
        engine.tables._replace(readouts=readouts, noise=noise), rows, engine.settings, engine.inputs, upsets
    )
    renewed.tables = tables = _rewound(renewed)
    set_outputs(tables, samples, upsets)
    tables.stream.clock["tick"] = engine.tables.stream.clock["tick"] - len(rows)
    replay(tables, samples.rows(regime))
    tables.switcher.active[:] = engine.tables.switcher.active
    tables.stream.likelihood_cusum[:] = tables.stream.clock["innovation_cusum"] = 0
    return renewed
