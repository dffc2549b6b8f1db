"""Read JSON: an object on each line, or one document."""

import json
import re
from collections.abc import Iterator, Sequence

from ccast.logs.formats.json_document import REMEDY, from_document
from ccast.logs.formats.records import Record, flatten, from_records
from ccast.logs.formats.text import ARROW, Text
from ccast.logs.spelling import count
from ccast.logs.table import Column, Table

OPENING = 2**16  # characters that the kind is judged on
MAX_BROKEN = 0.02  # the share of objects that is put down to damage

_OBJECT_LINE = re.compile(r'\s*\{\s*".*\},?\s*')
_DOCUMENT = re.compile(r'\s*(\[\s*)+\{|\s*\[\s*\[|\s*\{\s*"')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # cells are parsed when asked for


def read_json(text: Text, wanted: Sequence[Column], notes: list[str]) -> Table | None:
    """None if the text is not JSON."""
    opening = text.read(OPENING)
    lines = [ARROW.sub("", line) for line in opening.split("\n") if line.strip()]
    objects = sum(bool(_OBJECT_LINE.fullmatch(line)) for line in lines)
    by_line = 2 * objects >= len(lines) > 1 and not opening.lstrip().startswith("[")
    opens_with_record = len(lines) > 1 and _OBJECT_LINE.fullmatch(lines[0])
    if _DOCUMENT.match(opening) and not opens_with_record:
        try:
            document = _DECODER.decode(text.read())
        except (ValueError, RecursionError) as error:
            if not by_line:
                raise ValueError(f"{text.name} is not valid JSON ({error}); {REMEDY}") from None
        else:
            table = from_document(text.name, document, wanted)
            table.notes[:0] = notes
            return table
    return from_records(text.name, _from_lines(text, notes), notes, decimal=".") if by_line else None


def _from_lines(text: Text, notes: list[str]) -> Iterator[Record]:
    good, broken, other = 0, [], []
    for number, whole in enumerate(text.lines(), 1):
        time = ARROW.match(whole)
        line = whole[time.end() if time else 0 :].strip()
        if not line.startswith("{"):
            other += [number] * bool(line)
            continue
        try:
            value = _DECODER.decode(line.rstrip(","))
        except (ValueError, RecursionError):
            broken.append(number)
            continue
        good += 1
        yield number, ({"time": time[1]} if time else {}) | dict(flatten(value))
    if len(broken) > max(1, MAX_BROKEN * good) or (broken and not good):
        raise ValueError(f"{text.name}, line {broken[0]} is not valid JSON ({len(broken):,} such); mend or remove them")
    if skipped := broken + other:
        notes.append(f"Left out {count(len(skipped), 'line')} with no JSON object, the first on line {min(skipped)}.")
