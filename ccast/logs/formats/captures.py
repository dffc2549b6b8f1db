"""Read what a program printed: `name: value` pairs, or lines of a time and a value with a label in front."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import zip_longest

from ccast.logs.formats.records import Record, from_records
from ccast.logs.formats.text import Text
from ccast.logs.spelling import PLAIN, STAMP, count
from ccast.logs.table import Table

SAMPLE_LINES = 100  # lines with digits, at the end of the head
MAX_LINE = 2000  # characters; nothing longer is a line of readings

_NUMBER = r"[+-]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][+-]?\d+)?"
_UNIT = r"(?:[*°º] ?[CF]|%|deg ?[CF]?|[CFK]|[kmuµ]?(?:[VAWgms]|Pa|Hz)|cm|hPa|m?bar|psi|rpm|RPM|ppm|lx)"
_WORD = r"(?:[^\W\d]|@)[\w.@]{0,60}"
_NAME = rf"{_WORD}(?: (?:{_WORD}|\d)){{0,3}}(?: ?[(\[][^()\[\]]{{1,12}}[)\]])?"
_PAIR = re.compile(
    rf"(?<![\w.])({_NAME}) *[:=][ \t]*"
    rf"(?:({STAMP}|{_NUMBER})(?: ?{_UNIT}(?![\w/]| *[:=]))?(?: ?/ ?({_NUMBER}))?|([^\W\d][\w-]*+)(?! *[:=]))"
)
"""A name, then its reading and perhaps a target after a slash, or else a word."""
_QUANTITY = re.compile(rf"{_NUMBER} ?{_UNIT}")  # such as the same reading again in another unit
_LEADING_TIME = re.compile(rf"\s*\[?({STAMP}|{PLAIN})\]?(?: ?->|[\s,;:>|-])")
_TIMED = re.compile(rf"\s*(?:({_WORD}): *)?({PLAIN})[ \t]+({PLAIN})\s*")
"""A label or none, a time and a value."""


def read_capture(text: Text, notes: list[str]) -> Table | None:
    """None if the text is not such a capture."""
    head = [line for line in text.head() if re.search(r"\d", line)]
    if _is_timed(head):
        notes.append("Read each line as a time and a value, under its label if it has one.")
        return from_records(text.name, _timed_records(text.lines(), notes), notes, decimal=".")
    if _is_pairs(head[-SAMPLE_LINES:]):
        notes.append("Read the lines as pairs of a name and a value.")
        return from_records(text.name, _pair_records(text.lines(), notes), notes)
    return None


def _is_pairs(lines: list[str]) -> bool:
    """Whether most lines have no number outside their pairs, and the names come again, as settings do not."""
    names: Counter[str] = Counter()
    pure = 0
    for line in lines:
        _, rest = _cut_time(line)
        if (cells := _pairs(rest)) and not re.search(r"\d", _QUANTITY.sub("", _PAIR.sub("", rest))):
            names.update(list(cells))
            pure += 1
    return 2 * pure > len(lines) and 2 * len(names) <= names.total()


def _cut_time(line: str) -> tuple[str | None, str]:
    leading = _LEADING_TIME.match(line[:MAX_LINE])
    return (leading[1], line[leading.end() :]) if leading else (None, line)


def _pairs(line: str) -> dict[str, str]:
    """A name that comes again on the line is numbered."""
    found = _PAIR.findall(line) if len(line) <= MAX_LINE and not line.startswith("#") else []
    cells = {}
    seen: Counter[str] = Counter()
    for name, number, target, word in found:
        seen[name] += 1
        column = name if seen[name] == 1 else f"{name} {seen[name]}"
        cells[column] = number or word
        if target:
            cells[f"{column} target"] = target
    return cells


def _pair_records(lines: Iterable[str], notes: list[str]) -> Iterator[Record]:
    """A record runs on over lines until a name comes again or the time in front changes."""
    record: dict[str, str] = {}
    start, stamp = 0, None
    skipped = []
    for number, line in enumerate(lines, 1):
        time, rest = _cut_time(line)
        cells = _pairs(rest)
        if not cells:
            skipped += [number] * bool(line.strip())
            continue
        if record and (time != stamp or not record.keys().isdisjoint(cells)):
            yield start, record
            record = {}
        if not record:
            start, stamp = number, time
            record = {} if time is None else {"timestamp" if "time" in map(str.lower, cells) else "time": time}
        record |= cells
    yield start, record
    _note_skipped(skipped, notes)


def _is_timed(lines: list[str]) -> bool:
    """Whether most lines are two numbers, and some label stands in front of several whose first number rises."""
    found = [match for line in lines if len(line) <= MAX_LINE and (match := _TIMED.fullmatch(line))]
    labels = Counter(match[1] for match in found if match[1])
    if not labels or 2 * len(found) <= len(lines):
        return False
    commonest = labels.most_common(1)[0][0]
    times = [float(match[2]) for match in found if match[1] == commonest]
    return len(set(times)) > 1 and times == sorted(times)


def _timed_records(lines: Iterable[str], notes: list[str]) -> Iterator[Record]:
    """The labels side by side, each after a time column of its own. Lines with no label come first, as `value`."""
    series: dict[str, list[tuple[int, str, str]]] = {"": []}
    skipped = []
    for number, line in enumerate(lines, 1):
        if len(line) <= MAX_LINE and (match := _TIMED.fullmatch(line)):
            series.setdefault(match[1] or "", []).append((number, match[2], match[3]))
        elif line.strip():
            skipped.append(number)
    _note_skipped(skipped, notes)
    for readings in zip_longest(*series.values()):
        record = {}
        for label, reading in zip(series, readings, strict=True):
            if reading:
                _, record[f"{label} time".strip()], record[label or "value"] = reading
        yield next(filter(None, readings))[0], record


def _note_skipped(lines: list[int], notes: list[str]) -> None:
    if lines:
        notes.append(f"Left out {count(len(lines), 'line')} without a reading, the first on line {lines[0]}.")
