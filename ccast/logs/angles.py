"""Unwrap angles, so that a heading that passes north goes on to 361 and does not jump to 1."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from ccast.logs.table import Column
from ccast.logs.tags.channels import Channel
from ccast.rows import Array


def find_periods(periods: Mapping[Column, float], channels: Sequence[Channel]) -> dict[int, float]:
    """The periods by their columns' places among the `channels`."""
    if not isinstance(periods, Mapping):
        raise ValueError(f"periods is {periods!r}; give a full turn for each column, such as {{'heading': 360}}")
    found: dict[int, float] = {}
    for column, period in periods.items():
        if not isinstance(period, Real) or not 0 < float(period) < math.inf:
            raise ValueError(f"the period of {column!r} is {period!r}; give a full turn in its unit, such as 360")
        place = next((i for i, channel in enumerate(channels) if _answers_to(channel, column)), None)
        if place is None:
            names = [channel.name for channel in channels]
            raise ValueError(
                f"{column!r} has a period, and is not an output, input or disturbance; choose from {names}"
            )
        found[place] = float(period)
    return found


def _answers_to(channel: Channel, column: Column) -> bool:
    found = channel.origin.find(column)
    return found is not None and (found.number, found.name) == (channel.number, channel.name)


def unwrap(values: Array, periods: dict[int, float]) -> Array:
    """Columns (N, k) in which each step from one reading to the next goes the short way round."""
    unwrapped = values.copy() if periods else values
    for place, period in periods.items():
        known = ~np.isnan(values[:, place])
        unwrapped[known, place] = np.unwrap(values[known, place], period=period)
    return unwrapped


def join_turns(values: Array, runs: list[slice], written: Array, periods: dict[int, float]) -> Array:
    """Move unwrapped runs by whole turns: the first to start as `written`, and each other to where the last ended.

    Turns that were counted over rows that are left out, or from the wrong end of the file, are lost in this way.
    """
    joined, counted = values.copy(), unwrap(written, periods)
    for place, period in periods.items():
        first = values[~np.isnan(values[:, place]), place][0]
        previous = written[np.nanargmin(np.abs(counted[:, place] - first)), place]
        for run in runs:
            angles = joined[run, place]
            known = np.flatnonzero(~np.isnan(angles))
            if len(known):
                angles += period * np.round((previous - angles[known[0]]) / period)
                previous = angles[known[-1]]
    return joined
