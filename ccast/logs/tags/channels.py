"""Find what a name stands for in a table: a column, a tag in a column of tags, or the whole file."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from ccast.logs.cells import Cells, distinct
from ccast.logs.options import ReadOptions
from ccast.logs.spelling import SWITCHES, is_absent, is_value, key, words
from ccast.logs.table import Column, Table, is_quality
from ccast.logs.timing.clock import Clocks
from ccast.rows import Array, Codes

SAMPLE = 200  # cells that a column's kind is judged on
MAX_TAGS = 100_000
MAX_LISTED = 40

_TAG_NAME = re.compile(
    r"(tag|entity|field|var|variable|sensor|channel|metric|topic|point|item|signal|parameter|series|measurement|key|"
    r"node|device|host)( ?(name|id|path))?|name"
)
_VALUE_NAME = re.compile(r"(.* )?(\w*value|val|state|reading|\w*wert|valeur|valor|値|值)( .*)?")
_ENDINGS = re.compile(r"(\.(csv|tsv|txt|dat|log|lvm|jsonl?|ndjson|xlsx|parquet|mat|gz|bz2|xz|zip))+$", re.IGNORECASE)


@dataclass(frozen=True)
class Channel:
    """The readings of one quantity in one table."""

    origin: "ChannelSource"
    number: int  # the column that holds them
    name: str
    rows: Codes | None = None  # None for all

    def cells(self) -> Cells:
        return self.origin.table._cells(self.number).take(self.rows, self.name)

    def numbers(self) -> Array:
        return self.origin.table._numbers(self.number, self.rows, self.name, self.origin.reading.decimal)

    @cached_property
    def clock(self) -> int | None:
        return self.origin.clocks.of(self.number)


@dataclass(frozen=True)
class Labels:
    """A column of text, which may hold tags."""

    number: int
    name: str
    spellings: list[str]
    codes: Codes  # (rows,) into `spellings`
    named: bool  # whether its name, or the user, says that it holds tags

    def listing(self, rows: Codes | None = None) -> str:
        present = np.unique(self.codes if rows is None else self.codes[rows])
        shown = ", ".join(repr(self.spellings[code][:80]) for code in present[:MAX_LISTED])
        return shown + f" and {len(present) - MAX_LISTED} more" * (len(present) > MAX_LISTED)


def is_value_name(name: str) -> bool:
    return bool(_VALUE_NAME.fullmatch(words(name)))


class ChannelSource:
    """One table, as a place in which to look for the `wanted` names."""

    def __init__(self, table: Table, wanted: Sequence[Column], reading: ReadOptions) -> None:
        self.table = table
        self.reading = reading
        self.taken = [table.find(column) for column in wanted if self._is_column(column)]
        self.clocks = Clocks(table, self.taken, reading)

    def find(self, column: Column) -> Channel | None:
        """`a,b` asks for the rows that have both tags, or for the column b in the rows or the file of a."""
        if self._is_column(column):
            number = self.table.find(column)
            return Channel(self, number, self.table.names[number - 1], self._own_rows(number))
        if not isinstance(column, str):
            return None
        return self._select([column]) or self._select(column.split(","))

    def missing(self, column: Column) -> ValueError:
        """Why `find` gave nothing."""
        tags = self.tag_columns()
        if tags:
            close = difflib.get_close_matches(str(column), [tag for each in tags for tag in each.spellings[:2000]], 1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            return ValueError(f"{self.table.name} has no column or tag {column!r}{hint}. {self.contents()}")
        return self.table.missing(column)

    def contents(self) -> str:
        """The columns and any tags, for a message."""
        tags = "".join(f". The tags in {each.name!r} are {each.listing()}" for each in self.tag_columns())
        return f"The columns of {self.table.name} are {self.table.listing()}{tags}"

    def tag_columns(self) -> list[Labels]:
        """The columns that the names in the table mark as tags."""
        has_values = any(map(is_value_name, self.table.names))
        return [each for each in self.labels if each.named or has_values]

    @cached_property
    def labels(self) -> list[Labels]:
        if self._given_tags:
            return [self._given_tags, *(each for each in self._text_columns if each.number != self._given_tags.number)]
        return self._text_columns

    @cached_property
    def _given_tags(self) -> Labels | None:
        if self.reading.tag is None:
            return None
        column = self.table._cells(self.reading.tag)
        return Labels(self.table.find(self.reading.tag), column.name, *distinct(column.text()), named=True)

    @cached_property
    def _text_columns(self) -> list[Labels]:
        """Tags may also be whole numbers, if the names say that the table has tags and values."""
        found = []
        has_values = any(map(is_value_name, self.table.names))
        for number, name in enumerate(self.table.names, 1):
            column = self.table._cells(number)
            named = bool(_TAG_NAME.fullmatch(words(name)))
            if is_quality(name) or is_value_name(name):
                continue
            may_be_tags = _holds_words(column) or (named and has_values and all(map(str.isdecimal, _sample(column))))
            if may_be_tags and len(column.values.unique()) <= MAX_TAGS:
                found.append(Labels(number, name, *distinct(column.text()), named))
        return found

    def _is_column(self, column: Column) -> bool:
        """A column goes before a tag of the same name, unless the user gave the column of tags."""
        is_tag = self._given_tags is not None and column in self._given_tags.spellings
        return self.table.has(column) and not is_tag

    def _own_rows(self, number: int) -> Codes | None:
        """The filled rows of a column that only some tags have, or None for a column that all rows share."""
        tags = next((each for each in self.labels if each.named and each.number != number), None)
        if tags is None or not any(map(is_value_name, self.table.names)):
            return None
        rows = np.flatnonzero(pc.not_equal(self.table._cells(number).text(), "").to_numpy())
        return rows if 0 < len(np.unique(tags.codes[rows])) < len(tags.spellings) else None

    def _select(self, parts: list[str]) -> Channel | None:
        chosen: np.ndarray | None = None
        number = None
        names: list[str] = []
        for part in parts:
            if found := self._tag(part):
                name, has_tag = found
                chosen = has_tag if chosen is None else chosen & has_tag
            elif key(part) == key(stem := _ENDINGS.sub("", self.table.name)) and not self.taken:
                name = stem
            elif names and number is None and self.table.has(part):
                number = self.table.find(part)
                name = self.table.names[number - 1]
            else:
                return None
            names.append(name)
        rows = None if chosen is None else np.flatnonzero(chosen)
        if rows is not None and not len(rows):
            return None
        return Channel(self, number or self._value_column(rows, names[0]), ",".join(names), rows)

    def _tag(self, wanted: str) -> tuple[str, np.ndarray] | None:
        """A tag's own spelling and whether each row has it. The last part of a path is enough, if only one has it."""
        columns = self.tag_columns() if self.taken else self.labels  # beside wanted columns, labels are likelier modes
        for form in str.strip, key, lambda tag: key(re.split(r"[./\\:\]]", tag)[-1]):
            target = wanted.strip() if form is str.strip else key(wanted)
            for each in columns:
                codes = [code for code, tag in enumerate(each.spellings) if form(tag) == target != ""]
                if len(codes) > 1:
                    tags = [each.spellings[code] for code in codes[:MAX_LISTED]]
                    raise ValueError(f"{self.table.name}: {wanted!r} could be any of the tags {tags}; give it in full")
                if codes:
                    return each.spellings[codes[0]], each.codes == codes[0]
        return None

    def _value_column(self, rows: Codes | None, tag: str) -> int:
        """The one that is named so, or else the only one that is neither a time, a label nor a quality."""
        if self.reading.value is not None:
            return self.table.find(self.reading.value)
        names = self.table.names
        others = {*self.clocks.columns, self.clocks.main, *(each.number for each in self.labels)}
        rest = [number for number, name in enumerate(names, 1) if number not in others and not is_quality(name)]
        rest = [number for number in rest if is_value_name(names[number - 1])] or rest
        rest = [number for number in rest if len(rest) == 1 or _sample(self.table._cells(number), rows)]
        if len(rest) != 1:
            raise ValueError(
                f"{self.table.name}: it is not clear which column holds the values of {tag!r}; give --value (value=), "
                f"or name it after a comma, as in '{tag},{names[-1]}'. Its columns are {self.table.listing()}"
            )
        return rest[0]


def _sample(column: Cells, rows: Codes | None = None) -> list[str]:
    """The filled cells among some from top to bottom."""
    every = np.arange(len(column.values)) if rows is None else rows
    cells = column.take(every[:: len(every) // SAMPLE + 1], column.name).text().to_pylist()
    return [cell for cell in cells if not is_absent(cell)]


def _holds_words(column: Cells) -> bool:
    sample = _sample(column) if column.is_text else []
    return 2 * sum(not is_value(cell) and cell.casefold() not in SWITCHES for cell in sample) > len(sample)
