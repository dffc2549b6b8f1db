"""Whether a running model is identified again, and whether the result replaces it."""

import copy
from dataclasses import replace

import numpy as np

from ccast.identification.identify import identify_again
from ccast.identification.samples import RESOLUTION
from ccast.method.engine import Engine
from ccast.method.linear_engine import LinearEngine
from ccast.method.settings import Settings
from ccast.method.summary import CLEAR
from ccast.method.window import CAPACITY, CODE, REGIME, START
from ccast.rows import Array

ENOUGH = 2000  # rows for each regime; a model of fewer gains from more, whatever its errors
REPLAYED = 640  # rows of each kind, old and new
WARM_UP, AHEAD = 128, 16  # ticks before the first forecast, and from each to the next
CHANGED = 0.3  # in the log of an output's squared error: about 15% of the error
FIRM = 2 * CLEAR  # standard errors; a weaker effect may have been chance
RESPONSES = 16  # that a full window must have room for. Rows under control show less than a step test does
RISEN = 0.63  # of a step response, which then has had its dead time and time constant
SETTLED = 0.7  # of its end, that a step response must reach in half the time; an integrator's reaches 0.5


def identify_if_needed(engine: Engine, outputs: int, inputs: int, settings: Settings) -> Engine | None:
    """Regimes for the engine's whole window. None if there is no call for any, or if the window has less to teach."""
    if not engine.has_new_regime():
        rows = engine.window.rows
        serves = _still_serves(engine, outputs, inputs)
        thin = len(rows) < ENOUGH * len(np.unique(rows[:, REGIME]))
        if (serves and not thin) or _too_slow(engine, outputs, inputs):
            return None
        if serves and isinstance(engine, LinearEngine):  # more of the same rows call for no new search for curvature
            settings = replace(settings, nonlinear=False)
    fresh = identify_again(engine, outputs, inputs, settings)
    forgotten = (engine.excitation() >= FIRM) & (fresh.excitation() < CLEAR)
    return None if forgotten.any() else fresh


def _too_slow(engine: Engine, p: int, m: int) -> bool:
    """Whether every output that settles takes so long that a window cannot show its response."""
    rows = engine.window.rows
    u, level = (np.tile(part, (CAPACITY, 1)) for part in np.split(rows[-1, p:CODE], [m]))
    label = np.full(CAPACITY, int(rows[-1, CODE]))
    held = engine.forecast(u, label, level, spread=0).mean
    size = np.zeros(held.shape)
    for step in np.diag(rows[:, p : p + m].std(axis=0)):
        size += np.abs(engine.forecast(u + step, label, level, spread=0).mean - held)
    settles = size[CAPACITY // 2] > SETTLED * size[-1]
    slow = size[CAPACITY // RESPONSES] < RISEN * size[-1]
    return bool(settles.any() and slow[settles].all())


def _still_serves(engine: Engine, outputs: int, inputs: int) -> bool:
    """Whether the regimes forecast the newest rows as well as the oldest, and no better.

    Errors that differ either way tell of a plant that has changed, or of a model that fits only part of it.
    """
    rows = engine.window.rows
    if len(rows) < ENOUGH:
        return False
    floor = RESOLUTION * np.nan_to_num(np.fmax.reduce(rows[:, :outputs]) - np.fmin.reduce(rows[:, :outputs])) ** 2
    before, after = (
        floor + _replay_error(engine, part, outputs, inputs) for part in (rows[:REPLAYED], rows[-REPLAYED:])
    )
    return bool(np.all(np.maximum(before, after) <= np.exp(CHANGED) * np.minimum(before, after)))


def _replay_error(engine: Engine, rows: Array, p: int, m: int) -> Array:
    """(p,) the mean squared error with which a copy of the engine forecasts these rows; zero where there are none."""
    engine = copy.deepcopy(engine)
    x, u, level = (np.ascontiguousarray(part) for part in np.split(rows[:, :CODE], [p, p + m], axis=1))
    label = rows[:, CODE].astype(np.int64)
    mean = np.full(x.shape, np.nan)
    for t in range(len(rows)):
        coming = slice(t, t + AHEAD)
        if t >= WARM_UP and t % AHEAD == 0 and not rows[coming, START].any():
            mean[coming] = engine.forecast(u[coming], label[coming], level[coming], spread=0).mean
        if t == 0 or rows[t, START]:
            engine.restart()
        engine.update(x[t], u[t], int(label[t]), level[t])
    squares = (mean - x) ** 2
    return np.nansum(squares, axis=0) / np.maximum(np.count_nonzero(~np.isnan(squares), axis=0), 1)
