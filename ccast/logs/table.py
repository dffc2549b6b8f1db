"""A log's columns as they stand in the file, before any is given a role."""

import difflib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ccast.logs import cells
from ccast.logs.spelling import key, without_unit
from ccast.logs.timing import stamps
from ccast.rows import Array, Codes

Column = str | int
"""A column's name, or its number from 1."""


@dataclass(frozen=True, eq=False)
class Table:
    """The data rows of one file. A column is parsed when it is asked for, which may add to `notes`."""

    name: str
    names: tuple[str, ...]
    notes: list[str]  # what the reader did, in sentences
    _columns: list[pa.ChunkedArray] = field(repr=False)
    _lines: Codes = field(repr=False)  # where each row stands in the file
    _aliases: Sequence[tuple[str, ...]] = field(default=(), repr=False)
    _units: Sequence[str] = field(default=(), repr=False)
    _restarts: Sequence[int] = field(default=(), repr=False)  # lines after which a new run starts
    _ticks: dict[int, float] = field(default_factory=dict, repr=False)  # seconds per row by column, if the file says
    _decimal: str | None = field(default=None, repr=False)  # the decimal mark, if the kind of file fixes it

    def __len__(self) -> int:
        return len(self._lines)

    def has(self, column: Column) -> bool:
        """Whether any column answers to a name or a number."""
        return bool(self._matches(column))

    def find(self, column: Column) -> int:
        """A column's number, from 1. Letter case, spaces and a unit after the name count only to tell columns apart."""
        found = self._matches(column)
        if len(found) > 1:
            raise ValueError(f"{self.name}: {column!r} could be any of the columns {found}; give its number")
        if not found:
            raise self.missing(column)
        return found[0]

    def missing(self, column: Column) -> ValueError:
        """The error for a name that no column has."""
        close = difflib.get_close_matches(str(column), self.names, 1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        if all(map(str.isdecimal, self.names)):
            hint = " (no line holds a name for each column and no more; if one names them, give the header line)"
        return ValueError(
            f"{self.name} has no column {column!r}{hint}; give a name or a number. Its columns are {self.listing()}"
        )

    def _matches(self, column: Column) -> list[int]:
        if isinstance(column, str):
            wanted = key(column)
            numbered = column.strip().isdecimal()
            spellings: list[Callable[[int], bool]] = [
                lambda i: self.names[i] == column.strip(),
                lambda i: key(self.names[i]) == wanted,
                lambda i: key(without_unit(self.names[i])) == wanted != "",
                lambda i: not numbered and bool(self._aliases) and wanted in set(map(key, self._aliases[i])) - {""},
                lambda i: not numbered and wanted in _short_names(self.names[i]),
            ]
            for matches in spellings:
                if found := [i + 1 for i in range(len(self.names)) if matches(i)]:
                    return found
        return [int(column)] if str(column).strip().isdecimal() and 1 <= int(column) <= len(self.names) else []

    def listing(self) -> str:
        """The columns' numbers and names, for a message."""
        shown = [name if name == str(i) else f"{i} {name!r}" for i, name in enumerate(self.names[:60], 1)]
        return ", ".join(shown) + (f" and {len(self.names) - 60} more" if len(self.names) > 60 else "")

    def numbers(self, column: Column, *, decimal: str | None = None) -> Array:
        """(rows,) with NaN where there is no reading. `decimal` is "." or ",", or None to tell from the file."""
        number = self.find(column)
        return self._numbers(number, None, self.names[number - 1], decimal)

    def _numbers(self, number: int, rows: Codes | None, name: str, decimal: str | None) -> Array:
        column = self._cells(number).take(rows, name)
        values = cells.numbers(column, decimal or self._decimal, self._columns)
        if number < len(self.names) and is_quality(self.names[number]):
            cells.drop_bad(values, column, self._cells(number + 1).take(rows, self.names[number]))
        return values

    def labels(self, column: Column) -> np.ndarray:
        """(rows,) strings, or None where blank. Labels that differ only in case or spaces become one."""
        return cells.labels([self._cells(column)])

    def seconds(self, column: Column, *, date_format: str | None = None) -> Array:
        """(rows,) a column of dates or clock times as seconds since 1970 or midnight, with NaN where there is none."""
        return stamps.read(self._cells(column), date_format).seconds()

    def _cells(self, column: Column) -> cells.Cells:
        i = self.find(column) - 1
        unit = self._units[i] if self._units else ""
        return cells.Cells(self.name, self.names[i], unit, self._columns[i], self._lines, self.notes)


def is_quality(name: str) -> bool:
    """Whether a column says how far the one before it can be trusted."""
    return key(name).endswith(("quality", "status"))


def _short_names(name: str) -> set[str]:
    """`Temp` for `Temp, °C`, `Temp/K`, `sensor.Temp` and `#Temp`."""
    return {key(re.split(r"[,/]", name)[0]), key(name.rpartition(".")[2]), key(name.lstrip("#%"))} - {""}
