"""Find the channels that each output of a large plant feels, so that its fit need look at no others.

This is forward selection of whole channels, each through a bank of lags that can sketch any response.
"""

from dataclasses import replace

import numpy as np

from ccast.identification.regimes.order import FEEDBACK
from ccast.identification.samples import RESOLUTION, Samples
from ccast.regimes.criteria import MIN_F_RATIO, SHORT_LOG
from ccast.rows import Array, Codes, Mask

MOST_UNSCREENED = 16  # channels; up to so many, every output reads them all
OF_INPUTS = [  # dead time and rate
    *[(0, 4.0), (1, 4.0), (2, 4.0), (3, 1.0), (5, 0.6), (8, 0.4), (13, 0.25), (20, 0.12)],
    *[(0, 0.12), (0, 0.04), (0, 0.012), (40, 0.025), (100, 0.006)],
]
OUTPUT_WORTH = 0.1  # share of the error that another output must save too: most only stand in for an input
MOST_IN_DOUBT = 48  # channels; up to so many, an output with too few readings reads them all


def screened(samples: Samples) -> Samples:
    """With `relevant` cut to the channels that help to predict each output. Inputs are tried before other outputs."""
    p, channels = samples.relevant.shape
    readings = np.count_nonzero(samples.weight, axis=0)
    in_doubt = (readings < SHORT_LOG) & (channels <= MOST_IN_DOUBT)
    if channels <= MOST_UNSCREENED or in_doubt.all():
        return samples
    lags = samples.lags([(j, *lag) for j in range(channels) for lag in (FEEDBACK if j < p else OF_INPUTS)])
    s = samples.states(lags)[:, :-1]
    relevant = np.eye(p, channels, dtype=bool) | in_doubt[:, None]
    for rows, outputs in _measured_together(samples, np.flatnonzero(~in_doubt & (readings > 0))):
        table = np.column_stack([s, samples.x[:, outputs]])[rows]
        table -= table.mean(axis=0)
        gram = table.T @ table
        for place, i in enumerate(outputs):
            columns = np.r_[: s.shape[1], s.shape[1] + place]
            selection = _Selection(gram[np.ix_(columns, columns)], lags.channel, len(table))
            selection.take(i)
            selection.extend(range(p, channels), worth=0.0)
            selection.extend(range(p), OUTPUT_WORTH)
            selection.extend(range(p, channels), worth=0.0)
            relevant[i, selection.taken] = True
    return replace(samples, relevant=relevant)


def _measured_together(samples: Samples, outputs: Codes) -> list[tuple[Mask, list[int]]]:
    groups: dict[bytes, list[int]] = {}
    counted = samples.weight > 0
    for i in outputs.tolist():
        groups.setdefault(counted[:, i].tobytes(), []).append(i)
    return [(counted[:, group[0]], group) for group in groups.values()]


class _Selection:
    """The Gram matrix of the states and then the target, less what the channels taken so far explain."""

    def __init__(self, gram: Array, channel: Codes, rows: int) -> None:
        self._gram = gram
        self._columns = np.split(np.arange(len(channel)), np.flatnonzero(np.diff(channel)) + 1)
        self._rows = rows
        self.taken: list[int] = []

    def take(self, channel: int) -> None:
        own = self._gram[self._columns[channel]]
        ridge = RESOLUTION * self._rows * np.eye(len(own))
        self._gram -= own.T @ np.linalg.solve(own[:, self._columns[channel]] + ridge, own)
        self.taken.append(channel)

    def extend(self, channels: range, worth: float) -> None:
        """Take the best of these channels, which have banks of one size, for as long as it earns its place."""
        while offered := [j for j in channels if j not in self.taken]:
            columns = np.array([self._columns[j] for j in offered])
            states = columns.shape[1]
            grams = self._gram[columns[:, :, None], columns[:, None]] + RESOLUTION * self._rows * np.eye(states)
            moments = self._gram[columns, -1:]
            saved = (moments * np.linalg.solve(grams, moments)).sum(axis=(1, 2))
            left = max(self._gram[-1, -1] - saved.max(), 0.0) + RESOLUTION * self._rows
            freedom = self._rows - states - sum(len(self._columns[j]) for j in self.taken)
            if freedom < states or saved.max() < left * max(MIN_F_RATIO * states / freedom, worth):
                return
            self.take(offered[saved.argmax()])
