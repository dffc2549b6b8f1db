"""Turn a column of dates or clock times into seconds."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ccast.logs.cells import Cells
from ccast.logs.spelling import DATE, STAMP, TIME_OF_DAY, is_absent
from ccast.logs.timing.pace import is_newest_first
from ccast.logs.timing.zones import Zones, split_zones
from ccast.rows import Array, Codes

HOUR = 3600.0
DAY = 86_400.0
WRAP = 0.9  # of a clock's period; a step back of more than this is the clock going round

_PARTS = (
    r"^(?:(?P<days>\d+)(?:d| days?,?) *)?(?P<first>\d+):(?P<second>\d\d(?:\.\d+)?)(?::(?P<third>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[AaPp])?[Mm]?$"
)


@dataclass(frozen=True)
class Clock:
    """A time column as it is written."""

    times: Array  # (rows,) seconds, NaN where a row has none
    period: float | None = None  # seconds after which it starts again, as a time of day does
    dated: bool = False  # whether it counts from 1970
    local: bool = False  # whether it is dates with no offset, which summer time may have shifted
    zones: Zones | None = None  # those that the dates carry, in which case `times` are in UTC
    day_first: bool | None = None  # how it means 01/02/2024, if it has such dates
    short_unit: str = "min"  # the unit in which a time such as 12:30 ends
    to_seconds: Callable[[Array], Array] | None = None  # for a column of numbers

    def in_zones(self, zones: Zones | None) -> "Clock":
        """These local dates, as meant in the zones that they carry."""
        if zones is None or not self.dated:
            return self
        return replace(self, times=self.times - zones.offsets, local=False, zones=zones)

    def without_zones(self) -> "Clock":
        """The dates as a clock on the wall showed them."""
        if self.zones is None:
            return self
        return replace(self, times=self.times + self.zones.offsets, local=True, zones=None)

    def seconds(self, rows: Codes | None = None) -> Array:
        """The times of some rows or all, carried on where the clock goes round."""
        if rows is None:
            return _carried(self.times, self.period)
        is_block = rows[-1] - rows[0] < len(rows)  # the rows above a block say nothing of how often it went round
        return _carried(self.times[rows], self.period) if is_block else self.seconds()[rows]


def _carried(times: Array, period: float | None) -> Array:
    if period is None:
        return times
    known = np.flatnonzero(~np.isnan(times))
    known = known[::-1] if is_newest_first(times[known]) else known
    carried = times.copy()
    carried[known] += period * np.cumsum(np.diff(times[known], prepend=0) < -WRAP * period)
    return carried


def holds(column: Cells, pattern: str = STAMP) -> bool:
    """Whether most filled cells near the top are spelled like `pattern`."""
    if not column.is_text:
        return pa.types.is_temporal(column.values.type) and pattern == STAMP
    sample = [cell.strip() for cell in column.values[:200].to_pylist() if cell and not is_absent(cell)]
    return sum(bool(re.fullmatch(pattern, cell)) for cell in sample) > len(sample) / 2


def read(column: Cells, date_format: str | None, unit: str | None = None, day_first: bool | None = None) -> Clock:
    """`unit` settles a time such as 12:30: with "s" it ends in seconds, and with a longer one in minutes."""
    kind = column.values.type
    if pa.types.is_duration(kind):
        return Clock(column.values.to_pandas().dt.total_seconds().to_numpy())
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _typed_dates(pd.to_datetime(column.values.to_pandas()))
    text = pc.replace_substring_regex(column.text(), r"(:\d\d),(\d)", r"\1.\2")
    bare, zones = split_zones(text)
    if date_format is not None:
        clock = _formatted(bare.to_pandas(), re.sub(" ?%[zZ]", "", date_format)).in_zones(zones)
        if np.isnan(clock.times).all():  # the format spells the zone out, or has it in an unusual place
            has_offset = "%z" in date_format.lower() or (zones is not None and not zones.names)
            clock = _formatted(text.to_pandas(), date_format)
            clock = replace(clock, local=clock.local and not has_offset)
    elif holds(column, TIME_OF_DAY) or pa.types.is_time(kind):
        clock = _clock(column, bare, unit)
    else:
        dates = pc.replace_substring_regex(bare, r"(\d+)年(\d+)月(\d+)日", r"\1-\2-\3")
        times, day_first = _dates(column, dates.to_pandas(), day_first)
        clock = Clock(times, dated=True, local=True, day_first=day_first).in_zones(zones)
    unread = np.isnan(clock.times) & pc.match_substring_regex(text, r"\d").to_numpy()
    if unread.sum() > max(1, 0.01 * len(unread)) or np.isnan(clock.times).all():
        cell = column.text()[int(np.argmax(unread))].as_py()
        raise column.error(cell, "cannot be read as a time; give the date format, such as '%d/%m/%Y %H:%M:%S'")
    return clock


def read_alike(cell: str, clock: Clock, date_format: str | None) -> Clock | None:
    """One time, read as the `clock`'s own were, or else in any spelling that leaves no doubt. None if it cannot be."""
    column = Cells("", "", "", pa.chunked_array([[cell]]), np.zeros(1, int), [])
    is_open = clock.day_first is None and re.match(r"\d{1,2}[-/]\d", cell)
    for form in [date_format] * bool(date_format) + [None] * (not is_open):
        with suppress(ValueError):
            return read(column, form, clock.short_unit, clock.day_first)
    return None


def _typed_dates(dates: pd.Series) -> Clock:
    written = _since_1970(dates.dt.tz_localize(None).dt.tz_localize("UTC"))
    zones = None if dates.dt.tz is None else Zones((written - _since_1970(dates.dt.tz_convert("UTC"))).round())
    return Clock(written, dated=True, local=True).in_zones(zones)


def _formatted(text: pd.Series, form: str) -> Clock:
    try:
        times = _since_1970(pd.to_datetime(text, format=form, errors="coerce", utc=True))
    except (ValueError, re.error) as error:
        raise ValueError(f"the date format is {form!r} ({error}); give one such as '%d/%m/%Y %H:%M:%S'") from None
    if re.fullmatch(r"([^%]|%[HIMSfp])+", form) and "%" in form:  # no date, for which strptime puts the year 1900
        has_hours = re.search("%[HI]", form)
        return Clock(times % DAY, period=DAY) if has_hours else Clock(times % DAY, period=HOUR, short_unit="s")
    return Clock(times, dated=True, local=True, day_first={"%d": True, "%m": False}.get(form[:2]))


def _since_1970(times: pd.Series) -> Array:
    return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan, copy=True)


def _parse(text: pd.Series, form: str) -> Array:
    try:
        return _since_1970(pd.to_datetime(text, format=form, errors="coerce", utc=True))
    except (ValueError, re.error):  # the format was made from a damaged cell
        return np.full(len(text), np.nan)


def _clock(column: Cells, text: pa.ChunkedArray, unit: str | None) -> Clock:
    """h:mm:ss, perhaps after a number of days, or h:mm, or m:ss."""
    parts = pc.extract_regex(text, _PARTS)

    def part(name: str) -> Array:
        digits = pc.struct_field(parts, name)
        return pc.if_else(pc.equal(digits, ""), "nan", digits).cast(pa.float64()).to_numpy()

    first, second, third = part("first"), part("second"), part("third")
    half = pc.utf8_lower(pc.struct_field(parts, "half")).fill_null("")
    twelve_hours = pc.not_equal(half, "").to_numpy()
    hours = np.where(twelve_hours, first % 12 + 12 * pc.equal(half, "p").to_numpy(), first)
    times = DAY * np.nan_to_num(part("days")) + HOUR * hours + 60 * second + np.nan_to_num(third)
    short = np.isnan(third) & ~np.isnan(first)
    if 100 * short.sum() <= len(short) or twelve_hours.any():
        return Clock(times, period=DAY)
    if not np.isnan(third).all():  # a stopwatch goes from 59:59 to 1:00:00
        if first[short].max() <= 24:
            return Clock(times, period=DAY)
        return Clock(np.where(short, 60 * first + second, times), period=DAY, short_unit="s")
    has_fraction = pc.any(pc.match_substring(text, ".")).as_py()
    if has_fraction or _ends_in_seconds(column, first[short], second[short], unit):
        return Clock(60 * first + second, period=HOUR if first[short].max() < 60 else None, short_unit="s")
    return Clock(times, period=DAY)


def _ends_in_seconds(column: Cells, first: Array, second: Array, unit: str | None) -> bool:
    """Whether times such as 12:30 are minutes and seconds, and not hours and minutes."""
    name = f"{column.name} {column.unit}".casefold()
    if unit is not None:
        return unit not in ("min", "h", "d")
    if re.search(r"h(ours?|r)?:m", name) or re.search(r"m(in)?:s", name):
        return not re.search(r"h(ours?|r)?:m", name)
    seconds = bool((60 * first + second).max() > 24 * 60)
    goes_round = np.abs(np.diff(first, prepend=first[0])).max() >= (59 if seconds else 22)
    whole_day = not seconds and first.max() >= 23 and np.median(np.abs(np.diff(60 * first + second, prepend=0))) >= 10
    if not (seconds or goes_round or whole_day) and first.min() == 0:
        raise column.error(
            column.text()[int(np.argmax(pc.match_substring(column.text(), ":").to_numpy()))].as_py(),
            "may be minutes and seconds (mm:ss) or hours and minutes (hh:mm); give --time-unit s for the first, or "
            "--time-unit min for the second (time_unit=)",
        )
    readings = ["hours and minutes (hh:mm)", "minutes and seconds (mm:ss)"]
    remedy = f"if it is {readings[not seconds]}, give --time-unit {'min' if seconds else 's'}"
    column.note(f"taken as {readings[seconds]}; {remedy}.", warn=not (goes_round or whole_day))
    return seconds


def _dates(column: Cells, text: pd.Series, day_first: bool | None) -> tuple[Array, bool | None]:
    """The seconds, and whether the day comes before the month, for dates that open with the two."""
    example = next((cell for cell in text if re.match(DATE, cell)), "")
    if re.match(r"\d{4}-\d\d(-\d\d|$)", example) and not example.upper().endswith("M"):
        return _parse(text, "ISO8601"), None
    if not re.match(r"\d{1,2}[-/.]\d{1,2}[-/.]", example):
        return _any_format(text, day_first=False), None
    if re.match(r"\d+\.", example):
        day_first = True  # nobody writes the month first with points
    if day_first is not None:
        return _any_format(text, day_first), day_first
    by_day, by_month = _any_format(text, day_first=True), _any_format(text, day_first=False)
    if np.array_equal(np.diff(by_day), np.diff(by_month), equal_nan=True):
        return by_day, True
    faults = [_faults(times) for times in (by_day, by_month)]
    if faults[0] == faults[1]:
        raise column.error(example, "may have the day or the month first; give the date format, such as '%d/%m/%Y'")
    order = "day" if faults[0] < faults[1] else "month"
    column.note(f"read the dates with the {order} first, which puts them in order.")
    return (by_day, True) if order == "day" else (by_month, False)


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
    elif date := re.match(r"([A-Za-z]+) \d+(,?) \d+", cell):
        form = f"{'%b' if len(date[1]) == 3 else '%B'} %d{date[2]} %Y"
    elif date := re.match(r"\d{4}([-/.])\d+([-/.]\d+)?", cell):
        form = date[1].join(["%Y", "%m", "%d"] if date[2] else ["%Y", "%m"])
    else:
        return "ISO8601"
    rest = cell[date.end() :]
    twelve = bool(re.search("[AaPp][Mm]$", rest))
    rest = re.sub("[AaPp][Mm]$", "%p", rest)
    rest = re.sub(r"\d+:\d\d", "%I:%M" if twelve else "%H:%M", rest, count=1)
    return form + re.sub(r"\.\d+", ".%f", re.sub(r":\d\d", ":%S", rest))


def _faults(times: Array) -> tuple[int, int]:
    """The dates that do not exist, and the steps that go back or are far longer than usual."""
    steps = np.diff(times[~np.isnan(times)])
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    return int(np.isnan(times).sum()), int(((steps < 0) | (steps > max(3 * usual, 20 * DAY))).sum())
