"""Shutdowns: an input is off, an output is far from where it works, and the plant's curves cannot account for it."""

from dataclasses import replace

import numpy as np

from ccast.identification.cleaning.stretches import (
    FAULT_LOG_ODDS,
    SHUTDOWN,
    TAIL_SHARE,
    LeftOut,
    covered,
    far_out,
    no_task,
    run_end,
    spells,
)
from ccast.identification.curves.fitting import Curves
from ccast.rows import Array, Mask

OFF_SHARE = 0.1  # of an input's median size
WORKING_SHARE = 0.3  # and of that, above which it works. One that is often in between is only low
MAX_MISFIT = 4.0  # the mean squared innovation in a stretch that is the plant's work, over that elsewhere


def idle_spells(rows: Array, p: int, inputs: int) -> list[LeftOut]:
    """What may be shutdowns, each with its run-down and its start-up."""
    x, sizes = rows[:, :p], np.abs(rows[:, p : p + inputs])
    off = sizes < OFF_SHARE * np.median(sizes, axis=0)
    off &= (off | (sizes > WORKING_SHARE * np.median(sizes, axis=0))).mean(axis=0) > 1 - TAIL_SHARE
    working = ~off.any(axis=1)
    away = np.any([far_out(column, working) for column in x.T], axis=0)
    suspects: list[LeftOut] = []
    for start, end in spells(~working):
        if away[start:end].mean() > 0.5:
            first, last = _with_transients(start, end, away)
            if suspects and first <= suspects[-1].end:
                first = suspects.pop().start
            suspect = LeftOut(first, last, SHUTDOWN, int(off[start:end].sum(axis=0).argmax()))
            suspects.append(replace(suspect, end=min(last, run_end(rows, end - 1))))
    return no_task(suspects, rows) if covered(suspects, len(rows)).mean() < 0.5 else []


def one_plant(suspects: list[LeftOut], of_all: Curves, of_the_rest: Curves) -> bool:
    """Whether curves fitted to all rows follow the suspects too, at no cost to the other rows."""
    inside = covered(suspects, len(of_all.rows))
    misfit = of_all.misfit_in_plant_units
    elsewhere = _usual(misfit[~inside])
    worst = np.max([misfit[each.start : each.end].mean(axis=0) for each in suspects], axis=0)
    at_best = _usual(of_the_rest.misfit_in_plant_units)
    log_odds = len(of_the_rest.rows) / 2 * np.log((elsewhere + 1e-300) / (at_best + 1e-300))
    return bool((worst <= MAX_MISFIT * elsewhere).all() and log_odds.max() < FAULT_LOG_ODDS)


def _usual(misfit: Array) -> Array:
    """(p,) the mean of the squared innovations (T, p), less the rare ones that other faults bring."""
    return np.minimum(misfit, np.quantile(misfit, 1 - TAIL_SHARE, axis=0)).mean(axis=0)


def _with_transients(start: int, end: int, away: Mask) -> tuple[int, int]:
    """From when the outputs left, until they have been back for as long as they took to come back.

    By then what is left of a decay has been squared.
    """
    leaving = int(np.append(away[:start][::-1], False).argmin())
    returning = int(np.append(away[end:], False).argmin())
    return start - leaving, end + 2 * returning
