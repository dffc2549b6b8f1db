"""C-SWITCHER's bookkeeping: recording transitions. `kernels.switch` follows them."""

import numpy as np

from ccast.method.tables import LABEL, LEAF, Switcher
from ccast.method.window import Mask
from ccast.rows import Array, Codes

MAX_NODES, MAX_GUARDS = 255, 32
SLACK = 3  # rows by which the moment of a change may be misjudged


def split_cell(switcher: Switcher, cell: int, label: int, regime: int) -> Switcher:
    """Inside `cell`, lead `label` to `regime`. The last two nodes are then its cell and that of the other labels."""
    size, member = len(switcher.test), np.zeros((2, switcher.member.shape[1]), bool)
    member[0, regime], member[1] = True, switcher.member[cell]
    grown = switcher._replace(
        test=np.r_[switcher.test, LEAF, LEAF],
        level=np.r_[switcher.level, 0.0, 0.0],
        left=np.r_[switcher.left, 0, 0],
        holder=np.r_[switcher.holder, regime, switcher.holder[cell]],
        member=np.r_[switcher.member, member],
    )
    grown.test[cell], grown.level[cell], grown.left[cell], grown.member[cell] = LABEL, label, size, False
    return grown


def can_split(switcher: Switcher, cell: int, label: int) -> bool:
    """Whether there is room for another cell, and `label` does not have this one to itself already."""
    while cell:
        parent = int(np.argmax((switcher.test != LEAF) & np.isin(cell - switcher.left, (0, 1))))
        if (switcher.test[parent], switcher.level[parent], switcher.left[parent]) == (LABEL, label, cell):
            return False
        cell = parent
    return len(switcher.test) + 2 <= MAX_NODES


def without_guards(switcher: Switcher, drop: Mask) -> Switcher:
    return switcher._replace(guard=switcher.guard[~drop], guard_level=switcher.guard_level[~drop])


def learn_guard(switcher: Switcher, v: Array, regime: Codes, source: int, target: int) -> Switcher:
    """Record what tells of the change from `source` to `target`, if anything does.

    v (T, c) and regime (T,) are past rows. A guard is a level of one channel that is crossed at most of these changes
    and hardly ever otherwise. One change is enough, if the regime had never been that far before.
    """
    switcher = without_guards(switcher, (switcher.guard[:, 0] == source) & (switcher.guard[:, 1] == target))
    after = np.r_[False, regime[:-1] == source]
    exits = np.flatnonzero(after & (regime == target))
    leaving = np.flatnonzero(after & (regime != source))
    stay = after & (regime == source)
    stay[np.maximum(leaving[:, None] - np.arange(1, SLACK + 1), 0)] = False
    if not len(exits) or stay.sum() < 5 * len(exits):
        return switcher
    best, found = 0.0, None
    for channel, side in np.ndindex(v.shape[1], 2):
        sign = 2 * side - 1
        values = sign * v[:, channel]
        usual, near = values[stay].max(), np.maximum(exits[:, None] - np.arange(SLACK + 1), 1)
        # A change that turns the channel round is seen late.
        at = near[np.arange(len(exits)), values[near].argmax(axis=1)]
        crossing = np.median((values[at] + values[at - 1]) / 2)
        lowest = (values[at].min() + usual) / 2  # for a channel that jumps, halfway to its lowest jump
        level = min(crossing, lowest) if np.median(values[at - 1]) <= usual else crossing
        level = max(level, lowest) if lowest > usual >= level else level
        hits = np.count_nonzero(np.maximum(values[at], values[np.minimum(at + 1, len(v) - 1)]) > level)
        beyond = stay & (values > level)
        misses = np.count_nonzero(beyond & ~np.roll(beyond, 1)) + beyond.sum() / 10
        margin = (level - values[stay].mean()) / (values[stay].std() + 1e-6)
        score = hits - misses + 0.1 * np.tanh(margin / 5)
        if hits >= 0.7 * len(exits) and misses <= 0.2 * hits and margin > 0 and score > best:
            best, found = score, ([source, target, channel, sign], sign * level)
    if found is None:
        return switcher
    guard, levels = np.r_[[found[0]], switcher.guard], np.r_[found[1], switcher.guard_level]
    return switcher._replace(guard=guard[:MAX_GUARDS], guard_level=levels[:MAX_GUARDS])
