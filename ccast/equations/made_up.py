"""Readings that the first guesses would give, for a model that must be rehearsed or saved before it has a log."""

import numpy as np
from torch import nn

from ccast.equations.regime import Field
from ccast.equations.solver import MOST_SUBSTEPS, Integrator
from ccast.rows import Array


def guessed_outputs(equations: nn.Module, dt: float, outputs: int, u: Array) -> Array:
    """(T, p) from `start` on, under u (T, m). They are NaN once the state has run away."""
    field = Field(equations, dt, outputs, u.shape[1])
    solver, theta, start = Integrator(field, u.shape[1]), field.theta(), field.start[:, None]
    solver.check(theta, start, u[:1].T)
    substeps = solver.substeps(theta, start, u[:1].T, np.where(field.start, np.abs(field.start), 1.0))
    path = solver.run([theta] * len(u), start, u[:, :, None], min(substeps, MOST_SUBSTEPS))
    x = solver.reading(theta, path[1:, :, 0].T, u.T).T
    return np.where(np.isfinite(x), x, np.nan)
