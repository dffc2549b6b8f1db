"""Read a file's bytes, unpacking gzip, bzip2 and xz, within the size limit."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ccast.logs import limits

PIECE = 2**24  # bytes

_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def read_bytes(path: Path) -> bytes:
    limits.check_size(path.name, size=path.stat().st_size)
    with path.open("rb") as stream:
        data = _joined(_pieces(path.name, stream))
    opener = next((opener for mark, opener in _OPENERS.items() if re.match(mark, data)), None)
    if opener is None:
        return data
    name = f"{path.name}, unpacked,"
    try:
        for _ in _pieces(name, opener(io.BytesIO(data))):
            pass  # a first pass keeps nothing, so a file that is too large is refused without taking the memory
        return _joined(_pieces(name, opener(io.BytesIO(data))))
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path.name} is packed, and damaged or cut short ({error}); copy it again") from error


def _pieces(name: str, stream: io.BufferedIOBase) -> Iterator[bytes]:
    """Neither a pipe nor a packed file has a size to check beforehand."""
    size = 0
    while piece := stream.read(PIECE):
        size += len(piece)
        limits.check_size(name, size=size)
        yield piece


def _joined(pieces: Iterator[bytes]) -> bytes:
    held = io.BytesIO()
    held.writelines(pieces)
    return held.getvalue()
