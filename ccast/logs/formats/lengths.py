"""Choose the log in a file that holds arrays of several lengths."""

from collections.abc import Sequence

from ccast.logs.table import Column, Table

MAX_LISTED = 20


def choose_length(tables: list[Table], wanted: Sequence[Column]) -> Table:
    """Of a table for each length, the one that holds the `wanted` columns, or else the most numbers."""
    named = [column for column in wanted if not str(column).isdecimal()]
    table = max(tables, key=lambda table: (sum(map(table.has, named)), len(table) * len(table.names)))
    for column in named:
        if not table.has(column) and (other := next((other for other in tables if other.has(column)), None)):
            raise ValueError(
                f"{table.name}: {column!r} has {len(other):,} samples and the other columns {len(table):,}; choose "
                "variables that were sampled together"
            )
    if others := [column for other in tables if other is not table for column in other.names]:
        table.notes.append(f"Variables of another length are read only when named: {listed(others)}.")
    return table


def listed(names: list[str]) -> str:
    return ", ".join(names[:MAX_LISTED]) + " and more" * (len(names) > MAX_LISTED)
