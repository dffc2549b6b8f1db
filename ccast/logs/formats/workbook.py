"""Read the sheet of an xlsx workbook that holds the log."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from ccast.logs.cells import uncalculated_error
from ccast.logs.formats.body import gather
from ccast.logs.formats.damage import as_damage
from ccast.logs.formats.text import HEAD, Row
from ccast.logs.limits import check_size
from ccast.logs.spelling import UNCALCULATED
from ccast.logs.table import Column, Table

MAX_SHEET_ROWS = 2**20  # the format's own limit

_KIND = "file, or is not an xlsx workbook"
_NO_VALUE = re.compile(rb"(</f>|<f [^>]*/>)\s*(<v ?/>|<v></v>|</c>)")


def read_workbook(name: str, data: bytes, columns: Sequence[Column], line: int | None, title: str | None) -> Table:
    """The sheet asked for, or the only one that has the columns, or the only one with a table."""
    with warnings.catch_warnings(action="ignore"):
        sheets = _open(name, data)
        chosen = [each for each in sheets if title is None or each.casefold().strip() == title.casefold().strip()]
        if not chosen:
            raise ValueError(f"{name} has no sheet {title!r}; its sheets are {list(sheets)}")
        tables, errors = {}, []
        for each in chosen:
            try:
                tables[each] = _table(name, sheets[each], line, [f"Read the sheet {each!r}."] * (len(sheets) > 1))
            except ValueError as error:
                errors.append(error)
    if not tables:
        raise max(errors, key=lambda error: "formula" in str(error))
    fitting = [each for each, table in tables.items() if all(map(table.has, columns))]
    if len(fitting) > 1:
        raise ValueError(f"{name} has such a table on each of the sheets {fitting}; give the sheet")
    return tables[fitting[0]] if fitting else max(tables.values(), key=len)


def _open(name: str, data: bytes) -> dict[str, tuple[Any, Any]]:
    """By title, each sheet's values and, if the workbook has a formula with no value, its formulas."""
    from openpyxl import load_workbook

    with as_damage(name, _KIND):
        archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    check_size(f"{name}, unpacked,", size=sum(member.file_size for member in members))
    with as_damage(name, _KIND):
        values = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        parts = (archive.open(each).read(each.file_size) for each in members if "worksheets/" in each.filename)
        formulas = load_workbook(io.BytesIO(data), read_only=True) if any(map(_NO_VALUE.search, parts)) else None
        return {sheet.title: (sheet, formulas and formulas[sheet.title]) for sheet in values.worksheets}


def _table(name: str, sheet: tuple[Any, Any], line: int | None, notes: list[str]) -> Table:
    try:
        return gather(name, _rows(name, *sheet), line, notes)
    except ValueError:
        for number, cells in islice(_rows(name, *sheet), HEAD):
            if UNCALCULATED in cells:
                raise uncalculated_error(f"{name}, line {number}") from None
        raise


def _rows(name: str, sheet: Any, formulas: Any) -> Iterator[Row]:
    """A sheet omits the empty cells at the end of a row, so rows are padded to the widest near the top."""
    with as_damage(name, _KIND):
        sheet.reset_dimensions()  # some writers state a wrong size
        width = max(map(len, sheet.iter_rows(max_row=200, values_only=True)), default=0)
        rows = sheet.iter_rows(values_only=True) if formulas is None else _marked(sheet, formulas)
        for line, values in enumerate(rows, 1):
            if line > MAX_SHEET_ROWS:
                raise ValueError("a row lies past the end of the sheet")
            yield line, [_text(value) for value in values] + [""] * (width - len(values))


def _marked(sheet: Any, formulas: Any) -> Iterator[list[object]]:
    """A formula whose stored value is empty text has the type "str", and one never calculated has not."""
    formulas.reset_dimensions()
    for cells, sources in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            UNCALCULATED if source.data_type == "f" and cell.value is None and cell.data_type == "n" else cell.value
            for cell, source in zip(cells, sources, strict=True)
        ]


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return f"{value:.17e}" if len(repr(value).partition(".")[2]) == 3 else repr(value)  # 1.234 is not thousands
    return "" if value is None else str(value)
