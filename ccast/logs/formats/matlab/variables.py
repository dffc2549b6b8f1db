"""The real arrays in a MAT-file of version 4 to 7, as MathWorks' "MAT-File Format" lays them out.

SciPy's reader of version 5 trusts the type codes in the file, so one damaged byte can end the process. This one checks
every code and length, and bounds what it unpacks.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ccast.logs import limits

Variable = tuple[str, np.ndarray | None]
"""A name such as `run.y`, and its numbers, or None for what is not a real array."""

HEADER = 128  # bytes
MAX_DEPTH = 8  # of structs and cells
MAX_MEMBERS = 1000  # of one struct or cell array

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15  # further types of element
_CELL, _STRUCT, _OBJECT = 1, 2, 3  # classes of array
_NUMERIC = range(6, 16)
_COMPLEX = 0x800  # a flag beside the class

_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_V4_HEADER = 20  # bytes


class DamageError(Exception):
    """The bytes do not follow the format."""


def is_mat(data: bytes) -> bool:
    return (data.startswith(b"MATLAB") and data[HEADER - 2 : HEADER] in (b"IM", b"MI")) or bool(_v4_order(data))


def variables(name: str, data: bytes) -> Iterator[Variable]:
    if order := _v4_order(data):
        yield from _v4_variables(data, order)
        return
    order = "<" if data[HEADER - 2 : HEADER] == b"IM" else ">"
    unpacked = 0
    for element in _elements(memoryview(data)[HEADER:], order):
        if element.kind != _COMPRESSED:
            yield from _matrix(element, None, 0)
            continue
        unpacked += _stated_size(element)
        limits.check_size(f"{name}, unpacked,", size=unpacked)
        yield from _matrix(_unpack(element), None, 0)


@dataclass(frozen=True)
class _Element:
    kind: int
    data: memoryview
    order: str  # of bytes, "<" or ">"

    def numbers(self) -> np.ndarray:
        if self.kind not in _TYPES or len(self.data) % np.dtype(_TYPES[self.kind]).itemsize:
            raise DamageError(f"an element of type {self.kind} stands where numbers belong")
        return np.frombuffer(self.data, self.order + _TYPES[self.kind])

    def counts(self) -> list[int]:
        values = self.numbers()
        if values.dtype.kind == "f" or not 0 < len(values) <= 32 or (values < 0).any():
            raise DamageError("an array has no valid size")
        return values.tolist()


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # the short form, with its size and data inside the tag
            yield _Element(kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16], order)
            at += 8
            continue
        if not kind or at + 8 + size > len(data):
            raise DamageError("it ends inside a variable")
        yield _Element(kind, data[at + 8 : at + 8 + size], order)
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _next(elements: Iterator[_Element]) -> _Element:
    if (element := next(elements, None)) is None:
        raise DamageError("a variable lacks a part")
    return element


def _stated_size(packed: _Element) -> int:
    tag = zlib.decompressobj().decompress(packed.data[:4096], 8)
    return 8 + int.from_bytes(tag[4:], "little" if packed.order == "<" else "big")


def _unpack(packed: _Element) -> _Element:
    unpacker = zlib.decompressobj()
    data = unpacker.decompress(packed.data, _stated_size(packed) + 8)  # room for padding, so the checksum is reached
    if not unpacker.eof:
        raise DamageError("a packed variable is not of its stated size")
    return _next(_elements(memoryview(data), packed.order))


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")


def _matrix(element: _Element, path: str | None, depth: int) -> Iterator[Variable]:
    """`path` is the name of a member; a variable at the top has its own."""
    if element.kind != _MATRIX:
        raise DamageError(f"an element of type {element.kind} stands where a variable belongs")
    if not element.data:
        return
    parts = _elements(element.data, element.order)
    flags = _next(parts).counts()[0]
    kind = flags & 0xFF
    if kind >= _NUMERIC.stop:  # such as a table or a timeseries, whose layout is not published
        yield path or _text(_next(parts).data), None
        return
    shape = _next(parts).counts()
    own_name = _text(_next(parts).data)
    name = path or own_name
    if kind in _NUMERIC and not flags & _COMPLEX:
        values = _next(parts).numbers()
        if len(values) != math.prod(shape):
            raise DamageError(f"{name} does not have the size that it states")
        yield name, values.reshape(shape, order="F") if len(values) else values
    elif kind in (_CELL, _STRUCT, _OBJECT) and depth < MAX_DEPTH and math.prod(shape) <= MAX_MEMBERS:
        fields = _fields(kind, parts)
        for index in range(math.prod(shape)):
            member = name if math.prod(shape) == 1 else f"{name} {index + 1}"
            for field in fields:
                yield from _matrix(_next(parts), member + field, depth + 1)
    else:
        yield name, None


def _fields(kind: int, parts: Iterator[_Element]) -> list[str]:
    """What each field adds to a member's name."""
    if kind == _CELL:
        return [""]
    if kind == _OBJECT:
        _next(parts)  # the name of its class
    length = max(_next(parts).counts()[0], 1)
    names = _next(parts).data
    if len(names) > length * limits.MAX_COLUMNS:
        raise DamageError("a struct has too many fields")
    return ["." + _text(names[at : at + length]) for at in range(0, len(names), length)]


def _v4_order(data: bytes, at: int = 0) -> str | None:
    """The byte order under which a version 4 variable starts here, if any. Such a file has no mark of its own."""
    if len(data) < at + _V4_HEADER:
        return None
    for machine, order in enumerate("<>"):
        code, rows, columns, imaginary, length = struct.unpack_from(order + "5I", data, at)
        precision, form = divmod(code - 1000 * machine, 10)
        known = 0 <= precision < len(_V4_TYPES) and form <= 2 and imaginary <= 1
        if known and 1 < length <= 256 and max(rows, columns) < 2**31:
            return order
    return None


def _v4_variables(data: bytes, order: str) -> Iterator[Variable]:
    at = 0
    while at < len(data):
        if _v4_order(data, at) != order:
            raise DamageError("a variable has no valid header")
        code, rows, columns, imaginary, length = struct.unpack_from(order + "5I", data, at)
        precision, form = divmod(code % 1000, 10)
        dtype = np.dtype(order + _V4_TYPES[precision])
        start = at + _V4_HEADER + length
        name = _text(memoryview(data)[start - length : start])
        at = start + rows * columns * dtype.itemsize * (1 + imaginary)
        if at > len(data):
            raise DamageError("it ends inside a variable")
        values = np.frombuffer(data, dtype, rows * columns, start).reshape((rows, columns), order="F")
        yield name, None if form or imaginary else values
