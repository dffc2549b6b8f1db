"""A model's step responses, and what the planner reads from them."""

import math
from typing import Any, NamedTuple

import numpy as np

from ccast.forecaster import Forecast, Forecaster
from ccast.planning import Plannable, is_curved
from ccast.rows import Array, Codes, Mask
from mpc import signals
from mpc.problem import Problem

LENGTH = 200  # ticks of step response examined
MAX_LENGTH = 8000  # ticks, where that does not show all of it
END_TOLERANCE = 0.02  # of its peak: a response that moves less in its last quarter has ended
RUNAWAY = 1e4  # times its early size; an unstable response is cut off here
EARLY_TICKS = 5  # ticks after a response has reached one x_scale per input range
STEP = 0.1  # of the range, toward its middle, for a model that gives no Jacobian
MIN_RESPONSE_SHARE = 0.2  # of an output's strongest response
ONSET_FLOOR = 0.01  # the share of its peak below which a response has surely not started
MAX_ERROR = 20  # in x_scale: the largest error that a loop is designed for
RISE_SHARE = 0.8  # the share of its peak at which a response's rise ends
MOST_PAIRS = 64  # of an output and an input; with more, the Jacobian over LENGTH ticks is too large
SWINGS = 3  # of an x_scale per input range, after which a response that never ends has shown its time scale
REACTION_SHARE = 0.1  # of all that the inputs can do to an output
EARLY_EMPHASIS = 1.5  # the power of the tick by which a difference between responses is divided


class Responses(NamedTuple):
    steps: Array  # (ticks, p, m)
    runs_away: bool  # whether they grow or swing for ever, and have been cut off for that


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
        if isinstance(model, Plannable) and p * m <= MOST_PAIRS:
            steps = model.linearise(held, ahead)[1].reshape(LENGTH, p, LENGTH, -1).sum(axis=2)[:, :, :m]
        else:
            steps = _stepped(model, problem, held, ahead)
        return until_runaway(steps, problem)


def whole_responses(model: Forecaster, problem: Problem, sig: Any, u0: Array) -> Responses:
    """Step responses for LENGTH ticks, or for MAX_LENGTH if one of them has not begun, or not ended, by then."""
    steps = step_responses(model, problem, sig, u0=u0)
    ended = _ended(steps)
    if ended.size > MOST_PAIRS:  # in a large plant most pairs have no response to wait for
        still = np.count_nonzero(steps, axis=0) == 0
        ended |= still & ~still.all(axis=0) & ~still.all(axis=1, keepdims=True)
    if len(steps) < LENGTH or ended.all():
        return Responses(steps, runs_away=len(steps) < LENGTH)
    with np.errstate(all="ignore"):
        long = _stepped(model, problem, np.tile(u0, (MAX_LENGTH, 1)), None if sig is None else [sig] * MAX_LENGTH)
        long[:LENGTH] = steps
        long = until_runaway(long, problem)
    if is_curved(model):
        long = _until_swung(long, problem)
    return Responses(long, runs_away=len(long) < MAX_LENGTH)


def _ended(steps: Array) -> Mask:
    return np.ptp(steps[-len(steps) // 4 :], axis=0) < END_TOLERANCE * np.abs(steps).max(axis=0)


def _until_swung(steps: Array, problem: Problem) -> Array:
    """Cut off as if they ran away: two rollouts that swing for ever drift out of phase, which is no slow response."""
    from scipy.signal import find_peaks

    crests = [find_peaks(response, prominence=1)[0] for response in normalised(steps, problem)[:, ~_ended(steps)].T]
    ends = [ticks[SWINGS - 1] for ticks in crests if len(ticks) >= SWINGS]
    return steps[: min(ends, default=MAX_LENGTH)]


def _stepped(model: Forecaster, problem: Problem, held: Array, sig: Any) -> Array:
    """Step responses as differences between rollouts."""
    sizes = nudges(problem, held[0], STEP)
    moves = np.eye(1 + problem.inputs, held.shape[1], k=-1) * np.r_[0, sizes][:, None]
    plans = held[:, :, None] + moves.T
    if isinstance(model, Plannable):
        x = model.simulate(np.ascontiguousarray(plans, np.float32), sig).x.astype(float)
    else:
        x = np.stack([model.forecast(plan.copy(), sig).mean for plan in plans.transpose(2, 0, 1)], axis=2)
    return (x[:, :, 1:] - x[:, :, :1]) / sizes


def nudges(problem: Problem, u: Array, share: float) -> Array:
    """(m,) a step in each input by a share of its range, from u toward the middle."""
    return share * problem.u_range * np.where(u[: problem.inputs] > problem.u_min + problem.u_range / 2, -1, 1)


def until_runaway(steps: Array, problem: Problem) -> Array:
    size = np.abs(normalised(steps, problem)).max(axis=(1, 2))
    begun = int(np.argmax(size >= 1))
    tame = size < RUNAWAY * np.nanmax(size[: begun + EARLY_TICKS], initial=1)
    return np.nan_to_num(steps if tame.all() else steps[: max(int(np.argmin(tame)), EARLY_TICKS)], posinf=0, neginf=0)


def disturbance_scales(model: Forecaster, problem: Problem, u0: Array, ticks: int) -> list[float]:
    """The change in each measured disturbance that moves some output by its x_scale within so many ticks."""
    if not problem.disturbances:
        return []
    held = np.tile(u0, (ticks, 1))
    base = model.forecast(held, None).mean
    sizes = STEP * np.maximum(np.abs(u0), 1)
    scales = []
    for j in range(problem.inputs, len(u0)):
        moved = model.forecast(held + sizes[j] * np.eye(len(u0))[j], None).mean
        effect = float(np.abs((moved - base) / problem.x_scale).max())
        scales.append(float(sizes[j]) / effect if 0 < effect < math.inf else math.inf)
    return scales


def prevailing_regime(forecast: Forecast) -> int:
    """That in which a forecast spends most of its ticks. One that soon passes closes no loop."""
    return int(np.bincount(forecast.regime).argmax())


def normalised(steps: Array, problem: Problem) -> Array:
    """Step responses in x_scale per input range."""
    return steps * problem.u_range / problem.x_scale[:, None]


def ticks_to_reach(steps: Array, share: float) -> Codes:
    """(p, m) the ticks that each response takes to reach a share of its peak."""
    size = np.abs(steps)
    return 1 + np.argmax(size >= share * size.max(axis=0), axis=0)


def strong(scaled: Array) -> Mask:
    """(p, m) which of these `normalised` responses matter to their output."""
    peak = np.abs(scaled).max(axis=0)
    return peak > MIN_RESPONSE_SHARE * peak.max(axis=1, keepdims=True)


def dead_ticks(scaled: Array) -> Codes:
    """(p, m) the ticks before each response sets out for good. A learned one may ripple before that."""
    size = np.abs(scaled)
    ticks = np.arange(1, len(scaled) + 1)[:, None, None]
    still = (size < ONSET_FLOOR * size.max(axis=0)) & (ticks < ticks_to_reach(scaled, MIN_RESPONSE_SHARE))
    return (ticks * still).max(axis=0)


def dead_times(scaled: Array) -> Codes:
    """(m,) the longest dead time among each input's `strong` responses."""
    near = scaled.clip(-MAX_ERROR, MAX_ERROR)  # beside the end of a runaway, all its start would pass for dead time
    return (dead_ticks(near) * strong(near)).max(axis=0, initial=0)


def reaction(steps: Array, problem: Problem) -> Codes:
    """(p,) the first tick, from 0, on which the inputs can move each output by a tenth of what they can in all."""
    return ticks_to_reach(np.abs(normalised(steps, problem)).sum(axis=2), REACTION_SHARE) - 1


def disagreement(old: Array, new: Array, u_range: Array, x_scale: Array) -> float:
    """How far two sets of step responses differ, relative to the newer, for the worst output that has an x_scale.

    Early ticks count for more, since feedback forgives a wrong tail.
    """
    ticks = min(len(old), len(new))
    weight = u_range**2 / np.arange(1, ticks + 1)[:, None, None] ** EARLY_EMPHASIS
    change, size = ((steps**2 * weight).sum(axis=(0, 2)) for steps in (new[:ticks] - old[:ticks], new[:ticks]))
    ratios = np.divide(change, size, out=np.full(len(size), np.inf), where=size > 0)
    return math.sqrt(ratios[~np.isnan(x_scale)].max(initial=0))
