"""A model from what is known alone. Its disturbance is a guess, until there are rows to learn it from."""

from dataclasses import replace

import numpy as np

from ccast.filtering.disturbance import LEVEL, START, Component, Disturbance
from ccast.identification.curves import posterior
from ccast.identification.curves.fitting import knowing, pieces_of
from ccast.identification.curves.likelihood import Structure, evaluate
from ccast.identification.linear import set_outputs
from ccast.identification.regimes import finding
from ccast.identification.replay import replay
from ccast.identification.samples import Samples
from ccast.method.engine import Engine
from ccast.regimes.assembly import assemble
from ccast.regimes.constraints import Constraints
from ccast.regimes.settings import Settings
from ccast.regimes.tables import Tables
from ccast.rows import Array

OUTPUT_SCALE = 10.0  # in x_scale
NOISE = 0.01  # of that
DISTURBANCE = Disturbance(1.0, (Component(LEVEL, 0.1), Component(START, 1 / NOISE**2)))  # in that noise
UNKNOWN_LEVEL = 1e6  # the variance of an output before its first reading
WORTH_ROWS = 256  # of a log, that the statements count for


def from_data_sheet(row: Array, x_scale: Array, u_range: Array, settings: Settings) -> Engine:
    """`row` (1, ·) is a stored row with the inputs in force and no reading. `x_scale` is as in `Problem`."""
    p, inputs = len(x_scale), len(u_range)
    scale = np.r_[OUTPUT_SCALE * x_scale, u_range]
    samples = knowing(replace(Samples.of(row, p), scale=scale), settings.known_in_ticks)
    equations = []
    for i in range(p):
        pieces = pieces_of(samples, i)
        fit = evaluate(Structure((), DISTURBANCE), pieces)._replace(scale=NOISE**2)
        equation = posterior.equation(fit, pieces, [], p)
        equations.append(replace(equation, upsets=replace(equation.upsets, level_variance=UNKNOWN_LEVEL)))
    upsets = [each.upsets for each in equations]
    lags, readouts, noise = assemble(equations, 1, samples.centre, scale)
    readouts.rows[:] = WORTH_ROWS
    tables = Tables.of(lags, readouts, finding.single(samples), noise)
    set_outputs(tables, samples, upsets)
    Constraints(samples.known, tables).impose(tables)
    replay(tables, row)
    engine = Engine(tables, row, settings, inputs, upsets)
    engine.restart()
    return engine
