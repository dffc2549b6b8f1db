"""Find the table in a JSON document: rows or columns, in lists or under the labels of an index, at any depth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import numpy as np
import pyarrow as pa

from ccast.logs.formats.lengths import choose_length
from ccast.logs.formats.records import MAX_DEPTH, flatten, from_records
from ccast.logs.limits import check_size
from ccast.logs.spelling import is_value
from ccast.logs.table import Column, Table

REMEDY = "write an object for each sample, one to a line or all in one array"
JUDGED_KEYS = 20  # of an object, to tell an index from names

Path = tuple[str, ...]


@dataclass(frozen=True)
class _Samples:
    """A list of values, rows or objects, or the same under the labels of an index."""

    path: Path  # the keys that lead to its columns
    items: list[Any]
    index: tuple[str, ...] = ()


def from_document(name: str, document: Any, wanted: Sequence[Column]) -> Table:
    """Lists of one length, or under one index, stand side by side. A sample's place in its list stands for its line."""
    groups: dict[tuple[int, tuple[str, ...]], list[_Samples]] = {}
    for samples in _find_samples(document, ()):
        groups.setdefault((len(samples.items), samples.index), []).append(samples)
    if not groups:
        raise ValueError(f"{name} is JSON, but holds no list of samples; {REMEDY}")
    tables = [_side_by_side(name, group) for group in groups.values()]
    named = [column for column in wanted if not str(column).isdecimal()]
    fitting = [table._aliases[table.find(named[0]) - 1][0] for table in tables if named and all(map(table.has, named))]
    if len(fitting) > 1:
        raise ValueError(f"{name}: {named[0]!r} could be any of {fitting}; give the names in full")
    return choose_length(tables, wanted)


def _find_samples(node: Any, path: Path) -> Iterator[_Samples]:
    if not isinstance(node, dict | list) or not node or len(path) > MAX_DEPTH:
        return
    if isinstance(node, list):
        yield from _in_list(node, path)
    elif _is_indexed(node):
        yield _Samples(path, list(node.values()), tuple(node))
    else:
        yield from _in_object(node, path)


def _in_list(items: list[Any], path: Path) -> Iterator[_Samples]:
    while len(items) == 1 and isinstance(items[0], list):
        items = items[0]
    if all(isinstance(item, list) and all(isinstance(inner, dict) for inner in item) for item in items):
        items = [inner for item in items for inner in item]  # objects in groups
    if len(items) == 1:
        yield from _find_samples(items[0], path)
    elif items and _names_rows(items[0], items[1:]):
        yield _named_rows(path, items[0], items[1:])
    elif any(item not in ({}, []) for item in items):
        yield _Samples(path, items)


def _in_object(node: dict[str, Any], path: Path) -> Iterator[_Samples]:
    """A list of rows takes its names from a list beside it, such as `columns` beside `data`."""
    lists = [inner for inner in node.values() if isinstance(inner, list)]
    headers = [inner for inner in lists if _are_names(inner)]
    names, rows = next(((names, rows) for names in headers for rows in lists if _names_rows(names, rows)), ([], []))
    for label, inner in node.items():
        if inner is rows:
            yield _named_rows(path, names, rows)
        elif inner is not names:
            yield from _find_samples(inner, (*path, label))


def _is_indexed(node: dict[str, Any]) -> bool:
    """Whether the keys are row numbers or times. Where columns have numbers for names, the samples are the longer."""
    if len(node) < 2 or not all(map(is_value, islice(node, JUDGED_KEYS))):
        return False
    return not any(isinstance(inner, dict | list) and _outnumbers(inner, len(node)) for inner in node.values())


def _outnumbers(inner: dict[str, Any] | list[Any], count: int) -> bool:
    return len(inner) > count and (isinstance(inner, list) or is_value(next(iter(inner))))


def _are_names(cells: Any) -> bool:
    return isinstance(cells, list) and all(isinstance(cell, str) and not is_value(cell) for cell in cells)


def _names_rows(names: Any, rows: list[Any]) -> bool:
    return bool(rows) and _are_names(names) and all(isinstance(row, list) and len(row) == len(names) for row in rows)


def _named_rows(path: Path, names: list[str], rows: list[list[Any]]) -> _Samples:
    return _Samples(path, [dict(zip(names, row, strict=True)) for row in rows])


def _side_by_side(name: str, group: list[_Samples]) -> Table:
    """An index comes first, unless it only counts the rows. The keys that all columns share need not be named."""
    index, rows = group[0].index, len(group[0].items)
    columns: dict[str, pa.ChunkedArray] = {}
    for samples in group:
        columns |= _columns(name, samples)
        check_size(name, rows=rows, columns=len(columns))
    prefix = "".join(f"{key}." for key in _shared_keys(group))
    if any(label != str(row) for row, label in enumerate(index)):
        columns = _columns(name, _Samples(("index",), list(index))) | columns
    names = _counted_from_one([label.removeprefix(prefix) for label in columns])
    aliases = [(label,) for label in columns]
    return Table(name, names, [], list(columns.values()), np.arange(1, rows + 1), aliases, _decimal=".")


def _shared_keys(group: list[_Samples]) -> list[str]:
    """The last key of a plain list of values is its name."""
    paths = [samples.path if isinstance(samples.items[0], dict | list) else samples.path[:-1] for samples in group]
    return [keys[0] for keys in takewhile(lambda keys: len(set(keys)) == 1, zip(*paths, strict=False))]


def _columns(name: str, samples: _Samples) -> dict[str, pa.ChunkedArray]:
    records = (dict(flatten(item, samples.path)) for item in samples.items)
    table = from_records(name, enumerate(records, 1), [])
    return dict(zip(table.names, table._columns, strict=True))


def _counted_from_one(names: list[str]) -> tuple[str, ...]:
    """Numbers for names, if they start at 0, would clash with counting the columns from 1."""
    return tuple(
        str(number) if not name or (name.isdecimal() and "0" in names) else name for number, name in enumerate(names, 1)
    )
