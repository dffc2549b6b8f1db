"""A log less the stretches that its fit left out, and those stretches in the log's own times."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from ccast.identification.cleaning.stretches import LeftOut, blanked, kept_rows
from ccast.logs import Log
from ccast.logs.feedback import find_feedback

DATES = 1e8, 1e10  # seconds since 1970, between which a log's times are taken for dates


def sound_part(log: Log, left_out: Sequence[LeftOut]) -> Log:
    """With a new run after each gap, and no reading where a sensor had stopped.

    A doubt about the order within a row goes too, if it came from those stretches.
    """
    if not left_out:
        return log
    x, kept = blanked(log.x, left_out), kept_rows(left_out, len(log))
    starts = np.flatnonzero(np.isin(kept, log.starts) | (np.diff(kept, prepend=-2) > 1))
    sig, time, setpoint = (None if column is None else column[kept] for column in (log.sig, log.time, log.setpoint))
    sound = replace(log, x=x[kept], u=log.u[kept], sig=sig, setpoint=setpoint, time=time, starts=tuple(starts.tolist()))
    run = np.searchsorted(starts, np.arange(len(kept)), side="right")
    return replace(sound, caution=None) if log.caution and not find_feedback(sound.x, sound.u, run) else sound


def when(stretch: LeftOut, log: Log) -> str:
    """As `--exclude` takes it, where the log has times. Dates with a zone are given in UTC."""
    times = np.empty(0) if log.time is None else log.time[stretch.start : stretch.end]
    times = times[~np.isnan(times)]
    if not len(times):
        return f"ticks {stretch.start}..{stretch.end - 1}"
    if DATES[0] < times[0] <= times[-1] < DATES[1]:
        return "..".join(f"{datetime.fromtimestamp(each, UTC):%Y-%m-%d %H:%M:%S}" for each in times[[0, -1]])
    return f"{times[0]:.10g}..{times[-1]:.10g} s"
