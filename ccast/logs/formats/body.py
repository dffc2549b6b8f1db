"""Gather the rows below the header into columns, setting aside whatever is not data."""

import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from ccast.logs.formats.header import Header, LineShape, find_header
from ccast.logs.formats.preamble import end_of_settings, scope_header, stated_ticks
from ccast.logs.formats.text import HEAD, Row
from ccast.logs.limits import check_size
from ccast.logs.spelling import SWITCHES, count, is_absent, is_value, key, tidy
from ccast.logs.table import Table

CHUNK_CELLS = 200_000  # held as Python strings at a time
MAX_FOOTER = 200  # lines
MAX_RAGGED = 0.02  # the share of rows with the wrong number of cells that is put down to damage
MAX_CUT = 10  # short rows that are put down to damage, when they come further down or one after another

_SUMMARY = re.compile(
    r"(grand|sub)?(totals?|sum|summe|mean|average|avg|min(imum)?|max(imum)?|count|std(dev)?|合計|平均):?"
)


def gather(
    name: str,
    rows: Iterator[Row],
    header_line: int | None,
    notes: list[str],
    *,
    guessed: bool = False,
    spaced: bool = False,
) -> Table:
    """Build a table from rows of text.

    `guessed` says that the cells were cut at a separator nobody gave, and `spaced` that they were cut at spaces, which
    cannot mark a blank cell.
    """
    head = list(islice(rows, HEAD + (header_line or 0)))
    check_size(name, columns=max((len(cells) for _, cells in head), default=0))
    end = end_of_settings(head)
    header = scope_header(head)
    if header is None or (header.names and header_line not in (None, header.names[0])):
        below = [row for row in head if row[0] > end or row[0] >= (header_line or end + 1)]
        header = find_header(name, below, header_line, spaced)
    if guessed and header_line is None:
        _refuse_cut_decimals(name, head, header)
    notes += _describe(header, head)
    settings = {cells[0] for line, cells in head if line <= end and cells and cells[0].strip()}
    body = _Body(name, header, settings, spaced)
    body.preview([cells for line, cells in head if line >= header.start])
    data = body.rows(row for row in chain(head, rows) if row[0] >= header.start)
    width, lines = header.shape.width, array("q")
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while chunk := list(islice(data, CHUNK_CELLS // width)):
        lines.extend(line for line, _ in chunk)
        check_size(name, rows=len(lines), columns=width)
        for parts, column in zip(chunks, zip(*(cells for _, cells in chunk), strict=True), strict=True):
            parts.append(pa.array(column, pa.string()))
    notes += body.account(len(lines))
    names, units = _cells(header.names, width), _cells(header.units, width)
    others = [_cells(row, width) for row in header.others]
    ticks = stated_ticks([row for row in head if row[0] < header.top], width)
    if ticks:  # Delta_X is the step of X_Value
        units = ["s" if key(label) == "xvalue" else unit for label, unit in zip(names, units, strict=True)]
    segments_are_timed = bool(settings) and 0 in header.shape.numeric  # so their clock says where runs start
    columns = [pa.chunked_array(parts) for parts in chunks]
    while len(columns) > 1 and not names[len(columns) - 1] and _is_blank(columns[-1]):
        columns.pop()  # a separator at the end of every line
    return Table(
        name=name,
        names=tuple(names[i] or str(i + 1) for i in range(len(columns))),
        notes=notes,
        _columns=columns,
        _lines=np.asarray(lines),
        _aliases=[_aliases(names[i], units[i], [row[i] for row in others]) for i in range(width)],
        _units=units,
        _restarts=() if segments_are_timed else body.repeats,
        _ticks=ticks,
    )


def _is_blank(column: pa.ChunkedArray) -> bool:
    return not any(cell.strip() for cell in column.unique().to_pylist())


def _aliases(name: str, unit: str, others: list[str]) -> tuple[str, ...]:
    return f"{name} ({unit.strip('()[]')})", *others, *(f"{other} {name}" for other in others)


def _cells(row: Row | None, width: int) -> list[str]:
    cells = [" ".join(cell.split()) for cell in row[1][:width]] if row else []
    return cells + [""] * (width - len(cells))


def _refuse_cut_decimals(name: str, head: list[Row], header: Header) -> None:
    """Fewer names than columns of whole numbers: commas may both separate the cells and mark the decimals."""
    above = [cells for line, cells in head if line < header.start and "".join(cells).strip()]
    below = [cells for line, cells in head if line >= header.start][:20]
    if header.names or not above or not len(above[-1]) < header.shape.width <= 2 * len(above[-1]):
        return
    if all(re.fullmatch(r"[^.]*", cell) for cells in below for cell in cells):
        raise ValueError(
            f"{name}, line {header.start} has {header.shape.width} cells under {count(len(above[-1]), 'name')}. If its "
            "commas are decimal commas, save it with semicolons (for one column, give the separator ';'); if it has no "
            "names, give the header line 0"
        )


def _describe(header: Header, head: list[Row]) -> list[str]:
    top = header.top
    titles = sum(line < top and bool("".join(cells).strip()) for line, cells in head)
    notes = [f"Skipped {count(titles, 'line')} of text above line {top}."] if titles else []
    if not header.names:
        notes.append("No line names every column, so the columns go by number, from 1.")
    if header.units:
        notes.append(f"Line {header.units[0]} holds units.")
    return notes


class _Body:
    """Sorts the lines below the header. Doubtful lines wait: they are a footer unless more data follow."""

    def __init__(self, name: str, header: Header, settings: set[str], spaced: bool) -> None:
        """`settings` are the keys of a preamble, which may come again before each segment of the data."""
        self.name = name
        self.shape = header.shape
        self.probe = header.shape.opening
        self.settings = settings
        self.names = [key(cell) for cell in _cells(header.names, header.shape.width)] if header.names else None
        self.may_pad = bool(header.names) and not spaced
        self.pads = False  # whether short rows are the writer's habit, and not damage
        self.padded = 0
        self.repeats: list[int] = []
        self.skipped: list[int] = []
        self.ragged: list[int] = []
        self.waiting: list[Row] = []

    def preview(self, head: list[list[str]]) -> None:
        self.pads = sum(map(self._is_short, head)) > max(1, MAX_RAGGED * len(head))

    def rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        width, last = self.shape.width, self.shape.numeric[-1]
        short = 0
        for seen, (line, cells) in enumerate(rows):
            if self.settings and cells and cells[0] in self.settings:
                self.skipped.append(line)
                continue
            if not (last < len(cells) <= width and _is_plainly_data(cells, self.probe)):
                if is_short := self._is_short(cells):
                    short += 1
                    self.pads |= short > MAX_CUT and (short > MAX_RAGGED * seen or len(self.waiting) >= MAX_CUT)
                    self.padded += self.pads
                if not (self.pads if is_short else _is_data(self.shape, cells)):
                    self.waiting.append((line, cells))
                    continue
            if self.waiting:
                yield from self._settle()
            yield line, cells if len(cells) == width else cells[:width] + [""] * (width - len(cells))

    def _is_short(self, cells: list[str]) -> bool:
        """Whether a row is data that stops before the last column of numbers."""
        if not self.may_pad or not 0 < len(cells) <= self.shape.numeric[-1]:
            return False
        padded = cells + [""] * (self.shape.width - len(cells))
        if _is_plainly_data(padded, self.probe) and (self.pads or self.shape.is_timed(cells)):
            return True
        if self.shape.words(cells) or not self.shape.values(cells) or cells[0].startswith("#"):
            return False
        return _is_data(self.shape, padded)

    def _settle(self) -> Iterator[Row]:
        shape, waiting, self.waiting = self.shape, self.waiting, []
        again = [line for line, cells in waiting if self._is_header(cells)]
        if again:
            self.repeats += again
            return
        for line, cells in waiting:
            text = "".join(cells).strip()
            if not text and shape.width == 1:
                yield line, [""]
            elif not text or text.startswith("#") or _SUMMARY.fullmatch(key(cells[0])):
                self.skipped.append(line)
            elif (
                shape.fits(cells)
                and len(set(cells)) == shape.width > 1
                and shape.words(cells) == len(shape.numeric) > 1
            ):
                raise ValueError(f"{self.name}, line {line} starts a second table; save each in a file of its own")
            elif shape.fits(cells) or (self.pads and self._is_short(cells)):
                yield line, cells[: shape.width] + [""] * (shape.width - len(cells))
            elif not any(map(is_value, cells)):
                self.skipped.append(line)
            else:
                self.ragged.append(line)
                yield line, [""] * shape.width

    def _is_header(self, cells: list[str]) -> bool:
        return [key(cell) for cell in _cells((0, cells), self.shape.width)] == self.names

    def account(self, rows: int) -> list[str]:
        """Say what was set aside, or refuse a file where that is too much."""
        footer = [(line, cells) for line, cells in self.waiting if "".join(cells).strip()]
        lost = [line for line, cells in footer if not self.shape.fits(cells) and sum(map(is_value, cells)) > 1]
        odd = self.ragged + lost
        if len(self.ragged) > max(1, MAX_RAGGED * rows) or len(lost) > 10 or not rows:
            raise ValueError(
                f"{self.name}, line {odd[0] if odd else 1}: {count(len(odd), 'row')} do not have the "
                f"{self.shape.width} cells of the others, so their columns cannot be told; mend or remove them"
            )
        if len(footer) > MAX_FOOTER:
            raise ValueError(f"{self.name}, line {footer[0][0]}: the numbers end and much text follows; remove it")
        notes = {
            "Left out {} of footer, from line {}.": [line for line, _ in footer],
            "Left out {} without data, the first on line {}.": self.skipped,
            "Took {} with the wrong number of cells as missing, the first on line {}.": self.ragged,
            "The names come again on {}, first on line {}.": self.repeats,
        }
        said = [note.format(count(len(lines), "line"), lines[0]) for note, lines in notes.items() if lines]
        return said + ["Some rows leave off their last cells, which were taken as blank."] * bool(self.padded)


def _is_plainly_data(cells: list[str], probe: int) -> bool:
    """A quick test that most rows pass, on the column `probe` of times or numbers."""
    cell = cells[probe]
    if not cell or cell[-1] not in "0123456789Z" or cell[0].isalpha() or cells[0][:1] == "#":
        return False
    return probe == 0 or not _SUMMARY.fullmatch(cells[0].lower())


def _is_data(shape: LineShape, cells: list[str]) -> bool:
    if not shape.fits(cells) or _SUMMARY.fullmatch(key(cells[0])):
        return False
    opening = tidy(cells[shape.numeric[0]])
    if cells[0].startswith("#") and not is_absent(cells[0]):
        return False
    if shape.is_timed(cells):
        return True
    if not (is_value(opening) or is_absent(opening) or opening.casefold() in SWITCHES):
        return False
    return bool(shape.values(cells)) or (bool(opening) and not shape.words(cells) and not _is_rule(opening))


def _is_rule(cell: str) -> bool:
    return len(cell) > 3 and not cell.strip("-*_#.")
