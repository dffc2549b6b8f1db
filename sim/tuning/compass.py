"""A search that needs no slopes, for costs that jump or are no sum of squares."""

import math
from collections.abc import Callable

import numpy as np

from ccast.rows import Array

SCATTER_SHARE = 1 / 3  # about this share of the tries come first, spread evenly over the box
TRIES = 200  # in all; PID's descent takes about as many
FIRST_STEP, LAST_STEP = 0.2, 0.003  # as shares of the box
FINALISTS = 5  # the cheapest points, for further seeds to choose among


def compass_search(
    cost: Callable[[Array], float], start: Array, low: Array, high: Array, tries: int = TRIES
) -> list[Array]:
    """The cheapest few points in the box. From the best of `start` and a Sobol sequence, it steps along each axis in
    turn, by a step that doubles when it helps and halves when it does not.
    """
    from scipy.stats import qmc

    span = high - low
    scattered = low + span * qmc.Sobol(len(span), seed=0).random_base2(int(math.log2(SCATTER_SHARE * tries)))
    tried = [(cost(point), point) for point in (start, *scattered)]
    least, best = min(tried, key=lambda each: each[0])
    steps = np.where(span > 0, FIRST_STEP, 0.0)
    while len(tried) < tries and abs(steps).max() > LAST_STEP:
        for axis in np.flatnonzero(abs(steps) > LAST_STEP):
            for step in (steps[axis], -steps[axis]):
                point = np.clip(best + step * span * np.eye(len(span))[axis], low, high)
                if point[axis] == best[axis]:
                    continue
                tried.append((cost(point), point))
                if tried[-1][0] < least:
                    least, best = tried[-1]
                    steps[axis] = np.clip(2 * step, -FIRST_STEP, FIRST_STEP)
                    break
            else:
                steps[axis] /= 2
    return [point for _, point in sorted(tried, key=lambda each: each[0])[:FINALISTS]]
