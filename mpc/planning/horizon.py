"""How far to look ahead: past the longest dead time, and until the best plan has settled and the limits let it stop.

    horizon = max(MIN_HORIZON, rise, SETTLING_ROOM · settling, settling + slewing, braking)

`settling` is timed on the plan that the move weights give with no limits, so it includes any inverse response. A
horizon is longer than MAX_FULL_GRID only as far as the open loop is slow.
"""

from statistics import harmonic_mean, median_high
from typing import Any, NamedTuple

import numpy as np

from ccast.forecaster import Forecaster
from ccast.planning import is_curved
from ccast.rows import Array, Codes
from mpc.planning.grid import Grid
from mpc.planning.records import Mask
from mpc.planning.task import LEAST_MOVE_WEIGHT
from mpc.problem import Problem
from mpc.responses import (
    LENGTH,
    MAX_ERROR,
    MAX_LENGTH,
    MIN_RESPONSE_SHARE,
    MOST_PAIRS,
    ONSET_FLOOR,
    RISE_SHARE,
    Responses,
    dead_ticks,
    normalised,
    prevailing_regime,
    strong,
    ticks_to_reach,
    whole_responses,
)
from mpc.robustness.credibility import credible

MIN_HORIZON = 20  # ticks
MAX_RISE = 30  # ticks after the dead time; a slower open-loop rise does not lengthen the horizon by itself
MAX_FULL_GRID = 200  # ticks; a longer automatic horizon has coarse steps far ahead
MODES = 8  # labels examined
MAX_RESPONSE = 25 * MAX_ERROR  # in x_scale
SETTLING_BAND = 0.1  # of a setpoint step
SETTLING_ROOM = 1.5  # a plan that only just settles within its horizon is bent by the end
TRIAL_MOVES = 16  # of each input, in the plan whose settling is timed
HOLDS = 4  # a stepped input's horizon has room for so many of its minimum holds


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
    """The automatic horizon serves the modes that the model has met. The user's holds unless it cannot work."""
    outputs = demands.outputs
    labels = list(model.layout.codes)[:MODES] if hasattr(model, "layout") else []
    present = whole_responses(model, problem, None, u0)
    modes = {label: whole_responses(model, problem, label, u0) for label in labels} or {None: present}
    scale = _common(
        [_scale_of(each, _shown(each.steps, model, label, u0), problem, demands) for label, each in modes.items()]
    )
    grid = _automatic_grid(scale, problem, demands.far_sighted)
    settling = 0 if present.runs_away else _time_to_steady_state(present.steps[:, outputs])
    automatic = Horizon(grid, present.steps[: scale.window], "", settling)
    chosen = problem.horizon
    if chosen is None:
        return automatic
    if chosen < scale.least:
        fault = f"ends before the dead time or inverse response does, at about {scale.least} ticks"
    elif chosen > len(present.steps) and present.runs_away and not is_curved(model):
        fault = f"is too long for this unstable plant, whose forecast blows up within {len(present.steps)} ticks"
    else:
        return automatic._replace(grid=Grid.full(chosen))
    if demands.adjustable:
        return automatic._replace(objection=f"horizon={chosen} {fault}; MPC looks {grid.horizon} ticks ahead instead")
    return automatic._replace(
        grid=Grid.full(chosen), objection=f"horizon={chosen} {fault}; set it to about {grid.horizon}"
    )


def _common(scales: list[_Scale]) -> _Scale:
    """The modes' harmonic mean, so that one mode's slow tail does not set the horizon. It outlasts each dead time."""
    typical = round(harmonic_mean([each.horizon for each in scales]))
    slowest = max(scales, key=lambda each: each.least)
    horizon = max(typical, min(slowest.horizon, slowest.least + typical))
    window, memory = median_high(each.window for each in scales), median_high(each.memory for each in scales)
    dead_times = [ticks for each in scales for ticks in each.dead_times if ticks < horizon]
    return _Scale(horizon, max(window, slowest.window), slowest.least, dead_times, memory)


def _shown(steps: Array, model: Any, label: Any, u0: Array) -> Array:
    """Responses that are still moving after LENGTH ticks count only as far as the data have shown them."""
    if len(steps) < MAX_LENGTH or is_curved(model) or not hasattr(model, "local_model") or steps[0].size > MOST_PAIRS:
        return steps
    regime = prevailing_regime(model.forecast(np.tile(u0, (LENGTH, 1)), label))
    return credible(steps, model.local_model(regime))


def _scale_of(responses: Responses, shown: Array, problem: Problem, demands: Demands) -> _Scale:
    """Leaving out what is not shown may shorten a horizon. The corner that it leaves must not lengthen one."""
    views = (shown,) if shown is responses.steps else (responses.steps, shown)
    scaled = [normalised(each, problem)[:, demands.outputs] for each in views]
    return min(_time_scale(each, responses.runs_away, problem, demands) for each in scaled)


def _automatic_grid(scale: _Scale, problem: Problem, far_sighted: bool) -> Grid:
    horizon = max(scale.horizon, min(scale.memory, MAX_FULL_GRID) if far_sighted else 0)
    if problem.stepped:  # it may switch on any tick, so each needs a row
        wanted = max(horizon, scale.least + HOLDS * int(problem.min_hold.max()))
        return Grid.full(min(wanted, max(MAX_FULL_GRID, int(SETTLING_ROOM * scale.least))))
    return Grid.full(horizon) if horizon <= MAX_FULL_GRID else Grid.widening(horizon, scale.dead_times)


def _time_to_steady_state(steps: Array) -> int:
    moving = (np.abs(steps - steps[-1]) > ONSET_FLOOR * np.abs(steps).max(axis=0)).any(axis=(1, 2))
    return int(np.flatnonzero(np.r_[True, moving])[-1]) + 1


def _time_scale(whole: Array, runs_away: bool, problem: Problem, demands: Demands) -> _Scale:
    """From one mode's `normalised` responses."""
    if not whole.any():
        return _Scale(MIN_HORIZON, LENGTH, 1, [], 0)
    turning = np.zeros(whole.shape[1:], np.int64) if runs_away else _turning(whole)
    lasting = strong(whole)
    turned = turning[lasting].max()
    risen = ticks_to_reach(whole, RISE_SHARE)[lasting].max()
    longest = max(MAX_FULL_GRID, SETTLING_ROOM * max(risen, turned))
    window, settling = _window_and_settling(whole, demands, turned, longest / SETTLING_ROOM)

    early = whole[:window]
    matters, dead_times = strong(early), dead_ticks(early.clip(-MAX_ERROR, MAX_ERROR))
    rise = np.minimum(ticks_to_reach(early, RISE_SHARE), dead_times + MAX_RISE)[matters].max()
    slewing = (problem.u_range / problem.du_max).max() / 2  # to cross half the range
    braking = _braking(whole, dead_times)[matters].max()
    needed = max(MIN_HORIZON, rise, SETTLING_ROOM * settling, settling + slewing, braking)
    horizon = int(min(needed, longest, _within_reason(whole) if runs_away else len(whole)))
    if runs_away:
        return _Scale(horizon, window, 1, dead_times[matters].tolist(), 0)
    onsets = np.where(matters, np.maximum(turning, dead_times + 1), len(whole))
    least = onsets.min(axis=1)[matters.any(axis=1)].max()
    return _Scale(horizon, window, int(least), dead_times[matters].tolist(), int(risen))


def _window_and_settling(whole: Array, demands: Demands, least: float, most: float) -> tuple[int, float]:
    """The ticks of response in whose first half the trial plan has room to settle, and the ticks that this takes."""
    tracked = demands.tracked[demands.outputs]
    responses = whole[:, tracked] if tracked.any() else whole
    dead_time = dead_ticks(whole.clip(-MAX_ERROR, MAX_ERROR))[strong(whole)].max()
    window = LENGTH
    while True:
        settling = min(max(_settling(responses[:window], demands.weights), least), most)
        if window >= min(2 * SETTLING_ROOM * max(settling, dead_time), len(whole)):
            return window, settling
        window *= 2


def _within_reason(whole: Array) -> int:
    """The ticks of a runaway that can be planned on. Its far end would outweigh all that comes before."""
    return max(int(np.argmax(np.r_[np.abs(whole).max(axis=(1, 2)) > MAX_RESPONSE, True])), MIN_HORIZON)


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
    return 1 + (slope >= RISE_SHARE * slope.max(axis=0)).argmax(axis=0)


def _settling(scaled: Array, move_weights: Array) -> int:
    """The ticks that the best plan with no limits takes to settle a step in each setpoint."""
    stride = -(-len(scaled) // LENGTH)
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
