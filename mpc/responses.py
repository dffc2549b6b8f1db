"""A model's step responses, and what follows from them: the horizon, the PID pairing and starting gains."""

import math
from statistics import median_high
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.forecaster import Forecaster
from ccast.planning import Plannable
from ccast.rows import Array, Codes
from mpc import signals
from mpc.pid import Gains
from mpc.problem import Problem

LENGTH = 200  # ticks of step response examined
SHORTEST, LONGEST = 20, 100  # ticks of horizon; the dead time comes on top of the longest
RISE = 30  # ticks; a slower open-loop rise does not lengthen the horizon by itself
MODES = 8  # labels examined
RUNAWAY = 1e4  # in x_scale per input range; an unstable response is cut off here


def step_responses(model: Forecaster, problem: Problem, sig: Any = None, *, u0: Any = None) -> Array:
    """(ticks, p, m): each output's change per unit step in each input, from the model's present state.

    `sig` is one label or one row of numbers. `u0` is all the model's inputs, by default its last.
    """
    if u0 is None:
        middle = signals.starting_input(problem, None) + [0.0] * problem.disturbances
        u0 = model.layout.last_u if hasattr(model, "layout") else middle
    p, m, held = problem.outputs, problem.inputs, np.tile(np.asarray(u0, float), (LENGTH, 1))
    ahead = None if sig is None else [sig] * LENGTH
    with np.errstate(all="ignore"):
        if isinstance(model, Plannable):
            steps = model.linearise(held, ahead)[1].reshape(LENGTH, p, LENGTH, -1).sum(axis=2)[:, :, :m]
        else:
            sizes = 0.1 * problem.u_range * np.where(held[0, :m] > problem.u_min + problem.u_range / 2, -1, 1)
            base = model.forecast(held, ahead).mean
            moved = [
                model.forecast(held + move, ahead).mean - base for move in np.eye(m, held.shape[1]) * sizes[:, None]
            ]
            steps = np.stack(moved, axis=2) / sizes
        tame = (np.abs(_scaled(steps, problem)) < RUNAWAY).all(axis=(1, 2))
    return np.nan_to_num(steps if tame.all() else steps[: max(int(np.argmin(tame)), 5)], posinf=0, neginf=0)


def _scaled(steps: Array, problem: Problem) -> Array:
    return steps * problem.u_range / problem.x_scale[:, None]


def _reach(steps: Array, share: float) -> Codes:
    """(p, m) the ticks that each response takes to reach a share of its peak."""
    size = np.abs(steps)
    return 1 + np.argmax(size >= share * size.max(axis=0), axis=0)


def reaction(steps: Array, problem: Problem) -> Codes:
    """(p,) the first tick, from 0, on which the inputs can move each output by a tenth of what they can in all."""
    return _reach(np.abs(_scaled(steps, problem)).sum(axis=2), 0.1) - 1


def disagreement(old: Array, new: Array, u_range: Array, x_scale: Array) -> float:
    """How far two sets of step responses differ, relative to the newer, for the worst output that has an x_scale.

    Early ticks count for more, since feedback forgives a wrong tail.
    """
    ticks = min(len(old), len(new))
    weight = u_range**2 / np.arange(1, ticks + 1)[:, None, None] ** 1.5
    change, size = ((steps**2 * weight).sum(axis=(0, 2)) for steps in (new[:ticks] - old[:ticks], new[:ticks]))
    ratios = np.divide(change, size, out=np.full(len(size), np.inf), where=size > 0)
    return math.sqrt(ratios[~np.isnan(x_scale)].max(initial=0))


def spare_directions(steps: Array, problem: Problem, tracked: Any, usable: Any) -> Array:
    """(d, m) orthonormal ways to shift the `usable` inputs, in shares of their range, that no setpoint notices."""
    gain = _scaled(steps, problem)[-1][np.ix_(tracked, usable)]
    extra = gain.shape[1] - gain.shape[0] if gain.any() else 0
    directions = np.zeros((max(extra, 0), problem.inputs))
    if extra > 0:
        directions[:, usable] = np.linalg.svd(gain)[2][-extra:]
    return directions


def horizon_for(model: Forecaster, problem: Problem, u0: Array) -> int:
    """Ticks to look ahead: the median over the modes that the model has met."""
    labels = list(model.layout.codes)[:MODES] if hasattr(model, "layout") else []
    return median_high(_horizon(step_responses(model, problem, label, u0=u0), problem) for label in labels or [None])


def _horizon(steps: Array, problem: Problem) -> int:
    """Cover the dead time and the open-loop rise, and the time that the best plan takes to settle a setpoint step."""
    scaled = _scaled(steps, problem)
    (ticks, p, m), peak = scaled.shape, np.abs(scaled).max(axis=0)
    matters = peak > 0.2 * peak.max(axis=1, keepdims=True)
    if not matters.any():
        return SHORTEST
    delay = _reach(scaled, 0.05)[matters].max()
    rise = min(_reach(scaled, 0.8)[matters].max(), delay + RISE)
    # The response to a unit move on each of some ticks, and the best such moves with no limits.
    starts = np.unique(np.geomspace(1, ticks / 2, 16).astype(int)) - 1
    lag = np.arange(ticks)[:, None] - starts
    gain = (scaled[np.maximum(lag, 0)] * (lag >= 0)[:, :, None, None]).transpose(0, 2, 1, 3).reshape(ticks * p, -1)
    effort = np.repeat(max(problem.move_weight, 1e-3) / np.diff(starts, prepend=-1), m)
    moves = np.linalg.solve(gain.T @ gain + np.diag(effort), gain.T @ np.tile(np.eye(p), (ticks, 1)))
    paths = (gain @ moves).reshape(ticks, p * p)[: max(ticks // 2, 1)]
    settling = 1 + np.flatnonzero(np.r_[True, (np.abs(paths - paths[-1]) > 0.1).any(axis=1)])[-1]
    slewing = 0.5 * (problem.u_range / problem.du_max).max()
    return int(min(max(SHORTEST, min(max(rise, 1.5 * settling, settling + slewing), delay + LONGEST)), ticks))


def suggest_gains(
    model: Forecaster, problem: Problem, sig: Any = None, *, tracked: Any = None, pairing: Any = None
) -> Gains:
    """A pairing and cautious PI gains from the model's step responses, as a fallback or a start for tuning."""
    return gains_from_steps(step_responses(model, problem, sig), problem, tracked=tracked, pairing=pairing)


def gains_from_steps(steps: Array, problem: Problem, *, tracked: Any = None, pairing: Any = None) -> Gains:
    """Pair by relative gain and tune by Skogestad's SIMC rule, from step responses (ticks, p, m).

    tracked (p,): whether each output has a setpoint. Those that do get their inputs first.
    pairing (m,): use this pairing instead.
    """
    scaled = _scaled(steps, problem)
    if pairing is None:
        pairing = _pair(scaled, np.ones(problem.outputs, bool) if tracked is None else np.asarray(tracked, bool))
    kp, ti = np.zeros(problem.inputs), np.full(problem.inputs, math.inf)
    for j, i in enumerate(pairing):
        if i < 0 or not scaled[:, i, j].any():
            continue
        gain, lag, delay = _first_order(scaled[:, i, j])
        # No faster than the dead time allows, nor than moves are worth under the cost.
        closed = max(1.5 * delay, 2.0, min(lag, math.sqrt(lag * math.sqrt(problem.move_weight) / abs(gain))))
        kp[j] = lag / (gain * (closed + delay)) * problem.u_range[j] / problem.x_scale[i]
        ti[j] = min(lag, 4 * (closed + delay)) * problem.dt
    return Gains(kp, ti, pairing=pairing)


def _pair(scaled: Array, tracked: NDArray[np.bool_]) -> Codes:
    from scipy.optimize import linear_sum_assignment

    gain, pairing = scaled.mean(axis=0), np.full(scaled.shape[2], -1)
    for outputs in (np.flatnonzero(tracked), np.flatnonzero(~tracked)):
        free = np.flatnonzero(pairing < 0)
        block = gain[np.ix_(outputs, free)]
        if block.any():
            relative = block * np.linalg.pinv(block).T
            distance = np.abs(np.log(np.maximum(relative, 1e-6)))  # a negative relative gain is the last resort
            rows, columns = linear_sum_assignment(distance)
            useful = np.abs(block[rows, columns]) > 0.01 * np.abs(gain).max(axis=0)[free[columns]]
            pairing[free[columns[useful]]] = outputs[rows[useful]]
    return pairing


def _first_order(step: Array) -> tuple[float, float, float]:
    """Gain, lag and dead time (ticks) of the nearest first-order response. An integrator gets a very long lag."""
    ticks = np.arange(1.0, len(step) + 1)
    lags, delays = np.geomspace(0.3, 50 * len(step), 60), np.unique(np.geomspace(1, len(step), 40).astype(int)) - 1
    shapes = -np.expm1(-np.maximum(ticks - delays[:, None, None], 0) / lags[:, None]) / np.sqrt(ticks)
    overlap, energy = shapes @ (step / np.sqrt(ticks)), (shapes**2).sum(axis=2)  # early ticks count for more
    d, k = np.unravel_index(np.argmax(overlap**2 / energy), energy.shape)
    return float(overlap[d, k] / energy[d, k]), float(lags[k]), float(delays[d]) + 0.5  # sampling adds half a tick
