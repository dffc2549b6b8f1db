"""Output limits and prices over the coming ticks, which one `step` may give in place of the problem's."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccast.rows import MAX_MAGNITUDE, Array, numbers
from mpc import angles

if TYPE_CHECKING:
    from mpc.problem import Problem


class Schedules(NamedTuple):
    """Each has a row per tick from the coming one, and its last row holds. A limit is infinite where there is none."""

    x_min: Array  # (ticks, p)
    x_max: Array
    u_price: Array  # (ticks, m)
    x_price: Array  # (ticks, p)

    @classmethod
    def of(
        cls, problem: "Problem", x_min: Any = None, x_max: Any = None, u_price: Any = None, x_price: Any = None
    ) -> "Schedules":
        """Check those that are given, and take the rest from the problem."""
        schedules = cls(
            _limits("x_min", x_min, problem.x_min, -math.inf),
            _limits("x_max", x_max, problem.x_max, math.inf),
            _prices("u_price", u_price, problem.u_price),
            _prices("x_price", x_price, problem.x_price),
        )
        if problem.wraps:
            angles.refuse_limits(problem.x_period, schedules.x_min, schedules.x_max, schedules.x_price)
        ticks = max(len(schedules.x_min), len(schedules.x_max))
        low, high = held(schedules.x_min, ticks), held(schedules.x_max, ticks)
        if (low >= high).any():
            t, i = np.argwhere(low >= high)[0]
            raise ValueError(
                f"limits are crossed in row {t} of the schedule: x_min[{i}] = {low[t, i]:g} must be below"
                f" x_max[{i}] = {high[t, i]:g}"
            )
        return schedules

    def along(self, x: Array) -> "Schedules":
        """With a row for each tick of x (..., ticks, p), or with the first row alone for x (p,)."""
        return Schedules(*(held(table, x.shape[-2]) if x.ndim > 1 else table[0] for table in self))

    @property
    def priced(self) -> bool:
        return bool(self.u_price.any() or self.x_price.any())


def given(problem: "Problem", x_min: Any, x_max: Any, u_price: Any, x_price: Any) -> Schedules | None:
    """None if a `step` was given none of them."""
    if x_min is None and x_max is None and u_price is None and x_price is None:
        return None
    return Schedules.of(problem, x_min, x_max, u_price, x_price)


def schedule(name: str, value: Any, size: int) -> Array:
    """One row (size,) or several (n, size), as (n, size)."""
    table = numbers(name, value)
    if table.ndim < 2 and table.size and (table.size == size or size == 1):
        return table.reshape(-1, size)
    if table.ndim != 2 or table.shape[1] != size or not len(table):
        raise ValueError(f"{name} has shape {table.shape}; pass ({size},), or (ticks, {size}) for a schedule")
    return table


def held(table: Array, ticks: int) -> Array:
    """So many rows of a schedule, whose last row holds."""
    return table.take(np.arange(ticks), axis=0, mode="clip")


def _table(name: str, value: Any, size: int) -> Array:
    """As in `Problem`, one number stands for every channel."""
    table = numbers(name, value)
    return schedule(name, table, size) if table.ndim else np.full((1, size), table)


def _limits(name: str, value: Any, default: Array, absent: float) -> Array:
    if value is None:
        return default[None]
    table = _table(name, value, len(default))
    return np.where(np.isnan(table), absent, table)


def _prices(name: str, value: Any, default: Array) -> Array:
    if value is None:
        return default[None]
    table = _table(name, value, len(default))
    if not (np.abs(table) <= MAX_MAGNITUDE).all():
        raise ValueError(f"{name} holds a missing or infinite value; pass a number for each, and 0 for what is free")
    return table
