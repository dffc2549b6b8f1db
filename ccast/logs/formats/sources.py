"""Open a file of any kind, or a DataFrame, as a `Table`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ccast.files import PathLike
from ccast.logs.formats.body import gather
from ccast.logs.formats.captures import read_capture
from ccast.logs.formats.frames import from_frame, read_parquet
from ccast.logs.formats.json_lines import read_json
from ccast.logs.formats.matlab.columns import read_mat
from ccast.logs.formats.matlab.variables import is_mat
from ccast.logs.formats.packing import ZIP_MARK, read_bytes
from ccast.logs.formats.separators import choose_separator, text_rows
from ccast.logs.formats.text import Text, decode
from ccast.logs.formats.workbook import read_workbook
from ccast.logs.limits import check_size
from ccast.logs.table import Column, Table

Source: TypeAlias = PathLike | pd.DataFrame


def read_table(
    source: Source,
    *,
    columns: Sequence[Column] = (),
    encoding: str | None = None,
    separator: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
) -> Table:
    """Read the data rows of a file, whose kind is told from its content and not its name.

    `columns` are those you mean to use: they help to choose the sheet, the code page, and arrays in MAT or JSON.
    `sheet` names a workbook's sheet, or one of several files in a zip archive.
    `header_line` counts from 1, with 0 for a file that has no names. Options left as None are worked out.
    """
    if isinstance(source, pd.DataFrame):
        return from_frame("the DataFrame", source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"cannot read a log from a {type(source).__name__}; pass a path or a pandas DataFrame")
    if header_line is not None and header_line < 0:
        raise ValueError(f"the header line is {header_line}; lines count from 1, and 0 means that there are no names")
    path = Path(source)
    if path.is_dir() or not path.exists():
        raise ValueError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}; give the path of a log file")
    data = read_bytes(path, sheet)
    if data.startswith(ZIP_MARK):
        return read_workbook(path.name, data, columns, header_line, sheet)
    if data.startswith(b"PAR1"):
        return read_parquet(path.name, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old .xls workbook or has a password; save it as a plain .xlsx or CSV")
    if is_mat(data):
        return read_mat(path.name, data, columns)
    check_size(path.name, rows=data.count(b"\n"))
    notes: list[str] = []
    text = decode(path.name, data, [str(column) for column in columns], encoding, notes)
    return _read_text(text, columns, separator, header_line, notes)


def _read_text(
    text: Text, columns: Sequence[Column], separator: str | None, header_line: int | None, notes: list[str]
) -> Table:
    """Whoever gives a separator or a header line says that the text is a table."""
    if separator is None and header_line is None:
        table = read_json(text, columns, notes) or read_capture(text, notes)
        if table:
            return table
    chosen = choose_separator(text, separator, notes)
    rows = text_rows(text, chosen)
    return gather(text.name, rows, header_line, notes, guessed=separator is None, spaced=chosen == " ")
