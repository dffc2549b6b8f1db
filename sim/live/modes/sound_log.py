"""Which ticks of a step test its model is fitted on."""

from dataclasses import replace

import numpy as np

from ccast.logs import Log
from mpc.angles import unwrapped
from sim.live.records.journal import UNLEARNED, Entry, as_log
from sim.scenarios.scenario import Scenario


def sound_log(entries: list[Entry], scenario: Scenario) -> Log:
    """Without the rows that were not to be learned, each stretch of which parts two runs of the log."""
    kept: list[Entry] = []
    for entry in entries:
        if entry.source != UNLEARNED:
            kept.append(entry)
        if entry.status == "handed_back":
            _blank_standstills(kept)
    log = as_log(kept, scenario)
    return replace(log, x=unwrapped(log.x, scenario.problem.x_period))


def _blank_standstills(entries: list[Entry]) -> None:
    """A reading that stood still until the test was given up had stopped measuring before anyone could tell."""
    still = np.True_
    for t in range(len(entries) - 1, 0, -1):
        still = still & (np.isnan(entries[t].x) | (entries[t].x == entries[t - 1].x))
        if not still.any():
            return
        entries[t] = replace(entries[t], x=np.where(still, np.nan, entries[t].x))
