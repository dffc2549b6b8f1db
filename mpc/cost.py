"""The one cost that serves MPC, PID tuning and reports, as a list of named terms.

A term gives its value for a batch of trajectories, and its quadratic model about one. Its arrays broadcast over the
ticks, so each may be a schedule. The compiled forms in `planning.condensing` and `optimizers.sampling.pricing` are
tested against the list that `terms_of` returns.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ccast.rows import Array

if TYPE_CHECKING:
    from mpc.problem import Problem
    from mpc.schedules import Schedules


class Trajectory(NamedTuple):
    """What is priced, in plant units. As slopes, each field has one more axis at its end, of the n variables."""

    x: Array  # (..., p) the outputs
    du: Array  # (..., m) the moves that led to them
    u: Array  # (..., m) the inputs after those moves


@dataclass(frozen=True, slots=True)
class Terms:
    """The cost of each tick, by name."""

    tracking: Array  # Σ ((x − setpoint) / x_scale)²
    movement: Array  # move_weight · Σ (Δu / (u_max − u_min))²
    limits: Array  # limit_weight · Σ (excess of x over its limits / x_scale)²
    prices: Array | float = 0.0  # u_price·u + x_price·x

    @property
    def total(self) -> Array:
        return self.tracking + self.movement + self.limits + self.prices


class Quadratic(NamedTuple):
    """zᵀ·hessian·z + 2·gradientᵀ·z + Σ weight · (excess of rows·z over [floor, ceiling])², up to a constant."""

    hessian: Array  # (n, n)
    gradient: Array  # (n,)
    rows: Array  # (r, n) the soft limits
    floor: Array  # (r,)
    ceiling: Array  # (r,)
    weight: Array  # (r,)

    @classmethod
    def least_squares(cls, residuals: Array, jacobian: Array) -> "Quadratic":
        """|residuals + jacobian·z|²."""
        none = np.zeros(0)
        return cls(jacobian.T @ jacobian, jacobian.T @ residuals, jacobian[:0], none, none, none)

    @classmethod
    def total(cls, parts: Sequence["Quadratic"]) -> "Quadratic":
        hessians, gradients, *soft_limits = zip(*parts, strict=True)
        return cls(np.sum(hessians, axis=0), np.sum(gradients, axis=0), *map(np.concatenate, soft_limits))


class CostTerm(ABC):
    name: ClassVar[str]  # its field in `Terms`

    @abstractmethod
    def value(self, trajectory: Trajectory) -> Array:
        """(...) the cost of each tick."""

    @abstractmethod
    def quadratic(self, trajectory: Trajectory, slopes: Trajectory) -> Quadratic:
        """The sum over all ticks as a function of z, along trajectory + slopes·z."""


class SumOfSquares(CostTerm):
    @abstractmethod
    def residuals(self, trajectory: Trajectory) -> Array:
        """(..., channels) numbers whose squares sum to each tick's value."""

    def value(self, trajectory: Trajectory) -> Array:
        return np.sum(self.residuals(trajectory) ** 2, axis=-1)


@dataclass(frozen=True)
class Tracking(SumOfSquares):
    """Σ ((x − setpoint) / scale)². NaN in x or in the setpoint costs nothing."""

    name = "tracking"
    setpoint: Array
    scale: Array

    def residuals(self, trajectory: Trajectory) -> Array:
        return _zero_if_missing((trajectory.x - self.setpoint) / self.scale)

    def quadratic(self, trajectory: Trajectory, slopes: Trajectory) -> Quadratic:
        tracked = np.isfinite(trajectory.x - self.setpoint)
        return Quadratic.least_squares(self.residuals(trajectory)[tracked], (slopes.x / self.scale[:, None])[tracked])


@dataclass(frozen=True)
class Movement(SumOfSquares):
    """weight · Σ (Δu / scale)²."""

    name = "movement"
    weight: float
    scale: Array

    def residuals(self, trajectory: Trajectory) -> Array:
        return math.sqrt(self.weight) * trajectory.du / self.scale

    def quadratic(self, trajectory: Trajectory, slopes: Trajectory) -> Quadratic:
        jacobian = math.sqrt(self.weight) * slopes.du / self.scale[:, None]
        return Quadratic.least_squares(self.residuals(trajectory).ravel(), jacobian.reshape(trajectory.du.size, -1))


@dataclass(frozen=True)
class SoftLimits(SumOfSquares):
    """weight · Σ (excess of x over [low, high] / scale)². NaN in x costs nothing."""

    name = "limits"
    weight: float
    low: Array
    high: Array
    scale: Array

    def residuals(self, trajectory: Trajectory) -> Array:
        excess = trajectory.x - np.clip(trajectory.x, self.low, self.high)
        return _zero_if_missing(math.sqrt(self.weight) * excess / self.scale)

    def quadratic(self, trajectory: Trajectory, slopes: Trajectory) -> Quadratic:
        floor = (self.low - trajectory.x) / self.scale
        ceiling = (self.high - trajectory.x) / self.scale
        limited = np.isfinite(floor) | np.isfinite(ceiling)
        rows = (slopes.x / self.scale[:, None])[limited]
        n = rows.shape[1]
        weight = np.full(len(rows), self.weight)
        return Quadratic(np.zeros((n, n)), np.zeros(n), rows, floor[limited], ceiling[limited], weight)


@dataclass(frozen=True)
class Prices(CostTerm):
    """u_price·u + x_price·x, in plant units. NaN in x costs nothing."""

    name = "prices"
    u_price: Array
    x_price: Array

    def value(self, trajectory: Trajectory) -> Array:
        outputs = _zero_if_missing(self.x_price * trajectory.x)
        return np.sum(self.u_price * trajectory.u, axis=-1) + np.sum(outputs, axis=-1)

    def quadratic(self, trajectory: Trajectory, slopes: Trajectory) -> Quadratic:
        n = slopes.x.shape[-1]
        priced = (self.u_price[..., None] * slopes.u, self.x_price[..., None] * slopes.x)
        slope = sum(each.reshape(-1, n).sum(axis=0) for each in priced)
        return Quadratic.least_squares(np.zeros(0), np.zeros((0, n)))._replace(gradient=np.asarray(slope) / 2)


def terms_of(problem: "Problem", setpoint: Array, schedules: "Schedules | None" = None) -> list[CostTerm]:
    """The problem's cost, for a setpoint (p,) or a schedule (..., p). `schedules` have one row, or one a tick."""
    source = problem if schedules is None else schedules
    return [
        Tracking(setpoint, problem.x_scale),
        Movement(problem.move_weight, problem.u_range),
        SoftLimits(problem.limit_weight, source.x_min, source.x_max, problem.x_scale),
        Prices(source.u_price, source.x_price),
    ]


def _zero_if_missing(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, values)
