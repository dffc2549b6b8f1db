"""What moves the readings beside the equations.

Each output has a disturbance as in `filtering.disturbance`. Each state may be shaken, and each channel may carry a
load that wanders.
"""

from dataclasses import dataclass

import numpy as np

from ccast.filtering.disturbance import Disturbance
from ccast.rows import Array

REACH = 16  # ticks within which the effect of a shake or a load is sized


@dataclass(frozen=True)
class EquationNoise:
    disturbances: tuple[Disturbance, ...]  # of each output, in its scale
    shakes: Array  # (n + k,) the variance that each state, and each channel's load, gains in a tick; in plant units

    @property
    def parameters(self) -> int:
        components = [each for own in self.disturbances for each in own.components]
        return int(np.count_nonzero(self.shakes)) + sum(1 + bool(each.time) + bool(each.rise) for each in components)

    def times(self, factor: float) -> "EquationNoise":
        return EquationNoise(tuple(each.times(factor) for each in self.disturbances), factor * self.shakes)


def visible_variances(transition: Array, observation: Array, white: Array) -> Array:
    """(n + k,) the variance of a step in each state or load that would soon show as much as the noise does; else 0."""
    shown = np.zeros(len(transition))
    for _ in range(REACH):
        shown = np.maximum(shown, (observation**2 / white[:, None]).max(axis=0))
        observation = observation @ transition
    return np.divide(1, shown, out=np.zeros(len(shown)), where=shown > 0)
