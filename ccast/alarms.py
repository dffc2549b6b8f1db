"""Turn a machine's alarm log, which has a row whenever something happened, into a regular series."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ccast.rows import Array, Codes, carry_forward

__all__ = ["AlarmSeries", "alarm_series"]

_SCORES = {"comment": 1.0, "halt": 2.0, "error": 3.0}
_EMPTY = ("missing", "zero", "previous")
_MAX_INTERVALS = 10**7


@dataclass(frozen=True, slots=True)
class AlarmSeries:
    """One row per interval, the empty ones included."""

    time: np.ndarray  # (T,) the start of each interval: numbers, or datetime64 on the log's own clock
    severity: Array  # (T,) the mean score of its alarms
    count: Codes  # (T,) their number


def alarm_series(
    times: Any,
    levels: Any,
    *,
    every: float | str | datetime.timedelta | None = None,
    scores: Mapping[Any, float] | None = None,
    empty: Literal["missing", "zero", "previous"] = "missing",
) -> AlarmSeries:
    """The mean severity of the alarms in each interval, from the first alarm's interval to the last's.

    `times`, in any order, are dates (objects or year-first text), with `every` a duration such as "8h" and a day by
    default; or numbers, with `every` in the same unit. `levels` are numbers, which are their own scores, or the words
    comment (1), halt (2) and error (3), or the keys of `scores`.

    An interval without alarms has no mean. By default it is "missing" (NaN), since the machine may have been off;
    "zero" counts it as a day without trouble, and "previous" repeats the interval before.
    """
    if empty not in _EMPTY:
        raise ValueError(f"empty is {empty!r}; choose one of {', '.join(_EMPTY)}")
    if np.ndim(times) != 1 or np.shape(times) != np.shape(levels) or not len(times):
        raise ValueError(f"times has shape {np.shape(times)} and levels {np.shape(levels)}; pass one of each per alarm")
    index, origin, length = _intervals(times, every)
    if index.max() >= _MAX_INTERVALS:
        raise ValueError(
            f"the alarms span {index.max():.3g} intervals from {origin}, and the limit is {_MAX_INTERVALS:,};"
            " look for a wrong time, or raise every"
        )
    index = index.astype(np.int64)
    count = np.bincount(index)
    severity = np.bincount(index, _scored(levels, scores)) / np.maximum(count, 1)
    if empty != "zero":
        severity[count == 0] = np.nan
    if empty == "previous":
        severity = carry_forward(severity[:, None])[:, 0]
    return AlarmSeries(origin + length * np.arange(len(count)), severity, count)


def _intervals(times: Any, every: Any) -> tuple[np.ndarray, Any, Any]:
    """Each alarm's interval counted from the first, the start of that one, and their length."""
    import pandas as pd

    column = pd.Series(times).infer_objects()
    if pd.api.types.is_numeric_dtype(column):
        if not isinstance(every, int | float | np.number) or not 0 < every < math.inf:
            raise ValueError(f"every is {every!r}; the times are numbers, so pass an interval's length in their unit")
        values = column.to_numpy(float, na_value=np.nan)
        if not np.isfinite(values).all():
            raise ValueError(f"times[{np.isfinite(values).argmin()}] is missing or infinite; leave that alarm out")
        index = np.floor(values / every + 1e-9)  # 0.3 / 0.1 falls just short of 3
        return index - index.min(), index.min() * every, every
    try:
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce").dt.tz_localize(None)
    except ValueError:
        raise ValueError("times mixes offsets from UTC; convert them to one time zone first") from None
    if dates.isna().any():
        at = int(dates.isna().argmax())
        raise ValueError(f"times[{at}] is {column.iloc[at]!r}; pass dates, or text such as '2022-04-01 08:30'")
    try:
        length = pd.Timedelta("1D" if every is None else every)
    except ValueError:
        length = pd.NaT
    if isinstance(every, int | float | np.number) or not length >= pd.Timedelta("1ms"):
        raise ValueError(f"every is {every!r}; the times are dates, so pass a duration such as '1D' or '8h'")
    midnight = dates.min().normalize()
    index = ((dates - midnight) // length).to_numpy()
    return index - index.min(), (midnight + length * index.min()).to_datetime64(), length.to_timedelta64()


def _scored(levels: Any, scores: Mapping[Any, float] | None) -> Array:
    def key(level: Any) -> Any:
        """Words match in any case, and a number matches its text."""
        try:
            return float(level)
        except (TypeError, ValueError):
            return str(level).strip().casefold()

    table = {key(level): float(score) for level, score in (_SCORES if scores is None else scores).items()}
    values = np.empty(len(levels))
    for at, level in enumerate(levels):
        name = key(level)
        values[at] = table.get(name, name if scores is None and isinstance(name, float) else math.nan)
        if not math.isfinite(values[at]):
            known = ", ".join(map(str, table))
            raise ValueError(f"levels[{at}] is '{level}', which has no finite score; name it in scores= (now: {known})")
    return values
