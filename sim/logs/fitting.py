"""Fit a model to a log, judge whether it is enough to control from, and keep what a comparison will need."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccast import catalogue, storage
from ccast.forecaster import Model
from ccast.logs import Log
from ccast.planning import Plannable
from ccast.rows import Array
from ccast.schema import pack, same, unpack
from sim.logs.replay import Replay, replay_log

CLEAR = 3.0  # standard errors; below this the sign of an input's effect is a guess
MAX_RESPONSE = 1500  # ticks of step response examined
MAX_SIGNALS = 6  # the commonest labels, which the comparison visits

_ORIGIN_KEYS = {
    **same("name", "ticks", "dt", "outputs", "inputs", "disturbances", "shifted", "x_low", "x_high", "x_std"),
    **same("u_min", "u_max", "u_centre", "u_usual", "signals", "response", "doubts"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """What a saved model remembers of its log."""

    name: str
    ticks: int
    dt: float | None
    outputs: list[str]
    inputs: list[str]  # manipulated, then measured
    disturbances: int  # how many are measured
    shifted: bool  # whether the inputs were moved one row later
    x_low: Array  # (p,) the 2nd percentile
    x_high: Array  # (p,) the 98th
    x_std: Array  # (p,)
    u_min: Array  # (m + d,)
    u_max: Array  # (m + d,)
    u_centre: Array  # (m + d,) the mean, kept within the middle half of the usual range
    u_usual: Array  # (m + d,) the width of that range, which leaves out 2% of the rows at either end
    signals: list[Any]  # the commonest labels in the order met, the quartiles of a numeric signal, or [None]
    response: int  # ticks that the slowest output takes to make 63% of its response to a step
    doubts: list[str]  # reasons not to control from this log


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model  # fitted on the whole log
    origin: Origin
    check: Replay  # of a copy that was fitted without the held-back rows
    excitation: Array | None  # (m,) in standard errors; None for a model that cannot say

    @property
    def informative(self) -> bool:
        return not self.origin.doubts

    def save(self, path: storage.PathLike) -> None:
        """The file opens with the model's own `load`, and is a plant for `learned_scenario`."""
        storage.write(path, "model", self.model.state() | {"origin": pack(self.origin, _ORIGIN_KEYS)})


def fit_log(
    log: Log,
    model: str | Model = "ccast",
    *,
    horizon: int = 5,
    train: float = 0.7,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Score a model on the ticks after the first `train` of the log, then fit it on them all."""
    model = catalogue.make_model(model) if isinstance(model, str) else copy.deepcopy(model)
    check = replay_log(copy.deepcopy(model), log, horizon=horizon, train=train, progress=progress)
    model.fit(*log.by_run())
    m = len(log.inputs) - log.disturbances
    excitation = model.excitation()[:m] if isinstance(model, Plannable) and m else None
    steps = _step_responses(model, log)[:, :, :m]
    doubts = _input_doubts(log, steps, excitation) + _forecast_doubts(check) + ([log.caution] if log.caution else [])
    low, high = _usual_range(log.u)
    origin = Origin(
        name=log.name,
        ticks=len(log),
        dt=log.dt,
        outputs=list(log.outputs),
        inputs=list(log.inputs),
        disturbances=log.disturbances,
        shifted=log.shifted,
        x_low=np.nanpercentile(log.x, 2, axis=0),
        x_high=np.nanpercentile(log.x, 98, axis=0),
        x_std=np.nanstd(log.x, axis=0),
        u_min=log.u.min(axis=0),
        u_max=log.u.max(axis=0),
        u_centre=log.u.mean(axis=0).clip(low + (high - low) / 4, high - (high - low) / 4),
        u_usual=high - low,
        signals=_typical_signals(log),
        response=_response_time(steps),
        doubts=doubts,
    )
    return Fit(model, origin, check, excitation)


def load_fitted(path: storage.PathLike) -> tuple[Model, Origin]:
    model, state = Model.load(path), storage.read(path, "model")
    if "origin" not in state:
        raise ValueError(f"{path} has a model without its log's ranges; make it with `ccast fit` or `sim.fit_log`")
    try:
        return model, Origin(**unpack(state["origin"], _ORIGIN_KEYS))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); fit the model again") from error


def _usual_range(u: Array) -> Array:
    """(2, m) the 2nd and 98th percentiles, or the extremes of an input that seldom moves."""
    least, low, high, most = np.percentile(u, [0, 2, 98, 100], axis=0) if u.size else np.empty((4, 0))
    return np.where(low < high, [low, high], [least, most])


def _step_responses(model: Model, log: Log) -> Array:
    """(ticks, p, m) in standard deviations of x, for a step of half each input's usual range."""
    low, high, last = *_usual_range(log.u), log.u[-1]
    held = np.tile(last, (min(len(log), MAX_RESPONSE), 1))
    steps = np.zeros((len(held), len(log.outputs), len(last)))
    base = model.forecast(held).mean if len(last) else 0
    for j, move in enumerate(np.diag(np.where(last > (low + high) / 2, low - high, high - low) / 2)):
        steps[:, :, j] = model.forecast(held + move).mean - base
    spread = np.nanstd(log.x, axis=0)
    return np.nan_to_num(steps / np.where(spread > 0, spread, np.inf)[:, None])


def _response_time(steps: Array) -> int:
    """Each output is timed on the input that moves it most. A response is cut off once it leaves the log far behind."""
    size = np.abs(steps).max(axis=2, initial=0).clip(max=4)
    return 1 + int(np.argmax(size >= 0.63 * size.max(axis=0), axis=0).max())


def _typical_signals(log: Log) -> list[Any]:
    if log.sig is None:
        return [None]
    if log.sig.ndim == 2:
        return [log.sig[row].tolist() for row in np.argsort(log.sig[:, 0])[len(log) * np.array([2, 1, 3]) // 4]]
    counts = Counter(log.sig.tolist())
    common = {label for label, ticks in counts.most_common(MAX_SIGNALS) if ticks >= 0.02 * max(counts.values())}
    return [label for label in counts if label in common]


def _input_doubts(log: Log, steps: Array, excitation: Array | None) -> list[str]:
    if not steps.shape[2]:
        return ["No input was chosen, so the model has nothing to control with."]
    doubts, moves = [], np.diff(log.u, axis=0) != 0
    for j, name in enumerate(log.inputs[: steps.shape[2]]):
        if not moves[:, j].any():
            doubts.append(f"{name} never changes, so its effect is unknown: step it, or leave it out.")
        elif excitation is not None and not excitation[j] >= CLEAR:
            doubts.append(
                f"The effect of {name} is {excitation[j]:.1f} standard errors, so even its sign is a guess: log larger "
                "or longer steps of it."
            )
        elif np.abs(steps[:, :, j]).max() < 0.01:
            doubts.append(f"In this model {name} has no effect on any output.")
    moving = np.flatnonzero(moves.any(axis=0))
    if len(moving) > 1:
        sizes, directions = np.linalg.eigh(np.corrcoef(log.u[:, moving].T))
        together = moving[np.abs(directions[:, sizes < 0.01]).max(axis=1, initial=0) > 0.2]
        if (together < steps.shape[2]).any():
            tied = " and ".join(log.inputs[j] for j in together)
            doubts.append(f"{tied} move together, so their effects cannot be told apart: step them separately.")
    return doubts


def _forecast_doubts(check: Replay) -> list[str]:
    """A model may tie with persistence where little happens; one that loses clearly has learned something false."""
    if check.errors.rmse <= 1.1 * check.persistence_errors.rmse:
        return []
    return ["On the held-back rows the model forecasts worse than repeating the last reading does."]
