"""Read the chosen columns of all recordings, end to end."""

import numpy as np
import pandas as pd

from ccast.logs import cells
from ccast.logs.tags.recordings import Recording
from ccast.rows import Array

MAX_LEVELS = 32  # a numeric signal with more distinct values is a quantity, not a label


def _no_readings(recordings: list[Recording], which: int, kind: str) -> ValueError:
    channel = recordings[0].channels[which][0]
    return ValueError(f"{channel.origin.table.name}: column {channel.name!r} holds no {kind}; choose another")


def read_numbers(recordings: list[Recording], wanted: range) -> Array:
    values = np.empty((sum(len(recording.fresh) for recording in recordings), len(wanted)))
    for i, which in enumerate(wanted):
        values[:, i] = np.concatenate([recording.numbers(which) for recording in recordings])
        if np.isnan(values[:, i]).all():
            raise _no_readings(recordings, which, "number")
    return values


def read_labels(recordings: list[Recording], which: int) -> pd.Series:
    """The files are read together, so that a label has one spelling in all."""
    columns = [[channel.cells() for channel in recording.channels[which]] for recording in recordings]
    labels = cells.labels([column for each in columns for column in each])
    parts = np.split(labels, np.cumsum([sum(len(column.values) for column in each) for each in columns])[:-1])
    spread = [recording.spread(which, part, None) for recording, part in zip(recordings, parts, strict=True)]
    return pd.Series(np.concatenate(spread))


def read_signal(recordings: list[Recording], wanted: range) -> tuple[Array, np.ndarray, np.ndarray | None]:
    """Numbers (rows, q) or codes (rows, 1), whether each row has any of it written, and the codes' labels.

    Several labels are joined into one.
    """
    read = [read_labels(recordings, which) for which in wanted]
    written = np.zeros(sum(len(recording.fresh) for recording in recordings), bool)
    for part in read:
        written |= part.notna().to_numpy()
    parts = [part.ffill().bfill() for part in read]
    for which, part in zip(wanted, parts, strict=True):
        if part.isna().all():
            raise _no_readings(recordings, which, "signal")
        if part.nunique() > MAX_LEVELS and part.str.fullmatch(r"[-+\d.,e]+").mean() > 0.5:
            column = recordings[0].channels[which][0].cells()
            column.note(f"over {MAX_LEVELS} different numbers, so the signal is a quantity.")
            return read_numbers(recordings, wanted), written, None
    if not parts:
        return read_numbers(recordings, wanted), written, None
    codes, labels = pd.factorize(parts[0].str.cat(parts[1:], sep=" / ") if parts[1:] else parts[0])
    return codes[:, None].astype(float), written, labels.to_numpy(dtype=object)


def read_times(recordings: list[Recording]) -> Array | None:
    times = [recording.times for recording in recordings if recording.times is not None]
    if not times:
        return None
    for recording in recordings:
        if recording.times is None:
            name = recording.channels[0][0].origin.table.name
            raise ValueError(f"{name} has no time column and another file has; give the time column, or 'none'")
    return np.concatenate(times)
