"""The slow half of learning: identify regimes from a window of rows."""

import copy

import numpy as np

from ccast.identification.linear import identify_linear
from ccast.method.engine import Engine
from ccast.method.linear_engine import LinearEngine
from ccast.method.settings import Settings
from ccast.method.window import CODE, REGIME
from ccast.neural.engine import NeuralEngine
from ccast.neural.tables import Fitted
from ccast.rows import Array
from ccast.threads import one_thread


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


def identify_again(engine: Engine, outputs: int, inputs: int, settings: Settings) -> Engine:
    """Regimes for the engine's whole window. Neural ones are trained on from where they are."""
    last = copy.deepcopy(engine.fitted) if isinstance(engine, NeuralEngine) else None
    return identify(engine.window.rows, outputs, inputs, settings, last)
