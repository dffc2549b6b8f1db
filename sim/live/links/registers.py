"""Where a Modbus tag lies, and how its number fills 16-bit registers."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sim.live.settings import ModbusSettings
from sim.live.tags import Tag

BITS = ("coil", "discrete")
WRITABLE = ("coil", "holding")
ADDRESSES = 65_536
WORD = 16  # bits of a register

_NOTATION = re.compile(r"(coil|discrete|holding|input):([0-9]{1,5})(?:\.([0-9]{1,2}))?")


class Span(NamedTuple):
    table: str
    start: int
    size: int
    mask: int = 2**WORD - 1  # the bits that it takes of each register

    @property
    def is_register_bit(self) -> bool:
        return self.mask.bit_count() == 1

    @property
    def end(self) -> int:
        return self.start + self.size

    def overlaps(self, other: "Span") -> bool:
        shared = self.table == other.table and self.start < other.end and other.start < self.end
        return shared and bool(self.mask & other.mask)


def span(tag: Tag) -> Span:
    match = _NOTATION.fullmatch(tag.at)
    size = max(np.dtype(tag.type or "bool").itemsize // 2, 1)
    if not match or int(match[2]) + size > ADDRESSES:
        raise ValueError(
            f"{tag} is not a Modbus address; write holding:N, input:N, coil:N or discrete:N, "
            'with N from 0 to 65535, so that 40001 is "holding:0"'
        )
    if match[3] is None:
        return Span(match[1], int(match[2]), size)
    if match[1] in BITS or int(match[3]) >= WORD:
        raise ValueError(f'{tag} is not a bit of a register; write one such as "holding:7.0", with bits from 0 to 15')
    return Span(match[1], int(match[2]), size, 1 << int(match[3]))


def typed(tag: Tag, settings: ModbusSettings) -> Tag:
    """The tag with its type and word order. A register's type is never guessed: too wide a one spills into the next."""
    place = span(tag)
    if place.table in BITS or place.is_register_bit:
        if tag.type not in (None, "bool"):
            raise ValueError(f"{tag} is one bit and has type {tag.type}; leave type out, or name a register")
        return replace(tag, type="bool")
    if tag.type is None:
        raise ValueError(f'{tag} needs a type, which Modbus does not tell: {{at = "{tag.at}", type = "float32"}}')
    return replace(tag, word_order=tag.word_order or settings.word_order)


def to_words(tag: Tag, stored: float) -> list[int]:
    """For one bit, the register with its other bits clear."""
    if (place := span(tag)).is_register_bit:
        return [place.mask if stored else 0]
    words = np.array([stored], _layout(tag)).view(">u2").tolist()
    return words[::-1] if tag.word_order == "little" else words


def from_words(tag: Tag, words: Sequence[int]) -> float:
    if (place := span(tag)).is_register_bit:
        return float(bool(words[0] & place.mask))
    ordered = words[::-1] if tag.word_order == "little" else words
    return float(np.array(ordered, ">u2").view(_layout(tag))[0])


def requests(tags: Iterable[Tag], max_read: int) -> list[tuple[Span, list[Tag]]]:
    """Tags that touch are read together. A gap is never bridged, since the server may have no register in it."""
    found: list[tuple[Span, list[Tag]]] = []
    for tag in sorted(tags, key=span):
        own = span(tag)
        last, members = found[-1] if found else (None, [])
        if last and last.table == own.table and own.start <= last.end and own.end - last.start <= max_read:
            found[-1] = last._replace(size=max(own.end, last.end) - last.start), [*members, tag]
        else:
            found.append((own, [tag]))
    return found


def _layout(tag: Tag) -> np.dtype:
    return np.dtype("uint16" if tag.type == "bool" else tag.type).newbyteorder(">")
