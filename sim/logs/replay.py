"""The one replay: a model learns the start of a log, then forecasts the rest as if it arrived one row at a time."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccast.forecaster import Forecaster
from ccast.logs import Log
from ccast.rows import Array, Codes

BAND = 1.645  # standard deviations either side that hold 90%


@dataclass(frozen=True)
class Errors:
    """Of forecasts at the horizon. `rmse` and `mae` are over all outputs, each in its standard deviations."""

    rmse: float
    mae: float
    coverage: float  # the share of readings inside the 90% band
    rmse_each: Array  # (p,) in plant units
    mae_each: Array  # (p,)


@dataclass(frozen=True, eq=False)
class Replay:
    """Row t holds the forecast of tick t that was made `horizon` ticks before it; NaN or -1 where none was."""

    log: Log
    horizon: int
    start: int  # the first tick that the model was not fitted on
    mean: Array  # (T, p)
    std: Array  # (T, p)
    regime: Codes  # (T,)
    persistence: Array  # (T, p) the last reading known when the forecast was made
    seconds: Array  # (T,) for the forecast and update made at each tick
    errors: Errors
    persistence_errors: Errors


def replay_log(
    model: Forecaster,
    log: Log,
    *,
    horizon: int = 5,
    train: float = 0.3,
    progress: Callable[[int, int], None] | None = None,
) -> Replay:
    """Fit `model` on the first `train` of the ticks, then forecast under the logged inputs and update, tick by tick.

    The model ends having seen the whole log. No forecast crosses from one run into the next. `progress` is called now
    and then with the ticks done and their total.
    """
    return replay_rest(model, log, fit_start(model, log, horizon, train), horizon, progress)


def fit_start(model: Forecaster, log: Log, horizon: int, train: float) -> int:
    """The first half of `replay_log`. Returns the first tick that the model has not seen."""
    start = first_unseen(log, horizon, train)
    _fit(model, log.head(start))
    return start


def replay_rest(
    model: Forecaster, log: Log, start: int, horizon: int, progress: Callable[[int, int], None] | None
) -> Replay:
    """The second half of `replay_log`."""
    mean, std = np.full((2, *log.x.shape), np.nan)
    regime, seconds = np.full(len(log), -1), np.full(len(log), np.nan)
    x, u, sig = log.x, log.u, log.sig
    for run in log.runs:
        if run.start >= start:
            _restart(model)
        for t in range(max(run.start, start), run.stop):
            began, end = time.perf_counter(), t + horizon
            if run.start < t and end <= run.stop:
                ahead = model.forecast(u[t:end], None if sig is None else sig[t:end])
                mean[end - 1], std[end - 1], regime[end - 1] = ahead.mean[-1], ahead.std[-1], ahead.regime[-1]
            model.update(x[t], u[t], None if sig is None else sig[t])
            seconds[t] = time.perf_counter() - began
            if progress and (t % 64 == 0 or t == len(log) - 1):
                progress(t + 1 - start, len(log) - start)
    held = _last_known(log, horizon)
    scored = (regime >= 0)[:, None] & ~np.isnan(x) & ~np.isnan(held)
    if not scored.any():
        raise ValueError(f"no reading follows {horizon} ticks into a run after the training part; lower the horizon")
    held[regime < 0] = np.nan
    errors, baseline = _errors(x, mean, std, scored), _errors(x, held, np.full_like(x, np.nan), scored)
    return Replay(log, horizon, start, mean, std, regime, held, seconds, errors, baseline)


def first_unseen(log: Log, horizon: int, train: float) -> int:
    if horizon < 1:
        raise ValueError(f"the horizon is {horizon}; it must be at least 1 tick")
    if not 0 < train < 1:
        raise ValueError(f"train is {train}; give the share of the log to fit on, between 0 and 1")
    start = int(train * len(log))
    if start < 2 or start + horizon > len(log):
        raise ValueError(
            f"{log.name} has {len(log)} ticks: too few to fit on {train:.0%} of them and forecast {horizon} ahead"
        )
    for name, readings in zip(log.outputs, log.x[:start].T, strict=True):
        if np.isnan(readings).all():
            raise ValueError(f"{name!r} has no reading in the first {train:.0%} of {log.name}; train on more of it")
    return start


def _fit(model: Forecaster, log: Log) -> None:
    """A model without `restart` knows nothing of separate runs, and gets them end to end."""
    if len(log.starts) > 1 and hasattr(model, "restart"):
        model.fit(*log.by_run())
    else:
        model.fit(log.x, log.u, log.sig)


def _restart(model: Forecaster) -> None:
    if hasattr(model, "restart"):
        model.restart()


def _last_known(log: Log, horizon: int) -> Array:
    held = np.full_like(log.x, np.nan)
    for run in log.runs:
        x = log.x[run][:-horizon]
        latest = np.maximum.accumulate(np.where(np.isnan(x), 0, np.arange(len(x))[:, None]))
        held[run][horizon:] = np.take_along_axis(x, latest, axis=0)
    return held


def _errors(x: Array, mean: Array, std: Array, scored: np.ndarray) -> Errors:
    """An output that never changes has no standard deviation, and counts only if all are like it."""
    miss, spread = np.where(scored, np.abs(mean - x), 0), np.nanstd(x, axis=0)
    moving = np.nanmax(x, axis=0) > np.nanmin(x, axis=0)
    counted = scored & moving if (scored & moving).any() else scored
    relative, number = (miss / np.where(moving, spread, 1))[counted], scored.sum(axis=0)
    with np.errstate(invalid="ignore"):
        each = np.sqrt((miss**2).sum(axis=0) / number), miss.sum(axis=0) / number
    coverage = np.nan if np.isnan(std).all() else np.mean((miss <= BAND * std)[counted])
    return Errors(float(np.sqrt(np.mean(relative**2))), float(relative.mean()), float(coverage), *each)
