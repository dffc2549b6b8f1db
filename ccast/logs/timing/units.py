"""Turn a column of numbers that count time into seconds: find its unit, and the date from which it counts."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccast.logs.cells import Cells
from ccast.logs.spelling import words
from ccast.logs.timing.stamps import DAY, HOUR, Clock
from ccast.rows import Array

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR, "d": DAY}
UNIT_WORDS = {
    "ns": "ns|nanos(econds)?",
    "us": "[uμ]s(ec)?|micros(econds)?",
    "ms": "ms(ec)?|millis(econds)?",
    "s": "s|secs?|seconds?|秒",
    "min": "mins?|minutes?|分",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
DATES = (3e8, 4.2e9)  # seconds since 1970 that are likely to be dates: 1979 to 2103
SUSPECT_STEP = 5  # whole numbers that rise by this much are often milliseconds or microseconds
USUAL_MINUTES = (1, 2, 5, 10, 15, 20, 30, 60)
FINE_STEP = 0.05  # days; a little over an hour

_REMEDY = "give --time-unit (time_unit=): ns, us, ms, s, min, h or d"


@dataclass(frozen=True)
class _Calendar:
    name: str
    seconds: float  # per count
    origin: float  # the count at the start of 1970

    def since_1970(self, values: Array) -> Array:
        return (values - self.origin) * self.seconds

    def holds(self, values: Array) -> bool:
        low, high = self.since_1970(np.array([np.nanmin(values), np.nanmax(values)]))
        return bool(DATES[0] < low and high < DATES[1])


_DAY_NUMBERS = (_Calendar("a spreadsheet's day numbers", DAY, 25_569), _Calendar("MATLAB's day numbers", DAY, 719_529))
_COUNTS = (
    *(_Calendar(f"{unit} since 1970", UNITS[unit], 0) for unit in ("ms", "us", "ns")),
    _Calendar("Windows file times", 1e-7, 116_444_736e9),
)
_UNIX = _Calendar("s since 1970", 1.0, 0)


def named_unit(name: str) -> str | None:
    """The unit with which a name ends, given as its `words`."""
    return next((unit for unit, spelled in UNIT_WORDS.items() if re.search(rf"\b({spelled})$", name)), None)


def is_whole_days(values: Array) -> bool:
    """Whether numbers are dates with no time of day."""
    return any(calendar.holds(values) for calendar in _DAY_NUMBERS) and not np.nansum(values % 1)


def is_unix_time(values: Array) -> bool:
    """Whether numbers are the size of dates in s, ms, us or ns since 1970."""
    return any(calendar.holds(values) for calendar in (_UNIX, *_COUNTS))


def read_counts(column: Cells, values: Array, unit: str | None) -> Clock:
    """The unit is the one given, or else in the column's name, or else plain from the size of the numbers."""
    name = words(f"{column.name} {column.unit}")
    unit = unit or named_unit(name)
    days = next((calendar for calendar in _DAY_NUMBERS if calendar.holds(values)), None)
    if days and unit == "d":
        column.note(f"used as the time, as {days.name}.")
        return _dated(days, values)
    if unit:
        column.note(f"used as the time, in {unit}.")
        return _counted(values, lambda counts: counts * UNITS[unit])
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    if days and ("date" in name or _are_fractions_of_a_day(values, step)):
        column.note(f"used as the time, as {days.name} (assumed); if they are not, {_REMEDY}.")
        return _dated(days, values)
    if counts := next((calendar for calendar in _COUNTS if calendar.holds(values)), None):
        column.note(f"used as the time, in {counts.name} (assumed); if it is not, {_REMEDY}.")
        return _counted(values, counts.since_1970, dated=True)
    dated = _UNIX.holds(values) and (step < 100 or step % 60 == 0)
    if not dated and step >= SUSPECT_STEP and not np.nansum(values % 1):
        column.note(
            f"used as the time, in s (assumed), so rows are {step:g} s apart. The file gives no unit, and such a "
            f"counter is often in ms or us; {_REMEDY}.",
            warn=True,
        )
    else:
        column.note(f"used as the time, in s (assumed); if it is in another unit, {_REMEDY}.")
    return _counted(values, _UNIX.since_1970, dated=dated)


def _counted(values: Array, to_seconds: Callable[[Array], Array], dated: bool = False, local: bool = False) -> Clock:
    return Clock(to_seconds(values), dated=dated, local=local, to_seconds=to_seconds)


def _dated(days: _Calendar, values: Array) -> Clock:
    """Day numbers are not exact, so they are rounded to the millisecond."""
    return _counted(values, lambda counts: days.since_1970(counts).round(3), dated=True, local=True)


def _are_fractions_of_a_day(values: Array, step: float) -> bool:
    """Seconds of that size would have few decimals, and not be a usual number of minutes apart when read as days."""
    many_decimals = (np.abs(values - values.round(4)) > 1e-9).any()
    usual_interval = np.isclose(step * DAY / 60, USUAL_MINUTES, rtol=0.01).any()
    return bool((step < FINE_STEP and many_decimals) or usual_interval)
