"""Turn a column of dates or clock times into seconds."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.tseries.api import guess_datetime_format

from ccast.logs.cells import Cells
from ccast.logs.spelling import CLOCK, DATE, STAMP
from ccast.rows import Array

DAY = 86_400.0


def holds(column: Cells, pattern: str = STAMP) -> bool:
    """Whether most filled cells near the top are spelled like `pattern`."""
    if not column.is_text:
        return pa.types.is_temporal(column.values.type) and pattern == STAMP
    sample = [cell.strip() for cell in column.values[:200].to_pylist() if cell and cell.strip()]
    return sum(bool(re.fullmatch(pattern, cell)) for cell in sample) > len(sample) / 2


def seconds(column: Cells, date_format: str | None) -> Array:
    kind = column.values.type
    if pa.types.is_duration(kind):
        return column.values.to_pandas().dt.total_seconds().to_numpy()
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _since_1970(pd.to_datetime(column.values.to_pandas(), utc=True))
    text = pc.replace_substring_regex(column.text(), r"(:\d\d),(\d)", r"\1.\2")
    if date_format is not None:
        times = _parse(text.to_pandas(), date_format)
    elif holds(column, CLOCK) or pa.types.is_time(kind):
        times = _clock(text)
    else:
        times = _dates(column, pc.replace_substring_regex(text, r"(\d+)年(\d+)月(\d+)日", r"\1-\2-\3").to_pandas())
    unread = np.isnan(times) & pc.match_substring_regex(text, r"\d").to_numpy()
    if unread.sum() > max(1, 0.01 * len(times)) or np.isnan(times).all():
        cell = column.text()[int(np.argmax(unread))].as_py()
        raise column.error(cell, "cannot be read as a time; give the date format, such as '%d/%m/%Y %H:%M:%S'")
    return times


def _since_1970(times: pd.Series) -> Array:
    return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan, copy=True)


def _parse(text: pd.Series, form: str) -> Array:
    return _since_1970(pd.to_datetime(text, format=form, errors="coerce", utc=True))


def _clock(text: pa.ChunkedArray) -> Array:
    """h:mm, h:mm:ss or a spreadsheet's mm:ss.f, carried on past midnight or the hour."""
    parts = text.to_pandas().str.extract(r"^(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:\.\d+)?))? ?([AaPp])?[Mm]?$")
    first, second, third = (parts[i].astype(float).to_numpy() for i in range(3))
    if np.isnan(third).all() and parts[1].str.contains(".", regex=False).any():
        times, period = 60 * first + second, 3600.0
    else:
        hours = np.where(parts[3].notna(), first % 12 + 12 * parts[3].isin(["P", "p"]).to_numpy(), first)
        times, period = 3600 * hours + 60 * second + np.nan_to_num(third), DAY
    known = ~np.isnan(times)
    times[known] += period * np.cumsum(np.diff(times[known], prepend=0) < -0.9 * period)
    return times


def _dates(column: Cells, text: pd.Series) -> Array:
    example = next((cell for cell in text if re.match(DATE, cell)), "")
    if re.match(r"\d{4}-\d\d(-\d\d|$)", example):
        return _parse(text, "ISO8601")
    if not re.match(r"\d{1,2}[-/.]\d{1,2}[-/.]", example):
        return _any_format(text, day_first=False)
    day_first = _any_format(text, day_first=True)
    if re.match(r"\d+\.", example):
        return day_first  # nobody writes the month first with points
    month_first = _any_format(text, day_first=False)
    if np.array_equal(np.diff(day_first), np.diff(month_first), equal_nan=True):
        return day_first
    faults = [_faults(times) for times in (day_first, month_first)]
    if faults[0] == faults[1]:
        raise column.error(example, "may have the day or the month first; give the date format, such as '%d/%m/%Y'")
    order = "day" if faults[0] < faults[1] else "month"
    column.note(f"read the dates with the {order} first, which puts them in order.")
    return day_first if order == "day" else month_first


def _any_format(text: pd.Series, day_first: bool) -> Array:
    """Parse in bulk with the format of one cell, then again for those it misses, such as midnights with no time."""
    times = np.full(len(text), np.nan)
    left = text.str.match(DATE).to_numpy(dtype=bool, copy=True)
    for _ in range(4):
        if not left.any():
            break
        times[left] = _parse(text[left], _format(text[left].iloc[0], day_first))
        left &= np.isnan(times)
    return times


def _format(cell: str, day_first: bool) -> str:
    """The strptime format of one cell."""
    if date := re.match(r"\d{1,2}([-/.])\d{1,2}[-/.](\d+)", cell):
        form = date[1].join([*(["%d", "%m"] if day_first else ["%m", "%d"]), "%Y" if len(date[2]) > 2 else "%y"])
    elif date := re.match(r"\d{1,2}([- ]?)([A-Za-z]+)[- ]?(\d+)", cell):
        form = date[1].join(["%d", "%b" if len(date[2]) == 3 else "%B", "%Y" if len(date[3]) > 2 else "%y"])
    else:
        with warnings.catch_warnings(action="ignore"):
            return guess_datetime_format(cell) or "ISO8601"
    rest = cell[date.end() :]
    twelve = bool(re.search("[AaPp][Mm]$", rest))
    rest = re.sub(r"(Z|[+-]\d\d:?\d\d)$", "%z", re.sub("[AaPp][Mm]$", "%p", rest))
    rest = re.sub(r"\d+:\d\d", "%I:%M" if twelve else "%H:%M", rest, count=1)
    return form + re.sub(r"\.\d+", ".%f", re.sub(r":\d\d", ":%S", rest))


def _faults(times: Array) -> tuple[int, int]:
    """The dates that do not exist, and the steps that go back or are far longer than usual."""
    steps = np.diff(times[~np.isnan(times)])
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    return int(np.isnan(times).sum()), int(((steps < 0) | (steps > max(3 * usual, 20 * DAY))).sum())
