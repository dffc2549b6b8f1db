"""A plant made from a saved model, and a scenario on it: the estimate behind `ccast compare MODEL`."""

import copy
import math
from collections import deque
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ccast.files import PathLike
from ccast.forecaster import Model
from ccast.rows import Array
from mpc.problem import Problem
from sim.logs.fitting import Origin, load_fitted
from sim.scenarios.scenario import Commissioning, Phase, Scenario

GAIN_FACTOR = 1.25  # each input's gain is multiplied or divided by up to this
DELAY_SHARE = 0.05  # of the response time, the most dead time that is added
MAX_DRIFT = 0.15  # of each output's logged standard deviation
LEVELS = (-0.25, -0.1, 0.05, 0.15, 0.25)  # of each input's usual range; these give the setpoints after the first
PHASES = len(LEVELS) + 1
PHASE_TICKS = (50, 300)
FEWEST_RESPONSES = 2  # in a phase; a slow plant needs more ticks than those, to be steered at all
LOAD = 0.08  # of each input's usual range


@dataclass(frozen=True)
class Variation:
    """How far a `LearnedPlant` strays from its model."""

    centre: Array  # (m + d,) gains act on the inputs' distance from here
    delay: int  # the most ticks of dead time added to an input
    drift: Array  # (p,) the standard deviation of a slow disturbance on each output
    memory: float  # ticks; the drift is white noise through two lags of this time constant


class LearnedPlant:
    """The model run on from where its log ended, without measurements, so that it learns nothing.

    The seed draws a gain and an added dead time for each input, and the drift.
    """

    def __init__(self, model: Model, variation: Variation, seed: int) -> None:
        self._model, self._rng, layout = copy.deepcopy(model), np.random.default_rng([seed, 7]), model.layout
        self.gain = GAIN_FACTOR ** self._rng.uniform(-1, 1, layout.inputs)
        self.delay = self._rng.integers(0, variation.delay, layout.inputs, endpoint=True)
        self._centre, self._unmeasured = variation.centre, np.full(layout.outputs, np.nan)
        self._past = deque([layout.last_u.copy()] * (variation.delay + 1), variation.delay + 1)
        self._kept = kept = math.exp(-1 / variation.memory)
        self._kick = variation.drift * math.sqrt((1 - kept**2) ** 3 / (1 + kept**2))
        self._slope, self._drift = np.zeros((2, layout.outputs))
        if hasattr(self._model, "trains_inline"):
            self._model.trains_inline = False

    def step(self, u: Array, sig: Any) -> Array:
        self._past.appendleft(self._centre + self.gain * (u - self._centre))
        felt = np.array([self._past[ticks][j] for j, ticks in enumerate(self.delay)])
        x = self._model.forecast(felt[None], sig).mean[0]
        self._model.update(self._unmeasured, felt, sig)
        self._slope = self._kept * self._slope + self._kick * self._rng.standard_normal(len(x))
        self._drift = self._kept * self._drift + self._slope
        return x + self._drift


def learned_scenario(path: PathLike) -> Scenario:
    """Unannounced setpoint, signal and load changes on the plant that a model from `ccast fit` describes.

    Inputs are limited to their logged range and errors are scaled by each output's logged standard deviation. The
    sensor noise is the model's spread one tick ahead, and the drift is what that spread gains in one response time.
    """
    model, origin = load_fitted(path)
    _refuse_unusable(path, origin)
    m, memory = len(origin.inputs) - origin.disturbances, max(origin.response, 2)
    noise, later = model.forecast(horizon=memory).std[[0, -1]]
    drift = np.minimum(np.sqrt(np.maximum(later**2 - noise**2, 0)), MAX_DRIFT * origin.x_std)
    variation = Variation(origin.u_centre, max(1, round(DELAY_SHARE * origin.response)), drift, memory)
    phases = _phases(model, origin)
    return Scenario(
        name=Path(path).stem,
        plant=partial(LearnedPlant, model, variation),
        problem=Problem(
            origin.dt or 1.0, origin.u_min[:m], origin.u_max[:m], origin.x_std, disturbances=origin.disturbances
        ),
        phases=phases,
        outputs=origin.outputs,
        inputs=origin.inputs[:m],
        rest=origin.u_centre[:m],
        noise=noise,
        preview=False,
        commissioning=Commissioning(ticks=phases[0].ticks, settle=phases[0].ticks),  # no test steps
        model=model,
        note=_caveat(origin, variation),
    )


def _refuse_unusable(path: PathLike, origin: Origin) -> None:
    m = len(origin.inputs) - origin.disturbances
    if not m:
        raise ValueError(f"{path} was fitted without inputs, so there is nothing to control; fit it with --input")
    spans = zip(origin.inputs[:m] + origin.outputs, [*(origin.u_max - origin.u_min)[:m], *origin.x_std], strict=True)
    for name, span in spans:
        if not span > 0:
            raise ValueError(f"{name!r} never changes in {origin.name}; fit the model without it, or log steps of it")


def _phases(model: Model, origin: Origin) -> list[Phase]:
    """Each setpoint is where moderate inputs take the model in one phase, so that it can be reached."""
    ticks = max(int(np.clip(4 * origin.response, *PHASE_TICKS)), FEWEST_RESPONSES * origin.response)
    span = origin.u_usual
    rng, m = np.random.default_rng(0), len(span) - origin.disturbances
    inputs = origin.u_centre + span * np.array([[0, *rng.permutation(LEVELS)] for _ in span]).T
    signals = [origin.signals[k % len(origin.signals)] for k in range(PHASES)]
    which = np.repeat([0, *range(PHASES)], ticks)  # the plant first settles in phase 0
    mean = model.forecast(inputs[which], None if signals[0] is None else [signals[k] for k in which]).mean
    setpoints = _squeezed(mean[2 * ticks - 1 :: ticks], origin.x_low, origin.x_high)
    loads = LOAD * span[:m] * rng.choice([-1, 1], (PHASES, m)) * (np.arange(PHASES) % 3 == 2)[:, None]
    rows = zip(setpoints.tolist(), signals, loads.tolist(), inputs[:, m:].tolist(), strict=True)
    return [Phase(ticks, *row) for row in rows]


def _squeezed(values: Array, low: Array, high: Array) -> Array:
    """Shift and shrink each column of (N, p) as little as brings it between `low` and `high`."""
    values = np.nan_to_num(values).clip(low - 100 * (high - low), high + 100 * (high - low))
    least, width = values.min(axis=0), np.ptp(values, axis=0)
    kept = np.minimum(width, high - low)
    return least.clip(low, high - kept) + (values - least) * kept / np.where(width > 0, width, 1)


def _caveat(origin: Origin, variation: Variation) -> str:
    estimate = (
        f"This is an estimate, not a measurement. The plant is a model learned from {origin.name} ({origin.ticks:,} "
        f"ticks), given noise, drift, and on each seed other gains ({1 / GAIN_FACTOR:g} to {GAIN_FACTOR:g} times) and "
        f"up to {variation.delay} more tick{'s' * (variation.delay > 1)} of dead time. MPC starts from that same "
        "model, so whatever the log did not show is missing from both, which favours MPC."
    )
    order = "were moved one row later" if origin.shifted else "are taken to act before that row's outputs are read"
    untimed = [] if origin.dt else ["The log has no times, so a tick is counted as 1 s."]
    doubted = ["Treat it with more doubt than usual.", *origin.doubts] if origin.doubts else []
    return " ".join([estimate, f"The log's inputs {order}.", *untimed, *doubted])
