"""Check what users pass as x, u and sig, once, and turn it into arrays of fixed shape and type."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.schema import pack, same, unpack

Array = NDArray[np.float64]
Codes = NDArray[np.int64]
Mask = NDArray[np.bool_]

NO_LABEL = -1
"""The code of an absent label, and of one that the model has not met."""

MAD_TO_STD = 1.4826  # the standard deviation of normal errors, over their median size
MAX_LABELS = 1024
MAX_MAGNITUDE = 1e100  # squares and sums of squares stay finite


@dataclass(frozen=True)
class RunRows:
    """One unbroken stretch of rows, in plant units. Only `x` can hold NaN."""

    x: Array  # (T, p)
    u: Array  # (T, m)
    label: Codes  # (T,) a one-dimensional signal, as codes; NO_LABEL without one
    level: Array  # (T, q) a numeric signal; q = 0 without one


def numbers(name: str, value: Any) -> Array:
    """Copy a list, array, tensor or table into a float array."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    try:
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers, with NaN where missing: {error}") from None


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """A setting as an int, or an error that names it."""
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        span = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} is {value!r}; it must be a whole number, {span}")
    return int(value)


def inputs_at(at: Any, centre: Array, inputs: int) -> Array:
    """The inputs and numeric signal of the operating point that a user names. By default they are their means."""
    if at is None:
        return centre.copy()
    u = np.atleast_1d(numbers("at", at))
    if u.shape != (inputs,) or not np.isfinite(u).all():
        raise ValueError(f"at is {at!r}; give the operating point as {inputs} finite input values")
    return np.concatenate([u, centre[inputs:]])


def refuse_infinite(name: str, values: Array) -> None:
    """Raise if any value is infinite or too large to square; NaN passes."""
    wild = np.abs(values) > MAX_MAGNITUDE
    if wild.any():
        where = [int(i) for i in np.argwhere(wild)[0]]
        raise ValueError(f"{name}{where} is infinite or beyond {MAX_MAGNITUDE:g}; mark a bad reading with NaN")


def _table(name: str, value: Any, rows: int | None = None) -> Array:
    table = numbers(name, value)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2:
        raise ValueError(f"{name} has shape {table.shape}; pass (rows, columns), or a list of those for separate runs")
    if rows is not None and len(table) != rows:
        raise ValueError(f"{name} has {len(table)} rows and x has {rows}; row t of each must describe the same tick")
    refuse_infinite(name, table)
    return table


def carry_forward(table: Array, start: Any = 0.0) -> Array:
    """Fill each gap of a (T, n) table with the last value before it, and a leading gap with `start`."""
    padded = np.vstack([np.broadcast_to(start, table.shape[1:]), table])
    source = np.where(np.isnan(padded), 0, np.arange(len(padded))[:, None])
    return np.take_along_axis(padded, np.maximum.accumulate(source, axis=0), axis=0)[1:]


def held(name: str, table: Array) -> Array:
    """Fill each gap with the value before it, and a leading gap with the first value."""
    known = ~np.isnan(table)
    if not known.any(axis=0).all():
        raise ValueError(f"column {int(np.argmin(known.any(axis=0)))} of {name} holds no value; leave it out")
    return carry_forward(table, table[known.argmax(axis=0), np.arange(table.shape[1])])


def _plain(value: Any) -> Any:
    """Arrays, tensors, series and their scalars as Python lists and scalars."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return value.to_numpy().tolist() if hasattr(value, "to_numpy") else value


def _is_missing(label: Any) -> bool:
    return type(label).__name__ in ("NoneType", "NAType", "NaTType") or (isinstance(label, float) and math.isnan(label))


@dataclass
class Layout:
    """What a model's rows look like, with the last input and signal, which stand in for missing ones."""

    outputs: int
    inputs: int
    levels: int = 0  # columns of a numeric signal
    labelled: bool = False
    codes: dict[Any, int] = field(default_factory=dict)
    last_x: Array = field(default_factory=lambda: np.empty(0))  # (p,) NaN where the last row had no reading
    last_u: Array = field(default_factory=lambda: np.empty(0))  # (m,)
    last_level: Array = field(default_factory=lambda: np.empty(0))  # (q,)
    last_label: int = NO_LABEL

    @classmethod
    def of(cls, x: Any, u: Any, sig: Any) -> tuple["Layout", list[RunRows]]:
        """Read a log, or lists of separate runs, as given to `fit`."""
        if not (isinstance(x, list | tuple) and len(x) and getattr(x[0], "ndim", None) == 2) and not _nested(x):
            x, u, sig = [x], [u], [sig]
        u, sig = ([None] * len(x) if part is None else part for part in (u, sig))
        if not len(x) == len(u) == len(sig):
            raise ValueError(f"x, u and sig list {len(x)}, {len(u)} and {len(sig)} runs; give each run all three")
        layout = cls(0, 0)
        runs = [layout._run(*parts) for parts in zip(x, u, sig, strict=True)]
        shapes = {(run.x.shape[1], run.u.shape[1], run.level.shape[1]) for run in runs}
        if len(shapes) > 1:
            raise ValueError(f"the runs differ in their columns of (x, u, sig): {sorted(shapes)}; use the same in each")
        layout.outputs, layout.inputs, layout.levels = shapes.pop()
        measured = np.any([np.isfinite(run.x).any(axis=0) for run in runs], axis=0)
        if not measured.all():
            raise ValueError(f"column {int(np.argmin(measured))} of x holds no measurement; leave it out")
        last = runs[-1]
        layout.last_x, layout.last_u, layout.last_level = last.x[-1].copy(), last.u[-1].copy(), last.level[-1].copy()
        layout.last_label = int(last.label[-1])
        return layout, runs

    def _run(self, x: Any, u: Any, sig: Any) -> RunRows:
        x = _table("x", x)
        if x.size == 0:
            raise ValueError(f"x has shape {x.shape}; it needs rows and at least one column")
        rows = len(x)
        u = np.empty((rows, 0)) if u is None else held("u", _table("u", u, rows))
        label, level, sig = np.full(rows, NO_LABEL), np.empty((rows, 0)), _plain(sig)
        if sig is not None and not isinstance(sig, list | tuple):
            raise ValueError(f"sig is the single value {sig!r}; pass one label per row, or None")
        if sig is not None and len(sig) != rows:
            raise ValueError(f"sig has {len(sig)} rows and x has {rows}; row t of each must describe the same tick")
        if sig is not None and isinstance(_plain(sig[0]), list | tuple):
            level = held("sig", _table("sig", sig, rows))
        elif sig is not None:
            self.labelled, code = True, NO_LABEL
            for t, name in enumerate(sig):
                label[t] = code = self._code(name, code, learn=True)
        return RunRows(x, u, label, level)

    def _code(self, label: Any, previous: int, learn: bool) -> int:
        try:
            return self.codes[label]
        except (KeyError, TypeError):
            label = _plain(label)
        if _is_missing(label):
            return previous
        if not isinstance(label, str | int | float) or label in (math.inf, -math.inf):
            raise ValueError(f"sig holds {label!r}; a label is one string or one finite number")
        if learn and len(self.codes) < MAX_LABELS:
            return self.codes.setdefault(label, len(self.codes))
        return self.codes.get(label, NO_LABEL)

    def _vector(self, name: str, value: Any, size: int, fallback: Array | None) -> Array:
        vector = numbers(name, () if value is None else value)
        if vector.shape != (size,):
            if vector.shape != () or size != 1:
                raise ValueError(f"{name} has shape {vector.shape}; one row of this model's {name} is ({size},)")
            vector = vector.reshape(1)
        if not math.hypot(*vector.tolist()) <= MAX_MAGNITUDE:
            refuse_infinite(name, vector)
            if fallback is not None:
                vector = np.where(np.isnan(vector), fallback, vector)
        return vector

    def accept(self, x: Any, u: Any, sig: Any) -> None:
        """Make one row the last row. A refused row changes nothing."""
        x = self._vector("x", x, self.outputs, None)
        u = self._vector("u", u, self.inputs, self.last_u)
        if sig is None:
            pass
        elif self.labelled:
            self.last_label = self._code(sig, self.last_label, learn=True)
        elif self.levels:
            self.last_level = self._vector("sig", sig, self.levels, self.last_level)
        else:
            raise ValueError(_NO_SIGNAL)
        self.last_x, self.last_u = x, u

    def future_inputs(self, u: Any, sig: Any, horizon: int | None) -> Array:
        """The planned inputs as (H, m). Without any, the last input is held for `horizon` ticks."""
        if u is None:
            if horizon is None and (sig is None or np.ndim(sig) == 0):
                raise ValueError("nothing says how far to forecast; pass u with one row per tick, or horizon=")
            horizon = len(sig) if horizon is None else horizon
            if not isinstance(horizon, int | np.integer) or horizon < 1:
                raise ValueError(f"horizon is {horizon!r}; it must be a whole number of ticks, at least 1")
            return np.tile(self.last_u, (horizon, 1))
        u = numbers("u", u)
        if u.ndim == 1 and self.inputs == 1:
            u = u[:, None]
        if u.ndim != 2 or u.shape[1] != self.inputs or not len(u) or horizon not in (None, len(u)):
            raise ValueError(f"u has shape {u.shape}; pass ({horizon or 'H'}, {self.inputs}), one row per tick ahead")
        if not math.hypot(*u.ravel().tolist()) <= MAX_MAGNITUDE:
            raise ValueError("u holds NaN or an infinite value; planned inputs must be finite numbers")
        return u

    def future_signal(self, sig: Any, horizon: int) -> tuple[Codes, Array]:
        """The signal ahead as codes (H,) and levels (H, q), from a schedule, one value, or None for the last."""
        label, level = np.empty(horizon, np.int64), np.empty((horizon, self.levels))
        label.fill(self.last_label)
        if self.levels:
            given = self.last_level if sig is None else numbers("sig", sig)
            if given.shape not in ((self.levels,), level.shape) or not np.isfinite(given).all():
                raise ValueError(f"sig has shape {given.shape}; pass finite numbers, ({self.levels},) or {level.shape}")
            level[:] = given
        elif sig is not None:
            if not self.labelled:
                raise ValueError(_NO_SIGNAL)
            sig = _plain(sig)
            if not isinstance(sig, list | tuple):
                label.fill(self._code(sig, self.last_label, learn=False))
            elif len(sig) == horizon:
                code = self.last_label
                label[:] = [code := self._code(name, code, learn=False) for name in sig]
            else:
                raise ValueError(f"sig has {len(sig)} rows for {horizon} ticks ahead; pass one label, or one per tick")
        return label, level

    def state(self) -> dict[str, Any]:
        return pack(self, _LAYOUT) | {"codes": list(self.codes)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Layout":
        return cls(**unpack(state, _LAYOUT), codes={label: code for code, label in enumerate(state["codes"])})


_LAYOUT = same("outputs", "inputs", "levels", "labelled", "last_x", "last_u", "last_level", "last_label")
_NO_SIGNAL = "this model was fitted without a signal; pass sig=None, or fit it again with one"


def _nested(x: Any) -> bool:
    """Whether x is plain lists three deep: runs, rows, columns."""
    for _ in range(3):
        if not isinstance(x, list | tuple) or not x:
            return False
        x = x[0]
    return True
