"""Equations with values for their parameters: all that a fit finds, apart from the noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ccast.equations.solver import Integrator, differentiate, differentiate_theta
from ccast.rows import Array, Codes

MOST_REFINEMENT = 16  # times the substeps that the log needed, where a state or a plan leaves its region


class Slopes(NamedTuple):
    """N ticks and their derivatives in (s, v)."""

    after: Array  # (N, n)
    estimate: Array  # (N, p) in plant units, at the tick's end
    transition: Array  # (N, n, n + k)
    observation: Array  # (N, p, n + k)


@dataclass(frozen=True)
class EquationPlant:
    """n states, k channels (the inputs and the numeric signal), R regimes and P trained values."""

    solver: Integrator
    theta: Array  # (R, P)
    unit: Array  # (P,) the size of each
    delay: Codes  # (k,) ticks
    scale: Array  # (n + k,) of the states and the channels
    substeps: int  # in a tick, wherever the log has been

    @property
    def states(self) -> int:
        return len(self.scale) - len(self.delay)

    def theta_of(self, regime: Codes | int) -> Array:
        """As the solver takes it, for lanes in these regimes (N,), or all in one."""
        return self.theta[0] if len(self.theta) == 1 else self.theta[regime].T

    def thetas(self, regimes: Codes) -> Sequence[Array]:
        """For each tick of regimes (H,) or (H, N)."""
        if len(self.theta) == 1:
            return [self.theta[0]] * len(regimes)
        return [self.theta_of(each) for each in regimes]

    def lane_regimes(self, regimes: Codes, lanes: int) -> Codes | int:
        """Regimes (H,) or (H, N), for ticks that lie `side_by_side`."""
        if len(self.theta) == 1:
            return 0
        return np.broadcast_to(regimes.reshape(len(regimes), -1), (len(regimes), lanes)).ravel()

    def substeps_at(self, regime: Codes | int, s: Array, v: Array) -> int:
        return self.solver.substeps(self.theta_of(regime), s, v, self.scale[: self.states])

    def bounded(self, substeps: int) -> int:
        return min(max(substeps, self.substeps), MOST_REFINEMENT * self.substeps)

    def slopes(self, regime: Codes | int, s: Array, v: Array, substeps: int) -> Slopes:
        """Of the ticks from the states s (n, N) under v (k, N)."""
        theta, tick = self.theta_of(regime), partial(self.solver.tick, substeps=substeps)
        after, transition = differentiate(tick, theta, s, v, self.scale)
        estimate, observation = differentiate(self.solver.reading, theta, after.T, v, self.scale)
        return Slopes(after, estimate, transition, observation)

    def theta_slopes(self, regime: Codes | int, s: Array, after: Array, v: Array, substeps: int) -> tuple[Array, Array]:
        """The derivatives in θ of those ticks' new states (N, n, P), and of their readings at a given state."""
        theta, tick = self.theta_of(regime), partial(self.solver.tick, substeps=substeps)
        of_state = differentiate_theta(tick, theta, s, v, self.unit)
        return of_state, differentiate_theta(self.solver.reading, theta, after, v, self.unit)

    def readings(self, regimes: Codes, path: Array, v: Array) -> Array:
        """(H, p, N) at the states (H, n, N) under v (H, k, N), in regimes (H,) or (H, N)."""
        horizon, _, lanes = path.shape
        theta = self.theta_of(self.lane_regimes(regimes, lanes))
        values = self.solver.reading(theta, side_by_side(path), side_by_side(v))
        return values.reshape(-1, horizon, lanes).swapaxes(0, 1)


def side_by_side(ticks: Array) -> Array:
    """(H, ·, N) as (·, H·N)."""
    horizon, width, lanes = ticks.shape
    return ticks.swapaxes(0, 1).reshape(width, horizon * lanes)


def propagate(transition: Array, pushes: Array, initial: Array) -> Array:
    """y[t] = transition[t]·y[t − 1] + pushes[t], along the third axis from the end."""
    result = np.empty(pushes.shape)
    with np.errstate(all="ignore"):
        for t in range(pushes.shape[-3]):
            initial = result[..., t, :, :] = transition[..., t, :, :] @ initial + pushes[..., t, :, :]
    return result
