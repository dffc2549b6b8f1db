"""Report a mistake in nested settings by its key."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any


@contextmanager
def at_key(key: object) -> Iterator[None]:
    """Put `key` before the message of a ValueError raised inside."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from error


def refuse_unknown(key: str, table: Any, known: Sequence[str]) -> None:
    """Raise unless `table` is a mapping that holds only `known` keys."""
    if not isinstance(table, Mapping):
        raise ValueError(f"{key} is {table!r}; it must be a table of keys and values")
    for name in map(str, table):
        if name not in known:
            near = difflib.get_close_matches(name, known, n=1)
            remedy = f"did you mean {near[0]}?" if near else f"the keys here are {', '.join(known) or 'none'}"
            raise ValueError(f"unknown key {key}{'.' * bool(key)}{name}; {remedy}")
