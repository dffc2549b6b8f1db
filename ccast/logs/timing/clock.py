"""Find a table's time columns, choose among them, and read one as seconds."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccast.logs.options import ReadOptions
from ccast.logs.spelling import DATE, TIME_OF_DAY, key, mentions_time, without_unit, words
from ccast.logs.table import Table
from ccast.logs.timing import stamps
from ccast.logs.timing.pace import is_newest_first
from ccast.logs.timing.stamps import DAY, HOUR, Clock
from ccast.logs.timing.summer import undo_summer_time
from ccast.logs.timing.units import UNIT_WORDS, UNITS, is_unix_time, is_whole_days, read_counts
from ccast.rows import Array

FAR_MORE = 10  # times as many steps forward; beside such a clock, another marks only the start of something
CLEARLY_MORE = 1.05  # times as many; fewer are only rows that share a stamp
PACE_TOLERANCE = 0.2  # two clocks whose paces differ by less than this share count the same time
MIN_ADVANCE_SHARE = 0.8  # the share of its steps in which a clock goes its way
ZONE = HOUR / 4  # time zones differ by multiples of this

_ANY_UNIT = "|".join(UNIT_WORDS.values())
_TIME_NAME = re.compile(
    r"((elapsed|sample|relative|rel|run|unix|epoch|log|test|sim|total|cumulative|absolute|system) ?)?"
    r"(t|ts|tout|time( ?\d)?|time ?stamp|t stamp|date ?time|date|elapsed|epoch|uptime|ms|"
    r"last (changed|updated)( ts)?|(created|recorded) at|"
    r"zeit|temps|tiempo|时间|時間|時刻|日時|経過時間|millis|micros|secs?|seconds|minutes|hours)"
    rf"( (in |decimal )?({_ANY_UNIT}|utc))?|x value s"
)


@dataclass(frozen=True)
class _TimeColumn:
    """A time column, read only to be judged."""

    number: int
    times: Array
    dated: bool

    @cached_property
    def steps(self) -> Array:
        known = self.times[~np.isnan(self.times)]
        return np.diff(known[::-1] if is_newest_first(known) else known)

    @property
    def backs(self) -> int:
        return int((self.steps < 0).sum())

    @property
    def advances(self) -> int:
        return int((self.steps > 0).sum())

    def beats(self, other: "_TimeColumn") -> bool:
        """Whether it goes back or stands still less often, as a total time does beside the time within a step."""
        if self.advances > FAR_MORE * other.advances and (self.dated or self.backs <= other.backs):
            return self.dated or not other.dated or self._keeps_pace(other)
        if self.backs < other.backs:
            return self._keeps_pace(other) and FAR_MORE * self.advances >= other.advances
        margin = 1.0 if len(self.steps) > len(other.steps) else CLEARLY_MORE  # the other may start late
        return self.backs == other.backs and self.advances > margin * other.advances and self._keeps_pace(other)

    def _keeps_pace(self, other: "_TimeColumn") -> bool:
        """Row by row, or from end to end. A counter in an unknown unit does neither."""
        ours, theirs = np.diff(self.times), np.diff(other.times)
        both = ours * theirs > 0
        spans = self.steps.clip(0).sum(), other.steps.clip(0).sum()
        by_row = both.any() and abs(np.median(ours[both] / theirs[both]) - 1) < PACE_TOLERANCE
        return bool(by_row or abs(spans[0] - spans[1]) < PACE_TOLERANCE * spans[1])


class Clocks:
    """The time columns of one table. `taken` are the columns that have another role."""

    def __init__(self, table: Table, taken: Collection[int], reading: ReadOptions) -> None:
        self._table = table
        self._quiet = replace(table, notes=[])
        self._free = [number for number in range(1, len(table.names) + 1) if number not in taken]
        self._reading = reading
        self._read: dict[int, tuple[Clock, list[str]]] = {}

    @cached_property
    def main(self) -> int | None:
        """The first column of dates or clock times, else the first that is named like a time, unless one is better.

        Failing those, a first column of Unix times, whatever its name.
        """
        if self._reading.time is not None:
            return None if self._reading.untimed else self._table.find(self._reading.time)
        if self._reading.date_format is not None and not self._stamped:
            return next((number for number in self._free if self._is_named(number)), 1)
        best, problem = None, None
        for number in self.columns:
            try:
                candidate = self._candidate(number)
            except ValueError as error:
                problem = problem or error
                continue
            if candidate and (candidate.beats(best) if best else not problem or _runs(candidate)):
                best = candidate
            if best and best.advances == len(self._table) - 1:
                break
        if best is None and problem:
            raise problem
        if best is None:
            return 1 if self._opens_with_unix_time() else None
        return best.number

    @cached_property
    def columns(self) -> list[int]:
        """The columns that may be a clock: those of dates or clock times, then those named like one."""
        named = [number for number in self._free if self._is_named(number)]
        return self._stamped + [number for number in named if not stamps.holds(self._table._cells(number))]

    def of(self, column: int) -> int | None:
        """The clock of a column of values: its own, if the table has one for each tag, or else the main one."""
        if self.main is None or self._reading.time is not None or len(self.columns) < 2:
            return self.main
        places = sorted(self.columns)
        if places[0] > 1 and places[-1] == len(self._table.names) and self._evenly_spaced:
            own = min(number for number in places if number > column) if column < places[-1] else self.main
        else:
            own = max((number for number in places if number < column), default=self.main)
            while own != self.main and own - 1 in places:
                own -= 1
        return own if own != self.main and self._is_separate(own, self.main) else self.main

    def read(self, number: int) -> Clock:
        """A column as a clock, with a note on the table of how it was read."""
        clock, notes = self._parsed(number)
        self._table.notes.extend(note for note in notes if note not in self._table.notes)
        return clock

    @cached_property
    def _stamped(self) -> list[int]:
        cells = self._table._cells
        numbers = [number for number in self._free if stamps.holds(cells(number))]
        beside = {number: self._clock_beside(number) for number in numbers}
        whole = [number for number in numbers if number not in beside.values()]
        return [number for number in whole if beside[number] or len(cells(number).values.unique()) > 1]

    def _is_named(self, number: int) -> bool:
        """`Time (ms)`, or `flow time` beside `flow`."""
        names = self._table.names
        name = names[number - 1]
        spellings = {words(name), words(f"{name} {self._table._cells(number).unit}"), words(name.rpartition(".")[2])}
        for neighbour in names[max(number - 2, 0) : number + 1]:
            theirs = words(without_unit(neighbour)).split()
            if theirs and theirs[0] in words(name).split() and not _TIME_NAME.fullmatch(words(neighbour)):
                rest = [word for word in words(name).split() if word not in theirs]
                spellings.add(" ".join(rest))
        return any(map(_TIME_NAME.fullmatch, spellings))

    def _opens_with_unix_time(self) -> bool:
        if 1 not in self._free:
            return False
        try:
            return self._counts(1) and is_unix_time(self._quiet.numbers(1, decimal=self._reading.decimal))
        except ValueError:  # it holds no numbers
            return False

    def _clock_beside(self, number: int) -> int | None:
        """The column of clock times that completes a column of bare dates."""
        if stamps.holds(self._table._cells(number), rf"{DATE}( 00:00:00)?"):
            for other in number + 1, number - 1:
                if 1 <= other <= len(self._table.names) and stamps.holds(self._table._cells(other), TIME_OF_DAY):
                    return other
        return None

    def _candidate(self, number: int) -> _TimeColumn | None:
        """None for a lone date, and for numbers that are named like a time and do not move like one."""
        if number not in self._stamped and not self._counts(number):
            return None
        clock, _ = self._parsed(number)
        times = undo_summer_time([clock.seconds()], [])[0] if clock.local else clock.seconds()
        candidate = _TimeColumn(number, times, clock.dated)
        return candidate if len(candidate.steps) else None

    def _counts(self, number: int) -> bool:
        self._quiet._cells(number).refuse_uncalculated()
        try:
            values = self._quiet.numbers(number, decimal=self._reading.decimal)
        except ValueError as error:
            raise ValueError(f"{error}. For times spelled this way give the date format, or the time 'none'") from None
        known = values[~np.isnan(values)]
        steps = np.diff(known)
        steps = steps[steps != 0]
        if not len(steps):
            return False
        if without_unit(self._table.names[number - 1]).rpartition(".")[2] == "T":
            even = np.mean(np.isclose(steps, steps[0])) > 0.9  # a temperature, unless it rises like a clock
            return bool(steps[0] > 0 and even and len(steps) + 1 > 0.9 * len(values))
        return bool(max(np.mean(steps > 0), np.mean(steps < 0)) > MIN_ADVANCE_SHARE)

    @cached_property
    def _evenly_spaced(self) -> bool:
        """Whether the table is groups of one width, each with its clock."""
        widths = set(np.diff(sorted(self.columns)).tolist())
        return len(widths) == 1 and min(widths) > 1 and len(self._table.names) // min(widths) == len(self.columns)

    def _is_separate(self, number: int, main: int) -> bool:
        """Whether a column is another tag's clock: not a timer within a step, nor the main clock in another zone."""
        same_name = key(self._table.names[number - 1]) == key(self._table.names[main - 1])
        in_pairs = self._evenly_spaced and len(self._table.names) // len(self.columns) == 2
        if not (same_name or in_pairs or mentions_time(self._table.names[number - 1])):
            return False  # such as the moment of each interval's maximum
        paired = same_name or self._evenly_spaced
        try:
            ours, theirs = self._candidate(number), self._candidate(main)
        except ValueError:
            if paired:
                raise
            return False
        if ours is None or theirs is None or not (paired or (ours.dated and theirs.dated)):
            return False
        if np.array_equal(ours.times, theirs.times, equal_nan=True):
            return False
        offsets = (ours.times - theirs.times + ZONE / 2) % ZONE - ZONE / 2
        if not same_name and np.abs(offsets).max() < 1e-3:
            return False
        return ours.backs <= theirs.backs and ours.advances >= min(MIN_ADVANCE_SHARE * len(ours.steps), theirs.advances)

    def _parsed(self, number: int) -> tuple[Clock, list[str]]:
        if number not in self._read:
            table = replace(self._table, notes=[])
            self._read[number] = self._parse(table, number), table.notes
        return self._read[number]

    def _parse(self, table: Table, number: int) -> Clock:
        column, reading = table._cells(number), self._reading
        if reading.time_unit is not None and reading.time_unit not in UNITS:
            raise ValueError(f"the time unit is {reading.time_unit!r}; choose one of {', '.join(UNITS)}")
        column.refuse_uncalculated()
        if stamps.holds(column) or reading.date_format is not None:
            clock = stamps.read(column, reading.date_format, reading.time_unit)
            if beside := self._clock_beside(number):
                column.note(f"used as the time, together with {table.names[beside - 1]}.")
                return replace(clock, times=clock.times + stamps.read(table._cells(beside), None, "min").times % DAY)
            column.note("used as the time.")
            return clock
        values = table.numbers(number, decimal=reading.decimal)
        if np.isnan(values).all():
            raise ValueError(
                f"{table.name}: column {column.name!r} holds no times; give another time column, or 'none'"
            )
        beside_time = number < len(table.names) and words(table.names[number]) == "time"
        if beside_time and is_whole_days(values) and not stamps.holds(table._cells(number + 1)):
            fractions = table.numbers(number + 1, decimal=reading.decimal)
            values = values + fractions if ((fractions >= 0) & (fractions < 1)).all() else values
        return read_counts(column, values, reading.time_unit)


def _runs(candidate: _TimeColumn) -> bool:
    """Whether it is good enough to stand in for an earlier column that could not be read."""
    return not candidate.backs and candidate.advances > MIN_ADVANCE_SHARE * (len(candidate.times) - 1)
