"""Find, in the first rows of a sheet or file, where the data begin and what the columns are called."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import takewhile

from ccast.logs.formats.text import Row
from ccast.logs.spelling import is_absent, is_stamp, is_value, mentions_time, tidy

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/µμ].*|-|units?|deg ?[cf]?|[kmun]?(s|v|a|w|g|m|l|n|nm|pa|hz|j|wh)|"
    r"c|f|k|h|sec|min|m?bar[ga]?|psi[ga]?|rpm|ppm|ph|rad|ohm|pct|percent|seconds|counts?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"comment|note|remark|event", re.IGNORECASE)  # a column that rows often leave off
SAMPLE = 200  # rows that the shape is judged on
BURST = 5  # of them in a row, since kinds of row can take turns
MIN_VALUE_SHARE = 0.9  # the share of the lines below the names that hold values
MAX_NAME_WORDS = 4  # of a cell in a line that is wider than the data; more is prose


@dataclass(frozen=True)
class LineShape:
    """What a row of data looks like."""

    width: int
    numeric: tuple[int, ...]  # the columns that mostly hold numbers or times
    timed: int | None = None  # the first of them that holds dates or clock times

    @property
    def opening(self) -> int:
        """The column that tells most surely whether a row is data."""
        return self.numeric[0] if self.timed is None else self.timed

    def fits(self, cells: list[str]) -> bool:
        """Whether a row has all its numeric cells and nothing beyond the last column."""
        return len(cells) > self.numeric[-1] and not "".join(cells[self.width :]).strip()

    def values(self, cells: list[str]) -> int:
        return sum(is_value(cells[i]) for i in self.numeric if i < len(cells))

    def is_timed(self, cells: list[str]) -> bool:
        """Whether a row has a date or a clock time where the data have theirs."""
        return self.timed is not None and self.timed < len(cells) and is_stamp(cells[self.timed])

    def words(self, cells: list[str]) -> int:
        return sum(not (is_value(cells[i]) or is_absent(cells[i])) for i in self.numeric if i < len(cells))

    def could_name(self, cells: list[str]) -> bool:
        """Whether a row is text across most of the numeric columns."""
        filled = sum(bool(cells[i].strip()) for i in self.numeric if i < len(cells))
        return self.fits(cells) and 2 * filled > len(self.numeric) and self.words(cells) > self.values(cells)


@dataclass(frozen=True)
class Header:
    shape: LineShape
    start: int  # the line of the first row of data
    names: Row | None = None
    units: Row | None = None
    others: tuple[Row, ...] = ()  # further rows of text, whose cells can also name a column

    @property
    def top(self) -> int:
        """The line with which the table begins."""
        return self.names[0] if self.names else self.start


def find_header(name: str, head: list[Row], line: int | None, spaced: bool) -> Header:
    """`line` is where the user says the names are: 0 for nowhere, None to work it out."""
    rows = [row for row in head if "".join(row[1]).strip()]
    if not spaced:
        rows = _widen_to_names(_without_indents(rows))
    below = [row for row in rows if row[0] > (line or 0) and not row[1][0].startswith("# ")]
    shape = _shape(name, below)
    if line:
        names = next((row for row in rows if row[0] == line), None)
        if names is None or len(names[1]) <= shape.numeric[-1]:
            raise ValueError(f"{name}, line {line} does not name all {shape.width} columns; check the header line")
        units = below[0] if _is_units(shape, below[0][1]) else None
        text = list(takewhile(lambda row: row is units or (shape.words(row[1]) and _describes(shape, row[1])), below))
        last_line = text[-1][0] if text else line
        return Header(replace(shape, width=max(shape.width, len(names[1]))), last_line + 1, names, units)
    first = _first_clean_row(name, rows, shape)
    if line == 0:
        return Header(shape, rows[first][0])
    return _header_of_many_lines(rows, first, shape) or _header_above(rows, first, shape)


def _lines_above_data(rows: list[Row]) -> int:
    """How many rows come before the first that is mostly values and has the length of the rows at the end."""
    lengths = {len(cells) for _, cells in rows[len(rows) // 2 :]}
    data = (i for i, (_, cells) in enumerate(rows) if len(cells) in lengths and _is_mostly_values(cells))
    return next(data, 0)


def _is_mostly_values(cells: list[str]) -> bool:
    return 2 * sum(map(is_value, cells)) >= max(len(_filled(cells)), 1)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _without_indents(rows: list[Row]) -> list[Row]:
    """Close up a line of text that blank cells push past the data, if it then has a cell for each column."""
    top = _lines_above_data(rows)
    data = [cells for _, cells in rows[top:]]
    width = max((i + 1 for cells in data for i, cell in enumerate(cells) if cell.strip()), default=0)
    padded = any(len(cells) > width for cells in data)

    def closed_up(cells: list[str]) -> list[str]:
        labels, beyond = _filled(cells), _filled(cells[width:])
        if len(labels) != width or not beyond or any(map(_COMMENT.search, beyond)):
            return cells
        is_index_and_empty_column = padded and len(beyond) == 1
        return cells if is_index_and_empty_column else labels + [""] * (len(data[0]) - width)

    return [(line, closed_up(cells)) for line, cells in rows[:top]] + rows[top:]


def _widen_to_names(rows: list[Row]) -> list[Row]:
    """Where rows leave off their last cells, pad them to the names above. Rejoin names that were cut before a unit."""
    valued = [any(map(is_value, cells)) for _, cells in rows]
    lengths = Counter(len(cells) for (_, cells), has in zip(rows, valued, strict=True) if has)
    if not lengths:
        return rows
    usual = lengths.most_common(1)[0][0]
    tops = (i for i in range(len(rows) - 1) if not valued[i] and valued[i + 1] and len(rows[i][1]) >= usual)
    top = next((i for i in tops if len(rows[i + 1][1]) <= len(rows[i][1]) and 2 * i < len(rows)), None)
    if top is None or sum(valued[top:]) < MIN_VALUE_SHARE * (len(rows) - top - 1):
        return rows
    line, names = rows[top]
    if not any(len(cells) == len(names) for _, cells in rows[top + 1 :]):
        if len(joined := _rejoin_units(names)) == usual:
            return [*rows[:top], (line, joined), *rows[top + 1 :]]
        if any(len(cell.split()) > MAX_NAME_WORDS for cell in names):
            return rows
    return rows[: top + 1] + [(line, cells + [""] * (len(names) - len(cells))) for line, cells in rows[top + 1 :]]


def _rejoin_units(cells: list[str]) -> list[str]:
    names = cells[:1]
    for cell in cells[1:]:
        if _UNIT.fullmatch(tidy(cell)) and names[-1].strip() and ", " not in names[-1]:
            names[-1] += f", {cell.strip()}"
        else:
            names.append(cell)
    return names


def _shape(name: str, rows: list[Row]) -> LineShape:
    stride = len(rows) // SAMPLE + 1
    sample = [row for i, row in enumerate(rows) if i // BURST % stride == 0]
    valued = [cells for _, cells in sample if any(map(is_value, cells))]
    if not valued:
        raise ValueError(f"{name} has no rows of numbers near its top; a log is a table with one row per sample")
    width = Counter(map(len, reversed(valued))).most_common(1)[0][0]
    columns = list(zip(*(cells for cells in valued if len(cells) == width), strict=True))
    tallies = [(sum(map(is_value, column)), sum(not is_absent(cell) for cell in column)) for column in columns]
    numeric = [i for i, (values, filled) in enumerate(tallies) if values > filled / 2]
    numeric = numeric or [i for i, (values, _) in enumerate(tallies) if values]
    timed = next((i for i in numeric if sum(map(is_stamp, columns[i])) > len(columns[i]) / 2), None)
    return LineShape(width, tuple(numeric), timed)


def _first_clean_row(name: str, rows: list[Row], shape: LineShape) -> int:
    """The first row of values with no words among them. Settings such as `Rate,10` have the names soon after them."""
    for i, (_, cells) in enumerate(rows):
        if shape.fits(cells) and shape.values(cells) and not shape.words(cells):
            named = any(shape.could_name(above) for _, above in rows[max(i - 2, 0) : i])
            sparse = 2 * shape.values(cells) <= shape.width
            soon = rows[i + 1 : min(i + 6, len(rows) - 2)]
            if (named and not sparse) or not any(_names_data(shape, later) for _, later in soon):
                return i
    raise ValueError(f"{name}: no line holds just the numbers of a row; give the header line and the separator")


def _names_data(shape: LineShape, cells: list[str]) -> bool:
    return shape.could_name(cells) and not shape.values(cells)


def _describes(shape: LineShape, cells: list[str]) -> bool:
    """Whether a row is text about the columns. A unit such as 1/min can pass for a value."""
    return shape.fits(cells) and not is_value(cells[shape.opening]) and 2 * shape.values(cells) <= shape.words(cells)


def _header_of_many_lines(rows: list[Row], first: int, shape: LineShape) -> Header | None:
    """Names with two or more lines about them below, such as units and kinds of average, which could not be names."""

    def names_all(cells: list[str]) -> bool:
        named = {cells[i].strip() for i in shape.numeric} - {""}
        return len(named) == len(shape.numeric) and not _is_prose(cells, shape) and not any(map(is_value, cells))

    top = first
    while top and _describes(shape, rows[top - 1][1]):
        top -= 1
    block = rows[top:first]
    if len(block) < 3 or not shape.words(block[-1][1]) or names_all(block[-1][1]):
        return None
    candidates = [row for row in block if names_all(row[1])]
    timed = [row for row in candidates if mentions_time(row[1][shape.opening])]
    if not timed and (not candidates or _is_units(shape, block[-1][1])):
        return None
    names = (timed or candidates)[0]
    units = next((row for row in block if row[0] > names[0] and _is_units(shape, row[1])), None)
    return Header(shape, block[-1][0] + 1, names, units, tuple(row for row in block if row is not names))


def _header_above(rows: list[Row], first: int, shape: LineShape) -> Header:
    in_comments = first > 1 and all(cells[0].startswith("%") for _, cells in rows[:first])

    def widened(cells: list[str]) -> LineShape:
        return replace(shape, width=max(shape.width, len(cells)))

    def names_at(i: int) -> list[str] | None:
        cells = _uncommented(rows[i][1], shape, in_comments) if i >= 0 else []
        return cells if widened(cells).could_name(cells) else None

    last = first - 1
    while last >= 0 and shape.fits(rows[last][1]) and not _names_data(shape, rows[last][1]):
        if _is_units(shape, rows[last][1]):
            break
        last -= 1  # a row of data with words in it, if names stand above it
    units = rows[last] if last > 0 and names_at(last - 1) and _is_units(shape, rows[last][1]) else None
    top = last - 1 if units else last
    names = names_at(top)
    if names and (len(names) == shape.width or not _is_prose(names, shape)):
        above = ((rows[top - 1][0], upper),) if (upper := names_at(top - 1)) else ()
        as_written = (rows[top],) if in_comments and len(rows[top][1]) == len(names) else ()
        return Header(widened(names), rows[last][0] + 1, (rows[top][0], names), units, above + as_written)
    cells = rows[first - 1][1] if first else []
    if shape.fits(cells) and all(cells[i].strip() for i in shape.numeric) and shape.words(cells):
        return Header(shape, rows[first][0], rows[first - 1])  # some of the names are numbers
    while first and shape.fits(rows[first - 1][1]) and not shape.words(rows[first - 1][1]):
        first -= 1
    return Header(shape, rows[first][0])


def _uncommented(cells: list[str], shape: LineShape, in_comments: bool) -> list[str]:
    """Names as `numpy.savetxt` and MATLAB write them, after a comment sign. A lone `%Load` is a name."""
    if cells and cells[0] in ("#", "%") and len(cells) == shape.width + 1:
        return cells[1:]
    return [cells[0].removeprefix("%" if in_comments else "# "), *cells[1:]] if cells else cells


def _is_prose(cells: list[str], shape: LineShape) -> bool:
    """More words than columns is a title, or names that were cut at their own spaces: either would mislabel."""
    return sum(bool(cell.strip()) for cell in cells[shape.width :]) > 0 and not any(
        map(_COMMENT.search, cells[shape.width :])
    )


def _is_units(shape: LineShape, cells: list[str]) -> bool:
    filled = [tidy(cell) for cell in cells if cell.strip()]
    return 2 * shape.values(cells) < len(filled) <= 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled)
