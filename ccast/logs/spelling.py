"""How numbers, times, names and missing values are spelled in a single cell."""

import re
import unicodedata

PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
DATE = r"(?:\d{1,4}[-/.年]\d{1,2}[-/.月]\d{1,4}日?|\d{4}[-/]\d\d|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4})"  # noqa: E501
CLOCK = r"(?:\d{1,4}(?:d| days?,?) {0,3})?\d{1,4}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
OFFSET = r"(?:(?:UTC|GMT)?[+-]\d\d?:?(?:\d\d)?|Z|UTC|GMT)"
ZONE_NAME = r"(?:[A-Z]{2,4}T|MES?Z|MSK|UTC)"
_LAST_ZONE_NAME = rf"{ZONE_NAME}(?! *[\w:=])"  # with more behind it, it may be the name of a reading
TIME_OF_DAY = rf"{CLOCK}(?: {_LAST_ZONE_NAME})?"
STAMP = rf"(?:{DATE}(?:(?:T|_|,? +){CLOCK} ?(?:{OFFSET}|{_LAST_ZONE_NAME})?)?|{TIME_OF_DAY})"
_UNIT = r"[^\d\s.,:;+()-][^\d\s()-]{0,6}(?:[23](?:/[a-z]+)?)?"
AMOUNT = re.compile(rf"([+-]?[$€£¥]?\(?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:[eEdD][+-]?\d+)?[)-]?) ?({_UNIT})?")
"""A number in any locale, and the unit after it."""

SWITCHES = {"true": 1.0, "on": 1.0, "yes": 1.0, "open": 1.0, "false": 0.0, "off": 0.0, "no": 0.0, "closed": 0.0}
UNCALCULATED = "#UNCALCULATED"  # stands in a cell for a formula whose value the workbook does not store
WARNING = "warning: "  # opens a note about a guess that would make the result wrong

_STAMP = re.compile(STAMP)
_BRACKETED = re.compile(r"\s*[(\[{][^()\[\]{}]*[)\]}]\s*$")
_ABSENT = re.compile(
    r"[-*?#_.]*|[+-]?(nan|inf|infinity)|n/?a|null|none|nat|missing|#[a-z/0]+[!?]?|bad( .*)?|error|err|no (data|result|"
    r"sample|value)|i/o timeout|shutdown|(comm|calc|scan) (fail|failed|off)|not connect(ed)?|pt created|configure|"
    r"intf shut|(over|under) ?(range|flow)|[+-]?over|burnout|out of serv(ice)?|invalid|questionable|offline|"
    r"unavailable|unknown"
)


def tidy(cell: str) -> str:
    """Without outer spaces, full-width forms, no-break spaces or a typographic minus."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'").replace("\ufeff", "").strip()


def key(name: str) -> str:
    """What is left of a name when letter case, spaces, underscores and the shape of brackets do not count."""
    return re.sub(r"[\s_()\[\]]+", "", tidy(name).casefold())


def words(name: str) -> str:
    """A name in lower case, cut at signs and capitals: `SampleTime[ms]` becomes `sample time ms`."""
    return " ".join(re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(name)).casefold())).strip()


def mentions_time(name: str) -> bool:
    """Whether a name is `t`, or has a word for time anywhere in it."""
    return bool(re.search(r"time|date|zeit|時|时|^t$", words(without_unit(name))))


def without_unit(name: str) -> str:
    return _BRACKETED.sub("", tidy(name))


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time."""
    cell = tidy(cell)
    return bool(AMOUNT.fullmatch(cell) or _STAMP.fullmatch(cell))


def is_stamp(cell: str) -> bool:
    """Whether a cell holds a date or a clock time."""
    return bool(_STAMP.fullmatch(tidy(cell)))


def is_absent(cell: str) -> bool:
    """Whether a cell is blank or holds a word that spreadsheets and historians write for no reading."""
    return bool(_ABSENT.fullmatch(tidy(cell).casefold()))


def say(notes: list[str], sentence: str, number: int, noun: str) -> None:
    """Add a note with a count in its braces, unless the count is 0."""
    if number:
        notes.append(sentence.format(count(int(number), noun)))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
