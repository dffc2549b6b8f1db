"""`read_log`: from files and column names to the rows that a model takes."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ccast.logs import cells, clock
from ccast.logs.feedback import find_feedback
from ccast.logs.log import Log
from ccast.logs.sources import Source, read_table
from ccast.logs.table import Column, Table
from ccast.logs.ticks import Ticks, place
from ccast.rows import Array

Columns = Column | Sequence[Column] | None

MAX_LEVELS = 32  # a numeric signal with more distinct values is a quantity, not a label


def read_log(
    source: Source | Sequence[Source],
    *,
    outputs: Columns,
    inputs: Columns = None,
    disturbances: Columns = None,
    signal: Columns = None,
    time: Column | None = None,
    time_unit: str | None = None,
    dt: float | None = None,
    run: Column | None = None,
    shift: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a CSV, TSV, space-separated, xlsx or Parquet file or a DataFrame. A list of them is separate runs.

    Columns go by name or by number from 1. Every option left as None is worked out from the file; `notes` in the result
    says how, and a file that could mean two things raises a ValueError that names the option to give.

    disturbances: values that act on the plant and cannot be chosen. They follow the inputs in `u`.
    time: the time column, or "none" to take each row as one tick. `time_unit` is ns, us, ms, s, min, h or d.
    dt: seconds per tick. A log with times is resampled to it.
    run: a column whose value changes with each run.
    shift: True if each row's inputs were computed from that row's outputs, and so acted on the next. With None the log
        is shifted where the data clearly show this, and a warning is given where they leave it open.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    m = len(_listed(inputs))
    roles = [_listed(outputs), _listed(inputs) + _listed(disturbances), _listed(signal)]
    if not sources or not roles[0]:
        raise ValueError("give at least one log and one output column")
    if dt is not None and not 0 < dt < math.inf:
        raise ValueError(f"dt is {dt}; give the seconds per tick, above 0")
    wanted = [column for role in roles for column in role]
    form = {"encoding": encoding, "separator": separator, "header_line": header_line, "sheet": sheet}
    tables = [read_table(one, columns=wanted, **form) for one in sources]  # type: ignore[arg-type]
    name = tables[0].name + (f" and {len(tables) - 1} more" if len(tables) > 1 else "")
    _refuse_double_roles(tables[0], wanted)
    x, u = (_numbers(tables, role, decimal) for role in roles[:2])
    sig, labels = _signal(tables, roles[2], decimal)
    times = _times(tables, wanted, time, time_unit, date_format, decimal)
    notes: list[str] = []
    ticks = place(name, times, np.concatenate([_run_starts(table, run) for table in tables]), dt, notes)
    names = [tuple(tables[0].names[tables[0].find(column) - 1] for column in role) for role in roles]
    rows, (x, u, sig) = len(x), (part[ticks.rows] for part in (x, u, sig))
    shift, caution = _decide_shift(x, u[:, :m], ticks, shift, names, notes)
    sig = _held(sig, ticks, ticks.last, shift)
    log = Log(
        x=np.column_stack([ticks.last(column) for column in x.T]),
        u=_held(u, ticks, ticks.mean, shift),
        sig=labels[sig[:, 0].astype(int)] if labels is not None else sig if roles[2] else None,
        outputs=names[0],
        inputs=names[1],
        disturbances=u.shape[1] - m,
        signals=names[2],
        starts=tuple(ticks.starts.tolist()),
        dt=ticks.dt,
        time=None if times is None else ticks.last(times[ticks.rows]),
        name=name,
        rows=rows,
        shifted=shift,
        caution=caution,
    )
    if caution:
        warnings.warn(caution, stacklevel=2)
    return replace(log, notes=(*_file_notes(tables), *notes, *_constant_notes(log)))


def _listed(columns: Columns) -> list[Column]:
    return [] if columns is None else [columns] if isinstance(columns, str | int | np.integer) else list(columns)


def _refuse_double_roles(table: Table, wanted: list[Column]) -> None:
    found = [table.find(column) for column in wanted]
    for number in found:
        if found.count(number) > 1:
            raise ValueError(f"column {table.names[number - 1]!r} is chosen twice; give each column one role")


def _numbers(tables: list[Table], columns: list[Column], decimal: str | None) -> Array:
    values = np.empty((sum(map(len, tables)), len(columns)))
    for i, column in enumerate(columns):
        values[:, i] = np.concatenate([table.numbers(column, decimal=decimal) for table in tables])
        if np.isnan(values[:, i]).all():
            raise ValueError(f"{tables[0].name}: column {column!r} holds no number; choose another")
    return values


def _signal(tables: list[Table], columns: list[Column], decimal: str | None) -> tuple[Array, np.ndarray | None]:
    """Numbers (rows, q) and None, or codes (rows, 1) and the labels they stand for. Several labels are joined."""
    if not columns:
        return _numbers(tables, [], decimal), None
    parts = [pd.Series(cells.labels([table._cells(column) for table in tables])).ffill().bfill() for column in columns]
    for column, part in zip(columns, parts, strict=True):
        if part.isna().all():
            raise ValueError(f"{tables[0].name}: column {column!r} holds no signal; choose another")
        if part.nunique() > MAX_LEVELS and part.str.fullmatch(r"[-+\d.,e]+").mean() > 0.5:
            tables[0]._cells(column).note(f"over {MAX_LEVELS} different numbers, so the signal is a quantity.")
            return _numbers(tables, columns, decimal), None
    codes, labels = pd.factorize(parts[0].str.cat(parts[1:], sep=" / ") if parts[1:] else parts[0])
    return codes[:, None].astype(float), labels.to_numpy(dtype=object)


def _times(
    tables: list[Table],
    wanted: list[Column],
    time: Column | None,
    unit: str | None,
    date_format: str | None,
    decimal: str | None,
) -> Array | None:
    if str(time).casefold() == "none" and time is not None:
        return None
    taken = [[table.find(column) for column in wanted] for table in tables]
    found = [
        clock.find_time(table, numbers, decimal, date_format) if time is None else time
        for table, numbers in zip(tables, taken, strict=True)
    ]
    if all(column is None for column in found):
        return None
    times = []
    for table, column, numbers in zip(tables, found, taken, strict=True):
        if column is None:
            raise ValueError(f"{table.name} has no time column and another file has; give the time column, or 'none'")
        times.append(clock.read_time(table, column, unit, date_format, decimal))
        clock.refuse_stacked_tags(table, times[-1])
        if time is None:
            clock.refuse_second_clock(table, table.find(column), numbers, date_format)
    return np.concatenate(times)


def _run_starts(table: Table, run: Column | None) -> np.ndarray:
    fresh = np.zeros(len(table), bool)
    fresh[[0, *np.searchsorted(table._lines, table._restarts)]] = True
    if run is not None:
        fresh[1:] |= np.diff(pd.factorize(pd.Series(table.labels(run)).ffill().bfill())[0]) != 0
    return fresh


def _decide_shift(
    x: Array, u: Array, ticks: Ticks, shift: bool | None, names: list[tuple[str, ...]], notes: list[str]
) -> tuple[bool, str | None]:
    """Whether to shift, and a caution if that is in doubt."""
    moved = "Moved the inputs and any signal one row later, to the interval in which they acted."
    if shift:
        notes.append(moved)
        return True, None
    case = find_feedback(x, u, ticks.run_of(ticks.tick))
    if case is None or (shift is False and not case.sure):
        return False, None
    finding = f"{names[1][case.input]} {'was' if case.sure else 'may have been'} computed from the same row's"
    finding += f" {names[0][case.output]}, as in a controller's log."
    if case.sure and shift is None:
        notes.append(f"{finding} {moved} To prevent that, give --no-shift (shift=False).")
        return True, None
    remedy = "If so, give --shift (shift=True); if not, --no-shift." if shift is None else "Leave out --no-shift."
    return False, f"{finding} Unshifted, such a log teaches the inverse of the controller. {remedy}"


def _held(values: Array, ticks: Ticks, merge: Callable[[Array], Array], shift: bool) -> Array:
    """Inputs or signals (N, k) on the ticks. A tick with no row keeps the last value that the log set."""
    placed = np.empty((len(ticks), values.shape[1]))
    row_run, tick_run = ticks.run_of(ticks.tick), ticks.run_of(np.arange(len(ticks)))
    for i, column in enumerate(values.T):
        held = pd.Series(column).groupby(row_run).ffill()
        acting = held.groupby(row_run).shift(1).fillna(held) if shift else held
        latest = pd.Series(ticks.last(held.to_numpy())).groupby(tick_run).ffill()
        placed[:, i] = pd.Series(merge(acting.to_numpy())).fillna(latest).groupby(tick_run).bfill().ffill().bfill()
    return placed


def _file_notes(tables: list[Table]) -> list[str]:
    """A note that holds for every file is given once."""
    shared = [note for note in tables[0].notes if all(note in table.notes for table in tables)]
    return shared + [f"{table.name}: {note}" for table in tables for note in table.notes if note not in shared]


def _constant_notes(log: Log) -> list[str]:
    columns = zip((*log.outputs, *log.inputs), (*log.x.T, *log.u.T), strict=True)
    return [f"{name}: never changes." for name, values in columns if np.nanmin(values) == np.nanmax(values)]
