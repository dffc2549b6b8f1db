"""How far to look ahead, from the model's step responses."""

from statistics import median_high

import numpy as np

from ccast.forecaster import Forecaster
from ccast.rows import Array
from mpc.problem import Problem
from mpc.responses import normalised, step_responses, ticks_to_reach

SHORTEST, LONGEST = 20, 100  # ticks of horizon; the dead time comes on top of the longest
RISE = 30  # ticks; a slower open-loop rise does not lengthen the horizon by itself
MODES = 8  # labels examined
MATTERS = 0.2  # of an output's strongest response; a weaker one does not set the horizon
STARTED, RISEN = 0.05, 0.8  # the shares of its peak at which a response's dead time and its rise end
SETTLED = 0.1  # of a setpoint step
SETTLING_ROOM = 1.5  # a plan that only just settles within its horizon is bent by the end
TRIAL_MOVES = 16  # of each input, in the plan whose settling is timed
LEAST_MOVE_WEIGHT = 1e-3  # keeps that plan well conditioned


def horizon_for(model: Forecaster, problem: Problem, u0: Array) -> int:
    """Ticks to look ahead: the median over the modes that the model has met."""
    labels = list(model.layout.codes)[:MODES] if hasattr(model, "layout") else []
    return median_high(_horizon(step_responses(model, problem, label, u0=u0), problem) for label in labels or [None])


def _horizon(steps: Array, problem: Problem) -> int:
    """Cover the dead time and the open-loop rise, and the time that the best plan takes to settle a setpoint step."""
    scaled = normalised(steps, problem)
    peak = np.abs(scaled).max(axis=0)
    matters = peak > MATTERS * peak.max(axis=1, keepdims=True)
    if not matters.any():
        return SHORTEST
    delay = ticks_to_reach(scaled, STARTED)[matters].max()
    rise = min(ticks_to_reach(scaled, RISEN)[matters].max(), delay + RISE)
    settling = _settling(scaled, problem.move_weight)
    slewing = (problem.u_range / problem.du_max).max() / 2  # to cross half the range
    needed = max(rise, SETTLING_ROOM * settling, settling + slewing)
    return int(min(max(SHORTEST, min(needed, delay + LONGEST)), len(steps)))


def _settling(scaled: Array, move_weight: float) -> int:
    """The ticks that the best plan with no limits takes to settle a step in each setpoint."""
    ticks, p, m = scaled.shape
    starts = np.unique(np.geomspace(1, ticks / 2, TRIAL_MOVES).astype(int)) - 1
    lag = np.arange(ticks)[:, None] - starts
    gain = (scaled[np.maximum(lag, 0)] * (lag >= 0)[:, :, None, None]).transpose(0, 2, 1, 3).reshape(ticks * p, -1)
    weights = np.repeat(max(move_weight, LEAST_MOVE_WEIGHT) / np.diff(starts, prepend=-1), m)
    moves = np.linalg.solve(gain.T @ gain + np.diag(weights), gain.T @ np.tile(np.eye(p), (ticks, 1)))
    paths = (gain @ moves).reshape(ticks, p * p)[: max(ticks // 2, 1)]
    return 1 + int(np.flatnonzero(np.r_[True, (np.abs(paths - paths[-1]) > SETTLED).any(axis=1)])[-1])
