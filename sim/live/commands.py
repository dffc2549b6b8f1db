"""The last word on what is written: within the limits and rate limits, as the PLC will store it."""

import math

import numpy as np

from ccast.rows import Array
from mpc import Problem
from sim.live.readings import Reading
from sim.live.tags import Tag, Tags


def check_inputs(tags: Tags, problem: Problem) -> None:
    """Raise ValueError for an input's tag that could not hold its commands."""
    for tag, low, high, rate in zip(tags.inputs, problem.u_min, problem.u_max, problem.du_max, strict=True):
        assert tag is not None
        if not (tag.holds(low) and tag.holds(high)):
            raise ValueError(f"{tag} is a {tag.type}, which cannot hold {low:g} to {high:g}; check its type and scale")
        if tag.is_whole and abs(tag.scale) > min(rate, high - low):
            raise ValueError(
                f"{tag} is a {tag.type} with steps of {abs(tag.scale):g}, more than the input may move in a tick; "
                "check its scale"
            )


def admit(wanted: Array, last: Array, reading: Reading, tags: Tags, problem: Problem) -> dict[Tag, float]:
    """The number to store for each input that is not in manual.

    last (m,): what was written on the tick before, or NaN, and then the move counts from the input in force.
    A limit that its tag has drawn past the input is approached at the rate limit.
    """
    start = np.where(np.isnan(last), reading.u, last)
    wanted = np.where(np.isfinite(wanted), wanted, start)
    stored = {}
    for j in np.flatnonzero(~reading.manual):
        tag = tags.inputs[j]
        assert tag is not None
        lowest = max(problem.u_min[j], _reach(start[j], -problem.du_max[j]))
        highest = min(problem.u_max[j], _reach(start[j], problem.du_max[j]))
        low, high = np.clip([reading.limits["u_min"][j], reading.limits["u_max"][j]], lowest, highest)
        number = tag.stored_within(wanted[j], low, high)
        if number is None:
            number = tag.stored_within(min(max(wanted[j], low), high), lowest, highest)
        if number is None:
            raise PermissionError(f"{tag} can hold no number within its limits and one move of {start[j]:g}")
        stored[tag] = number
    return stored


def _reach(start: float, move: float) -> float:
    end = start + move
    return math.nextafter(end, start) if abs(end - start) > abs(move) else end
