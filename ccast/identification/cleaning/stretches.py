"""Stretches of rows, and leaving them out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccast.regimes.window import CAPACITY, CODE, START, cut_out
from ccast.rows import Array, Codes, Mask

SHUTDOWN, FROZEN, PINNED, STUCK = "shutdown", "frozen", "pinned", "stuck"

FAULT_LOG_ODDS = 50.0  # of a fault: far more than chance needs, since no real plant is quite its curves
FENCE = 3.0  # interquartile ranges beyond a quartile, from which a value is far out (Tukey, 1977)
TAIL_SHARE = 0.02  # of the rows, that may be unlike the rest without meaning anything
MAX_FAULTS = 3  # of one kind in CAPACITY rows. What happens more often is how the machine works


@dataclass(frozen=True)
class LeftOut:
    """Rows `start` to before `end` of the fitted log, counted through all its runs."""

    start: int
    end: int
    reason: str  # "shutdown", "frozen", "pinned" or "stuck"
    channel: int  # the output whose readings are frozen or pinned, or the input that is off or stuck

    @property
    def whole_rows(self) -> bool:
        """Else only one output's readings are left out."""
        return self.reason in (SHUTDOWN, STUCK)

    def describe(self, outputs: Sequence[str], inputs: Sequence[str]) -> str:
        name = (inputs if self.whole_rows else outputs)[self.channel]
        return {
            SHUTDOWN: f"a shutdown, with {name} off",
            FROZEN: f"the reading of {name} is frozen",
            PINNED: f"the reading of {name} is at the end of its range",
            STUCK: f"{name} does not follow its command",
        }[self.reason]


def covered(stretches: Sequence[LeftOut], rows: int) -> Mask:
    mask = np.zeros(rows, bool)
    for each in stretches:
        mask[each.start : each.end] = True
    return mask


def kept_rows(stretches: Sequence[LeftOut], rows: int) -> Codes:
    return np.flatnonzero(~covered([each for each in stretches if each.whole_rows], rows))


def blanked(table: Array, stretches: Sequence[LeftOut]) -> Array:
    """A copy of a table whose first columns are the outputs, with NaN where a sensor had stopped."""
    table = table.copy()
    for each in stretches:
        if not each.whole_rows:
            table[each.start : each.end, each.channel] = np.nan
    return table


def without(rows: Array, stretches: Sequence[LeftOut]) -> Array:
    """The rows that are left, with a new run after each gap."""
    return cut_out(blanked(rows, stretches), kept_rows(stretches, len(rows))) if stretches else rows


def spells(mask: Mask) -> list[tuple[int, int]]:
    """The start and end of each unbroken stretch of a mask."""
    return [(start, end) for start, end in np.flatnonzero(np.diff(mask, prepend=0, append=0)).reshape(-1, 2).tolist()]


def far_out(values: Array, usual: Mask | slice = slice(None)) -> Mask:
    """Which of the values (T,) lie far outside those of the `usual` rows."""
    ordinary = values[usual][~np.isnan(values[usual])]
    if not len(ordinary):
        return np.zeros(len(values), bool)
    low, high = np.quantile(ordinary, [0.25, 0.75])
    return (values < low - FENCE * (high - low)) | (values > high + FENCE * (high - low))


def run_end(rows: Array, row: int) -> int:
    """The end of the run that holds this row."""
    later = np.flatnonzero(rows[row + 1 :, START])
    return row + 1 + int(later[0]) if len(later) else len(rows)


def no_task(stretches: list[LeftOut], rows: Array) -> list[LeftOut]:
    """Less those that are part of the machine's work: under a label of their own, or coming again and again."""
    if len(stretches) > MAX_FAULTS * max(len(rows) / CAPACITY, 1):
        return []
    label = rows[:, CODE].astype(np.int64) + 1
    inside = np.bincount(label, covered(stretches, len(rows)))
    own = inside > np.bincount(label) / 2
    return [each for each in stretches if own[label[each.start : each.end]].mean() < 0.5]
