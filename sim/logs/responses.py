"""What a fitted model does over a long time: its step responses, and a simulation of the held-back rows."""

import copy
from dataclasses import dataclass

import numpy as np

from ccast.forecaster import Model
from ccast.logs import Log
from ccast.rows import Array

MAX_HORIZON = 8000  # ticks of one forecast
FIRST_TRY = 1500  # ticks of step response; only a slower one is followed further, as a long forecast is costly
CUT_OFF = 4.0  # standard deviations of an output, beyond which a response has left the log far behind


@dataclass(frozen=True, eq=False)
class Simulation:
    """Forecasts from the logged inputs alone. They begin with the held-back rows, and anew in each run; else NaN."""

    mean: Array  # (T, p)
    std: Array  # (T, p)


def usual_range(u: Array) -> Array:
    """(2, m) the 2nd and 98th percentiles, or the extremes of an input that seldom moves."""
    least, low, high, most = np.percentile(u, [0, 2, 98, 100], axis=0) if u.size else np.empty((4, 0))
    return np.where(low < high, [low, high], [least, most])


def step_sizes(log: Log) -> Array:
    """(m,) half each input's usual range, from its last value toward the middle."""
    low, high = usual_range(log.u)
    return np.where(log.u[-1] > (low + high) / 2, low - high, high - low) / 2


def step_responses(model: Model, log: Log) -> Array:
    """(ticks, p, m) what each of `step_sizes` adds to the outputs, from the end of the log and in plant units."""
    steps = _step_responses(model, log, min(len(log), FIRST_TRY))
    if len(log) > FIRST_TRY and (not steps.any() or ticks_to_reach(in_deviations(steps, log), 0.9) > FIRST_TRY / 2):
        return _step_responses(model, log, min(len(log), MAX_HORIZON))
    return steps


def _step_responses(model: Model, log: Log, ticks: int) -> Array:
    held = np.tile(log.u[-1], (ticks, 1))
    steps = np.zeros((len(held), len(log.outputs), len(log.inputs)))
    base = model.forecast(held).mean if log.inputs else 0
    for j, move in enumerate(np.diag(step_sizes(log))):
        steps[:, :, j] = model.forecast(held + move).mean - base
    return np.nan_to_num(steps)


def in_deviations(steps: Array, log: Log) -> Array:
    spread = np.nanstd(log.x, axis=0)
    return steps / np.where(spread > 0, spread, np.inf)[:, None]


def ticks_to_reach(deviations: Array, share: float) -> int:
    """When the slowest output has made this share of its response. Each is timed on the input that moves it most."""
    size = np.abs(deviations).max(axis=2, initial=0).clip(max=CUT_OFF)
    return 1 + int(np.argmax(size >= share * size.max(axis=0), axis=0).max())


def simulate(model: Model, log: Log, start: int) -> Simulation:
    """Of a model that has seen the ticks before `start`. Of each later run, it is shown the first row and no more."""
    mean, std = np.full((2, *log.x.shape), np.nan)
    end = min(len(log), start + MAX_HORIZON)
    for run in log.runs:
        first, stop, current = max(run.start, start), min(run.stop, end), model
        if start <= run.start < end:
            current = copy.deepcopy(model)
            current.restart()
            current.update(log.x[first], log.u[first], None if log.sig is None else log.sig[first])
            first += 1
        if first < stop:
            ahead = current.forecast(log.u[first:stop], None if log.sig is None else log.sig[first:stop])
            mean[first:stop] = ahead.mean
            std[first:stop] = ahead.std
    return Simulation(mean, std)
