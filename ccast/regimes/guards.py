"""Learn a guard: a level of one channel that is crossed at most changes between two regimes, and hardly otherwise."""

import numpy as np

from ccast.regimes.criteria import MIN_EVENTS, TIMING_ERROR
from ccast.regimes.switcher import GUARD, Switcher
from ccast.rows import Array, Codes, Mask

MAX_GUARDS = 32
LEAST_HITS = 0.7  # share of the changes that a guard must announce
MOST_MISSES = 0.2  # false alarms per hit
ROWS_PER_MISS = 10  # so many rows beyond the level count as one more false alarm


def without_guards(switcher: Switcher, drop: Mask) -> Switcher:
    return switcher._replace(guards=switcher.guards[~drop])


def learn_guard(switcher: Switcher, v: Array, regime: Codes, source: int, target: int) -> Switcher:
    """Record what tells of the change from `source` to `target` in past rows v (T, c) and regime (T,), if anything.

    One change is enough, if the regime had never been that far before.
    """
    switcher = without_guards(switcher, (switcher.guards["source"] == source) & (switcher.guards["target"] == target))
    after = np.r_[False, regime[:-1] == source]
    changes = np.flatnonzero(after & (regime == target))
    leaving = np.flatnonzero(after & (regime != source))
    stay = after & (regime == source)
    stay[np.maximum(leaving[:, None] - np.arange(1, TIMING_ERROR + 1), 0)] = False
    if not len(changes) or stay.sum() < MIN_EVENTS * len(changes):
        return switcher
    best, found = 0.0, None
    for channel in range(v.shape[1]):
        for side in (-1, 1):
            score, level = _upper_level(side * v[:, channel], changes, stay)
            if score > best:
                best, found = score, (source, target, channel, side, side * level)
    if found is None:
        return switcher
    return switcher._replace(guards=np.concatenate([np.array([found], GUARD), switcher.guards])[:MAX_GUARDS])


def _upper_level(values: Array, changes: Codes, stay: Mask) -> tuple[float, float]:
    """How well `values` rising past a level announce the changes, which is 0 if not well enough; and that level."""
    usual = values[stay].max()
    near = np.maximum(
        changes[:, None] - np.arange(TIMING_ERROR + 1), 1
    )  # a change that turns the channel round is seen late
    at = near[np.arange(len(changes)), values[near].argmax(axis=1)]
    crossing = np.median((values[at] + values[at - 1]) / 2)
    lowest = (values[at].min() + usual) / 2  # for a channel that jumps, halfway to its lowest jump
    level = min(crossing, lowest) if np.median(values[at - 1]) <= usual else crossing
    if lowest > usual >= level:
        level = lowest
    hits = np.count_nonzero(np.maximum(values[at], values[np.minimum(at + 1, len(values) - 1)]) > level)
    beyond = stay & (values > level)
    misses = np.count_nonzero(beyond & ~np.roll(beyond, 1)) + beyond.sum() / ROWS_PER_MISS
    margin = (level - values[stay].mean()) / (values[stay].std() + 1e-6)
    if hits < LEAST_HITS * len(changes) or misses > MOST_MISSES * hits or not margin > 0:
        return 0.0, level
    tie_break = 0.1 * np.tanh(margin / 5)
    return hits - misses + tie_break, level
