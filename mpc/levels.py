"""Stepped inputs: the checks on their levels, and the rule that keeps every action on one for long enough."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ccast.rows import Array, Codes, numbers

if TYPE_CHECKING:
    from mpc.problem import Problem

LONGEST_HOLD = 10**6  # ticks
ROUNDING = 1e-9  # of an input's range, by which a step between levels may exceed its rate limit

Levels = tuple[Array | None, ...]
"""For each input its only values in rising order, or None if it is continuous."""


def checked_levels(value: Any, u_min: Array, u_max: Array, du_max: Array) -> Levels:
    m = len(u_min)
    if value is None:
        return (None,) * m
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != m:
        raise ValueError(f"u_levels is {value!r}; give each of the {m} inputs a list or None, as in [[0, 1], None]")
    return tuple(None if own is None else _levels(j, own, u_min[j], u_max[j], du_max[j]) for j, own in enumerate(value))


def _levels(j: int, value: Any, low: float, high: float, rate: float) -> Array:
    given = numbers(f"u_levels[{j}]", value)
    if given.ndim != 1 or not given.size:
        problem = "empty" if given.ndim == 1 else repr(value)
        raise ValueError(f"u_levels[{j}] is {problem}; list that input's values, or pass None for a continuous one")
    if not ((low <= given) & (given <= high)).all():
        raise ValueError(f"u_levels[{j}] is {given.tolist()}; each must be from u_min to u_max, {low:g} to {high:g}")
    levels = np.unique(given)
    if (gap := np.diff(levels).max(initial=0)) > rate + ROUNDING * (high - low):
        raise ValueError(f"du_max[{j}] is {rate:g}, less than a step of {gap:g} between u_levels[{j}]; raise it")
    levels.flags.writeable = False
    return levels


def check_holds(min_hold: Codes, levels: Levels) -> None:
    for j, own in enumerate(levels):
        if own is None and min_hold[j] > 1:
            raise ValueError(f"min_hold[{j}] is {min_hold[j]} for a continuous input; give it u_levels, or pass 0")


def within_reach(levels: Array, before: float, rate: float) -> Array:
    """The levels that one move can reach; the nearest, for an input that stands further than that from all."""
    distance = np.abs(levels - before)
    return levels[distance <= max(rate * (1 + ROUNDING), distance.min())]


class Switches:
    """The last word on the stepped inputs.

    ages (m,): the ticks for which each command has stood. At the start every input is free to switch.
    """

    def __init__(self, problem: "Problem", ages: list[int] | None = None) -> None:
        self._problem = problem
        self.ages = ages or [LONGEST_HOLD] * problem.inputs

    def locks(self, commanded: list[float]) -> list[int]:
        """(m,) the coming ticks for which each input must still keep its last command."""
        rules = zip(self._problem.u_levels, self._problem.min_hold.tolist(), commanded, self.ages, strict=True)
        return [max(hold - age, 0) if own is not None and u in own else 0 for own, hold, u, age in rules]

    def __call__(self, wanted: list[float], commanded: list[float], manual: list[float] | None = None) -> list[float]:
        """The action for the coming tick: each stepped input that is not in manual goes to the nearest level it may."""
        action = list(wanted)
        for j, (own, lock) in enumerate(zip(self._problem.u_levels, self.locks(commanded), strict=True)):
            if own is not None and (manual is None or np.isnan(manual[j])):
                allowed = within_reach(own, commanded[j], 0.0 if lock else self._problem.du_max[j])
                action[j] = float(allowed[np.abs(allowed - wanted[j]).argmin()])
        self.ages = [age + 1 if u == last else 1 for u, last, age in zip(action, commanded, self.ages, strict=True)]
        return action
