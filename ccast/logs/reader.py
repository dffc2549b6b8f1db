"""`read_log`: from files and column names to the rows that a model takes."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ccast.logs.angles import find_periods, join_turns, unwrap
from ccast.logs.columns import read_numbers, read_signal, read_times
from ccast.logs.conditions import Condition, check_conditions, meets
from ccast.logs.cutting import cut
from ccast.logs.feedback import find_feedback
from ccast.logs.formats.sources import Source, read_table
from ccast.logs.log import Log
from ccast.logs.options import ReadOptions
from ccast.logs.spelling import WARNING
from ccast.logs.stretches import Stretch, check_stretches, outside
from ccast.logs.table import Column, Table
from ccast.logs.tags.aligning import AlignedRows, align, are_apart
from ccast.logs.tags.channels import ChannelSource
from ccast.logs.tags.recordings import Recording, find_recordings
from ccast.logs.timing.ticks import Ticks, place
from ccast.rows import Array

Columns = Column | Sequence[Column] | None


def read_log(
    source: Source | Sequence[Source],
    *,
    outputs: Columns,
    inputs: Columns = None,
    disturbances: Columns = None,
    signal: Columns = None,
    setpoints: Columns = None,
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
    exclude: Sequence[Stretch] | None = None,
    where: Mapping[Column, Condition] | None = None,
    periods: Mapping[Column, float] | None = None,
) -> Log:
    """Read a text table, a serial capture, JSON, an xlsx, Parquet or MATLAB file, or a DataFrame.

    Several are separate runs if each has all the columns, and are joined by their times if none has. Columns go by name
    or by number from 1, and a tag, or a file that holds one, by its name. Every option left as None is worked out from
    the file; `notes` in the result says how, and a file that could mean two things raises a ValueError that names the
    option to give.

    disturbances: values that act on the plant and cannot be chosen. They follow the inputs in `u`.
    setpoints: those of the first outputs, in their order. No model sees them; `ccast compare MODEL` replays them.
    time: the time column, or "none" to take each row as one tick. `time_unit` is ns, us, ms, s, min, h or d.
    dt: seconds per tick. A log with times is resampled to it.
    run: a column whose value changes with each run.
    tag, value: the columns of tags and of their values, in a file with one row per tag and time.
    shift: True if each row's inputs were computed from that row's outputs, and so acted on the next. With None the log
        is shifted where the data clearly show this, and a warning is given where they leave it open.
    exclude: stretches (start, end) to leave out, ends included. Text is a time as the log writes it, a number is
        seconds, and None is an open end.
    where: for any column, what the rows to keep have in it: a value, a set of values, or a range (low, high). Each gap
        that `exclude` or `where` leaves parts two runs.
    periods: a full turn for each column that is an angle, such as {"heading": 360}. These are unwrapped.

    >>> frame = pd.DataFrame({"time (s)": range(6), "heading": [350, 355, 0, 0, 5, 10], "on": [1, 1, 1, 0, 1, 1]})
    >>> log = read_log(frame, outputs="heading", where={"on": 1}, periods={"heading": 360})
    >>> log.x[:, 0].tolist(), log.starts
    ([350.0, 355.0, 360.0, 365.0, 370.0], (0, 3))
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    roles = [_listed(outputs), _listed(inputs) + _listed(disturbances) + _listed(setpoints), _listed(signal)]
    if not sources or not roles[0]:
        raise ValueError("give at least one log and one output column")
    if len(_listed(setpoints)) > len(roles[0]):
        raise ValueError("there are more setpoints than outputs; give at most one for each, in the outputs' order")
    if dt is not None and not 0 < dt < math.inf:
        raise ValueError(f"dt is {dt}; give the seconds per tick, above 0")
    exclude, where = exclude or [], where or {}
    check_stretches(exclude)
    check_conditions(where)
    wanted = [column for role in roles for column in role]
    form = {"encoding": encoding, "separator": separator, "header_line": header_line, "sheet": sheet}
    tables = [read_table(one, columns=[*wanted, *where], **form) for one in sources]  # type: ignore[arg-type]
    name = tables[0].name + (f" and {len(tables) - 1} more" if len(tables) > 1 else "")
    reading = ReadOptions(
        time=time, time_unit=time_unit, date_format=date_format, decimal=decimal, run=run, tag=tag, value=value
    )
    notes: list[str] = []
    origins = [ChannelSource(table, wanted, reading) for table in tables]
    recordings = find_recordings(origins, wanted, list(where), len(roles[2]), notes)
    found = iter(channels[0].name for channels in recordings[0].channels)
    names = [tuple(next(found) for _ in role) for role in roles]
    quantities = len(roles[0]) + len(roles[1])
    angles = find_periods(periods or {}, [channels[0] for channels in recordings[0].channels[:quantities]])
    written = read_numbers(recordings, range(quantities))
    if dt is None and all(recording.times is None for recording in recordings):
        dt = _stated_tick(recordings, notes)
    kept, reasons = _verdicts(recordings, exclude, list(where.values()), dt, notes)
    rows, ticks, labels = _on_ticks(name, recordings, names, unwrap(written, angles), kept, dt, notes)
    if reasons:
        rows, ticks = cut(name, rows, ticks, reasons, notes)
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
        periods={(*names[0], *names[1])[which]: period for which, period in angles.items()},
    )
    _refuse_empty_columns(log)
    if angles:
        joined = join_turns(np.hstack([log.x, log.u]), log.runs, written, angles)
        log = replace(log, x=joined[:, : len(roles[0])].copy(), u=joined[:, len(roles[0]) :].copy())
    if labels is not None and log.sig is not None:
        log = replace(log, sig=labels[log.sig[:, 0].astype(int)])
    log = _with_setpoints_apart(log, len(_listed(setpoints)))
    log = replace(log, notes=(*_file_notes(tables), *notes, *_constant_notes(log)))
    for doubt in [note.removeprefix(WARNING) for note in log.notes if note.startswith(WARNING)] + [caution]:
        if doubt:
            warnings.warn(doubt, stacklevel=2)
    return log


def _listed(columns: Columns) -> list[Column]:
    return [] if columns is None else [columns] if isinstance(columns, str | int | np.integer) else list(columns)


def _with_setpoints_apart(log: Log, count: int) -> Log:
    """They were read as the last inputs, so as to be held and shifted like them."""
    if not count:
        return log
    u, inputs, disturbances = log.u[:, :-count].copy(), log.inputs[:-count], log.disturbances - count
    setpoint = np.pad(log.u[:, -count:], ((0, 0), (0, len(log.outputs) - count)), constant_values=np.nan)
    return replace(log, u=u, inputs=inputs, disturbances=disturbances, setpoint=setpoint)


def _on_ticks(
    name: str,
    recordings: list[Recording],
    names: list[tuple[str, ...]],
    values: Array,
    kept: Array,
    dt: float | None,
    notes: list[str],
) -> tuple[AlignedRows, Ticks, np.ndarray | None]:
    """The rows, where each goes, and the labels for which the signal's codes stand, if it has labels."""
    p, m, q = map(len, names)
    sig, written, labels = read_signal(recordings, range(p + m, p + m + q))
    rows = AlignedRows(
        x=values[:, :p],
        u=values[:, p:],
        sig=sig,
        kept=kept,
        times=read_times(recordings),
        fresh=np.concatenate([recording.fresh for recording in recordings]),
    )
    if any(recording.has_own_clocks for recording in recordings) or are_apart(rows):
        return *align(name, replace(rows, sig=np.where(written[:, None], sig, np.nan)), names[1], dt, notes), labels
    return rows, place(name, rows.times, rows.fresh, dt, notes), labels


def _verdicts(
    recordings: list[Recording],
    exclude: Sequence[Stretch],
    conditions: list[Condition],
    dt: float | None,
    notes: list[str],
) -> tuple[Array, list[str]]:
    """`AlignedRows.kept`, and for each of its columns why a tick that fails it is left out."""
    channels = recordings[0].channels
    verdicts, reasons = [], []
    if exclude:
        verdicts.append(outside(recordings, exclude, dt, notes))
        reasons.append("in the excluded stretches")
    for which, condition in enumerate(conditions, len(channels) - len(conditions)):
        verdicts.append(meets(recordings, which, condition))
        reasons.append(f"in which {channels[which][0].name} does not meet its condition")
    rows = sum(len(recording.fresh) for recording in recordings)
    return np.reshape(verdicts, (len(verdicts), rows)).T, reasons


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
