"""Stored keys, kept apart from the names of attributes. To rename an attribute, change its value in the `Keys`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Keys = dict[str, str]
"""From each stored key to the attribute or field that holds it."""


def same(*keys: str, prefix: str = "") -> Keys:
    """Keys whose attributes have their names, after `prefix`."""
    return {key: prefix + key for key in keys}


def pack(source: Any, keys: Keys) -> dict[str, Any]:
    """An object's attributes, by key."""
    return {key: getattr(source, attribute) for key, attribute in keys.items()}


def unpack(state: dict[str, Any], keys: Keys) -> dict[str, Any]:
    """Stored values, by attribute."""
    return {attribute: state[key] for key, attribute in keys.items()}


def restore(target: Any, state: dict[str, Any], keys: Keys) -> None:
    """Set an object's attributes to their stored values."""
    for attribute, value in unpack(state, keys).items():
        setattr(target, attribute, value)


def pack_records(records: NDArray[Any], keys: Keys) -> NDArray[Any]:
    """A copy of a structured array, with its fields named by key."""
    stored = np.zeros(records.shape, [(key, records.dtype[field]) for key, field in keys.items()])
    for key, field in keys.items():
        stored[key] = records[field]
    return stored


def unpack_records(stored: NDArray[Any], keys: Keys, dtype: np.dtype) -> NDArray[Any]:
    """The reverse of `pack_records`. Fields that have no key are zero."""
    if not set(keys) <= set(np.asarray(stored).dtype.names or ()):
        raise KeyError(f"a table lacks some of the columns {', '.join(keys)}")
    records = np.zeros(stored.shape, dtype)
    for key, field in keys.items():
        records[field] = stored[key]
    return records
