"""The one file format of saved models and controllers: a versioned zip of JSON and plain arrays, with no pickle."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ccast.files import PathLike, atomic
from ccast.migrations import FORMAT_VERSION, upgrade

State = dict[str, Any]
"""Nested dicts and lists of None, bools, numbers, strings and numeric arrays."""


def write(path: PathLike, kind: str, state: State) -> None:
    """Save `state`, marked as a `kind` of thing such as "model" or "controller"."""
    arrays: dict[str, Any] = {}

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot save a {type(value).__name__}: use numbers, strings and numeric arrays")
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"$array": name}

    header = json.dumps({"format": "ccast", "version": FORMAT_VERSION, "kind": kind, "state": state}, default=set_aside)
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", header)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: PathLike, kind: str) -> State:
    """Open what `write` saved, in this release's schema, refusing another kind, damage or a newer format."""
    data = io.BytesIO(Path(path).read_bytes())
    try:
        with zipfile.ZipFile(data) as archive:

            def fetch(node: dict[str, Any]) -> Any:
                if set(node) != {"$array"}:
                    return node
                with archive.open(f"{node['$array']}.npy") as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            header = json.loads(archive.read("header.json"), object_hook=fetch)
        version, found, state = int(header["version"]), header["kind"], header["state"]
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged or is not a saved ccast {kind} ({error}); save it again") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version} and this release reads {FORMAT_VERSION}; upgrade ccast")
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}; open it as a {found}")
    try:
        return upgrade(state, kind, version)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); save the {kind} again") from error
