"""Check what `step` is given, and keep what it returns within limits. A bad value passes; a wrong shape does not."""

import math
from typing import Any

import numpy as np

from ccast.rows import MAX_MAGNITUDE, Array, numbers
from mpc.problem import Problem


def reading(name: str, value: Any, size: int) -> list[float]:
    """One value per channel, with NaN for each that is absent, infinite or not a number."""
    if value is None:
        return [math.nan] * size
    try:
        vector = numbers(name, value)
    except ValueError:
        cells = np.array(value, dtype=object)
        vector = np.reshape([_number(cell) for cell in cells.flat], cells.shape)
    if vector.shape != (size,):
        if vector.shape != () or size != 1:
            raise ValueError(f"{name} has shape {vector.shape}; this problem takes ({size},)")
        vector = vector.reshape(1)
    return [v if abs(v) <= MAX_MAGNITUDE else math.nan for v in vector.tolist()]


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def filled(values: list[float], fallback: list[float]) -> list[float]:
    """`values` with each NaN replaced from `fallback`."""
    return [old if math.isnan(new) else new for new, old in zip(values, fallback, strict=True)]


def schedule(name: str, value: Any, size: int) -> Array:
    """One row (size,) or several (n, size), as (n, size)."""
    table = numbers(name, value)
    if table.ndim < 2 and table.size and (table.size == size or size == 1):
        return table.reshape(-1, size)
    if table.ndim != 2 or table.shape[1] != size or not len(table):
        raise ValueError(f"{name} has shape {table.shape}; pass ({size},), or (ticks, {size}) for a schedule")
    return table


def setpoints(value: Any, size: int) -> Array:
    """The setpoint schedule (n, size). NaN means no setpoint."""
    table = schedule("setpoint", value, size)
    if not math.hypot(*table.ravel().tolist()) <= MAX_MAGNITUDE and (np.abs(table) > MAX_MAGNITUDE).any():
        raise ValueError("setpoint holds an infinite value; pass a number, or NaN for an output with no setpoint")
    return table


def labels(sig: Any) -> list[Any]:
    """A label or a schedule of them, as a list that starts with the coming tick. Empty if there is none."""
    sig = sig.tolist() if hasattr(sig, "tolist") else sig
    if isinstance(sig, list | tuple):
        return list(sig)
    return [] if sig is None else [sig]


def starting_input(problem: Problem, u0: Any) -> list[float]:
    """The input in force before the first tick: `u0`, or else mid-range."""
    if u0 is None:
        return ((problem.u_min + problem.u_max) / 2).tolist()
    start = reading("u0", u0, problem.inputs)
    if any(map(math.isnan, start)):
        raise ValueError(f"u0 is {u0!r}; the starting input must be finite")
    return start


class Limiter:
    """The last word on every action."""

    def __init__(self, problem: Problem) -> None:
        self._limits = list(zip(problem.u_min.tolist(), problem.u_max.tolist(), problem.du_max.tolist(), strict=True))

    def __call__(self, wanted: list[float], commanded: list[float], applied: list[float]) -> list[float]:
        """Keep within one move of the last command and of where the actuator is, then within range.

        Where these conflict the later one wins. NaN holds the input.
        """
        admitted = []
        for u, before, at, (low, high, rate) in zip(wanted, commanded, applied, self._limits, strict=True):
            u = at if math.isnan(u) else u
            for anchor in (before, at):
                if abs(u - anchor) > rate:
                    u = anchor + math.copysign(rate, u - anchor)
                    if abs(u - anchor) > rate:  # rounding
                        u = math.nextafter(u, anchor)
            admitted.append(low if u < low else high if u > high else u)
        return admitted
