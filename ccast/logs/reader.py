"""`read_log`: from files and column names to the rows that a model takes."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ccast.logs import cells
from ccast.logs.feedback import find_feedback
from ccast.logs.formats.sources import Source, read_table
from ccast.logs.log import Log
from ccast.logs.options import Reading
from ccast.logs.spelling import WARNING
from ccast.logs.table import Column, Table
from ccast.logs.tags.aligning import Rows, align, are_apart
from ccast.logs.tags.channels import Origin
from ccast.logs.tags.recordings import Recording, find_recordings
from ccast.logs.timing.ticks import Ticks, place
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
    tag: Column | None = None,
    value: Column | None = None,
) -> Log:
    """Read a text table, a serial capture, JSON, an xlsx, Parquet or MATLAB file, or a DataFrame.

    Several are separate runs if each has all the columns, and are joined by their times if none has. Columns go by name
    or by number from 1, and a tag, or a file that holds one, by its name. Every option left as None is worked out from
    the file; `notes` in the result says how, and a file that could mean two things raises a ValueError that names the
    option to give.

    disturbances: values that act on the plant and cannot be chosen. They follow the inputs in `u`.
    time: the time column, or "none" to take each row as one tick. `time_unit` is ns, us, ms, s, min, h or d.
    dt: seconds per tick. A log with times is resampled to it.
    run: a column whose value changes with each run.
    tag, value: the columns of tags and of their values, in a file with one row per tag and time.
    shift: True if each row's inputs were computed from that row's outputs, and so acted on the next. With None the log
        is shifted where the data clearly show this, and a warning is given where they leave it open.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    roles = [_listed(outputs), _listed(inputs) + _listed(disturbances), _listed(signal)]
    if not sources or not roles[0]:
        raise ValueError("give at least one log and one output column")
    if dt is not None and not 0 < dt < math.inf:
        raise ValueError(f"dt is {dt}; give the seconds per tick, above 0")
    wanted = [column for role in roles for column in role]
    form = {"encoding": encoding, "separator": separator, "header_line": header_line, "sheet": sheet}
    tables = [read_table(one, columns=wanted, **form) for one in sources]  # type: ignore[arg-type]
    name = tables[0].name + (f" and {len(tables) - 1} more" if len(tables) > 1 else "")
    reading = Reading(
        time=time, time_unit=time_unit, date_format=date_format, decimal=decimal, run=run, tag=tag, value=value
    )
    notes: list[str] = []
    recordings = find_recordings([Origin(table, wanted, reading) for table in tables], wanted, len(roles[2]), notes)
    found = iter(channels[0].name for channels in recordings[0].channels)
    names = [tuple(next(found) for _ in role) for role in roles]
    rows, ticks, labels = _on_ticks(name, recordings, names, dt, notes)
    x, u, sig = (part[ticks.rows] for part in (rows.x, rows.u, rows.sig))
    m = len(_listed(inputs))
    shift, caution = _decide_shift(x, u[:, :m], ticks, shift, names, notes)
    log = Log(
        x=np.column_stack([ticks.last(column) for column in x.T]),
        u=_held(u, ticks, ticks.mean, shift),
        sig=_held(sig, ticks, ticks.last, shift) if roles[2] else None,
        outputs=names[0],
        inputs=names[1],
        disturbances=u.shape[1] - m,
        signals=names[2],
        starts=tuple(ticks.starts.tolist()),
        dt=ticks.dt,
        time=None if rows.times is None else ticks.last(rows.times[ticks.rows]),
        name=name,
        rows=sum(map(len, tables)),
        shifted=shift,
        caution=caution,
    )
    _refuse_empty_columns(log)
    if labels is not None and log.sig is not None:
        log = replace(log, sig=labels[log.sig[:, 0].astype(int)])
    log = replace(log, notes=(*_file_notes(tables), *notes, *_constant_notes(log)))
    for doubt in [note.removeprefix(WARNING) for note in log.notes if note.startswith(WARNING)] + [caution]:
        if doubt:
            warnings.warn(doubt, stacklevel=2)
    return log


def _listed(columns: Columns) -> list[Column]:
    return [] if columns is None else [columns] if isinstance(columns, str | int | np.integer) else list(columns)


def _on_ticks(
    name: str, recordings: list[Recording], names: list[tuple[str, ...]], dt: float | None, notes: list[str]
) -> tuple[Rows, Ticks, np.ndarray | None]:
    """The rows, where each goes, and the labels for which the signal's codes stand, if it has labels."""
    p, m, q = map(len, names)
    sig, written, labels = _signal(recordings, range(p + m, p + m + q))
    rows = Rows(
        x=_numbers(recordings, range(p)),
        u=_numbers(recordings, range(p, p + m)),
        sig=sig,
        times=_times(recordings),
        fresh=np.concatenate([recording.fresh for recording in recordings]),
    )
    if any(recording.has_own_clocks for recording in recordings) or are_apart(rows):
        return *align(name, replace(rows, sig=np.where(written[:, None], sig, np.nan)), names[1], dt, notes), labels
    if rows.times is None and dt is None:
        dt = _stated_tick(recordings, notes)
    return rows, place(name, rows.times, rows.fresh, dt, notes), labels


def _no_readings(recordings: list[Recording], which: int, kind: str) -> ValueError:
    channel = recordings[0].channels[which][0]
    return ValueError(f"{channel.origin.table.name}: column {channel.name!r} holds no {kind}; choose another")


def _numbers(recordings: list[Recording], wanted: range) -> Array:
    values = np.empty((sum(len(recording.fresh) for recording in recordings), len(wanted)))
    for i, which in enumerate(wanted):
        values[:, i] = np.concatenate([recording.numbers(which) for recording in recordings])
        if np.isnan(values[:, i]).all():
            raise _no_readings(recordings, which, "number")
    return values


def _labels(recordings: list[Recording], which: int) -> pd.Series:
    """The files are read together, so that a label has one spelling in all."""
    columns = [[channel.cells() for channel in recording.channels[which]] for recording in recordings]
    labels = cells.labels([column for each in columns for column in each])
    parts = np.split(labels, np.cumsum([sum(len(column.values) for column in each) for each in columns])[:-1])
    spread = [recording.spread(which, part, None) for recording, part in zip(recordings, parts, strict=True)]
    return pd.Series(np.concatenate(spread))


def _signal(recordings: list[Recording], wanted: range) -> tuple[Array, np.ndarray, np.ndarray | None]:
    """Numbers (rows, q) or codes (rows, 1), whether each row has any of it written, and the codes' labels.

    Several labels are joined into one.
    """
    read = [_labels(recordings, which) for which in wanted]
    written = np.zeros(sum(len(recording.fresh) for recording in recordings), bool)
    for part in read:
        written |= part.notna().to_numpy()
    parts = [part.ffill().bfill() for part in read]
    for which, part in zip(wanted, parts, strict=True):
        if part.isna().all():
            raise _no_readings(recordings, which, "signal")
        if part.nunique() > MAX_LEVELS and part.str.fullmatch(r"[-+\d.,e]+").mean() > 0.5:
            column = recordings[0].channels[which][0].cells()
            column.note(f"over {MAX_LEVELS} different numbers, so the signal is a quantity.")
            return _numbers(recordings, wanted), written, None
    if not parts:
        return _numbers(recordings, wanted), written, None
    codes, labels = pd.factorize(parts[0].str.cat(parts[1:], sep=" / ") if parts[1:] else parts[0])
    return codes[:, None].astype(float), written, labels.to_numpy(dtype=object)


def _times(recordings: list[Recording]) -> Array | None:
    times = [recording.times for recording in recordings if recording.times is not None]
    if not times:
        return None
    for recording in recordings:
        if recording.times is None:
            name = recording.channels[0][0].origin.table.name
            raise ValueError(f"{name} has no time column and another file has; give the time column, or 'none'")
    return np.concatenate(times)


def _stated_tick(recordings: list[Recording], notes: list[str]) -> float | None:
    """The seconds per row that files with no time column state for the chosen columns."""
    channels = [channel for recording in recordings for (channel,) in recording.channels]
    stated = {tick: channel for channel in channels if (tick := channel.origin.table._ticks.get(channel.number))}
    if len(stated) > 1:
        places = [f"{tick:g} s for {each.name!r} in {each.origin.table.name}" for tick, each in stated.items()]
        raise ValueError(f"the sample time is {' and '.join(places[:2])}; choose columns and files that have the same")
    tick = next(iter(stated), None)
    if tick:
        notes.append(f"The file states a sample time of {tick:g} s; to overrule it, give --dt (dt=).")
    return tick


def _refuse_empty_columns(log: Log) -> None:
    """A column can have numbers, and all of them on rows that were left out."""
    signals = zip(log.signals, () if log.sig is None else log.sig.T, strict=False)
    for name, values in (*zip(log.outputs, log.x.T, strict=True), *zip(log.inputs, log.u.T, strict=True), *signals):
        if np.isnan(values).all():
            raise ValueError(f"{log.name}: {name!r} has no reading at the times of the other columns; choose another")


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
    own = [(table.name, note) for table in tables for note in table.notes if note not in shared]
    return shared + [f"{WARNING * note.startswith(WARNING)}{name}: {note.removeprefix(WARNING)}" for name, note in own]


def _constant_notes(log: Log) -> list[str]:
    columns = zip((*log.outputs, *log.inputs), (*log.x.T, *log.u.T), strict=True)
    return [f"{name}: never changes." for name, values in columns if np.nanmin(values) == np.nanmax(values)]
