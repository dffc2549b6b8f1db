"""What a learned plant does with its inputs when nothing disturbs it."""

import copy
from collections import deque
from typing import Any

import numpy as np
from scipy import linalg

from ccast.forecaster import Model
from ccast.planning import LocalModel
from ccast.rows import Array, Mask
from sim.learned.operation import Operation
from sim.plants.base import Plant

UNIT_CIRCLE = 1e-6  # a pole that is nearer to it than this integrates


class LinearResponse:
    """A local model without its disturbances, from rest at the inputs `centre`. It gives the outputs' change."""

    def __init__(self, local: LocalModel, centre: Array) -> None:
        kept = _driven_states(local)
        self._a, self._b, self._c = local.A[np.ix_(kept, kept)], local.B[kept], local.C[:, kept]
        self._centre, self._inputs = centre, local.inputs
        self._delayed_inputs = local.delays * len(centre) + local.inputs
        self._past = np.zeros((local.delays.max(initial=0) + 1, len(centre)))  # newest first
        self._state = np.zeros(len(self._a))

    def step(self, u: Array, sig: Any) -> Array:
        self._past[1:] = self._past[:-1]
        self._past[0] = u - self._centre
        self._state = self._a.dot(self._state) + self._b.dot(self._past.take(self._delayed_inputs))
        return self._c.dot(self._state)

    def unexplained(self, run: Operation) -> Array:
        """(T, p) the readings less the response to the inputs, from rest at the run's first.

        A free run of an unstable plant would diverge, so its unstable modes follow the readings by the least gain that
        holds them. That is an all-pass filter, which leaves the spectrum of what is unexplained as it is.
        """
        twin, gain = copy.deepcopy(self), self._stabilising_gain()
        twin._centre = run.u[0]
        errors = np.empty_like(run.x)
        for t, (x, u) in enumerate(zip(run.x, run.u, strict=True)):
            errors[t] = x - twin.step(u, None)
            twin._state += gain @ np.nan_to_num(errors[t])
        return errors

    def steady_change(self, change: Array) -> Array:
        """(p,) where a change of the inputs (m + d,) takes the outputs. NaN if the plant does not settle."""
        if np.abs(np.linalg.eigvals(self._a)).max(initial=0) > 1 - UNIT_CIRCLE:
            return np.full(len(self._c), np.nan)
        return self._c @ np.linalg.solve(np.eye(len(self._a)) - self._a, self._b @ change[self._inputs])

    def _stabilising_gain(self) -> Array:
        """(N, p) the Kalman gain when nothing but the sensors is noisy."""
        if np.abs(np.linalg.eigvals(self._a)).max(initial=0) <= 1 + UNIT_CIRCLE:
            return np.zeros(self._c.T.shape)
        form, basis, count = linalg.schur(self._a, sort=lambda real, imag: np.hypot(real, imag) > 1 + UNIT_CIRCLE)
        a, basis = form[:count, :count], basis[:, :count]
        c, unit = self._c @ basis, np.eye(len(self._c))
        cov = linalg.solve_discrete_are(a.T, c.T, np.zeros_like(a), unit)
        return basis @ cov @ c.T @ np.linalg.inv(c @ cov @ c.T + unit)


def _driven_states(local: LocalModel) -> Mask:
    """(N,) those that an input reaches."""
    driven, linked = np.count_nonzero(local.B, axis=1) > 0, local.A != 0
    while ((grown := driven | linked[:, driven].any(axis=1)) != driven).any():
        driven = grown
    return driven


class ModelResponse:
    """Any model, run on without measurements so that it learns nothing. It starts a run at the row x, u, sig."""

    def __init__(self, model: Model, x: Array, u: Array, sig: Any) -> None:
        self._model, self._unmeasured = copy.deepcopy(model), np.full(len(x), np.nan)
        if hasattr(self._model, "trains_inline"):
            self._model.trains_inline = False
        self._model.restart()
        self._model.update(x, u, sig)

    def step(self, u: Array, sig: Any) -> Array:
        if hasattr(self._model, "coast") and (x := self._model.coast(u, sig)) is not None:
            return x
        x = self._model.forecast(u[None], sig).mean[0]
        self._model.update(self._unmeasured, u, sig)
        return x

    def ahead(self, u: Array, sig: Any) -> Array:
        """(H, p) what `step` would give under u (H, m + d). It changes nothing."""
        return self._model.forecast(u, sig).mean


class Mismatched:
    """A plant whose inputs act `gain` times as strongly about `centre`, and `delay` ticks later. Each is (m + d,)."""

    def __init__(self, plant: Plant, centre: Array, gain: Array, delay: Array) -> None:
        self.gain, self.delay = gain, delay
        self._plant, self._centre = plant, centre
        self._past = deque([centre] * (1 + delay.max()), 1 + int(delay.max()))

    def step(self, u: Array, sig: Any) -> Any:
        self._past.appendleft(self._centre + self.gain * (u - self._centre))
        return self._plant.step(np.array([self._past[ticks][j] for j, ticks in enumerate(self.delay)]), sig)
