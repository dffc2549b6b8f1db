"""The filter and its forecasts over stored rows, as the rule of selection takes them."""

import contextlib

import numpy as np

from ccast.equations import EquationsError
from ccast.equations.filtering import Filter, Fitted, project
from ccast.equations.identification.shooting import EquationRecord
from ccast.identification.replay import HORIZONS
from ccast.identification.selection import Validation
from ccast.regimes.window import CODE, START
from ccast.rows import Array, Codes


def replay(running: Filter, rows: Array, regime: Codes, learn: bool) -> tuple[Array, Array]:
    """Move a filter through rows of a window. Returns its innovations (T, p), and its mean (T, ·) before each row."""
    p = len(running.output)
    errors, means = np.full((len(rows), p), np.nan), np.empty((len(rows), len(running.mean)))
    for t, row in enumerate(rows):
        if row[START]:
            running.age = -1
        means[t] = running.mean
        with contextlib.suppress(EquationsError):  # the row has no innovation, and the next starts a run
            errors[t] = running.take(row[:p], row[p:CODE], regime[t], gated=learn, learn=learn)
    return errors, means


def log_errors(fitted: Fitted, record: EquationRecord, validation: Validation) -> Array:
    """Its `Validation.log_errors`. The forecasts that reach equally far are made as one batch."""
    samples, running, p = record.samples, Filter(fitted), len(fitted.scale)
    rows, v, reach = samples.rows(record.regime), record.v(fitted.plant.delay), validation.reach()
    errors = np.full((len(HORIZONS), len(rows), p), np.nan)
    errors[0], means = replay(running, rows, record.regime, learn=False)
    for k, ticks in enumerate(HORIZONS[1:], 1):
        (first,) = np.nonzero(reach[: max(len(rows) - ticks + 1, 0)] >= ticks)
        if len(first):
            ahead = first + np.arange(ticks)[:, None]
            plans, regimes = v[ahead].swapaxes(1, 2), record.regime[ahead]
            path = project(fitted, running.matrices, means[first].T, plans, regimes, fitted.plant.substeps, len(first))
            errors[k, ahead[-1]] = (rows[ahead[-1], :p] - path.mean[-1].T) / fitted.scale
    return validation.log_errors(errors * fitted.scale / samples.scale[:p])
