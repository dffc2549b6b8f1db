"""What instruments write above their data: where those settings end, channels in pairs of columns, the sample time."""

import math
import re

from ccast.logs.formats.header import Header, LineShape
from ccast.logs.formats.text import Row
from ccast.logs.limits import MIN_STEP
from ccast.logs.spelling import PLAIN, is_value, key, mentions_time, words
from ccast.logs.timing.units import UNITS, named_unit

_END = re.compile(r"\W*(end[ _]?(of[ _]?)?header)\W*|\[data\]", re.IGNORECASE)
_PERIOD = re.compile(r"(sampl(e|ing)|scan|log(ging)?) ?(time|interval|period)( \w+)?|delta [xt]( \w+)?")
_RATE = re.compile(r"(sampl(e|ing)|scan) ?(rate|freq(uency)?)( \w+)?")
_HERTZ = {"hz": 1.0, "khz": 1e3}
_AMOUNT = re.compile(rf"({PLAIN}) ?(\w*)")


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def end_of_settings(head: list[Row]) -> int:
    """The line of the last mark such as `***End_of_Header***` above the data, or 0."""
    end = 0
    for line, cells in head:
        filled = _filled(cells)
        if len(filled) == 1 and _END.fullmatch(filled[0]):
            end = line
        elif end and filled and all(map(is_value, filled)):
            break
    return end


def scope_header(head: list[Row]) -> Header | None:
    """Scopes write a line of `Name` and a line of sample times, and put a time before each channel or before all.

    With a time for each, the header has two columns for each too: `key, setting`.
    """
    start = next((i for i, (_, cells) in enumerate(head) if cells and is_value(cells[0])), len(head))
    settings = {words(cells[0]): (line, cells) for line, cells in head[:start] if cells}
    period = next((setting for setting in settings if _PERIOD.fullmatch(setting) and named_unit(setting)), None)
    if "name" not in settings or period is None or start + 1 >= len(head):
        return None
    name_line, name_cells = settings["name"]
    period_line, period_cells = settings[period]
    labels = _filled(name_cells)
    counts_in_unit = _steps_by(head[start][1], head[start + 1][1], period_cells)
    paired = len(labels) % 2 == 0 and len(set(labels[::2])) == 1
    if len(_filled(head[start][1])) > len(labels) or not (counts_in_unit or (paired and len(labels) > 2)):
        return None
    above = head[start - 1][1]
    if above and mentions_time(above[0]) and not any(map(is_value, above)):
        return None  # an ordinary line of names follows the settings
    unit = named_unit(period) if counts_in_unit else None
    names = [name for label in labels[1::2] for name in (f"{label} time", label)] if paired else ["time", *labels[1:]]
    units = [unit or "", ""] * (len(names) // 2 if paired else 1)
    shape = LineShape(len(names), tuple(range(len(names))))
    return Header(shape, head[start][0], (name_line, names), (period_line, units))


def _steps_by(first: list[str], second: list[str], setting: list[str]) -> bool:
    """Whether the first column of two rows advances by the number that a setting gives."""
    try:
        before, after, step = (float(cell.replace(",", ".")) for cell in (first[0], second[0], setting[1]))
    except (ValueError, IndexError):
        return False
    return math.isclose(after - before, step, rel_tol=0.01)


def stated_ticks(above: list[Row], width: int) -> dict[int, float]:
    """Seconds per sample by column number, from a line such as `Delta_X, 0.1, 0.1` or `Sample rate, 10 Hz`."""
    axes = {key(cell) for _, cells in above if cells and words(cells[0]) == "x dimension" for cell in cells[1:]}
    if axes - {"", "time"}:
        return {}
    for _, cells in reversed(above):
        if cells and (setting := re.fullmatch(r"([^:=]+)[:=] *(\d.*)", cells[0])):
            cells = [*setting.groups(), *cells[1:]]
        ticks = {number: tick for number in range(2, len(cells) + 1) if (tick := _tick(cells, number))}
        if len(set(ticks.values())) == 1:
            return dict.fromkeys(range(1, width + 1), ticks.popitem()[1])
        if ticks:
            return ticks
    return {}


def _tick(cells: list[str], number: int) -> float | None:
    """The unit may stand after the number, in the next cell or in the key. Only Delta_X needs none."""
    setting = words(cells[0])
    if not (_PERIOD.fullmatch(setting) or _RATE.fullmatch(setting)):
        return None
    amount = _AMOUNT.fullmatch(re.sub(r",(?!\d{3}\b)|(?<=^0),", ".", cells[number - 1].strip()[:60]))
    if not amount or not MIN_STEP < float(amount[1]) < 1 / MIN_STEP:
        return None
    for spelled in amount[2].casefold(), words("".join(cells[number : number + 1])), setting.split()[-1]:
        if spelled in _HERTZ:
            return 1 / (float(amount[1]) * _HERTZ[spelled])
        if unit := named_unit(spelled):
            return float(amount[1]) * UNITS[unit]
    return float(amount[1]) if setting == "delta x" else None
