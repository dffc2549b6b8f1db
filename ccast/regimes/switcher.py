"""C-SWITCHER: the transitions between regimes, and how a tick follows them.

A tree cuts the space of channels, label and label's age into cells. Entering a cell leads to the regime that was last
active there. Inside a cell, a guard leads from one regime to another when a channel crosses a level.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccast.compiled.compiling import lean, part
from ccast.rows import MAX_LABELS, Array, Codes

LEAF, LABEL, AGE = -1, -2, -3
"""What a node tests when it is not a channel. AGE counts ticks since the label changed."""

MAX_NODES = 255

GUARD = np.dtype(
    [
        ("source", "i8"),  # regimes
        ("target", "i8"),
        ("channel", "i8"),
        ("side", "i8"),  # +1 if it fires above the level, and −1 if below
        ("level", "f8"),
    ]
)


class Switcher(NamedTuple):
    """K nodes, R regimes and G guards."""

    test: Codes  # (K,) a channel, LABEL, AGE, or LEAF for a cell
    level: Array  # (K,) go left if the channel or age is at most this, or if the label equals it
    left: Codes  # (K,) the right child is left + 1; children come after their parent
    active: Codes  # (K,) the regime that entering a cell leads to
    member: NDArray[np.bool_]  # (K, R) the regimes that have been active in each cell
    guards: NDArray[Any]  # (G,) of GUARD
    alias: Codes  # (MAX_LABELS,) the label that the tree sees for each code; −1 for one not met yet

    @classmethod
    def single(cls) -> "Switcher":
        """One cell and one regime."""
        return cls(
            test=np.full(1, LEAF),
            level=np.zeros(1),
            left=np.zeros(1, np.int64),
            active=np.zeros(1, np.int64),
            member=np.ones((1, 1), bool),
            guards=np.zeros(0, GUARD),
            alias=np.full(MAX_LABELS, -1),
        )


@part
def switch(switcher: Switcher, regime: int, cell: int, v: Array, label: int, age: int) -> tuple[int, int]:
    """The regime and cell of a tick with scaled channels v, coming from `regime` and `cell`.

    The estimator calls this as plain Python when it meets a new label, so that no kernel has to be loaded in that tick.
    """
    node = 0
    while switcher.test[node] != LEAF:
        test = switcher.test[node]
        left = v[test] <= switcher.level[node] if test >= 0 else signal_goes_left(switcher, node, label, age)
        node = switcher.left[node] + (0 if left else 1)
    if node != cell:
        return switcher.active[node], node
    for guard in switcher.guards:
        if guard["source"] == regime and guard["side"] * (v[guard["channel"]] - guard["level"]) > 0:
            return guard["target"], node
    return regime, node


@part
def signal_goes_left(switcher: Switcher, node: int, label: int, age: int) -> bool:
    """At a node that tests LABEL or AGE."""
    level = switcher.level[node]
    if switcher.test[node] == AGE:
        return age <= level
    return label >= 0 and (switcher.alias[label] == level or label == level)


@part
def signal_ahead(switcher: Switcher, label: int, age: int, coming: int) -> tuple[int, int]:
    """The label and its age one tick further into a forecast. One that the model has not met changes nothing."""
    known = coming if coming >= 0 and switcher.alias[coming] >= 0 else label
    return known, age + 1 if known == label and label >= 0 else 0


@lean
def steerable(test: Codes, guards: int, channels: int) -> bool:
    """Whether a transition depends on one of the first `channels`, which are the outputs and inputs."""
    for channel in test:
        if 0 <= channel < channels:
            return True
    return guards > 0


def split_cell(switcher: Switcher, cell: int, label: int, regime: int) -> Switcher:
    """Inside `cell`, lead `label` to `regime`. The last two nodes are then its cell and that of the other labels."""
    member = np.zeros((2, switcher.member.shape[1]), bool)
    member[0, regime] = True
    member[1] = switcher.member[cell]
    grown = switcher._replace(
        test=np.r_[switcher.test, LEAF, LEAF],
        level=np.r_[switcher.level, 0.0, 0.0],
        left=np.r_[switcher.left, 0, 0],
        active=np.r_[switcher.active, regime, switcher.active[cell]],
        member=np.r_[switcher.member, member],
    )
    grown.test[cell] = LABEL
    grown.level[cell] = label
    grown.left[cell] = len(switcher.test)
    grown.member[cell] = False
    return grown


def can_split(switcher: Switcher, cell: int, label: int) -> bool:
    """Whether there is room for another cell, and `label` does not have this one to itself already."""
    while cell:
        parent = int(np.argmax((switcher.test != LEAF) & np.isin(cell - switcher.left, (0, 1))))
        if (switcher.test[parent], switcher.level[parent], switcher.left[parent]) == (LABEL, label, cell):
            return False
        cell = parent
    return len(switcher.test) + 2 <= MAX_NODES
