"""A `Field` on NumPy arrays: its rollouts, its derivatives by finite differences, and the step that it needs.

Arrays hold N lanes on their last axis: s is (n, N) and v is (k, N). θ is (P,), or (P, N) where the lanes differ.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ccast.equations import EquationsError
from ccast.equations.checking import name_of, not_finite
from ccast.equations.regime import Field
from ccast.equations.tracing import record
from ccast.rows import Array

DIFFERENCE = 1e-6  # of a value's scale, for its derivatives
MOST_SUBSTEPS = 512  # in a tick
SAMPLED_POINTS = 64  # at which the fastest mode is looked for
POWER = 32  # of a matrix, whose norm then shows its largest eigenvalue

_IN_TORCH = threading.RLock()  # a call puts its θ into the module


class Integrator:
    """It runs a recording of each call, where there is one that agrees with torch."""

    def __init__(self, field: Field, channels: int) -> None:
        self.field = field
        theta, s, v, h = map(torch.tensor, (field.theta(), field.start[None], np.ones((1, channels)), np.ones(())))
        calls = {"slope": (s, v), "reading": (s, v), "step": (s, v, h)}
        self._programs = {name: record(self._torch_call(name), theta, *given) for name, given in calls.items()}

    def check(self, theta: Array, s: Array, v: Array) -> None:
        """Ask the module itself. Raises unless its values are finite, and drops recordings that differ from them."""
        for name, method in (("slope", "forward"), ("reading", "output")):
            true = self._in_torch(name, theta, s, v)
            if not (finite := np.isfinite(true).all(axis=0)).all():
                raise self.failure(method, s[:, finite.argmin()], v[:, finite.argmin()])
            if (
                self._programs[name]
                and not np.abs(self._call(name, theta, s, v) - true).max() <= 1e-9 * np.abs(true).max()
            ):
                self._programs = dict.fromkeys(self._programs)

    def failure(self, what: str, s: Array, v: Array) -> EquationsError:
        return not_finite(self.field.equations, what, s, v[: self.field.inputs])

    def slope(self, theta: Array, s: Array, v: Array) -> Array:
        return self._call("slope", theta, s, v)

    def reading(self, theta: Array, s: Array, v: Array) -> Array:
        return self._call("reading", theta, s, v)

    def tick(self, theta: Array, s: Array, v: Array, substeps: int) -> Array:
        return self.run([theta], s, v[None], substeps)[1]

    def run(self, thetas: Sequence[Array], s: Array, v: Array, substeps: int) -> Array:
        """The states (H + 1, n, N) from s on, under each tick's θ and v (H, k, N)."""
        path = np.empty((len(s), len(v) + 1, s.shape[1])).swapaxes(0, 1)  # so that `side_by_side` copies nothing
        path[0] = s
        program, h = self._programs["step"], np.float64(1 / substeps)
        if program is None:
            for t, theta in enumerate(thetas):
                for _ in range(substeps):
                    s = self._in_torch("step", theta, s, v[t], h)
                path[t + 1] = s
            return path
        alone = s.shape[1] == 1  # one lane is quicker as plain numbers
        step, lanes = (program.on_numbers, 0) if alone else (program.on_lanes, slice(None))
        state, last = list(s[:, lanes]), None
        with np.errstate(all="ignore"):
            for theta, given, after in zip(thetas, v[:, :, lanes], path[1:, :, lanes], strict=True):
                if theta is not last:
                    held, last = list(theta.ravel()) if alone else _rows(theta), theta
                for _ in range(substeps):
                    state = step(*held, *state, *given, h)
                after[:] = state
        return path

    def substeps(self, theta: Array, s: Array, v: Array, scale: Array) -> int:
        """So many that none outlasts the time constant of the fastest mode. `scale` is the states'."""
        some = slice(None, None, -(-s.shape[1] // SAMPLED_POINTS))
        theta = theta if theta.ndim == 1 else theta[:, some]
        rates = differentiate(self.slope, theta, s[:, some], v[:, some], scale)[1]
        fastest = _spectral_radius(rates[np.isfinite(rates).all(axis=(1, 2))] * scale / scale[:, None])
        return max(math.ceil(np.fmin(fastest, 2 * MOST_SUBSTEPS)), 1)

    def too_stiff(self) -> EquationsError:
        return EquationsError(
            f"{name_of(self.field.equations)}.forward has a mode over {MOST_SUBSTEPS} times faster than a tick of "
            f"{self.field.dt:g}; check dt and the first guesses, or replace the fast state by its steady value"
        )

    def _call(self, name: str, theta: Array, s: Array, v: Array) -> Array:
        if (program := self._programs[name]) is None:
            return self._in_torch(name, theta, s, v)
        values = np.empty((len(program.results), s.shape[1]))
        with np.errstate(all="ignore"):
            for row, value in zip(values, program.on_lanes(*_rows(theta), *s, *v), strict=True):
                row[:] = value
        return values

    def _torch_call(self, name: str) -> Callable[..., torch.Tensor]:
        return lambda theta, *given: self.field.under(theta, getattr(self.field, name), *given)

    def _in_torch(self, name: str, theta: Array, s: Array, v: Array, *more: Any) -> Array:
        if theta.ndim == 1:
            with _IN_TORCH:
                return self.field.evaluate(theta, name, s.T, v.T, *more).T
        values = np.empty((self.field.outputs if name == "reading" else len(s), s.shape[1]))
        waiting = np.ones(s.shape[1], bool)
        while waiting.any():
            first = waiting.argmax()
            lanes = (theta == theta[:, [first]]).all(axis=0)
            lanes[first] = True
            values[:, lanes] = self._in_torch(name, theta[:, first], s[:, lanes], v[:, lanes], *more)
            waiting &= ~lanes
        return values


def _spectral_radius(matrices: Array) -> float:
    """The largest of a stack, from just above, by Gelfand's formula. Eigenvalues would take five times as long."""
    with np.errstate(all="ignore"):
        return float(np.abs(np.linalg.matrix_power(matrices, POWER)).sum(axis=2).max(initial=0) ** (1 / POWER))


def _rows(theta: Array) -> list[Array]:
    """Each as an array, which NumPy combines with lanes faster than it does a number."""
    return [theta[j, ...] for j in range(len(theta))]


Call = Callable[[Array, Array, Array], Array]
"""From θ, s and v to values (·, N)."""


def differentiate(call: Call, theta: Array, s: Array, v: Array, scale: Array) -> tuple[Array, Array]:
    """The values (N, ·), and their derivatives (N, ·, len(scale)) in the first entries of (s, v), in one batch."""
    count, steps = len(scale), DIFFERENCE * scale
    moved = np.concatenate([s, v])[:, None].repeat(count + 1, axis=1)
    for j, step in enumerate(steps.tolist()):
        moved[j, j + 1] += step
    moved = moved.reshape(len(moved), -1)
    values = call(theta if theta.ndim == 1 else np.tile(theta, count + 1), moved[: len(s)], moved[len(s) :])
    values = values.reshape(len(values), count + 1, -1).transpose(2, 0, 1)
    with np.errstate(all="ignore"):
        return values[:, :, 0], (values[:, :, 1:] - values[:, :, :1]) / steps


def differentiate_theta(call: Call, theta: Array, s: Array, v: Array, scale: Array) -> Array:
    """The derivatives (N, ·, P) in θ, whose entries have this scale."""
    base = call(theta, s, v)
    slopes = np.empty((*base.T.shape, len(scale)))
    for j, step in enumerate(DIFFERENCE * scale):
        moved = theta.copy()
        moved[j] += step
        with np.errstate(all="ignore"):
            slopes[:, :, j] = (call(moved, s, v) - base).T / step
    return slopes
