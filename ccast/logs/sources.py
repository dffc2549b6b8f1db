"""Open a text file, a workbook, a Parquet file or a DataFrame as a `Table`."""

import datetime
import io
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from ccast.files import PathLike
from ccast.logs.body import gather
from ccast.logs.limits import MAX_BYTES, check_size
from ccast.logs.table import Column, Table
from ccast.logs.text import Row, text_rows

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

    `columns` are those you mean to use: they help to choose the sheet and the code page. `header_line` counts from 1,
    with 0 for a file that has no names. Each option left as None is worked out from the file.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame("the DataFrame", source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"cannot read a log from a {type(source).__name__}; pass a path or a pandas DataFrame")
    if header_line is not None and header_line < 0:
        raise ValueError(f"the header line is {header_line}; lines count from 1, and 0 means that there are no names")
    path = Path(source)
    if path.is_dir() or not path.exists():
        raise ValueError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}; give the path of a log file")
    check_size(path.name, size=path.stat().st_size)
    data = _read(path)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(path.name, data, columns, header_line, sheet)
    if data.startswith(b"PAR1"):
        return _from_parquet(path.name, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old .xls workbook or has a password; save it as a plain .xlsx or CSV")
    check_size(path.name, rows=data.count(b"\n"))
    notes: list[str] = []
    rows = text_rows(path.name, data, [str(column) for column in columns], encoding, separator, notes)
    return gather(path.name, rows, header_line, notes, guessed=separator is None)


def _read(path: Path) -> bytes:
    """In pieces, since a pipe has no size to check beforehand."""
    held = io.BytesIO()
    with path.open("rb") as stream:
        while held.tell() <= MAX_BYTES and (piece := stream.read(2**24)):
            held.write(piece)
    check_size(path.name, size=held.tell())
    return held.getvalue()


def _from_frame(name: str, frame: pd.DataFrame) -> Table:
    check_size(name, rows=len(frame), columns=frame.shape[1])
    if frame.empty:
        raise ValueError(f"{name} has no rows of data; a log is a table with one row per sample")
    series = [frame.iloc[:, i] for i in range(frame.shape[1])]
    numbered = pd.api.types.is_integer_dtype(frame.columns)  # numbers would clash with counting from 1
    names = [
        str(i) if numbered else " ".join(map(str, label if isinstance(label, tuple) else [label])).strip()
        for i, label in enumerate(frame.columns, 1)
    ]
    for level, label in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if (label is not None or index.dtype.kind in "mM") and str(label) not in names:
            series.append(index.to_series())
            names.append("index" if label is None else str(label))
    return Table(name, tuple(names), [], [_arrow(part) for part in series], np.arange(1, len(frame) + 1))


def _arrow(series: pd.Series) -> pa.ChunkedArray:
    if series.dtype.kind in "fiubmM":
        values = pa.array(series)
    else:
        values = pa.array(series.map(str, na_action="ignore").astype("string")).cast(pa.string())
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def _from_parquet(name: str, data: bytes) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(name, rows=file.metadata.num_rows, columns=file.metadata.num_columns)
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{name} is a damaged Parquet file ({error}); export it again") from error
    return _from_frame(name, frame)


def _from_workbook(name: str, data: bytes, columns: Sequence[Column], line: int | None, sheet: str | None) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            check_size(f"{name}, unpacked,", size=sum(member.file_size for member in archive.infolist()))
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return _choose_sheet(name, book.worksheets, columns, line, sheet)
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"{name} is damaged or is not an xlsx workbook ({error}); save it as xlsx or CSV") from error


def _choose_sheet(
    name: str, sheets: list[Any], columns: Sequence[Column], line: int | None, title: str | None
) -> Table:
    """The sheet asked for, or the only one that has the columns."""
    chosen = [sheet for sheet in sheets if title is None or sheet.title.casefold().strip() == title.casefold().strip()]
    if not chosen:
        raise ValueError(f"{name} has no sheet {title!r}; its sheets are {[sheet.title for sheet in sheets]}")
    tables, errors = {}, []
    for sheet in chosen:
        try:
            table = gather(name, _sheet_rows(sheet), line, [f"Read the sheet {sheet.title!r}."] * (len(sheets) > 1))
            for column in columns:
                table.find(column)
            tables[sheet.title] = table
        except ValueError as error:
            errors.append(error)
    if not tables:
        raise max(errors, key=lambda error: "no column" in str(error))
    if len(tables) > 1:
        raise ValueError(f"{name} has such a table on each of the sheets {list(tables)}; give the sheet")
    return tables.popitem()[1]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    """A sheet omits the empty cells at the end of a row, so rows are padded to the widest near the top."""
    sheet.reset_dimensions()  # some writers state a wrong size
    width = max(map(len, sheet.iter_rows(max_row=200, values_only=True)), default=0)
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield line, [_text(value) for value in values] + [""] * (width - len(values))


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return f"{value:.17e}" if len(repr(value).partition(".")[2]) == 3 else repr(value)  # 1.234 is not thousands
    return "" if value is None else str(value)
