"""Where the inputs rest when there are more of them than setpoints."""

import daqp
import numpy as np
from scipy.optimize import nnls

from ccast.rows import Array, Mask
from mpc.problem import Problem

INDIFFERENCE = 1e-3  # the weight of an input's distance from rest, beside one that has a `u_target` or should be off
MAX_REMAINDER = 0.1  # of an input's effect: others that leave less of it oppose it


def spare_directions(gain: Array, usable: Mask) -> Array:
    """(d, m) orthonormal ways to shift the `usable` inputs that a gain (tracked outputs, m) does not notice."""
    gain = gain[:, usable]
    extra = gain.shape[1] - gain.shape[0] if gain.any() else 0
    directions = np.zeros((max(extra, 0), len(usable)))
    if extra > 0:
        directions[:, usable] = np.linalg.svd(gain)[2][-extra:]
    return directions


def opposed(gain: Array, problem: Problem) -> Mask:
    """(m,) the inputs that are off at their lower limit, zero, and that others of the kind can undo."""
    found = np.zeros(problem.inputs, bool)
    switchable = np.flatnonzero((problem.u_min == 0) & gain.any(axis=0))
    for j in switchable if len(switchable) > 1 else ():
        left = nnls(gain[:, switchable[switchable != j]], -gain[:, j])[1]
        found[j] = left < MAX_REMAINDER * np.linalg.norm(gain[:, j])
    return found


def steady_target(problem: Problem, directions: Array, off: Mask, start: Array, u: Array) -> Array:
    """(m,) the inputs with the same steady effect as u that are nearest to where they should rest.

    That is at `u_target`; else at zero for those that should be `off`; else where they were at the `start`.
    """
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    stated = ~np.isnan(problem.u_target)
    wanted = np.where(stated, problem.u_target, np.where(off, 0.0, start))
    weighted = directions * np.where(stated | off, 1.0, INDIFFERENCE)
    here = np.clip(u, problem.u_min, problem.u_max)
    low, high, away = ((each - here) / problem.u_range for each in (problem.u_min, problem.u_max, wanted))
    shift, _, flag, _ = daqp.solve(weighted @ directions.T, -weighted @ away, directions.T.copy(), high, low)
    return here + problem.u_range * (shift @ directions) if flag > 0 else here
