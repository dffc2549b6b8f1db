"""Tell which rows meet a condition of `where`: a value, one of several, or a range."""

import math
import re
from collections.abc import Mapping
from collections.abc import Set as AbstractSet
from numbers import Real
from typing import TypeAlias

import numpy as np

from ccast.logs.columns import read_labels, read_numbers
from ccast.logs.formats.lengths import listed
from ccast.logs.spelling import PLAIN, SWITCHES, tidy
from ccast.logs.table import Column
from ccast.logs.tags.recordings import Recording
from ccast.rows import Array

Value: TypeAlias = float | str
Condition: TypeAlias = Value | AbstractSet[Value] | tuple[float | None, float | None]


def check_conditions(where: Mapping[Column, Condition]) -> None:
    if not isinstance(where, Mapping):
        raise ValueError(f"where is {where!r}; give a condition for each column, such as {{'running': 1}}")
    for column, condition in where.items():
        if not (_is_range(condition) or all(isinstance(each, str | Real | np.bool_) for each in _values(condition))):
            raise ValueError(
                f"the condition on {column!r} is {condition!r}; give a value, a set of values, or a range of numbers "
                "(low, high), with None for an open end"
            )


def meets(recordings: list[Recording], which: int, condition: Condition) -> Array:
    """(rows,) 1 where the wanted column number `which` meets the condition, 0 where not, and NaN with no reading."""
    name = recordings[0].channels[which][0].name
    if isinstance(condition, tuple | list):
        low, high = _ends(condition)
        numbers = read_numbers(recordings, range(which, which + 1))[:, 0]
        met = np.where(np.isnan(numbers), np.nan, (low <= numbers) & (numbers <= high))
        held = f"runs from {np.nanmin(numbers):g} to {np.nanmax(numbers):g}"
    else:
        labels = read_labels(recordings, which)
        present = labels.dropna().unique().tolist()
        allowed = set(map(_meaning, _values(condition)))
        met = labels.map({label: float(_meaning(label) in allowed) for label in present}).to_numpy(dtype=float)
        held = f"holds {listed(present) or 'nothing'}"
    if not (met == 1).any():
        raise ValueError(f"no row meets the condition {condition!r} on {name!r}, which {held}; change the condition")
    return met


def _values(condition: object) -> AbstractSet[object] | list[object]:
    return condition if isinstance(condition, AbstractSet) else [condition]


def _is_range(condition: object) -> bool:
    if not isinstance(condition, tuple | list) or len(condition) != 2:
        return False
    if not all(end is None or isinstance(end, Real) for end in condition):
        return False
    low, high = _ends(condition)
    return low <= high


def _ends(condition: tuple[float | None, ...] | list[float | None]) -> tuple[float, float]:
    low, high = condition
    return -math.inf if low is None else low, math.inf if high is None else high


def _meaning(value: object) -> Value:
    """1, 1.0, True and ON are one value. Letter case and spaces do not count in a label."""
    text = " ".join(tidy(str(value)).casefold().split())
    number = text.replace(",", ".")
    return float(number) if re.fullmatch(PLAIN, number) else SWITCHES.get(text, text)
