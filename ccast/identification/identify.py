"""The slow half of learning: identify regimes from a window of rows."""

import copy

import numpy as np

from ccast.identification.linear import identify_linear
from ccast.identification.samples import RESOLUTION
from ccast.method.engine import Engine
from ccast.method.linear_engine import LinearEngine
from ccast.method.settings import Settings
from ccast.method.window import CODE, REGIME, START
from ccast.neural.engine import NeuralEngine
from ccast.neural.tables import Fitted
from ccast.rows import Array
from ccast.threads import one_thread

ENOUGH = 1000  # rows; a model of fewer gains from more, whatever its errors
REPLAYED = 640  # rows of each kind, old and new
WARM_UP, AHEAD = 128, 16  # ticks before the first forecast, and from each to the next
CHANGED = 0.3  # in the log of an output's squared error: about 15% of the error


def identify(
    rows: Array,
    outputs: int,
    inputs: int,
    settings: Settings,
    last: Fitted | None = None,
) -> Engine:
    """The regimes of some stored rows, standing after the last of them. They are neural only if that clearly pays.

    `last` is the neural regimes in use, from which training goes on.
    """
    with one_thread():
        tables, rows, samples = identify_linear(rows, outputs, settings)
        linear = LinearEngine(tables, rows, settings, inputs)
        if not (settings.nonlinear and settings.adjoint):
            return linear
        from ccast.identification.neural.identify import identify_neural

        fitted = identify_neural(linear, samples, settings, last)
        if fitted is None:
            return linear
        label = rows[:, CODE].astype(np.int64)
        rows[:, REGIME] = np.where(label >= 0, fitted.tables.ode.regime_of[label], 0)
        return NeuralEngine(fitted, rows, settings, inputs)


def _still_serves(engine: Engine, outputs: int, inputs: int) -> bool:
    """Whether the regimes forecast the newest rows as well as the oldest, and no better.

    Errors that differ either way tell of a plant that has changed, or of a model that fits only part of it.
    """
    rows = engine.window.rows
    if len(rows) < 2 * ENOUGH:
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


def identify_if_needed(engine: Engine, outputs: int, inputs: int, settings: Settings) -> Engine | None:
    """Regimes for the engine's whole window, or None if there is no call for any."""
    if not engine.has_new_regime() and _still_serves(engine, outputs, inputs):
        return None
    return identify_again(engine, outputs, inputs, settings)


def identify_again(engine: Engine, outputs: int, inputs: int, settings: Settings) -> Engine:
    """Regimes for the engine's whole window. Neural ones are trained on from where they are."""
    last = copy.deepcopy(engine.fitted) if isinstance(engine, NeuralEngine) else None
    return identify(engine.window.rows, outputs, inputs, settings, last)
