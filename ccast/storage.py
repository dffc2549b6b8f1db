"""The one file format of saved models and controllers: a versioned zip of JSON and plain arrays, with no pickle."""

import json
import math
import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from ccast.files import PathLike, atomic
from ccast.migrations import FORMAT_VERSION, upgrade

State = dict[str, Any]
"""Nested dicts and lists of None, bools, numbers, strings and numeric arrays."""

MIB = 1024**2
MAX_BYTES = 512 * MIB  # of a model or a controller, unpacked
MAX_COMPARISON_BYTES = 8192 * MIB  # a comparison holds every tick of every run
JSON_GROWTH = 32  # parsed JSON can take this many times its size, so the header may be only that part of the limit
ZIP_MARK = b"PK\x03\x04"

_HEADER = "header.json"
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # in the archive
    *(SyntaxError, tokenize.TokenError),  # in an array's own header
    *(KeyError, OverflowError, TypeError, ValueError),
)


class _TooLarge(ValueError):
    """A file is past the size limit of its kind."""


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
        archive.writestr(_HEADER, header)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=array.nbytes > MAX_BYTES) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        _check_members(path, kind, archive)


def read(path: PathLike, kind: str) -> State:
    """Open what `write` saved, in this release's schema, refusing another kind, damage, excess or a newer format."""
    with Path(path).open("rb") as file:
        _check_size(path, kind, os.fstat(file.fileno()).st_size, _limit(kind))
        try:
            with zipfile.ZipFile(file) as archive:
                _check_members(path, kind, archive)
                header = _read_header(archive)
            version, found, state = int(header["version"]), header["kind"], header["state"]
        except _TooLarge:
            raise
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged or is not a saved ccast {kind} ({error}); save it again") from error
    if version < 1:
        raise ValueError(f"{path} is damaged (it names format version {version}); save the {kind} again")
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version} and this release reads {FORMAT_VERSION}; upgrade ccast")
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}; open it as a {found}")
    try:
        return upgrade(state, kind, version)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); save the {kind} again") from error


def looks_saved(path: Path) -> bool:
    """Whether a file was meant to be one of these, even if it is now cut short or empty."""
    with path.open("rb") as file:
        return path.suffix == ".ccast" or file.read(len(ZIP_MARK)) == ZIP_MARK


def _limit(kind: str) -> int:
    return MAX_COMPARISON_BYTES if kind == "comparison" else MAX_BYTES


def _check_size(what: object, kind: str, size: int, limit: int) -> None:
    if size > limit:
        raise _TooLarge(
            f"{what} is damaged or too large: it takes {math.ceil(size / MIB):,} MiB and the limit is "
            f"{limit // MIB:,} MiB; save the {kind} again, or a smaller one"
        )


def _check_members(path: PathLike, kind: str, archive: zipfile.ZipFile) -> None:
    """Judge by the sizes that the archive states. Nothing is ever read past them."""
    members = archive.infolist()
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("it is packed by a method other than deflate")  # zipfile unpacks those without a bound
    _check_size(path, kind, sum(member.file_size for member in members), _limit(kind))
    _check_size(f"the header of {path}", kind, archive.getinfo(_HEADER).file_size, _limit(kind) // JSON_GROWTH)


def _read_header(archive: zipfile.ZipFile) -> Any:
    """The JSON, with each array in its place. An array is read once only, so that references cannot multiply it."""
    unread = {member.filename: member for member in archive.infolist()}

    def fetch(node: dict[str, Any]) -> Any:
        if set(node) != {"$array"}:
            return node
        member = unread.pop(f"{node['$array']}.npy")
        with archive.open(member) as stream:
            _check_shape(stream, member)
            stream.seek(0)
            return np.lib.format.read_array(stream, allow_pickle=False)

    with archive.open(_HEADER) as stream:
        return json.loads(stream.read(unread[_HEADER].file_size), object_hook=fetch)


def _check_shape(stream: IO[bytes], member: zipfile.ZipInfo) -> None:
    """NumPy allocates whatever an array's header claims before it reads a byte."""
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError(f"{member.filename} is not a plain array")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    held = member.file_size - stream.tell()
    cells = math.prod(max(length, 1) for length in shape)  # an empty array can still have a vast axis
    if math.prod(shape) * dtype.itemsize != held or cells > max(held, MAX_BYTES // 8):
        raise ValueError(f"{member.filename} claims the shape {shape}, too large or too small for its {held:,} bytes")
