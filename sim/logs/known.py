"""Read what is known of a plant from a TOML file, with a [[known]] table for each pair."""

import math
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ccast.known import Known

FIGURES = ("gain", "time_constant", "dead_time")
KEYS = ("output", "input", *FIGURES, "integrating")


def read_known(path: Path, outputs: Sequence[str], inputs: Sequence[str]) -> list[Known]:
    try:
        document = tomllib.loads(path.read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not TOML in UTF-8 ({error}); correct it") from None
    if set(document) != {"known"}:
        raise ValueError(f"{path} has {sorted(document)}; give a [[known]] table for each pair, and nothing else")
    try:
        return known_from(document["known"], outputs, inputs)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def known_from(tables: Any, outputs: Sequence[str], inputs: Sequence[str]) -> list[Known]:
    """A column is its name, or its place from 0. An open end of a range is inf, -inf or nan."""
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise ValueError("known is no list of tables; write [[known]], with double brackets, before each pair")
    statements = []
    for number, table in enumerate(tables, 1):
        try:
            statements.append(_statement(table, outputs, inputs))
        except ValueError as error:
            raise ValueError(f"in [[known]] number {number}, {error}") from None
    return statements


def _statement(table: dict[str, Any], outputs: Sequence[str], inputs: Sequence[str]) -> Known:
    if unknown := sorted(set(table) - set(KEYS)):
        raise ValueError(f"{unknown[0]!r} is no key; choose from {', '.join(KEYS)}")
    figures = {name: _with_open_ends(table[name]) for name in FIGURES if name in table}
    pair = _place("output", table.get("output"), outputs), _place("input", table.get("input"), inputs)
    return Known(*pair, integrating=table.get("integrating"), **figures)


def _with_open_ends(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return [None if isinstance(end, float) and math.isnan(end) else end for end in value]


def _place(role: str, column: Any, names: Sequence[str]) -> int:
    if column in names:
        return names.index(column)
    if type(column) is int and 0 <= column < len(names):
        return column
    raise ValueError(f"{role} is {column!r}; give one of {list(names)}, or its place from 0")
