"""Fit a model to a log, judge whether it is enough to control from, and keep what a comparison will need."""

import copy
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccast import catalogue, storage
from ccast.forecaster import Model
from ccast.identification.cleaning.stretches import LeftOut
from ccast.logs import Log
from ccast.planning import Plannable
from ccast.rows import Array
from ccast.schema import pack, same, unpack
from ccast.stages import announce
from sim.learned.operation import Operation
from sim.logs import responses, verdict
from sim.logs.left_out import sound_part
from sim.logs.replay import Replay, first_unseen, fit_start, replay_rest
from sim.logs.step_plan import StepPlan, steps_to_settle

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
    simulation: responses.Simulation | None = None  # of the held-back rows, by the copy before it had seen them
    log: Log | None = None  # as it was given. `check.log` lacks what was left out
    left_out: tuple[LeftOut, ...] = ()
    steps: tuple[StepPlan, ...] = ()  # that would settle the pairs which the log leaves unclear

    @property
    def informative(self) -> bool:
        return not self.origin.doubts

    def save(self, path: storage.PathLike) -> None:
        """The file opens with the model's own `load`, and is a plant for `learned_scenario`."""
        state = self.model.state() | {"origin": pack(self.origin, _ORIGIN_KEYS)}
        if self.log is not None and self.log.setpoint is not None:
            state["operation"] = vars(Operation.of(self.check.log))
        storage.write(path, "model", state)


def fit_log(
    log: Log,
    model: str | Model = "ccast",
    *,
    horizon: int = 5,
    train: float = 0.7,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Score a model on the ticks after the first `train` of the log, and fit it on them all.

    Stretches that the fit leaves out count for neither the score nor the verdict.
    """
    model = catalogue.make_model(model) if isinstance(model, str) else copy.deepcopy(model)
    first_unseen(log, horizon, train)  # fail before the work
    trial, whole = copy.deepcopy(model), log
    model.fit(*whole.by_run())
    left_out = getattr(model, "left_out", ())
    log = sound_part(whole, left_out)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the whole log's fit has given them
        start = fit_start(trial, log, horizon, train)
    simulation = responses.simulate(trial, log, start)
    check = replay_rest(trial, log, start, horizon, progress)
    announce("Judging the log")
    m = len(log.inputs) - log.disturbances
    excitation = model.excitation()[:m] if isinstance(model, Plannable) and m else None
    steps = responses.in_deviations(responses.step_responses(model, log)[:, :, :m], log)
    low, high = responses.usual_range(log.u)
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
        response=responses.ticks_to_reach(steps, 0.63),
        doubts=verdict.doubts(log, model, steps, excitation, check),
    )
    return Fit(
        model, origin, check, excitation, simulation, whole, left_out, steps_to_settle(model, log, origin.response)
    )


def load_model(path: storage.PathLike, equations: Any = None) -> Model:
    """Of any kind. One that was fitted with `equations` needs them."""
    if equations is None:
        return Model.load(path)
    return catalogue.model_from_state(storage.read(path, "model"), equations)


def load_fitted(path: storage.PathLike, equations: Any = None) -> tuple[Model, Origin]:
    model, state = load_model(path, equations), storage.read(path, "model")
    if "origin" not in state:
        raise ValueError(f"{path} has a model without its log's ranges; make it with `ccast fit` or `sim.fit_log`")
    try:
        return model, Origin(**unpack(state["origin"], _ORIGIN_KEYS))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); fit the model again") from error


def _typical_signals(log: Log) -> list[Any]:
    if log.sig is None:
        return [None]
    if log.sig.ndim == 2:
        return [log.sig[row].tolist() for row in np.argsort(log.sig[:, 0])[len(log) * np.array([2, 1, 3]) // 4]]
    counts = Counter(log.sig.tolist())
    common = {label for label, ticks in counts.most_common(MAX_SIGNALS) if ticks >= 0.02 * max(counts.values())}
    return [label for label in counts if label in common]
