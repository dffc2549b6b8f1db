"""Read a file's bytes, unpacking gzip, bzip2, xz and zip, within the size limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ccast.logs import limits
from ccast.logs.formats.damage import as_damage

PIECE = 2**24  # bytes
ZIP_MARK = b"PK\x03\x04"

_ENCRYPTED = 0x1  # a flag of a file in a zip archive
_ZIP_KIND = "zip archive or workbook"
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}  # a document that is itself a zip archive has one of these
_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def read_bytes(path: Path, member: str | None) -> bytes:
    """`member` chooses among several files in a zip archive."""
    limits.check_size(path.name, size=path.stat().st_size)
    with path.open("rb") as stream:
        data = _joined(_pieces(path.name, stream))
    if data.startswith(ZIP_MARK):
        return _unzipped(path.name, data, member)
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


def _unzipped(name: str, data: bytes, member: str | None) -> bytes:
    """The file in an archive. A workbook stays as it is."""
    with as_damage(name, _ZIP_KIND):
        archive = zipfile.ZipFile(io.BytesIO(data))
    if not _OFFICE_MEMBERS.isdisjoint(archive.namelist()):
        return data
    files = [file for file in archive.infolist() if not _is_folder_or_hidden(file.filename)]
    chosen = [file for file in files if len(files) == 1 or member in (file.filename, PurePosixPath(file.filename).name)]
    if len(chosen) != 1:
        names = [file.filename for file in files]
        raise ValueError(f"{name} holds the files {names}; name one with --sheet (sheet=), or unpack them")
    if chosen[0].flag_bits & _ENCRYPTED:
        raise ValueError(f"{name} has a password; unpack it first")
    limits.check_size(f"{name}, unpacked,", size=chosen[0].file_size)
    with as_damage(name, _ZIP_KIND):
        return _joined(_pieces(name, archive.open(chosen[0])))


def _is_folder_or_hidden(member: str) -> bool:
    return member.endswith("/") or PurePosixPath(member).name.startswith(".")


def _pieces(name: str, stream: IO[bytes]) -> Iterator[bytes]:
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
