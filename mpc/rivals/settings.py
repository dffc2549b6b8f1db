"""Check the rivals' settings, and split their times into ticks."""

import math
from typing import Any

import numpy as np

from ccast.rows import MAX_MAGNITUDE, Array, numbers

MAX_SHIFT = 100_000  # ticks of lead or dead time; a longer one is a mistake of units


def spread(name: str, value: Any, shape: tuple[int, ...], *, least: float = -math.inf) -> Array:
    """Finite numbers of this shape. One number, or one row, stands for them all."""
    table = numbers(name, value)
    if table.shape not in ((), shape[-1:], shape):
        raise ValueError(f"{name} has shape {table.shape}; pass one value, or shape {shape} with the inputs last")
    if not ((abs(table) <= MAX_MAGNITUDE) & (table >= least)).all():
        bound = f" and at least {least:g}" if least > -math.inf else ""
        raise ValueError(f"{name} is {table.tolist()}; each value must be finite{bound}")
    return np.full(shape, table)


def split_ticks(name: str, seconds: float, dt: float) -> tuple[int, float]:
    """A time as whole ticks, rounded down, and the share of one more."""
    if abs(seconds) > MAX_SHIFT * dt:
        raise ValueError(f"{name} is {seconds:g} s, which is over {MAX_SHIFT:,} ticks; shorten it")
    whole, share = divmod(round(seconds / dt, 9), 1)
    return int(whole), share


def decay(lag: float, dt: float) -> float:
    """The share of its state that a first-order lag keeps over one tick."""
    return math.exp(-dt / lag) if lag else 0.0
