"""Put columns that were read at different moments on the ticks of the output that was read most often.

A tick takes each output's last reading, and each input's mean over the interval, an input holding from one change to
the next. An input that is read in the same scan as the output counts as on the output's row, as in a table.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccast.logs.spelling import WARNING, say
from ccast.logs.timing.pace import JITTER, is_newest_first, usual_step
from ccast.logs.timing.ticks import MAX_DISORDER, MAX_GAP, SNAP, Ticks, place, spread_coarse_stamps
from ccast.rows import Array, Codes

MAJORITY_SHARE = 0.8  # the share of an input's readings that settles how it was logged
MIN_BETWEEN_SHARE = 0.25  # the share of a column's readings between the rows of another that shows a clock of its own


@dataclass(frozen=True)
class AlignedRows:
    """The chosen columns side by side, with NaN where a row has no reading."""

    x: Array  # (N, p)
    u: Array  # (N, m + d)
    sig: Array  # (N, q)
    kept: Array  # (N, k) for each test that the user set, 1 if the row passes and 0 if it is to be left out
    times: Array | None  # (N,) seconds
    fresh: np.ndarray  # (N,) whether a row is known to start a run


@dataclass(frozen=True)
class _Readings:
    """One column's readings, in order of segment and time. The clock never restarts within a segment."""

    segment: Codes
    times: Array
    values: Array

    def __getitem__(self, which: slice | np.ndarray) -> "_Readings":
        return _Readings(self.segment[which], self.times[which], self.values[which])

    def within(self, segment: int) -> "_Readings":
        return self[slice(*np.searchsorted(self.segment, [segment, segment + 1]))]


class _Placed(NamedTuple):
    """Readings on the scale of ticks: tick k of a run is the interval from k - 1 to k."""

    position: Array  # within the run
    start: Codes  # the run's first tick
    last: Codes  # the run's last tick, counted within it
    values: Array
    times: Array  # NaN for the value with which a run opens


def are_apart(rows: AlignedRows) -> bool:
    """Whether some column of a table is filled on rows between those of the fullest, and so at other moments."""
    if rows.times is None:
        return False
    filled = ~np.isnan(np.column_stack([rows.x, rows.u])) & ~np.isnan(rows.times)[:, None]
    fullest = filled[:, filled.sum(axis=0).argmax()]
    if not filled[~fullest].any() or len(beats := np.unique(rows.times[fullest])) < 3:
        return False
    strays = rows.times[~fullest]
    after = np.searchsorted(beats, strays).clip(1, len(beats) - 1)
    distance = np.minimum(np.abs(strays - beats[after - 1]), np.abs(strays - beats[after]))
    between = distance < (1 - JITTER) * np.median(np.diff(beats))
    return bool((filled[~fullest][between].sum(axis=0) > MIN_BETWEEN_SHARE * filled.sum(axis=0)).any())


def align(
    name: str, rows: AlignedRows, input_names: tuple[str, ...], dt: float | None, notes: list[str]
) -> tuple[AlignedRows, Ticks]:
    """A row for each tick, and the ticks, each with its row."""
    assert rows.times is not None
    leading = int((~np.isnan(rows.x)).sum(axis=0).argmax())
    segment = _segments(rows.times, rows.fresh, ~np.isnan(rows.x[:, leading]))
    outputs, inputs, signals, verdicts = (
        [_readings(segment, rows.times, column) for column in part.T] for part in (rows.x, rows.u, rows.sig, rows.kept)
    )
    lead = _while_inputs_are_known(name, outputs[leading], dict(zip(input_names, inputs, strict=True)), notes)
    notes.append("The columns have times of their own. Ticks follow the output, and inputs hold between their rows.")
    ticks = place(name, lead.times, np.diff(lead.segment, prepend=-1) != 0, dt, notes)
    grid = _Grid(ticks, lead)
    x = [ticks.last(lead.values[ticks.rows]) if each is outputs[leading] else grid.last(each) for each in outputs]
    aligned = AlignedRows(
        x=np.column_stack(x),
        u=np.reshape([grid.mean(each) for each in inputs], (-1, len(ticks))).T,
        sig=np.reshape([grid.midway(each) for each in signals], (-1, len(ticks))).T,
        kept=np.reshape([grid.throughout(each) for each in verdicts], (-1, len(ticks))).T,
        times=ticks.last(lead.times[ticks.rows]),
        fresh=np.isin(np.arange(len(ticks)), ticks.starts),
    )
    every = np.arange(len(ticks))
    return aligned, replace(ticks, rows=every, tick=every, brief=np.zeros(len(ticks), bool))


def _segments(times: Array, fresh: np.ndarray, leads: np.ndarray) -> Codes:
    """(rows,) A table's clock restarts if the output's does. Otherwise a step back is only the next column's turn."""
    segment = np.cumsum(fresh)
    timed = np.flatnonzero(~np.isnan(times))
    direction = -1 if is_newest_first(times[timed]) else 1
    lead_rows = timed[leads[timed]]
    steps = direction * np.diff(times[lead_rows])[np.diff(segment[lead_rows]) == 0]
    if (steps > 0).any() and steps.min() < (far_back := -MAX_DISORDER * usual_step(steps)):
        restarts = np.zeros(len(times), bool)
        restarts[timed[1:]] = direction * np.diff(times[timed]) < far_back
        return np.cumsum(fresh | restarts)
    return segment


def _readings(segment: Codes, times: Array, values: Array) -> _Readings:
    known = np.flatnonzero(~np.isnan(values) & ~np.isnan(times))
    order = known[np.lexsort((times[known], segment[known]))]
    fresh = np.diff(segment[order], prepend=-1) != 0
    spread = spread_coarse_stamps(times[order], fresh, [])
    return _Readings(segment[order], spread, values[order])[np.lexsort((spread, segment[order]))]


def _while_inputs_are_known(name: str, lead: _Readings, inputs: dict[str, _Readings], notes: list[str]) -> _Readings:
    """The output's readings from when every input has one. An input's value before its first is not known."""
    steps = np.diff(lead.times)
    if not (steps > 0).any():
        raise ValueError(f"{name}: the output has readings at fewer than two times; choose another")
    step = usual_step(steps)
    kept = np.ones(len(lead.times), bool)
    for label, readings in inputs.items():
        for segment in np.unique(lead.segment):
            own = readings.within(segment)
            span = slice(*np.searchsorted(lead.segment, [segment, segment + 1]))
            times = lead.times[span]
            if len(own.times) and (own.times[0] > times[-1] + step or (own.times[-1] < times[0] and _is_polled(own))):
                raise ValueError(
                    f"{name}: {label!r} and the output have no time in common. Export them for the same period, and "
                    "check that their clocks have one unit, time zone and date format"
                )
            known_from = own.times[0] - step if len(own.times) else np.inf
            kept[span] &= times > known_from
            if _is_polled(own) and times[-1] - own.times[-1] > MAX_GAP * max(step, np.diff(own.times).max()):
                notes.append(f"{WARNING}{label}: its rows end long before the output's, and its last value was held.")
    say(notes, "Left out {} of the output from before every input had a value.", (~kept).sum(), "reading")
    if kept.sum() < 2:
        raise ValueError(f"{name}: no run has readings of the output and of every input; check the run column")
    return lead[kept]


def _is_polled(readings: _Readings) -> bool:
    """A log of changes alone never has the same value twice in a row."""
    return len(readings.values) > 2 and bool((np.diff(readings.values) == 0).any())


class _Grid:
    """The ticks of the leading output, onto which the other columns are brought."""

    def __init__(self, ticks: Ticks, lead: _Readings) -> None:
        assert ticks.dt and ticks.step and ticks.ends is not None
        self.size = len(ticks)
        self.dt = ticks.dt
        self.ends = ticks.ends
        self.scan = 1.0 if ticks.step > (1 - SNAP) * ticks.dt else ticks.step / ticks.dt  # in ticks
        self.lead = lead
        self.runs = list(pairwise([*ticks.starts, len(ticks)]))
        self.segments = lead.segment[ticks.rows[np.searchsorted(ticks.tick, ticks.starts)]]

    def last(self, readings: _Readings) -> Array:
        """(ticks,) the last reading in each, or NaN."""
        placed = self._place(readings)
        tick = np.ceil(placed.position - JITTER * self.scan).astype(int)
        inside = ~np.isnan(placed.times) & (tick >= 0) & (tick <= placed.last)
        tick, values = (tick + placed.start)[inside], placed.values[inside]
        final = np.diff(tick, append=-1) != 0
        result = np.full(self.size, np.nan)
        result[tick[final]] = values[final]
        return result

    def mean(self, readings: _Readings) -> Array:
        """(ticks,) the value with which each opens, plus each change within it for the share that is left."""
        onset, values = self._onsets(readings)
        opening = values[np.searchsorted(onset, np.arange(self.size) - 1, "right") - 1]
        within = np.flatnonzero(onset % 1)
        tick = np.ceil(onset[within]).astype(int)
        changes = (values[within] - values[within - 1]) * (tick - onset[within])
        return opening + np.bincount(tick, changes, self.size)

    def midway(self, readings: _Readings) -> Array:
        """(ticks,) the value in force in the middle of each."""
        onset, values = self._onsets(readings)
        return values[np.searchsorted(onset, np.arange(self.size) - 0.5, "right") - 1]

    def throughout(self, readings: _Readings) -> Array:
        """(ticks,) from readings of 1 and 0: 1 for each in which no 0 is read or in force."""
        has_zero = self.last(readings[readings.values == 0]) == 0
        return np.where(np.isclose(self.mean(readings), 1) & ~has_zero, 1.0, 0.0)

    def _onsets(self, readings: _Readings) -> tuple[Array, Array]:
        """The tick from which each value is in force, and the values."""
        placed = self._place(readings)
        position = placed.position
        if self._is_in_scan(placed):
            position = ((position / self.scan).round() - 1) * self.scan
        return position.clip(-1, placed.last).round(6) + placed.start, placed.values

    def _is_in_scan(self, placed: _Placed) -> bool:
        """Whether the readings bear the output's own times, or come once a scan and close to them."""
        read = ~np.isnan(placed.times)
        if read.sum() < 2:
            return bool(np.isin(placed.times, self.lead.times).any())
        scans = placed.position[read] / self.scan
        if np.mean(np.abs(scans - scans.round()) < JITTER) < MAJORITY_SHARE:
            return False
        polled = np.median(np.diff(scans.round())) == 1
        return bool(polled or np.isin(placed.times[read], self.lead.times).mean() > MAJORITY_SHARE)

    def _place(self, readings: _Readings) -> _Placed:
        runs = zip(self.runs, self.segments, strict=True)
        parts = [self._place_in_run(readings.within(segment), start, stop) for (start, stop), segment in runs]
        return _Placed(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def _place_in_run(self, readings: _Readings, start: int, stop: int) -> _Placed:
        """The readings that fall in a run, after the value with which it opens."""
        opens, closes = self.ends[start] - self.dt, self.ends[stop - 1]
        first, after = np.searchsorted(readings.times, [opens, closes + JITTER * self.dt], "right")
        inside = readings[first:after]
        opening = readings.values[max(first - 1, 0)] if len(readings.values) else np.nan
        edges = np.concatenate([[opens], self.ends[start:stop], [closes + self.dt]])
        return _Placed(
            position=np.append(-1.0, np.interp(inside.times, edges, np.arange(len(edges)) - 1.0)),
            start=np.full(after - first + 1, start),
            last=np.full(after - first + 1, stop - start - 1),
            values=np.append(opening, inside.values),
            times=np.append(np.nan, inside.times),
        )
