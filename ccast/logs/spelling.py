"""How numbers, times, names and missing values are spelled in a single cell."""

import re
import unicodedata

PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
DATE = r"(?:\d{1,4}[-/.年]\d{1,2}[-/.月]\d{1,4}日?|\d{4}[-/]\d\d|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4})"  # noqa: E501
CLOCK = r"\d{1,4}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
STAMP = rf"(?:{DATE}(?:(?:T|_|,? +){CLOCK} ?(?:Z|UTC|GMT|[+-]\d\d:?(?:\d\d)?)?)?|{CLOCK})"
_UNIT = r"[^\d\s.,:;+()-][^\d\s()-]{0,6}(?:[23](?:/[a-z]+)?)?"
AMOUNT = re.compile(rf"([+-]?[$€£¥]?\(?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:[eEdD][+-]?\d+)?[)-]?) ?({_UNIT})?")
"""A number in any locale, and the unit after it."""

_STAMP = re.compile(STAMP)
_BRACKETED = re.compile(r"\s*[(\[{][^()\[\]{}]*[)\]}]\s*$")
_ABSENT = re.compile(
    r"[-*?#_.]*|[+-]?(nan|inf|infinity)|n/?a|null|none|nat|missing|#[a-z/0]+[!?]?|bad( .*)?|error|err|no (data|result|"
    r"sample|value)|i/o timeout|shutdown|(comm|calc|scan) (fail|failed|off)|not connect(ed)?|pt created|configure|"
    r"intf shut|(over|under) ?(range|flow)|[+-]?over|burnout|out of serv(ice)?|invalid|questionable|offline"
)


def tidy(cell: str) -> str:
    """Without outer spaces, full-width forms, no-break spaces or a typographic minus."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'").replace("\ufeff", "").strip()


def key(name: str) -> str:
    """What is left of a name when letter case, spaces, underscores and the shape of brackets do not count."""
    return re.sub(r"[\s_()\[\]]+", "", tidy(name).casefold())


def without_unit(name: str) -> str:
    return _BRACKETED.sub("", tidy(name))


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time."""
    cell = tidy(cell)
    return bool(AMOUNT.fullmatch(cell) or _STAMP.fullmatch(cell))


def is_absent(cell: str) -> bool:
    """Whether a cell is blank or holds a word that spreadsheets and historians write for no reading."""
    return bool(_ABSENT.fullmatch(tidy(cell).casefold()))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
