"""Outputs that wrap, such as a heading. A controller counts their turns, so that its model sees no jump."""

import numpy as np

from ccast.rows import Array, carry_forward


def nearest_turn(values: Array, reference: Array, period: Array) -> Array:
    """Values (..., p) moved by whole periods (p,) to lie nearest the reference. NaN in either of those moves none."""
    return values + np.nan_to_num(period * np.round((reference - values) / period))


def the_short_way(schedule: Array, start: Array, period: Array) -> Array:
    """Setpoints (n, p), each in the turn that is nearest the one before it, and the first nearest `start` (p,)."""
    before = carry_forward(np.vstack([start, schedule[:-1]]), np.nan)
    turns = np.nan_to_num(nearest_turn(schedule, before, period) - schedule)
    return schedule + turns.cumsum(axis=0)


def refuse_limits(period: Array, x_min: Array, x_max: Array, x_price: Array) -> None:
    """An angle has no above or below. Each of the last three is (p,) or a schedule."""
    for stated in (np.isfinite(x_min), np.isfinite(x_max), x_price != 0):
        for i in np.nonzero(stated & ~np.isnan(period))[-1]:
            raise ValueError(f"output {i} wraps, so it can have no limit or price; drop those, or its x_period")


def unwrapped(x: Array, period: Array) -> Array:
    """Readings (T, p) in which each step goes the short way round."""
    return the_short_way(x, np.full(len(period), np.nan), period)
