"""How far to look ahead, from the model's step responses."""

from typing import Any, NamedTuple

import numpy as np

from ccast.forecaster import Forecaster
from ccast.planning import is_curved
from ccast.rows import Array, Codes
from mpc.planning.grid import Grid
from mpc.planning.records import Mask
from mpc.problem import Problem
from mpc.responses import (
    LENGTH,
    MAX_ERROR,
    MAX_LENGTH,
    MIN_RESPONSE_SHARE,
    MOST_PAIRS,
    ONSET_FLOOR,
    RISE_SHARE,
    dead_ticks,
    normalised,
    strong,
    ticks_to_reach,
    whole_responses,
)
from mpc.robustness.credibility import credible

MIN_HORIZON = 20  # ticks of horizon
MAX_TICKS_AFTER_DELAY = 100  # ticks after the dead time; only a plant that is slow in open loop gets more
SEVERAL_MODES = 60  # ticks beyond twice the dead time, at most, where one of several modes is quick
MAX_FULL_GRID = 200  # ticks; a longer automatic horizon has coarse steps far ahead
WINDOWS = (LENGTH, 600, 2000, MAX_LENGTH)  # ticks of response; the first that shows the plant's time scale is used
RISE = 30  # ticks; a slower open-loop rise does not lengthen the horizon by itself
MODES = 8  # labels examined
ONSET_SHARE = 0.05  # the share of its peak at which a response's dead time ends
MIN_EARLY_SHARE = 0.3  # of an integrator's share of the peak: a response below this at a window's end has not got going
MIN_EARLY_SIZE = 5  # in x_scale: one above this has, however far it goes on
UP_TO_SPEED = 0.7  # of a response's greatest mean slope
MAX_RESPONSE = 25 * MAX_ERROR  # in x_scale
SETTLING_BAND = 0.1  # of a setpoint step
SETTLING_ROOM = 1.5  # a plan that only just settles within its horizon is bent by the end
TRIAL_SHARE = 0.4  # of a window; a plan that takes longer to settle calls for a longer window
TRIAL_MOVES = 16  # of each input, in the plan whose settling is timed
TRIAL_ROWS = 200  # the most ticks on which that plan is priced
STEADY_BAND = 0.005  # of its peak: a response that stays this near its last value has reached it
HOLDS = 4  # a stepped input's horizon has room for so many of its minimum holds
LEAST_MOVE_WEIGHT = 1e-3  # keeps that plan well conditioned


class Horizon(NamedTuple):
    """How MPC looks ahead on one model."""

    grid: Grid
    steps: Array  # (ticks, p, m) the step responses, for as long as it takes to show the plant's time scale
    objection: str  # what is wrong with the horizon that the user chose, if anything
    settling: int  # the ticks that the plant takes to reach a steady state; 0 if it runs away


class _Scale(NamedTuple):
    """One mode's time scale, in ticks."""

    horizon: int
    window: int
    least: int  # a shorter horizon sees some output move only the wrong way, or not at all
    dead_times: list[int]
    memory: int  # how long an input goes on having an effect


class Demands(NamedTuple):
    """What a horizon has to serve."""

    outputs: Mask  # (p,) those whose responses count
    tracked: Mask  # (p,) those that have a setpoint to settle at
    weights: Array  # (m,) of the moves
    adjustable: bool  # whether a horizon of the user's that cannot work may be replaced
    far_sighted: bool  # whether limits or prices come as schedules, for which it pays to act as early as has any effect


def horizon_for(model: Forecaster, problem: Problem, u0: Array, demands: Demands) -> Horizon:
    """The automatic horizon is the median over the modes that the model has met, and outlasts the dead time of each."""
    outputs = demands.outputs
    labels = list(model.layout.codes)[:MODES] if hasattr(model, "layout") else []
    present = whole_responses(model, problem, None, u0)
    modes = {label: whole_responses(model, problem, label, u0) for label in labels} or {None: present}
    scales = sorted(
        _scale_of(steps, _shown(steps, model, label, u0), problem, demands) for label, steps in modes.items()
    )
    scale = scales[len(scales) // 2]
    if scales[0].horizon <= MAX_TICKS_AFTER_DELAY < scale.horizon:  # a long plan takes one response to hold throughout
        scale = scale._replace(horizon=min(scale.horizon, max(scales[0].horizon, SEVERAL_MODES + 2 * scale.least)))
    slowest = max(scales, key=lambda each: each.least)
    if slowest.least > scale.least:
        horizon = max(scale.horizon, min(slowest.horizon, slowest.least + scale.horizon))
        scale = slowest._replace(horizon=horizon, window=max(scale.window, slowest.window))
    grid = _automatic_grid(scale, problem, demands.far_sighted)
    automatic = Horizon(grid, present[: scale.window], "", _time_to_steady_state(present[:, outputs]))
    chosen = problem.horizon
    if chosen is None:
        return automatic
    if chosen < scale.least:
        fault = f"ends before the dead time or inverse response does, at about {scale.least} ticks"
    elif chosen > len(present) and _runs_away(present) and not is_curved(model):
        fault = f"is too long for this unstable plant, whose forecast blows up within {len(present)} ticks"
    else:
        return automatic._replace(grid=Grid.full(chosen))
    if demands.adjustable:
        return automatic._replace(objection=f"horizon={chosen} {fault}; MPC looks {grid.horizon} ticks ahead instead")
    return automatic._replace(
        grid=Grid.full(chosen), objection=f"horizon={chosen} {fault}; set it to about {grid.horizon}"
    )


def _shown(steps: Array, model: Any, label: Any, u0: Array) -> Array:
    """Responses that are still moving after LENGTH ticks count only as far as the data have shown them."""
    if len(steps) < MAX_LENGTH or is_curved(model) or not hasattr(model, "local_model") or steps[0].size > MOST_PAIRS:
        return steps
    regimes = model.forecast(np.tile(u0, (LENGTH, 1)), label).regime
    return credible(steps, model.local_model(int(np.bincount(regimes).argmax())))


def _scale_of(steps: Array, shown: Array, problem: Problem, demands: Demands) -> _Scale:
    """Leaving out what is not shown may shorten a horizon. The corner that it leaves must not lengthen one."""
    views = (steps,) if shown is steps else (steps, shown)
    return min(_time_scale(normalised(each, problem)[:, demands.outputs], problem, demands) for each in views)


def _automatic_grid(scale: _Scale, problem: Problem, far_sighted: bool) -> Grid:
    horizon = max(scale.horizon, min(scale.memory, MAX_FULL_GRID) if far_sighted else 0)
    if problem.stepped:  # it may switch on any tick, so each needs a row
        wanted = max(horizon, scale.least + HOLDS * int(problem.min_hold.max()))
        return Grid.full(min(wanted, max(MAX_FULL_GRID, int(SETTLING_ROOM * scale.least))))
    return Grid.full(horizon) if horizon <= MAX_FULL_GRID else Grid.widening(horizon, scale.dead_times)


def _time_to_steady_state(steps: Array) -> int:
    if _runs_away(steps):
        return 0
    moving = (np.abs(steps - steps[-1]) > STEADY_BAND * np.abs(steps).max(axis=0)).any(axis=(1, 2))
    return int(np.flatnonzero(np.r_[True, moving])[-1]) + 1


def _runs_away(steps: Array) -> bool:
    return len(steps) not in (LENGTH, MAX_LENGTH)


def _time_scale(whole: Array, problem: Problem, demands: Demands) -> _Scale:
    """Cover the dead time, any inverse response, the time to brake, and the time that the best plan takes to settle."""
    matters = strong(whole)
    if not matters.any():
        return _Scale(MIN_HORIZON, LENGTH, 1, [], 0)
    turned = _turning(whole) * (not _runs_away(whole))  # the way that a response runs away says little
    tracked = demands.tracked[demands.outputs]
    for window in WINDOWS:
        scaled = whole[:window]
        last = len(scaled) == len(whole)
        if last or (_is_past_dead_time(scaled, whole) & (turned <= TRIAL_SHARE * window))[matters].all():
            settling = _settling(scaled[:, tracked] if tracked.any() else scaled, demands.weights)
            if last or settling <= TRIAL_SHARE * window:
                break
    matters = strong(scaled)
    delay = ticks_to_reach(scaled, ONSET_SHARE)[matters].max()
    dead_times = dead_ticks(scaled.clip(-MAX_ERROR, MAX_ERROR) if _runs_away(whole) else scaled)
    rise = min(ticks_to_reach(scaled, RISE_SHARE)[matters].max(), delay + RISE)
    slewing = (problem.u_range / problem.du_max).max() / 2  # to cross half the range
    braking = _braking(whole, dead_times)[matters].max()
    needed = max(rise, SETTLING_ROOM * settling, settling + slewing, braking)
    enough = max(delay + MAX_TICKS_AFTER_DELAY, SETTLING_ROOM * ticks_to_reach(whole, RISE_SHARE)[matters].max())
    horizon = max(MIN_HORIZON, min(needed, enough), SETTLING_ROOM * turned[matters].max())
    useful = np.maximum(turned, 1 if _runs_away(whole) else dead_times + 1)
    least = np.where(matters, useful, len(whole)).min(axis=1)[matters.any(axis=1)].max()
    horizon = int(min(horizon, _within_reason(whole)))
    memory = 0 if _runs_away(whole) else int(ticks_to_reach(whole, RISE_SHARE)[matters].max())
    return _Scale(horizon, window, int(least), [int(ticks) for ticks in dead_times[matters] if ticks < horizon], memory)


def _within_reason(whole: Array) -> int:
    """The ticks that can be planned on. The far end of a runaway would outweigh all that comes before."""
    if not _runs_away(whole):
        return len(whole)
    return max(int(np.argmax(np.r_[np.abs(whole).max(axis=(1, 2)) > MAX_RESPONSE, True])), MIN_HORIZON)


def _is_past_dead_time(early: Array, whole: Array) -> Mask:
    """(p, m) whether each response is well past its dead time by the end of its early part."""
    bar = MIN_EARLY_SHARE * len(early) / len(whole) * np.abs(whole).max(axis=0)
    return np.abs(early).max(axis=0) >= np.minimum(bar, MIN_EARLY_SIZE)


def _turning(scaled: Array) -> Codes:
    """(p, m) the ticks until an inverse response has gone as far the right way as it went the wrong way; else 0."""
    onward = scaled * np.sign(scaled[-1])
    risen = np.arange(len(scaled))[:, None, None] >= onward.argmax(axis=0)
    dip = np.where(risen, 0, -onward).max(axis=0)
    recovered = (onward >= np.minimum(dip, RISE_SHARE * onward[-1])) & (np.minimum.accumulate(onward) <= -dip)
    lasting = onward[-1] > MIN_RESPONSE_SHARE * np.abs(scaled).max(axis=0)
    swings_back = (np.logical_or.accumulate(recovered) & (onward < 0)).any(axis=0)
    inverse = lasting & ~swings_back & (dip > ONSET_FLOOR * np.minimum(onward[-1], MAX_ERROR))
    return np.where(inverse, 1 + recovered.argmax(axis=0), 0)


def _braking(scaled: Array, dead_times: Codes) -> Codes:
    """(p, m) the ticks that each output takes to get up to speed, and so to stop when its input is on a limit."""
    ages = np.arange(1, len(scaled) + 1)[:, None, None] - dead_times
    size = np.abs(scaled)
    near = np.maximum.accumulate(size) <= MAX_ERROR
    slope = np.where(near & (ages > 0), size, 0) / np.maximum(ages, 1)
    return 1 + (slope >= UP_TO_SPEED * slope.max(axis=0)).argmax(axis=0)


def _settling(scaled: Array, move_weights: Array) -> int:
    """The ticks that the best plan with no limits takes to settle a step in each setpoint."""
    stride = -(-len(scaled) // TRIAL_ROWS)
    scaled = scaled[stride - 1 :: stride]
    rows, p, _ = scaled.shape
    starts = np.unique(np.geomspace(1, rows / 2, TRIAL_MOVES).astype(int)) - 1
    lag = np.arange(rows)[:, None] - starts
    gain = (scaled[np.maximum(lag, 0)] * (lag >= 0)[:, :, None, None]).transpose(0, 2, 1, 3).reshape(rows * p, -1)
    weights = np.outer(1 / np.diff(starts, prepend=-1), np.maximum(move_weights / stride**2, LEAST_MOVE_WEIGHT)).ravel()
    moves = np.linalg.solve(gain.T @ gain + np.diag(weights), gain.T @ np.tile(np.eye(p), (rows, 1)))
    dead = int(ticks_to_reach(np.abs(scaled).sum(axis=(1, 2)), ONSET_FLOOR)) - 1
    paths = (gain @ moves).reshape(rows, p * p)[: max((rows + dead) // 2, 1)]
    return stride * (1 + int(np.flatnonzero(np.r_[True, (np.abs(paths - paths[-1]) > SETTLING_BAND).any(axis=1)])[-1]))
