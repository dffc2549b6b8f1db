"""A plant made from a saved model, and a scenario on it: the estimate behind `ccast compare MODEL`."""

import copy
import math
from collections import deque
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ccast.forecaster import Model
from ccast.rows import Array
from ccast.storage import PathLike
from mpc.problem import Problem
from sim.fitting import Origin, load_fitted
from sim.scenario import Commissioning, Phase, Scenario

GAIN_FACTOR = 1.25  # each input's gain is multiplied or divided by up to this
DELAY_SHARE = 0.05  # of the response time, the most dead time that is added
PHASES = 6
PHASE_TICKS = (25, 300)
LOAD = 0.08  # of each input's range
SETTLE = 32  # ticks with the input held, for the controllers to find their footing


@dataclass(frozen=True)
class Variation:
    """How far a `LearnedPlant` strays from its model."""

    delay: int  # the most ticks of dead time added to an input
    drift: Array  # (p,) the standard deviation of a slow disturbance on each output
    memory: float  # its time constant in ticks


class LearnedPlant:
    """The model run on without measurements, so that it learns nothing, from where its log ended.

    The seed draws a gain and an added dead time for each input, and the drift. Gains act on the distance from the
    log's last input, so that the start has no jump.
    """

    def __init__(self, model: Model, variation: Variation, seed: int) -> None:
        self._model, self._rng, layout = copy.deepcopy(model), np.random.default_rng([seed, 7]), model.layout
        self.gain = GAIN_FACTOR ** self._rng.uniform(-1, 1, layout.inputs)
        self.delay = self._rng.integers(0, variation.delay, layout.inputs, endpoint=True)
        self._pivot, self._unmeasured = layout.last_u.copy(), np.full(layout.outputs, np.nan)
        self._past = deque([self._pivot] * (variation.delay + 1), variation.delay + 1)
        self._drift, self._kept = np.zeros(layout.outputs), math.exp(-1 / variation.memory)
        self._kick = variation.drift * math.sqrt(1 - self._kept**2)
        if hasattr(self._model, "trains_inline"):
            self._model.trains_inline = False

    def step(self, u: Array, sig: Any) -> Array:
        self._past.appendleft(self._pivot + self.gain * (u - self._pivot))
        felt = np.array([self._past[ticks][j] for j, ticks in enumerate(self.delay)])
        x = self._model.forecast(felt[None], sig).mean[0]
        self._model.update(self._unmeasured, felt, sig)
        self._drift = self._kept * self._drift + self._kick * self._rng.standard_normal(len(x))
        return x + self._drift


def learned_scenario(path: PathLike) -> Scenario:
    """Setpoint, signal and load changes on the plant that a model from `ccast fit` describes.

    Inputs are limited to their logged range and errors are scaled by each output's logged standard deviation.
    """
    model, origin = load_fitted(path)
    _refuse_unusable(path, origin)
    noise, variation = _noise(model, origin)
    m = len(origin.inputs) - origin.disturbances
    low, high = origin.u_min[:m], origin.u_max[:m]
    return Scenario(
        name=Path(path).stem,
        plant=partial(LearnedPlant, model, variation),
        problem=Problem(origin.dt or 1.0, low, high, origin.x_std, disturbances=origin.disturbances),
        phases=_phases(model, origin),
        outputs=origin.outputs,
        inputs=origin.inputs[:m],
        rest=model.layout.last_u[:m].clip(low, high),
        noise=noise,
        commissioning=Commissioning(ticks=SETTLE, settle=SETTLE),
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


def _noise(model: Model, origin: Origin) -> tuple[Array, Variation]:
    """Split the model's own spread: what it gains over one response time is drift, the rest of a tick's is noise."""
    memory = max(origin.response, 2)
    variance = model.forecast(horizon=memory).std ** 2
    drift = np.minimum((variance[-1] - variance[0]).clip(0), np.minimum(variance[0] * memory / 2, origin.x_std**2))
    noise = np.sqrt(np.maximum(variance[0] - 2 * drift / memory, variance[0] / 4))
    return noise, Variation(max(1, round(DELAY_SHARE * origin.response)), np.sqrt(drift), memory)


def _phases(model: Model, origin: Origin) -> list[Phase]:
    """Each setpoint is where moderate inputs take the model in one phase, so it can be reached and has been seen."""
    ticks, span = int(np.clip(4 * origin.response, *PHASE_TICKS)), origin.u_max - origin.u_min
    rng, phases = np.random.default_rng(0), []
    levels = np.array([rng.permutation(np.linspace(-0.25, 0.25, PHASES)) for _ in span]).T
    inputs = origin.u_mean.clip(origin.u_min + 0.4 * span, origin.u_max - 0.4 * span) + levels * span
    signals = [origin.signals[k % len(origin.signals)] for k in range(PHASES)]
    schedule = None if signals[0] is None else [sig for sig in signals for _ in range(ticks)]
    reached = model.forecast(np.repeat(inputs, ticks, axis=0), schedule).mean[ticks - 1 :: ticks]
    m = len(span) - origin.disturbances
    for k, (setpoint, sig) in enumerate(zip(reached.clip(origin.x_low, origin.x_high), signals, strict=True)):
        load = LOAD * span[:m] * rng.choice([-1, 1], m) * (k % 3 == 2)
        phases.append(Phase(ticks, setpoint.tolist(), sig, load.tolist(), inputs[k, m:].tolist()))
    return phases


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
