"""Which ticks of a step test its model is fitted on."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from ccast.logs import Log
from sim.live.records.journal import Entry, as_log
from sim.scenarios.scenario import Scenario

UNATTENDED = ("waiting", "handed_back")  # the statuses of ticks on which the PLC or the plant may have been down


def sound_log(entries: list[Entry], scenario: Scenario) -> Log:
    """A short break in the test is a stretch of missing readings, and a long one parts two runs of the log."""
    kept: list[Entry] = []
    for unattended, group in groupby(entries, lambda entry: entry.status in UNATTENDED):
        stretch = list(group)
        if not unattended:
            kept += stretch
        elif any(entry.status == "handed_back" for entry in stretch):
            _blank_standstills(kept)
        elif kept and len(stretch) <= scenario.live.watchdog_ticks:
            held = replace(kept[-1], x=np.full(scenario.problem.outputs, np.nan))
            kept += [replace(held, run=entry.run, tick=entry.tick) for entry in stretch]
    return as_log(kept, scenario)


def _blank_standstills(entries: list[Entry]) -> None:
    """A reading that stood still until the test was given up had stopped measuring before anyone could tell."""
    still = np.True_
    for t in range(len(entries) - 1, 0, -1):
        still = still & (np.isnan(entries[t].x) | (entries[t].x == entries[t - 1].x))
        if not still.any():
            return
        entries[t] = replace(entries[t], x=np.where(still, np.nan, entries[t].x))
