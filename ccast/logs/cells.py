"""Turn a column of cells into numbers or labels."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ccast.logs.spelling import AMOUNT, PLAIN, SWITCHES, UNCALCULATED, WARNING, count, is_absent, tidy
from ccast.rows import Array, Codes

FLAGS = (-999.0, -999.25, -9999.0, -99999.0, 9999.0, 99999.0)  # what loggers write for no reading
OVERLOAD = 9e37  # instruments report an overload as 9.9e37

_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}' ]\d{{3}})+(?:[{1}]\d*)?"
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234 and 1,234 have two readings each


@dataclass(frozen=True)
class Cells:
    """One column, with what a message about it needs."""

    file: str
    name: str
    unit: str
    values: pa.ChunkedArray
    lines: Codes
    notes: list[str]

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.values.type)

    def take(self, rows: Codes | None, name: str) -> "Cells":
        """Some rows, or all for None, under another name."""
        if rows is None:
            return replace(self, name=name)
        return replace(self, name=name, values=self.values.take(rows), lines=self.lines[rows])

    def text(self) -> pa.ChunkedArray:
        return pc.utf8_trim_whitespace(self.values.cast(pa.string()).fill_null(""))

    def note(self, text: str, *, warn: bool = False) -> None:
        if (sentence := f"{WARNING * warn}{self.name}: {text}") not in self.notes:
            self.notes.append(sentence)

    def refuse_uncalculated(self) -> None:
        if self.is_text and (row := pc.index(self.values, UNCALCULATED).as_py()) >= 0:
            raise uncalculated_error(f"{self.file}, line {self.lines[row]}, column {self.name!r}")

    def error(self, cell: str, problem: str) -> ValueError:
        line = self.lines[pc.index(self.text(), cell).as_py()]
        return ValueError(f"{self.file}, line {line}, column {self.name!r}: {cell[:60]!r} {problem}")


def uncalculated_error(place: str) -> ValueError:
    return ValueError(
        f"{place} has a formula with no stored value; open the workbook in a spreadsheet program and save it, so that "
        "its formulas are calculated"
    )


def distinct(text: pa.ChunkedArray) -> tuple[list[str], Codes]:
    """The different cells, and which of them each row holds."""
    unique = text.unique()
    return unique.to_pylist(), pc.index_in(text, unique).to_numpy()


def numbers(column: Cells, decimal: str | None, neighbours: Sequence[pa.ChunkedArray]) -> Array:
    """The `neighbours` settle the decimal mark where the column itself leaves it open."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark is {decimal!r}; give '.' or ','")
    if pa.types.is_temporal(column.values.type):
        raise ValueError(f"{column.file}: column {column.name!r} holds times, not numbers; choose another")
    column.refuse_uncalculated()
    if column.is_text:
        values = _parse(column, decimal or _decimal_mark(column, neighbours))
    else:
        values = column.values.cast(pa.float64(), safe=False).to_numpy().copy()
    flagged = np.isin(values, FLAGS)
    ordinary = np.abs(values[~flagged & (np.abs(values) < OVERLOAD)])
    flagged &= np.abs(values) > 5 * ordinary.max() if len(ordinary) else False
    flagged |= np.abs(values) >= OVERLOAD
    if flagged.any():
        first = np.argmax(flagged)
        column.note(
            f"took {count(flagged.sum(), 'value')} like {values[first]:g} (line {column.lines[first]}) as missing."
        )
        values[flagged] = np.nan
    return values


def drop_bad(values: Array, column: Cells, quality: Cells) -> None:
    """Make NaN of the values that a historian marks as bad in the column beside them."""
    bad = pc.match_substring_regex(quality.text(), "(?i)^bad").to_numpy() & ~np.isnan(values)
    if bad.any():
        column.note(f"took {count(bad.sum(), 'value')} marked bad in {quality.name!r} as missing.")
        values[bad] = np.nan


def _shown_mark(text: pa.ChunkedArray) -> str | None:
    """The decimal mark, if some cell can be read in one way only."""
    sure = text.filter(pc.invert(pc.match_substring_regex(text, _EITHER)))
    votes = {
        mark: pc.sum(
            pc.match_substring_regex(sure, rf"^\W?[\d{other}'\pZ]*[{mark}]\d+([eE][+-]?\d+)?[^\d.,]*$")
        ).as_py()
        for mark, other in (".,", ",.")
    }
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def _decimal_mark(column: Cells, neighbours: Sequence[pa.ChunkedArray]) -> str:
    text = column.text()
    mark = _shown_mark(text)
    doubtful = text.filter(pc.match_substring_regex(text, _EITHER)) if mark is None else []
    if len(doubtful):
        samples = (pc.utf8_trim_whitespace(other[:2000]) for other in neighbours if pa.types.is_string(other.type))
        shown, example = set(map(_shown_mark, samples)) - {None}, doubtful[0].as_py()
        hundreds = pc.any(pc.match_substring_regex(text, r"^[+-]?\d{3}$")).as_py()  # 980 beside 1.020
        if len(shown) != 1 and ("," in example or hundreds):
            raise column.error(example, "may hold a decimal mark or a mark for thousands; give the decimal mark")
        mark = next(iter(shown)) if len(shown) == 1 else "."
        if len(shown) != 1:
            column.note(f"read {example} with a decimal point; if that marks thousands, give the decimal mark ','.")
        elif mark not in example:
            column.note(f"read {example} as thousands, since the other columns mark decimals with {mark!r}.")
    if mark == "," and "Numbers have decimal commas." not in column.notes:
        column.notes.append("Numbers have decimal commas.")
    return mark or "."


def _parse(column: Cells, mark: str) -> Array:
    """Plain numbers are cast in bulk; every other spelling is looked at once."""
    text = column.text()
    plain = pc.match_substring_regex(text, "^" + PLAIN.replace(r"\.", f"[{mark}]") + "$")
    values = pc.replace_substring(pc.if_else(plain, text, "nan"), ",", ".").cast(pa.float64()).to_numpy().copy()
    odd = np.flatnonzero(~plain.to_numpy())
    if not len(odd):
        return values
    spellings, which = distinct(text.take(odd))
    read = [_amount(column, cell, mark) for cell in spellings]
    values[odd] = np.array([value for value, _ in read])[which]
    units = {unit: cell for cell, (value, unit) in zip(spellings, read, strict=True) if unit}
    if units:
        bare = np.isfinite(values).sum() - np.array([bool(unit) for _, unit in read])[which].sum()
        if len(units) > 1 or bare > 0.5 * len(values):
            raise column.error([*units.values()][-1], "has a unit or mark that other cells lack; mend or blank it")
        column.note(f"dropped the unit {next(iter(units))!r} from the cells.")
    words = [cell for cell, (value, _) in zip(spellings, read, strict=True) if np.isnan(value)]
    missing = np.isnan(values)
    unknown = [word for word in words if not is_absent(word)]
    if unknown and pc.sum(pc.is_in(text, pa.array(unknown))).as_py() > (~missing).sum():
        raise column.error(unknown[0], "is not a number, like most of this column; a column of labels is a signal")
    if unknown and not pc.any(plain).as_py() and any(cell.casefold() in SWITCHES for cell in spellings):
        raise column.error(unknown[0], "is neither on nor off; a column of labels is a signal")
    if missing.any():
        shown = ", ".join(repr(word[:20]) if word else "blank" for word in words[:4])
        column.note(
            f"{count(missing.sum(), 'cell')} without a reading ({shown}), from line {column.lines[missing][0]}."
        )
    return values


def _amount(column: Cells, cell: str, mark: str) -> tuple[float, str]:
    """The number in a cell and its unit; NaN for a word."""
    text = tidy(cell)
    if is_absent(text) or not re.search(r"\d", text):
        return SWITCHES.get(text.casefold(), np.nan), ""
    if match := AMOUNT.fullmatch(text):
        digits, other = re.sub("[dD]", "e", re.sub("[$€£¥]", "", match[1])), "," if mark == "." else "."
        if digits.endswith("-") or (digits.startswith("(") and digits.endswith(")")):
            digits = "-" + digits[:-1].removeprefix("(")
        if re.fullmatch(_GROUPED.format(other, mark), digits):
            digits = re.sub(f"[{other}' ]", "", digits)
        if other not in digits and re.fullmatch(PLAIN, digits := digits.replace(",", ".")):
            return float(digits), match[2] or ""
    raise column.error(cell, f"is not a number with the decimal mark {mark!r}; mend or blank it")


def labels(columns: Sequence[Cells]) -> np.ndarray:
    """The columns end to end, with each label in its commonest spelling."""
    for column in columns:
        column.refuse_uncalculated()
    parts = [part for column in columns for part in column.text().chunks]
    spellings, which = distinct(pa.chunked_array(parts, pa.string()))
    keys = [_label_key(cell) for cell in spellings]
    chosen: dict[str | None, str | None] = {None: None}
    for i, _ in Counter(dict(enumerate(np.bincount(which)))).most_common():
        numeric = keys[i] and re.fullmatch(PLAIN, keys[i] or "")
        spelled = chosen.setdefault(keys[i], keys[i] if numeric else normalize("NFC", " ".join(spellings[i].split())))
        if spelled not in (None, spellings[i]) and not numeric:
            columns[0].note(f"took {spellings[i]!r} and {spelled!r} as one label.")
    return np.array([chosen[key] for key in keys], dtype=object)[which]


def _label_key(cell: str) -> str | None:
    """Words such as Shutdown and Error are operating states here, so only a spreadsheet's own blanks are missing."""
    text = " ".join(tidy(cell).casefold().split())
    if text in ("", "nan", "n/a", "#n/a", "null", "bad", "bad input", "no data", "i/o timeout", "unavailable"):
        return None
    return re.sub(r"[.,]0*$", "", text) if re.fullmatch(r"[+-]?\d+[.,]0*", text) else text
