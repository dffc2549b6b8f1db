"""Undo the changes of summer time in dates that carry no offset, so that they count the time that passed."""

import datetime
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np

from ccast.logs.spelling import WARNING
from ccast.logs.timing.pace import JITTER, is_newest_first
from ccast.logs.timing.stamps import DAY, HOUR
from ccast.rows import Array

ZONES = ("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "Australia/Sydney")  # one per rule
NIGHT = (23, 0, 1, 2, 3)  # the hours in which clocks are changed
MAX_STEP = 3  # usual steps; the change must explain a jump to within this
LAST_DATE = 2.0**33  # seconds since 1970; later dates are not looked up


def undo_summer_time(series: Sequence[Array], notes: list[str]) -> list[Array]:
    """`series` are times from one wall clock, so a change that any of them shows is applied to all."""
    rows = [_oldest_first(times) for times in series]
    known = [times[order] for times, order in zip(series, rows, strict=True)]
    repeated = sorted({hour for times in known for hour in _repeated_hours(times)})
    skipped = sorted({hour for times in known for hour in _skipped_hours(times)})
    skipped = [hour for hour in skipped if not any(((times > hour) & (times < hour + HOUR)).any() for times in known)]
    for hours, change, remedy in (repeated, "back", "later"), (skipped, "forward", "earlier"):
        if hours:
            days = ", ".join(f"{_moment(hour):%Y-%m-%d}" for hour in hours[:5])
            notes.append(f"The clocks went {change} an hour on {days}, so the times after that count an hour {remedy}.")
    for hour in sorted({hour for times in known for hour in _doubled_hours(times)} - {*repeated}):
        notes.append(
            f"{WARNING}The hour from {_moment(hour):%Y-%m-%d %H:%M} came twice, and its rows are sorted together, so "
            "they were merged. To keep them apart, export the times in UTC."
        )
    undone = [times.copy() for times in series]
    for result, order, times in zip(undone, rows, known, strict=True):
        for hour in repeated:
            result[order] += HOUR * _after_going_back(times, hour)
        for hour in skipped:
            result[order] -= HOUR * (times >= hour + HOUR)
    return undone


def _oldest_first(times: Array) -> np.ndarray:
    rows = np.flatnonzero(~np.isnan(times))
    return rows[::-1] if is_newest_first(times[rows]) else rows


def _moment(seconds: float) -> datetime.datetime:
    return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)


def _is_night(hours: Array) -> np.ndarray:
    return np.isin(hours % DAY // HOUR, NIGHT) & (hours > 0) & (hours < LAST_DATE)


def _changes(hour: float, sign: int) -> bool:
    """Whether some zone has this hour twice (`sign` 1) or not at all (-1)."""
    moments = (_moment(hour).replace(tzinfo=ZoneInfo(zone)) for zone in ZONES)
    return any(moment.replace(fold=1).timestamp() - moment.timestamp() == sign * HOUR for moment in moments)


def _repeated_hours(times: Array) -> list[float]:
    """A step back that is one usual step less an hour; on the night of a change, any step that an hour explains."""
    steps = np.diff(times)
    if not (steps > 0).any():
        return []
    usual = np.median(steps[steps > 0])
    hours = times[1:] // HOUR * HOUR
    exact = np.abs(steps + HOUR - usual) < JITTER * min(usual, HOUR)
    near = (steps < 0) & (steps >= -HOUR) & (steps + HOUR < MAX_STEP * usual)
    possible = ((exact & (steps <= 0)) | near) & _is_night(hours)
    sure = possible & exact & near & (np.abs(np.roll(steps, 1) - usual) < JITTER * usual)  # not two rows swapped
    return [*hours[sure], *(hour for hour in np.unique(hours[possible]) if _changes(hour, 1))]


def _doubled_hours(times: Array) -> list[float]:
    """Hours of a change in which stamps come twice, in a log where they seldom do."""
    again = times[1:][np.diff(times) == 0]
    hours, repeats = np.unique(again // HOUR * HOUR, return_counts=True)
    return [hour for hour in hours[(2 * repeats > len(again)) & (repeats > 1) & _is_night(hours)] if _changes(hour, 1)]


def _skipped_hours(times: Array) -> list[float]:
    steps = np.diff(times)
    if not (steps > 0).any() or (usual := np.median(steps[steps > 0])) > HOUR:
        return []
    hours = times[1:] // HOUR * HOUR - HOUR
    possible = (steps > HOUR) & (steps - HOUR < MAX_STEP * usual) & _is_night(hours)
    return [hour for hour in np.unique(hours[possible]) if _changes(hour, -1)]


def _after_going_back(times: Array, hour: float) -> np.ndarray:
    """Within the hour, the order of the rows tells its second pass from its first."""
    after = times >= hour + HOUR
    within = np.flatnonzero((times >= hour) & (times <= hour + HOUR))
    steps = np.diff(times[within])
    hourly = len(within) <= 3
    if len(steps) and (steps.min() < 0 or (hourly and steps.min() == 0)):
        after[within] = np.arange(len(within)) > np.argmin(steps)
    return after
