"""The last word on what is written: within the limits and rate limits, as the PLC will store it."""

import math
from collections.abc import Mapping

import numpy as np

from ccast.rows import Array
from mpc import Problem
from sim.live.links.base import Sample
from sim.live.readings import Reading, readback_tolerance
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


class Commands:
    """Chooses the numbers to store, and remembers those that were."""

    def __init__(self, tags: Tags, problem: Problem) -> None:
        self._tags = [tag for tag in tags.inputs if tag]
        self._readbacks = tags.readbacks
        self._problem = problem
        self.last = np.full(problem.inputs, np.nan)  # (m,) the commands of the last tick; NaN where there was none
        self._left: dict[Tag, float | None] = {}  # what this run last stored in each tag, or first found there

    def admit(self, wanted: Array, reading: Reading, samples: Mapping[Tag, Sample]) -> dict[Tag, float]:
        """The number to store for each input that is not in manual, and for each that is and needs to be tracked.

        A move counts from the command that the PLC holds, or after a tick with none, from the input in force.
        """
        problem = self._problem
        numbers = np.array([samples[tag].value for tag in self._tags], float)
        held = np.array([tag.value(number) for tag, number in zip(self._tags, numbers, strict=True)])
        held = np.where(np.isnan(held), self.last, held)
        start = np.where(np.isnan(self.last), reading.u, held.clip(problem.u_min, problem.u_max))
        wanted = np.where(np.isfinite(wanted), wanted, start)
        wanted = np.fmin(np.fmax(wanted, self.last - problem.du_max), self.last + problem.du_max)  # `held` may lag
        stored = {}
        for j, tag in enumerate(self._tags):
            untouched = self._left.setdefault(tag, samples[tag].value) == samples[tag].value
            if not reading.manual[j]:
                stored[tag] = self._moved(j, wanted[j], start[j], reading)
            elif self._readbacks[j] and untouched:
                stored |= self._tracked(j, held[j], reading.u[j])
        return stored

    def note(self, stored: Mapping[Tag, float], reading: Reading) -> None:
        """These have been written."""
        self._left.update(stored)
        values = [tag.value(stored.get(tag, math.nan)) for tag in self._tags]
        self.last = np.where(reading.manual, np.nan, values)

    def lapse(self) -> None:
        """The PLC was given nothing to follow on this tick."""
        self.last = np.full(len(self._tags), np.nan)

    def _moved(self, j: int, wanted: float, start: float, reading: Reading) -> float:
        """A limit that its tag has drawn past the input is approached at the rate limit."""
        problem, tag = self._problem, self._tags[j]
        lowest = max(problem.u_min[j], _reach(start, -problem.du_max[j]))
        highest = min(problem.u_max[j], _reach(start, problem.du_max[j]))
        low, high = np.clip([reading.limits["u_min"][j], reading.limits["u_max"][j]], lowest, highest)
        number = tag.stored_within(wanted, low, high)
        if number is None:
            number = tag.stored_within(min(max(wanted, low), high), lowest, highest)
        if number is None:
            raise PermissionError(f"{tag} can hold no number within its limits and one move of {start:g}")
        return number

    def _tracked(self, j: int, command: float, in_force: float) -> dict[Tag, float]:
        """The PLC follows a command as soon as the operator lets go, so it must stand where the operator left off."""
        problem, tag = self._problem, self._tags[j]
        number = tag.stored_within(in_force, problem.u_min[j], problem.u_max[j])
        if number is None or abs(tag.value(number) - command) <= readback_tolerance(problem)[j]:
            return {}
        return {tag: number}


def _reach(start: float, move: float) -> float:
    end = start + move
    return math.nextafter(end, start) if abs(end - start) > abs(move) else end
