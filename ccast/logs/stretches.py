"""Tell which rows lie in the stretches of time that `exclude` names."""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ccast.logs.spelling import PLAIN, WARNING
from ccast.logs.tags.recordings import Recording
from ccast.logs.timing.stamps import Clock, read_alike
from ccast.logs.timing.units import DATES
from ccast.rows import Array

Moment: TypeAlias = float | str | datetime.date | datetime.time | np.datetime64 | None
Stretch: TypeAlias = tuple[Moment, Moment]

ROUNDING = 1e-15  # relative; a row this close to the end of a stretch is on it


class _Bound(NamedTuple):
    """One end of a stretch, and the rows' times on the same scale."""

    at: float
    times: Array
    period: float | None = None  # seconds after which it comes again, if it is a time of day


@dataclass(frozen=True)
class _Timeline:
    """The rows of one recording, each (rows,) in seconds."""

    elapsed: Array  # as in `Log.time`
    written: Array  # as the file has them, before any zone or summer time is taken off
    utc: Array  # the same as `written`, if the file has no zones
    clock: Clock  # the time column, for how it spells a time
    date_format: str | None = None


def check_stretches(exclude: Sequence[Stretch]) -> None:
    pairs = isinstance(exclude, Sequence) and all(isinstance(each, tuple | list) and len(each) == 2 for each in exclude)
    if not pairs:
        raise ValueError(f"exclude is {exclude!r}; give a list of pairs, such as [(start, end)]")


def outside(recordings: list[Recording], exclude: Sequence[Stretch], dt: float | None, notes: list[str]) -> Array:
    """(rows,) 0 in a stretch and 1 elsewhere. Rows with no times are `dt` apart, or 1, from 0."""
    if recordings[0].times is None:
        counted = np.arange(sum(len(recording.fresh) for recording in recordings), dtype=float) * (dt or 1.0)
        timelines = [_Timeline(counted, counted, counted, Clock(counted))]
    else:
        timelines = [_timeline(recording) for recording in recordings]
    first = np.nanmin(np.concatenate([timeline.elapsed for timeline in timelines]))
    inside = []
    for stretch in exclude:
        inside.append(np.concatenate([_inside(stretch, timeline, first) for timeline in timelines]))
        if _may_be_in_another_unit(stretch, timelines[0]):
            notes.append(f"{WARNING}Took {stretch} as seconds. For the time column's own unit, give them as text.")
        elif not inside[-1].any():
            notes.append(f"{WARNING}No row lies in the excluded stretch from {stretch[0]} to {stretch[1]}.")
    return np.where(np.any(inside, axis=0), 0.0, 1.0)


def _timeline(recording: Recording) -> _Timeline:
    """The first output's clock speaks for all columns."""
    channels, elapsed = recording.channels[0], recording.times
    clocks = [channel.origin.clocks.read(channel.clock) for channel in channels if channel.clock]
    assert elapsed is not None

    def on_every_row(clocks: list[Clock]) -> Array:
        own = np.concatenate([clock.seconds(channel.rows) for clock, channel in zip(clocks, channels, strict=True)])
        ahead = pd.Series(recording.spread(0, own, np.nan) - elapsed)
        return elapsed + ahead.ffill().bfill().to_numpy()

    written = on_every_row([clock.without_zones() for clock in clocks])
    return _Timeline(elapsed, written, on_every_row(clocks), clocks[0], channels[0].origin.reading.date_format)


def _inside(stretch: Stretch, timeline: _Timeline, first: float) -> np.ndarray:
    start = _bound(stretch[0], timeline, first, open_at=-math.inf)
    end = _bound(stretch[1], timeline, first, open_at=math.inf)
    if period := start.period or end.period:
        start, end = _on_the_logs_day(start, end, period)
    if start.times is end.times and start.at > end.at:
        raise ValueError(f"the stretch from {stretch[0]} to {stretch[1]} ends before it starts; swap the two")
    return (start.times >= start.at - ROUNDING * abs(start.at)) & (end.times <= end.at + ROUNDING * abs(end.at))


def _bound(moment: Moment, timeline: _Timeline, first: float, open_at: float) -> _Bound:
    """`first` is the log's first time. In a log of dates, seconds that are too few for a date count from there."""
    if moment is None:
        return _Bound(open_at, timeline.elapsed)
    text, clock = str(moment).strip(), timeline.clock
    has_dates = first > DATES[0]
    if not re.fullmatch(PLAIN, text):
        return _spelled_bound(text, timeline, has_dates or clock.dated)
    number = float(text)
    if isinstance(moment, str) and clock.to_seconds:
        counted = float(clock.to_seconds(np.array(number)))
        if not has_dates or counted > DATES[0]:
            return _Bound(counted, timeline.written)
    return _Bound(first + number if has_dates and number < DATES[0] else number, timeline.elapsed)


def _spelled_bound(text: str, timeline: _Timeline, has_dates: bool) -> _Bound:
    read = read_alike(text, timeline.clock, timeline.date_format)
    if read is None or read.dated != has_dates:
        example = "a date such as '2024-03-05 14:30'" if has_dates else "a time such as '14:30:00'"
        raise ValueError(f"cannot place {text!r} in the log; write it as the time column does, as {example}, or in s")
    if read.zones and timeline.clock.zones:
        return _Bound(read.times[0], timeline.utc)
    return _Bound(read.without_zones().times[0], timeline.written, None if has_dates else timeline.clock.period)


def _on_the_logs_day(start: _Bound, end: _Bound, period: float) -> tuple[_Bound, _Bound]:
    """A stretch between times of day may pass midnight. It is the first one that is not over when the log begins."""
    if start.period and end.period and end.at < start.at:
        end = end._replace(at=end.at + period)
    latest = end if end.period else start
    days = max(math.ceil((np.nanmin(latest.times) - latest.at) / period), 0)
    start, end = (bound._replace(at=bound.at + days * (bound.period or 0)) for bound in (start, end))
    return start, end


def _may_be_in_another_unit(stretch: Stretch, timeline: _Timeline) -> bool:
    """Whether a number that counts as seconds is also one that the time column, in its own unit, could hold."""
    numbers = np.array([moment for moment in stretch if isinstance(moment, Real)], dtype=float)
    if timeline.clock.to_seconds is None:
        return False
    counted = timeline.clock.to_seconds(numbers)
    within = (np.nanmin(timeline.written) <= counted) & (counted <= np.nanmax(timeline.written))
    return bool(within.all() and (counted != numbers).any())
