"""From the bytes of a text file to its lines: the encoding."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from ccast.logs import spelling

Row = tuple[int, list[str]]
"""A line number, from 1, and the cells on that line."""

CODE_PAGES = ["cp1252", "cp932", "gbk", "cp949", "cp950", "cp1250", "cp1251", "cp1253", "cp1254"]
HEAD = 1000  # lines that the separator and the header are judged on
MAX_LINE = 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
ARROW = re.compile(rf"^({spelling.CLOCK}) -> ")  # the time that a serial monitor puts in front of each line


@dataclass(frozen=True)
class Text:
    """A text file, which can be gone through more than once."""

    name: str
    data: bytes
    encoding: str

    def _stream(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace")

    def read(self, characters: int = -1) -> str:
        return self._stream().read(characters).lstrip("\ufeff")

    def lines(self) -> Iterator[str]:
        stream = self._stream()
        while line := stream.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise ValueError(f"{self.name} has a line of over {MAX_LINE:,} characters; a log has one row per line")
            yield line.replace("\0", "").replace("\ufeff", "")

    def head(self) -> list[str]:
        return list(islice(self.lines(), HEAD))


def decode(name: str, data: bytes, wanted: Sequence[str], encoding: str | None, notes: list[str]) -> Text:
    """The `wanted` column names help to tell the code page."""
    if encoding is None:
        return Text(name, data, _encoding(name, data, wanted, notes))
    try:
        data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{name} cannot be read as {encoding} ({error}); give another encoding") from None
    return Text(name, data, encoding)


def _encoding(name: str, data: bytes, wanted: Sequence[str], notes: list[str]) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for zeros, other, encoding in (head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be"):
        if zeros.count(0) > 0.5 * len(zeros) and other.count(0) < 0.1 * len(other):
            return encoding
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 0.02 * len(head):
        raise ValueError(f"{name} is not a text table, xlsx, Parquet or a MAT-file; unpack it or export it as CSV")
    if data.isascii():
        return "utf-8"
    foreign = b"\n".join(islice((line for line in io.BytesIO(data) if not line.isascii()), HEAD))[:MAX_LINE]
    as_utf8 = foreign.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    if 4 * broken < sum(letter > "\x7f" for letter in as_utf8) or not broken:
        if broken:
            notes.append(f"Replaced {spelling.count(broken, 'byte')} that UTF-8 does not allow.")
        return "utf-8"
    encoding = _code_page(name, foreign, wanted)
    notes.append(f"Read as {encoding}, which is a guess: if names or labels look wrong, give the encoding.")
    return encoding


def _code_page(name: str, foreign: bytes, wanted: Sequence[str]) -> str:
    """The code page under which the wanted names appear, or else the likeliest. Numbers read the same in all."""
    from charset_normalizer import from_bytes

    readings = {page: text for page in CODE_PAGES if "\ufffd" not in (text := foreign.decode(page, "replace"))}
    if not readings:
        raise ValueError(f"{name} is in neither UTF-8 nor a Windows code page; give its encoding or save it as UTF-8")
    names = [spelling.key(column) for column in wanted if not column.isascii()]
    pages = [page for page, text in readings.items() if all(column in spelling.key(text) for column in names)]
    pages = pages or list(readings)
    if "cp1252" in pages and not re.search(rb"[\x80-\xff]{3}|[\x81-\x90]", foreign):
        return "cp1252"  # lone accents and degree signs are too little for statistics
    best = from_bytes(foreign, cp_isolation=pages).best()
    return best.encoding if best else pages[0]
