"""A log's columns as they stand in the file, before any is given a role."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ccast.logs import cells, stamps
from ccast.logs.spelling import key, without_unit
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

    def __len__(self) -> int:
        return len(self._lines)

    def find(self, column: Column) -> int:
        """A column's number, from 1. Letter case, spaces and a unit in brackets count only to tell columns apart."""
        if isinstance(column, str):
            spellings: list[Callable[[int], bool]] = [
                lambda i: self.names[i] == column.strip(),
                lambda i: key(self.names[i]) == key(column),
                lambda i: key(without_unit(self.names[i])) == key(column) != "",
                lambda i: bool(self._aliases) and key(column) in set(map(key, self._aliases[i])) - {""},
            ]
            for matches in spellings:
                found = [i + 1 for i in range(len(self.names)) if matches(i)]
                if len(found) > 1:
                    raise ValueError(f"{self.name}: {column!r} could be any of the columns {found}; give its number")
                if found:
                    return found[0]
        if str(column).strip().isdecimal() and 1 <= int(column) <= len(self.names):
            return int(column)
        close = difflib.get_close_matches(str(column), self.names, 1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        if all(map(str.isdecimal, self.names)):
            hint = " (no line holds a name for each column and no more; if one names them, give the header line)"
        raise ValueError(
            f"{self.name} has no column {column!r}{hint}; give a name or a number. Its columns are {self.listing()}"
        )

    def listing(self) -> str:
        """The columns' numbers and names, for a message."""
        shown = [name if name == str(i) else f"{i} {name!r}" for i, name in enumerate(self.names[:60], 1)]
        return ", ".join(shown) + (f" and {len(self.names) - 60} more" if len(self.names) > 60 else "")

    def numbers(self, column: Column, *, decimal: str | None = None) -> Array:
        """(rows,) with NaN where there is no reading. `decimal` is "." or ",", or None to tell from the file."""
        values, number = cells.numbers(self._cells(column), decimal, self._columns), self.find(column)
        if number < len(self.names) and key(self.names[number]).endswith(("quality", "status")):
            cells.drop_bad(values, self._cells(column), self._cells(number + 1))
        return values

    def labels(self, column: Column) -> np.ndarray:
        """(rows,) strings, or None where blank. Labels that differ only in case or spaces become one."""
        return cells.labels([self._cells(column)])

    def seconds(self, column: Column, *, date_format: str | None = None) -> Array:
        """(rows,) a column of dates or clock times as seconds since 1970 or midnight, with NaN where there is none."""
        return stamps.seconds(self._cells(column), date_format)

    def _cells(self, column: Column) -> cells.Cells:
        i = self.find(column) - 1
        unit = self._units[i] if self._units else ""
        return cells.Cells(self.name, self.names[i], unit, self._columns[i], self._lines, self.notes)
