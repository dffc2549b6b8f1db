"""Gather records, which name their own values, into columns."""

from array import array
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from ccast.logs.limits import check_size
from ccast.logs.table import Table

Record = tuple[int, dict[str, str]]
"""A line number, and the cells there by name."""

CHUNK = 20_000  # records held as Python objects at a time
MAX_DEPTH = 8  # of nested values; deeper ones are left out


def from_records(name: str, records: Iterator[Record], notes: list[str], decimal: str | None = None) -> Table:
    """A column for each name, in the order of first appearance, and blank where a record lacks it."""
    lines = array("q")
    columns: dict[str, list[pa.Array]] = {}
    while chunk := list(islice(records, CHUNK)):
        names = dict.fromkeys([*columns, *(column for _, cells in chunk for column in cells)])
        check_size(name, rows=len(lines) + len(chunk), columns=len(names))
        for column in names:
            if column not in columns:
                columns[column] = [pa.repeat("", len(lines))]
            columns[column].append(pa.array([cells.get(column, "") for _, cells in chunk], pa.string()))
        lines.extend(line for line, _ in chunk)
    if not columns:
        raise ValueError(f"{name} has no named values; a log has a record for each sample")
    joined = [pa.chunked_array(parts) for parts in columns.values()]
    return Table(name, tuple(columns), notes, joined, np.asarray(lines), _decimal=decimal)


def flatten(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """The cells in a JSON value, named by their keys, which are joined with points."""
    if not isinstance(value, dict | list):
        yield _encodable(".".join(path)), "" if value is None else _encodable(str(value))
    elif len(path) < MAX_DEPTH:
        for label, inner in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from flatten(inner, (*path, str(label)))


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
