"""Plans z (N, H, m) that keep stepped inputs on their levels, and on each for its minimum hold."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import lean
from ccast.rows import Array
from mpc.levels import ROUNDING, within_reach
from mpc.planning.task import Task


class Rule(NamedTuple):
    """What one input may do in this tick's plan, in the task's variables."""

    levels: tuple[float, ...]  # none for an input that is continuous or held
    low: float
    high: float
    rate: float
    hold: int
    start: float  # the last command,
    lock: int  # and the ticks for which it still stands

    @classmethod
    def of(cls, task: Task, j: int) -> "Rule":
        record, variable, levels = task.inputs[j], task.variables[j], task.problem.u_levels[j]
        limits = float(variable["low"]), float(variable["high"]), float(variable["move_limit"])
        if levels is None or variable["low"] == variable["high"]:
            return cls((), *limits, hold=0, start=0.0, lock=0)
        start, *scaled = ((np.r_[record["command"], levels] - record["anchor"]) / record["span"]).tolist()
        return cls(tuple(scaled), *limits, int(task.problem.min_hold[j]), start, int(record["lock"]))


def repair(z: Array, rules: list[Rule]) -> Array:
    """Bring plans within the rules, in place. A switch that comes too soon is put off."""
    for j, rule in enumerate(rules):
        if rule.levels:
            _keep_levels(z, j, np.array(rule.levels), rule.rate * (1 + ROUNDING), rule.hold, rule.start, rule.lock)
        else:
            _keep_limits(z, j, rule.low, rule.high, rule.rate)
    return z


@lean
def _keep_levels(z: Array, j: int, levels: Array, rate: float, hold: int, start: float, lock: int) -> None:
    for s in range(len(z)):
        level, wait = start, lock
        for h in range(z.shape[1]):
            if wait <= 0:
                chosen = _nearest(levels, z[s, h, j], level, rate)
                wait = hold if chosen != level else 0
                level = chosen
            z[s, h, j] = level
            wait -= 1


@lean
def _nearest(levels: Array, wanted: float, before: float, rate: float) -> float:
    """Of the levels that one move can reach, the nearest to `wanted`."""
    reach = math.inf
    for level in levels:
        reach = min(reach, abs(level - before))
    best = math.inf
    for level in levels:
        if abs(level - before) <= max(rate, reach) and abs(level - wanted) < abs(best - wanted):
            best = level
    return best


@lean
def _keep_limits(z: Array, j: int, low: float, high: float, rate: float) -> None:
    for s in range(len(z)):
        value = 0.0
        for h in range(z.shape[1]):
            value = min(max(z[s, h, j], value - rate, low), value + rate, high)
            z[s, h, j] = value


def rounded(relaxed: Array, rule: Rule) -> Array:
    """(H,) sum-up rounding: each choice keeps the sum so far, and over the hold that it begins, nearest the relaxed."""
    sequence = np.empty(len(relaxed))
    level, wait, owed = rule.start, rule.lock, 0.0
    for h, wanted in enumerate(relaxed):
        if wait <= 0:
            ahead = relaxed[h : h + max(rule.hold, 1)]
            options = within_reach(np.array(rule.levels), level, rule.rate)
            chosen = options[np.abs(owed + ahead.sum() - len(ahead) * options).argmin()]
            wait = rule.hold if chosen != level else 0
            level = chosen
        sequence[h] = level
        owed += wanted - level
        wait -= 1
    return sequence


@lru_cache(maxsize=256)
def every_sequence(rule: Rule, ticks: int, most: int) -> Array | None:
    """(·, H) all that the rule allows, or None if there are more than `most`."""
    levels = np.array(rule.levels)
    options = {level: within_reach(levels, level, rule.rate).tolist() for level in (rule.start, *rule.levels)}
    paths: list[tuple[tuple[float, ...], int]] = [((rule.start,), rule.lock)]  # each with the ticks that it must wait
    for _ in range(ticks):
        paths = [
            ((*path, level), wait - 1 if level == path[-1] else rule.hold - 1)
            for path, wait in paths
            for level in (path[-1:] if wait > 0 else options[path[-1]])
        ]
        if len(paths) > most:
            return None
    return np.array([path[1:] for path, _ in paths])
