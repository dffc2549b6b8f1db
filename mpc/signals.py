"""Check what `step` is given, and keep what it returns within limits. A bad value passes; a wrong shape does not."""

import math
from typing import Any

import numpy as np

from ccast.rows import MAX_MAGNITUDE, Array, carry_forward, numbers
from mpc.problem import Problem
from mpc.schedules import schedule

OVERTRAVEL = 1.0  # of the range; the limits may be narrower than the actuator's own, but hardly by more
OFF_LEVEL = 0.02  # of the range; a value in manual may come from a readback, and show its calibration


def reading(name: str, value: Any, size: int) -> list[float]:
    """One value per channel, with NaN for each that is absent, infinite or not a number."""
    if value is None:
        return [math.nan] * size
    vector = _lenient(name, value)
    if vector.shape != (size,):
        if vector.shape != () or size != 1:
            raise ValueError(f"{name} has shape {vector.shape}; this problem takes ({size},)")
        vector = vector.reshape(1)
    return [v if abs(v) <= MAX_MAGNITUDE else math.nan for v in vector.tolist()]


def readback(value: Any, problem: Problem) -> list[float]:
    """`applied` as a reading, with NaN also for a value at which no actuator can stand."""
    values = reading("applied", value, problem.inputs)
    limits = zip(values, problem.u_min.tolist(), problem.u_max.tolist(), strict=True)
    return [u if max(low - u, u - high) <= OVERTRAVEL * (high - low) else math.nan for u, low, high in limits]


def _lenient(name: str, value: Any) -> Array:
    """As numbers, with NaN for a cell that is none."""
    try:
        return numbers(name, value)
    except ValueError:
        cells = np.array(value, dtype=object)
        return np.reshape([_number(cell) for cell in cells.flat], cells.shape)


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def filled(values: list[float], fallback: list[float]) -> list[float]:
    """`values` with each NaN replaced from `fallback`."""
    return [old if math.isnan(new) else new for new, old in zip(values, fallback, strict=True)]


def manual(value: Any, problem: Problem) -> list[float] | None:
    """Where an operator holds each input, with NaN for those left to the controller. None if none is held."""
    vector = np.atleast_1d(numbers("manual", value))
    if vector.shape != (problem.inputs,):
        raise ValueError(f"manual has shape {vector.shape}; pass ({problem.inputs},), with None for a free input")
    held = readback(vector, problem)
    for j, (asked, possible) in enumerate(zip(vector.tolist(), held, strict=True)):
        if math.isnan(possible) and not math.isnan(asked):
            raise ValueError(
                f"manual[{j}] is {asked:g}, far outside that input's range of {problem.u_min[j]:g} to"
                f" {problem.u_max[j]:g}; pass where the operator holds it, in plant units"
            )
        if (levels := problem.u_levels[j]) is not None and not math.isnan(asked):
            held[j] = float(levels[np.abs(levels - asked).argmin()])
            if abs(held[j] - asked) > OFF_LEVEL * problem.u_range[j]:
                raise ValueError(f"manual[{j}] is {asked:g}; pass one of that input's levels, {levels.tolist()}")
    return None if all(map(math.isnan, held)) else held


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


class Signal:
    """The operation signal over the coming ticks, checked against the model. A gap repeats the value before it.

    now: the coming tick's label or (q,) numbers, or None if there has been no signal.
    """

    __slots__ = ("_rows", "now")

    def __init__(self, sig: Any, last: Any, model: Any) -> None:
        self._rows: Any = None
        self.now = last
        if sig is None:
            return
        layout = getattr(model, "layout", None)
        rows = [sig] if type(sig) is str else labels(sig)
        if not rows:
            raise ValueError("sig is empty; pass the coming tick's signal, a schedule, or None")
        if layout.levels if layout else np.ndim(rows[0]) > 0:
            table = schedule("sig", rows, layout.levels if layout else np.size(rows[0]))
            self._rows = _bridged(table, last if last is not None else layout.last_level if layout else 0.0)
            self.now = self._rows[0]
            return
        if layout and not layout.labelled:
            raise ValueError("this model was fitted without a signal; pass sig=None, or fit it again with one")
        if isinstance(rows[0], list | tuple | np.ndarray):
            raise ValueError("sig holds rows of numbers, and this model takes one label per tick")
        distinct = set(rows)
        if not all(map(_is_label, distinct)):
            plain = [row.item() if isinstance(row, np.generic) else row for row in rows]
            rows = [last := row if _is_label(row) else last for row in plain]
        self._rows = rows if len(distinct) > 1 else None
        self.now = rows[0]

    def ahead(self, ticks: int) -> Any:
        """As a forecast over so many ticks takes it."""
        rows = self._rows
        if isinstance(rows, list):
            return rows[:ticks] + rows[-1:] * (ticks - len(rows))
        return self.now if rows is None else rows[np.minimum(np.arange(ticks), len(rows) - 1)]


def _is_label(value: Any) -> bool:
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


def _bridged(table: Array, last: Any) -> Array:
    """A schedule with each bad value replaced by the one before it."""
    good = np.abs(table) <= MAX_MAGNITUDE
    return table if good.all() else carry_forward(np.where(good, table, np.nan), last)


_UNDISTURBED = np.empty((1, 0))


def disturbances(value: Any, last: list[float]) -> Array:
    """The schedule (n, d) of the measured disturbances. Without a good reading the last one holds."""
    if not last:
        if value is not None and np.size(value):
            raise ValueError("measured was given and the problem has no disturbances; set Problem(disturbances=)")
        return _UNDISTURBED
    if value is None:
        return np.array([last])
    return _bridged(schedule("measured", _lenient("measured", value), len(last)), last)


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
