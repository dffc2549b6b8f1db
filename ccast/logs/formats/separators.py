"""From lines of text to rows of cells: what separates the cells, and what ends a row."""

import csv
import re
from collections.abc import Iterable, Iterator

from ccast.logs import spelling
from ccast.logs.formats.text import ARROW, Row, Text
from ccast.logs.timing.zones import ZONE_HOURS

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
SAMPLE_LINES = 100  # lines with digits, at the end of the head
ROW_ENDS = ";,|"  # marks that some writers put after the last cell, whatever separates the cells

_ZONE_NAMES = "|".join(ZONE_HOURS)
_SPACED = re.compile(
    rf'"([^"]*)"|({spelling.DATE} {spelling.CLOCK}(?: (?:{_ZONE_NAMES}))?(?!\S)|[^\s(\[]\S*(?: [(\[][^)\]]*[)\]])?|\S+)'
)
_MORE_THAN_NUMBERS = re.compile(r'[:"(\[]')


def choose_separator(text: Text, given: str | None, notes: list[str]) -> str:
    if given is None:
        separator = _separator(text.name, [ARROW.sub("", line) for line in text.head()])
        if separator != ",":
            notes.append(f"Columns are separated by {SEPARATORS[separator]}.")
        return separator
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"the separator is {separator!r}; give one character, 'tab' or 'space'")
    return separator


def text_rows(text: Text, separator: str) -> Iterator[Row]:
    lines = text.lines()
    if any(map(ARROW.match, text.head())):
        lines = (ARROW.sub(lambda time: time[1] + separator, line) for line in lines)
    rows = _split(text.name, lines, separator)
    judged = [cells for line in _judged(text.head()) for _, cells in _split(text.name, [line], separator)]
    if 2 * sum(any(cell.rstrip().endswith(tuple(ROW_ENDS)) for cell in cells) for cells in judged) > len(judged):
        return ((line, _without_end(cells)) for line, cells in rows)
    return rows


def _judged(head: list[str]) -> list[str]:
    return [line for line in head if re.search(r"\d", line) and not line.startswith("#")][-SAMPLE_LINES:]


def _without_end(cells: list[str]) -> list[str]:
    """A row without the mark that ends it. A spreadsheet may have put further cells after the one that has it."""
    return [cell.rstrip(ROW_ENDS) for cell in map(str.rstrip, cells)]


def _separator(name: str, head: list[str]) -> str:
    """The first separator that cuts the rows, unless it only ends them and another stands between their cells."""
    if declared := re.fullmatch(r'"?sep=([\t;|,])"?\s*', "".join(head[:1])):
        return declared[1]
    judged = _judged(head)
    cutting = (separator for separator in SEPARATORS if _cuts(name, judged, separator))
    first = next(cutting, ",")
    later_rows = judged[len(judged) // 2 :]
    before_a_cell = re.compile(rf"{re.escape(first)}\s*[^\s{ROW_ENDS}]")
    if any(map(before_a_cell.search, later_rows)):
        return first
    second = next(cutting, first)
    titles = [line for line in head if line.lstrip('"')[:1].isalpha()]
    names_one_column = any(first in line for line in titles) and not any(second in line for line in titles)
    return first if names_one_column else second


def _cuts(name: str, lines: list[str], separator: str) -> bool:
    """Whether most lines fall into several cells, one of them a value."""
    rows = [cells for line in lines for _, cells in _split(name, [line], separator)]
    cut = [cells for cells in rows if len(cells) > 1 and any(map(spelling.is_value, _without_end(cells)))]
    padding = sum(cells[0].endswith((",", ";")) for cells in cut if separator.isspace())  # as in "1,<tab>2"
    return len(cut) - padding > len(rows) / 2


def _split(name: str, lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        yield from _split_at_spaces(lines)
        return
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    unclosed = "{}, line {}: a quotation mark is opened and not closed; remove it"
    try:
        for cells in reader:
            if reader.line_num > line + 1 and any(_swallows_rows(cell, separator, len(cells)) for cell in cells):
                raise ValueError(unclosed.format(name, line + 1))
            yield line + 1, cells
            line = reader.line_num
    except csv.Error:
        raise ValueError(unclosed.format(name, line + 1)) from None


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    later = (line.split(separator) for line in cell.split("\n")[1:])
    return any(len(cells) >= width and any(map(spelling.is_value, cells)) for cells in later)


def _split_at_spaces(lines: Iterable[str]) -> Iterator[Row]:
    """Quoted text, a date with its time, and a name with its unit each stay one cell."""
    for number, line in enumerate(lines, 1):
        if _MORE_THAN_NUMBERS.search(line):
            yield number, [quoted or bare for quoted, bare in _SPACED.findall(line)]
        else:
            yield number, line.split()
