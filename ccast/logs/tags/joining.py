"""Merge series that each have times of their own into rows, one for every time at which any has a reading."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ccast.logs.tags.channels import Channel
from ccast.logs.timing.pace import is_newest_first
from ccast.rows import Array, Codes

MAX_CROSSINGS = 3  # per stretch of rows; a late row crosses into its neighbours twice, and a second series all along


@dataclass(frozen=True)
class Series:
    channel: Channel
    times: Array  # (readings,) seconds
    runs: np.ndarray | None  # (readings,) labels


@dataclass(frozen=True)
class Joined:
    times: Array  # (rows,) rising within each run
    fresh: np.ndarray  # (rows,) whether a row starts a run
    picks: list[Codes]  # for each group, (rows,) which of its readings a row has, or -1


def join(groups: list[list[Series]]) -> Joined:
    """Each group is the parts of one quantity, such as its readings in each month's file."""
    readings = pd.concat([_readings(group).assign(group=i) for i, group in enumerate(groups)], ignore_index=True)
    readings["run"] = pd.factorize(readings["run"])[0]
    run, time, repeat = (readings[name].to_numpy() for name in ("run", "time", "repeat"))
    order = np.lexsort((repeat, time, run))
    new_run = np.diff(run[order], prepend=-1) != 0
    new_row = new_run | (np.diff(time[order], prepend=np.nan) != 0) | (np.diff(repeat[order], prepend=-1) != 0)
    picks = np.full((len(groups), new_row.sum()), -1)
    picks[readings["group"].to_numpy()[order], np.cumsum(new_row) - 1] = readings["pick"].to_numpy()[order]
    return Joined(time[order][new_row], new_run[new_row], list(picks))


def _readings(group: list[Series]) -> pd.DataFrame:
    """Oldest first: each reading's run, time and place in the group, and how many before it have the same time."""
    parts, start = [], 0
    for series in group:
        picks = start + np.arange(len(series.times))
        part = pd.DataFrame({"run": 0 if series.runs is None else series.runs, "time": series.times, "pick": picks})
        parts.append(part[::-1] if is_newest_first(series.times) else part)
        start += len(picks)
    readings = pd.concat(parts, ignore_index=True)
    if (readings.groupby("run", sort=False)["time"].diff() < 0).any():
        readings = _without_copies(readings, group)
        _refuse_overlap(readings, group)
    return readings.assign(repeat=readings.groupby(["run", "time"], sort=False).cumcount())


def _without_copies(readings: pd.DataFrame, group: list[Series]) -> pd.DataFrame:
    """Exports that overlap hold some readings twice."""
    cells = pd.concat([series.channel.cells().text().to_pandas() for series in group], ignore_index=True)
    copies = readings.assign(cell=pd.factorize(cells)[0][readings["pick"]]).duplicated(["run", "time", "cell"])
    return readings[~copies]


def _refuse_overlap(readings: pd.DataFrame, group: list[Series]) -> None:
    """Sorting would shuffle together two stretches of rows that cover the same time."""
    for _, run in readings.groupby("run", sort=False):
        times = run["time"].to_numpy()
        stretch = np.cumsum(np.diff(times, prepend=np.inf) < 0)
        crossings = np.count_nonzero(np.diff(stretch[np.argsort(times, kind="stable")]))
        if crossings > MAX_CROSSINGS * stretch[-1]:
            files = " and ".join(dict.fromkeys(series.channel.origin.table.name for series in group[:3]))
            raise ValueError(
                f"{files}: {group[0].channel.name!r} has two series of readings for the same time. If they are "
                "runs, give the run column; if tags, add after a comma the tag or file that tells them apart"
            )
