"""A model's step responses, and what the planner reads from them."""

import math
from typing import Any

import numpy as np

from ccast.forecaster import Forecaster
from ccast.planning import Plannable
from ccast.rows import Array, Codes
from mpc import signals
from mpc.problem import Problem

LENGTH = 200  # ticks of step response examined
RUNAWAY = 1e4  # in x_scale per input range; an unstable response is cut off here
FEWEST_TICKS = 5  # are kept of it all the same
STEP = 0.1  # of the range, toward its middle, for a model that gives no Jacobian
REACTED = 0.1  # of all that the inputs can do to an output
EARLY_EMPHASIS = 1.5  # the power of the tick by which a difference between responses is divided


def step_responses(model: Forecaster, problem: Problem, sig: Any = None, *, u0: Any = None) -> Array:
    """(ticks, p, m): each output's change per unit step in each input, from the model's present state.

    `sig` is one label or one row of numbers. `u0` is all the model's inputs, by default its last.
    """
    if u0 is None:
        middle = signals.starting_input(problem, None) + [0.0] * problem.disturbances
        u0 = model.layout.last_u if hasattr(model, "layout") else middle
    p, m = problem.outputs, problem.inputs
    held = np.tile(np.asarray(u0, float), (LENGTH, 1))
    ahead = None if sig is None else [sig] * LENGTH
    with np.errstate(all="ignore"):
        if isinstance(model, Plannable):
            steps = model.linearise(held, ahead)[1].reshape(LENGTH, p, LENGTH, -1).sum(axis=2)[:, :, :m]
        else:
            sizes = STEP * problem.u_range * np.where(held[0, :m] > problem.u_min + problem.u_range / 2, -1, 1)
            base = model.forecast(held, ahead).mean
            moved = [
                model.forecast(held + move, ahead).mean - base for move in np.eye(m, held.shape[1]) * sizes[:, None]
            ]
            steps = np.stack(moved, axis=2) / sizes
        tame = (np.abs(normalised(steps, problem)) < RUNAWAY).all(axis=(1, 2))
    return np.nan_to_num(steps if tame.all() else steps[: max(int(np.argmin(tame)), FEWEST_TICKS)], posinf=0, neginf=0)


def normalised(steps: Array, problem: Problem) -> Array:
    """Step responses in x_scale per input range."""
    return steps * problem.u_range / problem.x_scale[:, None]


def ticks_to_reach(steps: Array, share: float) -> Codes:
    """(p, m) the ticks that each response takes to reach a share of its peak."""
    size = np.abs(steps)
    return 1 + np.argmax(size >= share * size.max(axis=0), axis=0)


def reaction(steps: Array, problem: Problem) -> Codes:
    """(p,) the first tick, from 0, on which the inputs can move each output by a tenth of what they can in all."""
    return ticks_to_reach(np.abs(normalised(steps, problem)).sum(axis=2), REACTED) - 1


def disagreement(old: Array, new: Array, u_range: Array, x_scale: Array) -> float:
    """How far two sets of step responses differ, relative to the newer, for the worst output that has an x_scale.

    Early ticks count for more, since feedback forgives a wrong tail.
    """
    ticks = min(len(old), len(new))
    weight = u_range**2 / np.arange(1, ticks + 1)[:, None, None] ** EARLY_EMPHASIS
    change, size = ((steps**2 * weight).sum(axis=(0, 2)) for steps in (new[:ticks] - old[:ticks], new[:ticks]))
    ratios = np.divide(change, size, out=np.full(len(size), np.inf), where=size > 0)
    return math.sqrt(ratios[~np.isnan(x_scale)].max(initial=0))


def spare_directions(steps: Array, problem: Problem, tracked: Any, usable: Any) -> Array:
    """(d, m) orthonormal ways to shift the `usable` inputs, in shares of their range, that no setpoint notices."""
    gain = normalised(steps, problem)[-1][np.ix_(tracked, usable)]
    extra = gain.shape[1] - gain.shape[0] if gain.any() else 0
    directions = np.zeros((max(extra, 0), problem.inputs))
    if extra > 0:
        directions[:, usable] = np.linalg.svd(gain)[2][-extra:]
    return directions
