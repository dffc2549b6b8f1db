"""Read JSON: an object on each line, or one array of objects. Nested keys are joined with points."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ccast.logs.formats.records import Record, from_records
from ccast.logs.formats.text import ARROW, Text
from ccast.logs.spelling import count
from ccast.logs.table import Table

OPENING = 2**16  # characters that the kind is judged on
MAX_DEPTH = 8  # deeper values are left out
MAX_BROKEN = 0.02  # the share of objects that is put down to damage

_OBJECT_LINE = re.compile(r'\s*\{\s*".*\},?\s*')
_DOCUMENT = re.compile(r'\s*(\[\s*)+\{|\s*\{\s*"')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # cells are parsed when asked for


def read_json(text: Text, notes: list[str]) -> Table | None:
    """None if the text is not JSON."""
    opening = text.read(OPENING)
    lines = [ARROW.sub("", line) for line in opening.split("\n") if line.strip()]
    objects = sum(bool(_OBJECT_LINE.fullmatch(line)) for line in lines)
    if 2 * objects >= len(lines) > 0 and not opening.lstrip().startswith("["):
        records = _from_lines(text, notes)
    elif _DOCUMENT.match(opening) and not _OBJECT_LINE.fullmatch(lines[0]):
        records = _from_array(text)
    else:
        return None
    return from_records(text.name, records, notes, decimal=".")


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
        yield number, ({"time": time[1]} if time else {}) | dict(_flatten(value))
    if len(broken) > max(1, MAX_BROKEN * good) or (broken and not good):
        raise ValueError(f"{text.name}, line {broken[0]} is not valid JSON ({len(broken):,} such); mend or remove them")
    if skipped := broken + other:
        notes.append(f"Left out {count(len(skipped), 'line')} with no JSON object, the first on line {min(skipped)}.")


def _from_array(text: Text) -> Iterator[Record]:
    """An object's place in the array stands for its line."""
    remedy = "write an object for each sample, one to a line or all in one array"
    try:
        document = _DECODER.decode(text.read())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{text.name} is not valid JSON ({error}); {remedy}") from None
    groups = document if isinstance(document, list) else [None]
    values = (value for group in groups for value in (group if isinstance(group, list) else [group]))
    for number, value in enumerate(values, 1):
        if not isinstance(value, dict):
            raise ValueError(f"{text.name} is JSON, but not a list of objects; {remedy}")
        yield number, dict(_flatten(value))


def _flatten(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    if not isinstance(value, dict | list):
        yield _encodable(".".join(path)), "" if value is None else _encodable(str(value))
    elif len(path) < MAX_DEPTH:
        for label, inner in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flatten(inner, (*path, str(label)))


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
