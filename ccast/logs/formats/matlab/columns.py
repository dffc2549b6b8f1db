"""Lay out the variables of a MATLAB file as a table: a column for each vector, and for each column of a matrix."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ccast.logs.formats.lengths import choose_length, listed
from ccast.logs.formats.matlab.hdf5 import hdf5_variables, is_hdf5
from ccast.logs.formats.matlab.variables import DamageError, variables
from ccast.logs.limits import MIN_STEP, check_size
from ccast.logs.table import Column, Table

_PERIOD = re.compile(r"(.*\.)?(ts|dt|t_?samp(le|ling)?|sampl(e|ing)_?(time|period|interval))( 1)?", re.IGNORECASE)
_RATE = re.compile(r"(.*\.)?(fs|f_?samp(le|ling)?|sampl(e|ing)_?(rate|freq(uency)?))", re.IGNORECASE)


def read_mat(name: str, data: bytes, wanted: Sequence[Column]) -> Table:
    """Only variables of one length make a table: those that hold the `wanted` columns, or else the most numbers."""
    read = hdf5_variables if is_hdf5(data) else variables
    try:
        found = {label: values for label, values in read(name, data) if label}
    except (DamageError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged MAT-file ({error}); save it again") from error
    arrays = {label: values.squeeze() for label, values in found.items() if values is not None and values.size}
    tables = [_table(name, columns) for columns in _by_length(name, arrays)]
    if not tables:
        raise ValueError(
            f"{name} has no vector or matrix of real numbers, only {listed(list(found)) or 'nothing'}; save the "
            "columns of a table, timeseries or other object as plain vectors"
        )
    table = choose_length(tables, wanted)
    if unread := [label for label, values in found.items() if values is None or values.squeeze().ndim > 2]:
        table.notes.append(f"Left out what is not a vector or matrix of real numbers: {listed(unread)}.")
    if tick := _tick(arrays):
        return replace(table, _ticks=dict.fromkeys(range(1, len(table.names) + 1), tick))
    return table


def _by_length(name: str, arrays: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Samples run along the longer side of a matrix `m`, whose columns are called `m 1`, `m 2` and so on."""
    groups: dict[int, dict[str, np.ndarray]] = {}
    for label, values in arrays.items():
        if values.ndim not in (1, 2):
            continue
        rows = max(values.shape)
        group = groups.setdefault(rows, {})
        check_size(name, rows=rows, columns=len(group) + values.size // rows)
        if values.ndim == 1:
            group[label] = values
        else:
            columns = values.T if len(values) == rows else values
            group |= {f"{label} {number}": column for number, column in enumerate(columns, 1)}
    return list(groups.values())


def _table(name: str, columns: dict[str, np.ndarray]) -> Table:
    with np.errstate(invalid="ignore"):  # a signalling NaN
        arrays = [pa.chunked_array([values.astype(float)]) for values in columns.values()]
    return Table(name, tuple(columns), [], arrays, np.arange(1, len(arrays[0]) + 1))


def _tick(arrays: dict[str, np.ndarray]) -> float | None:
    """The seconds per sample, if scalars such as `Ts` or `fs` give one answer."""
    scalars = {
        label: float(values)
        for label, values in arrays.items()
        if values.ndim == 0 and MIN_STEP < values < 1 / MIN_STEP
    }
    ticks = [value for label, value in scalars.items() if _PERIOD.fullmatch(label)]
    ticks += [1 / value for label, value in scalars.items() if _RATE.fullmatch(label)]
    return ticks[0] if ticks and np.allclose(ticks, ticks[0], rtol=1e-3, atol=0) else None
