"""Find a log's time column and read it as seconds."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ccast.logs import stamps
from ccast.logs.spelling import CLOCK, DATE, is_value, tidy, without_unit
from ccast.logs.table import Column, Table
from ccast.rows import Array

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": stamps.DAY}

_UNIT_WORDS = {
    "ns": "ns|nanos(econds)?",
    "us": "[uμ]s(ec)?|micros(econds)?",
    "ms": "ms(ec)?|millis(econds)?",
    "s": "s|secs?|seconds?|秒",
    "min": "mins?|minutes?|分",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_ANY_UNIT = "|".join(_UNIT_WORDS.values())
_TIME_NAME = re.compile(
    r"((elapsed|sample|relative|rel|run|unix|epoch|log|test|sim) )?(t|ts|time|time ?stamp|date ?time|date|elapsed|"
    r"epoch|zeit|temps|tiempo|时间|時間|時刻|日時|経過時間|millis|secs?|seconds|minutes|hours)"
    rf"( (in )?({_ANY_UNIT}|utc))?"
)


def _words(name: str) -> str:
    return " ".join(re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(name)).casefold())).strip()


def find_time(table: Table, taken: Collection[int], decimal: str | None, date_format: str | None) -> int | None:
    """The first column of dates or clock times, else the first that is named like a time and mostly rises."""
    free = [number for number in range(1, len(table.names) + 1) if number not in taken]
    for number in free:
        column = table._cells(number)
        if stamps.holds(column) and (len(column.values.unique()) > 1 or _clock_beside(table, number)):
            return number
    if date_format is not None:
        return next((number for number in free if _TIME_NAME.fullmatch(_words(table.names[number - 1]))), 1)
    return next((number for number in free if _is_clock(replace(table, notes=[]), number, decimal)), None)


def _is_clock(table: Table, number: int, decimal: str | None) -> bool:
    name = table.names[number - 1]
    if not _TIME_NAME.fullmatch(_words(name)) or stamps.holds(table._cells(number)):
        return False
    try:
        values = table.numbers(number, decimal=decimal)
    except ValueError as error:
        raise ValueError(f"{error}. For times spelled this way give the date format, or the time 'none'") from None
    steps = np.diff(values[~np.isnan(values)])
    steps = steps[steps != 0]
    if not len(steps):
        return False
    if without_unit(name) == "T":  # a temperature, unless it rises like a clock
        return bool(steps[0] > 0 and np.mean(np.isclose(steps, steps[0])) > 0.9 and len(steps) + 1 > 0.9 * len(values))
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) > 0.8)


def _clock_beside(table: Table, number: int) -> int | None:
    """The column of clock times that completes a column of bare dates."""
    if stamps.holds(table._cells(number), rf"{DATE}( 00:00:00)?"):
        for other in number + 1, number - 1:
            if 1 <= other <= len(table.names) and stamps.holds(table._cells(other), CLOCK):
                return other
    return None


def read_time(table: Table, column: Column, unit: str | None, date_format: str | None, decimal: str | None) -> Array:
    """(rows,) seconds, with NaN where a row has no time."""
    number = table.find(column)
    cells = table._cells(number)
    if unit is not None and unit not in UNITS:
        raise ValueError(f"the time unit is {unit!r}; choose one of {', '.join(UNITS)}")
    if stamps.holds(cells) or date_format is not None:
        times = table.seconds(number, date_format=date_format)
        if clock := _clock_beside(table, number):
            times = times + table.seconds(clock) % stamps.DAY
            cells.note(f"used as the time, together with {table.names[clock - 1]}.")
        else:
            cells.note("used as the time.")
        return times
    values = table.numbers(number, decimal=decimal)
    if np.isnan(values).all():
        raise ValueError(f"{table.name}: column {cells.name!r} holds no times; give another time column, or 'none'")
    words = _words(f"{cells.name} {cells.unit}")
    unit = unit or next((u for u, spelled in _UNIT_WORDS.items() if re.search(rf"\b({spelled})$", words)), None)
    if unit is None:
        unit = _unit_from_size(values, words)
        cells.note(f"used as the time, in {unit} (assumed).")
    else:
        cells.note(f"used as the time, in {unit}.")
    return values * UNITS[unit]


def _unit_from_size(values: Array, words: str) -> str:
    """Times since 1970 and a spreadsheet's day numbers give themselves away by their size."""
    low, high = np.nanmin(values), np.nanmax(values)
    for unit in "ms", "us", "ns":
        if low * UNITS[unit] > 3e8 and high * UNITS[unit] < 5e9:
            return unit
    fine = np.nanmedian(np.abs(np.diff(values))) < 0.05 and (np.abs(values - values.round(4)) > 1e-9).any()
    return "d" if low > 25_000 and high < 75_000 and ("date" in words or fine) else "s"


def refuse_stacked_tags(table: Table, times: Array) -> None:
    """A historian's long format has a row per tag and time; read as it stands, it would mix the tags in one column."""
    shared = np.flatnonzero(np.diff(times[:1000]) == 0)
    if len(shared) < 0.4 * len(times[:1000]):
        return
    for name, column in zip(table.names, table._columns, strict=True):
        tags = np.array([str(cell) for cell in column[:1000].to_pylist()])
        if not is_value(tags[0]) and (tags[shared] != tags[shared + 1]).all() and len(set(tags)) < len(tags) / 3:
            raise ValueError(
                f"{table.name} has one row per time and {name!r}; pivot it so that each {name!r} has its own column"
            )


def refuse_second_clock(table: Table, number: int, taken: Collection[int], date_format: str | None) -> None:
    """Some historians give each tag a time column of its own; the rows then pair readings from different moments."""
    if not stamps.holds(table._cells(number)):
        return
    quiet = replace(table, notes=[])
    for other in range(number + 2, max(taken)):
        if stamps.holds(quiet._cells(other)) and other not in taken and not _clock_beside(quiet, other):
            ours, theirs = (quiet.seconds(each, date_format=date_format) for each in (number, other))
            apart = (theirs - ours)[~np.isnan(theirs - ours)]
            if len(apart) and np.ptp(apart) > np.nanmedian(np.abs(np.diff(ours))):
                raise ValueError(
                    f"{table.name}: the times in columns {number} and {other} differ. If each tag has times of its "
                    "own, export them on one clock; if not, give the time column"
                )
