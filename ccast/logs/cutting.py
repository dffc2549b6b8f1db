"""Leave out the ticks that the user does not want. Each gap parts two runs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ccast.logs.spelling import count, say
from ccast.logs.tags.aligning import AlignedRows
from ccast.logs.timing.ticks import Ticks
from ccast.rows import Array, Codes


def cut(name: str, rows: AlignedRows, ticks: Ticks, reasons: list[str], notes: list[str]) -> tuple[AlignedRows, Ticks]:
    """A tick goes if any of its rows fails a column of `rows.kept`, for each of which there is one of the `reasons`."""
    run = ticks.run_of(ticks.tick)
    verdicts = pd.DataFrame(rows.kept[ticks.rows]).ffill().bfill().to_numpy()
    kept = np.ones(len(ticks.rows), bool)
    for reason, verdict in zip(reasons, verdicts.T, strict=True):
        failed = np.unique(ticks.tick[verdict == 0])
        notes.append(f"Left out {count(len(failed), 'tick')} {reason}.")
        kept &= ~np.isin(ticks.tick, failed)
    piece = run + np.cumsum(~kept)
    span = pd.Series(ticks.tick[kept]).groupby(piece[kept]).transform("nunique").to_numpy()
    say(notes, "Left out {} alone between two cuts.", len(np.unique(piece[kept][span == 1])), "tick")
    kept[kept] = span > 1
    if not kept.any():
        raise ValueError(f"{name}: no two ticks in a row are left; exclude less, or loosen the conditions")
    fresh = np.diff(piece[kept], prepend=-1) != 0
    tick = np.cumsum(np.where(fresh, 1, np.diff(ticks.tick[kept], prepend=0))) - 1
    left = replace(ticks, rows=ticks.rows[kept], tick=tick, starts=tick[fresh], brief=ticks.brief[kept], ends=None)
    return replace(rows, u=_carried(rows.u, ticks.rows, run), sig=_carried(rows.sig, ticks.rows, run)), left


def _carried(values: Array, order: Codes, run: Codes) -> Array:
    """A value that was set on a row that is left out is still in force on the blank rows after it."""
    carried = values.copy()
    carried[order] = pd.DataFrame(values[order]).groupby(run).ffill()
    return carried
