"""Sort the files into recordings: each file that has all the wanted names, or all files together if none has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ccast.logs.spelling import WARNING, say
from ccast.logs.table import Column, Table
from ccast.logs.tags.channels import Channel, ChannelSource, is_value_name
from ccast.logs.tags.joining import Series, join
from ccast.logs.tags.stacked import refuse_stacked
from ccast.logs.timing.stamps import Clock
from ccast.logs.timing.summer import undo_summer_time
from ccast.logs.timing.zones import ZONE_HOURS
from ccast.rows import Array, Codes

Found = list[list[Channel]]
"""For each wanted name, the channels that hold it."""


@dataclass(frozen=True)
class Recording:
    """Rows that were recorded together, in one or more runs."""

    channels: Found
    times: Array | None  # (rows,) seconds
    fresh: np.ndarray  # (rows,) whether a row is known to start a run
    picks: list[Codes] | None = None  # for each name, (rows,) which of its readings a row has, or -1; None for all

    def spread(self, which: int, readings: np.ndarray, blank: Any) -> np.ndarray:
        """(rows,) from the readings of one wanted name, channel after channel."""
        return readings if self.picks is None else np.where(self.picks[which] < 0, blank, readings[self.picks[which]])

    def numbers(self, which: int) -> Array:
        return self.spread(which, np.concatenate([channel.numbers() for channel in self.channels[which]]), np.nan)

    @property
    def has_own_clocks(self) -> bool:
        return self.picks is not None and any((pick < 0).any() for pick in self.picks)


def find_recordings(
    origins: list[ChannelSource], roles: Sequence[Column], tested: Sequence[Column], signals: int, notes: list[str]
) -> list[Recording]:
    """The last `signals` of the `roles` are the signal. The `tested` names follow them, and may have a role too."""
    wanted = [*roles, *tested]
    found = [[origin.find(column) for column in wanted] for origin in origins]
    complete = [[[channel] for channel in row if channel] for row in found if all(row)]
    if len(complete) == len(origins):
        recordings = [_record(channels, signals, len(tested), notes) for channels in complete]
        _warn_of_files_side_by_side(recordings, notes)
        return recordings
    are_runs = any(all(channel.rows is None for (channel,) in channels) for channels in complete)
    for column, places in zip(wanted, zip(*found, strict=True), strict=True):
        if not any(places) or (are_runs and not all(places)):
            raise origins[places.index(None)].missing(column)
    unused = sum(not any(row) for row in found)
    notes.append("No file has all the columns, so the files were joined by their times.")
    say(notes, "Left out {} with none of the columns.", unused, "file")
    together = [[channel for channel in places if channel] for places in zip(*found, strict=True)]
    return [_record(together, signals, len(tested), notes)]


def _record(found: Found, signals: int, tested: int, notes: list[str]) -> Recording:
    channels = [channel for each in found for channel in each]
    _refuse_double_roles([channel for each in found[: len(found) - tested] for channel in each])
    first = channels[0]
    if all(each.origin is first.origin and each.clock == first.clock and each.rows is None for each in channels):
        times = None if first.clock is None else _times([first], first.origin.table.notes)[0]
        _refuse_mixed(first, times, found, signals + tested)
        return Recording(found, times, _run_starts(first.origin))
    series = []
    for channel, times in zip(channels, _times(channels, notes), strict=True):
        _refuse_mixed(channel, times, found, signals + tested)
        series.append(_series(channel, times))
    parts = iter(series)
    groups = [[next(parts) for _ in each] for each in found]
    joined = join(groups)
    return Recording([[part.channel for part in group] for group in groups], joined.times, joined.fresh, joined.picks)


def _refuse_mixed(channel: Channel, times: Array | None, found: Found, signals: int) -> None:
    """Labels that the user gave as a signal, in a condition or as the runs are taken at their word."""
    origin = channel.origin
    columns = [[each.number for each in channels if each.origin is origin] for channels in found]
    quantities = len(found) - signals
    explained = [number for numbers in columns[quantities:] for number in numbers]
    if origin.reading.run is not None:
        explained.append(origin.table.find(origin.reading.run))
    refuse_stacked(channel, times, explained, alone=sum(map(len, columns[:quantities])) == 1)


def _refuse_double_roles(channels: list[Channel]) -> None:
    seen = set()
    for channel in channels:
        identity = channel.origin, channel.number, None if channel.rows is None else int(channel.rows[0])
        if identity in seen:
            raise ValueError(f"column {channel.name!r} is chosen twice; give each column one role")
        seen.add(identity)


def _times(channels: list[Channel], notes: list[str]) -> list[Array]:
    """The seconds of each channel's rows."""
    clocks = []
    for channel in channels:
        if channel.clock is None:
            raise ValueError(
                f"{channel.origin.table.name}: {channel.name!r} has rows of its own, which only their times can match "
                "with the others; give the time column"
            )
        clocks.append(channel.origin.clocks.read(channel.clock))
    clocks = _in_one_zone(clocks, notes)
    times = [clock.seconds(channel.rows) for clock, channel in zip(clocks, channels, strict=True)]
    if offset := _lone_offset(clocks):  # some writers name the zone of the day of export on every row
        return [each - offset for each in undo_summer_time([each + offset for each in times], notes)]
    if not all(clock.local for clock in clocks):
        if any(clock.local for clock in clocks) and any(clock.dated and not clock.local for clock in clocks):
            notes.append(f"{WARNING}Some times carry no time zone and were taken as UTC, to match those that do.")
        return times
    return undo_summer_time(times, notes)


def _in_one_zone(clocks: list[Clock], notes: list[str]) -> list[Clock]:
    """Dates that name a local zone, beside dates with none, come from the same wall clock."""
    names = sorted({name for clock in clocks if clock.zones for name in clock.zones.names})
    unnamed = [clock for clock in clocks if not (clock.zones and clock.zones.names)]
    if not names or not unnamed:
        return clocks
    if all(clock.local for clock in unnamed):
        notes.append(f"{WARNING}Some times carry no time zone and were taken as {'/'.join(names)}, like the others.")
        return [clock.without_zones() for clock in clocks]
    notes.append(f"Took {' and '.join(f'{name} as UTC{ZONE_HOURS[name]:+g}' for name in names)}.")
    return clocks


def _lone_offset(clocks: list[Clock]) -> float:
    """The offset of a local zone that every row names, or 0."""
    named = [clock.zones for clock in clocks if clock.zones and clock.zones.names]
    offsets = {offset for zones in named for offset in np.unique(zones.offsets)}
    return offsets.pop() if len(named) == len(clocks) and len(offsets) == 1 else 0.0


def _series(channel: Channel, times: Array) -> Series:
    """Without the rows that have no time, such as those below a tag that ends before its neighbours."""
    timed = ~np.isnan(times)
    if not timed.any():
        raise ValueError(f"{channel.origin.table.name}: {channel.name!r} has no row with a time; choose another")
    rows = np.flatnonzero(timed) if channel.rows is None else channel.rows[timed]
    run = channel.origin.reading.run
    runs = None if run is None else _run_labels(channel.origin.table, run)[rows]
    return Series(replace(channel, rows=rows), times[timed], runs)


def _run_labels(table: Table, run: Column) -> np.ndarray:
    return pd.Series(table.labels(run)).ffill().bfill().fillna("").to_numpy()


def _run_starts(origin: ChannelSource) -> np.ndarray:
    table = origin.table
    fresh = np.zeros(len(table), bool)
    fresh[[0, *np.searchsorted(table._lines, table._restarts)]] = True
    say(table.notes, "Started {} where the names come again.", len(table._restarts), "new run")
    if origin.reading.run is not None:
        labels = _run_labels(table, origin.reading.run)
        fresh[1:] |= labels[1:] != labels[:-1]
    return fresh


def _warn_of_files_side_by_side(recordings: list[Recording], notes: list[str]) -> None:
    """A file for each tag, all with a column `value`, would otherwise pass for runs of one output."""
    first = recordings[0].channels[0][0]
    if len(recordings) < 2 or len(recordings[0].channels) > 1 or not is_value_name(first.name) or first.clock is None:
        return
    spans = sorted((np.nanmin(each.times), np.nanmax(each.times)) for each in recordings if each.times is not None)
    if first.origin.clocks.read(first.clock).dated and len(spans) > 1 and spans[1][0] < np.mean(spans[0]):
        notes.append(
            f"{WARNING}The files cover the same time, and were read as separate runs of {first.name!r}. If each holds "
            "one tag, give the files' names, without their endings, as --output and --input."
        )
