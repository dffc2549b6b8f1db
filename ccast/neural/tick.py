"""One row of the stream, from plant units into the filter."""

import numpy as np

from ccast.compiled.compiling import kernel
from ccast.filtering.gate import ABSURD
from ccast.method.window import IDLE, MOVE, REGIME, TICKS, write_row
from ccast.neural import kalman
from ccast.neural.dynamics import LIMIT
from ccast.neural.tables import NeuralTables
from ccast.rows import Array

PATIENCE = 1000  # ticks of a hold that still teach


@kernel
def take(tables: NeuralTables, row: Array, x: Array, u: Array, label: int, level: Array) -> bool:
    """Store a new row in `row` and filter it. Returns whether it was idle."""
    ode, _, belief = tables
    clock, past, p = belief.clock[0], belief.past, len(x)
    write_row(row, x, u, label, level, clock.fresh)
    scaled = np.empty(len(ode.scale))
    for j in range(len(scaled)):
        value = (row[j] - ode.centre[j]) / ode.scale[j]
        scaled[j] = value if np.isnan(value) else min(max(value, -LIMIT), LIMIT)

    clock.age = clock.age + 1 if label == clock.label and label >= 0 and not clock.fresh else 0
    clock.quiet = clock.quiet + 1 if label == clock.label else 0
    clock.label = label
    for j in range(past.shape[1]):
        for older in range(len(past) - 1, 0, -1):
            past[older, j] = scaled[p + j] if clock.fresh else past[older - 1, j]
        past[0, j] = scaled[p + j]
        if abs(past[0, j] - belief.last_move[j]) > MOVE:
            clock.quiet = 0
            belief.last_move[j] = past[0, j]
    v = np.empty(len(ode.channel))
    for j in range(len(v)):
        v[j] = past[ode.delay[j], ode.channel[j]]

    regime = ode.regime_of[label] if label >= 0 else clock.regime
    clock.starting = len(past) if clock.fresh else max(clock.starting - 1, 0)
    kalman.tick(tables, scaled[:p], v, regime, clock.starting > 0, kalman.new_scratch(ode))
    clock.fresh = 0
    for i in range(p):
        if abs(belief.output[i].suspect) > ABSURD:
            row[i] = np.nan  # nor may identification learn from it
    row[TICKS] = clock.age
    row[IDLE] = clock.quiet > PATIENCE
    row[REGIME] = regime
    return clock.quiet > PATIENCE
