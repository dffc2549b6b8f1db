"""Weight a round's particles by exp(−cost / temperature), and choose the parents of the next."""

import math

import numpy as np

from ccast.compiled.compiling import lean, part
from ccast.compiled.lanes import LANES, above, clip, load, size_of, store, where
from ccast.rollouts.rollouts import Single
from ccast.rows import Codes
from mpc.optimizers.sampling.particles import Parents, Particles

BEST_PARENT, MEAN_PARENT = 0, 1  # the parents that are the cheapest particle and the weighted mean
ELITES = 2  # those two go on unchanged
FAILURE_COST = np.float32(1e30)  # the cost of a particle that has no finite one
ELITE_SHARE, FEWEST_ELITE = 1 / 32, 3  # about so many of a round lie within ELITE_GAP of its best
ELITE_GAP = 3  # temperatures
CUT_OFF = 4  # temperatures above the best; a weight beyond it is under 2%, and is taken as 0
NARROWEST_GAP, WIDEST_GAP = 1e-7, 1e6  # relative to the best cost: from single precision's rounding to any plan at all
LEAST_GAP = 1e-12  # for a best cost of 0
BISECTIONS = 7  # these find the gap to within a third
REAL_GAIN = 1e-4  # relative; a smaller saving may be rounding, and would make the input jitter


@lean
def select(
    costs: Single,
    size: int,
    rounding: float,
    particles: Particles,
    average: bool,
    offspring: int,
    survivors: Codes,
    weights: Single,
    parents: Parents,
) -> tuple[float, int]:
    """Choose the parents of so many `offspring` from `size` particles. Returns the best cost and the parents' number.

    With `average` (MPPI) the weighted mean has them all. `survivors` and `weights` are room to work in.
    """
    n = parents.z.shape[1]
    m = len(particles.z) - n
    _make_finite(costs, size)
    best = _cheapest(costs, size, rounding)
    count, total = weigh(costs, size, costs[best], survivors, weights)
    _average(particles, survivors[:count], weights, total, parents)
    for a in range(n):
        parents.z[BEST_PARENT, a] = particles.z[a + m, best]
    parents.spread[BEST_PARENT] = parents.spread[MEAN_PARENT]
    used, given = resample(particles, survivors[:count], weights, total, 0 if average else offspring, parents)
    parents.offspring[BEST_PARENT] = 0
    parents.offspring[MEAN_PARENT] = offspring - given
    return float(costs[best]), used


@part
def _make_finite(costs: Single, size: int) -> None:
    """NaN, and the spare lanes of the last block, become FAILURE_COST."""
    for s in range(size, size + -size % LANES):
        costs[s] = FAILURE_COST
    for s in range(0, size, LANES):
        store(
            costs,
            s,
            where(above(FAILURE_COST, load(costs, s)), clip(load(costs, s), -FAILURE_COST, FAILURE_COST), FAILURE_COST),
        )


@part
def _cheapest(costs: Single, size: int, rounding: float) -> int:
    """The cheapest particle, but a gain within rounding does not unseat particle 0."""
    best = 0
    lowest = costs[0] - np.float32(REAL_GAIN * abs(costs[0]) + 2 * rounding * math.sqrt(abs(costs[0])) + rounding**2)
    for first in range(0, size, LANES):
        if above(lowest, load(costs, first)):
            for s in range(first, first + LANES):
                if costs[s] < lowest:
                    best, lowest = s, costs[s]
    return best


@lean
def _temperature(costs: Single, size: int, lowest: float) -> float:
    """From the gap above the lowest cost that holds the elite, found by bisection on its logarithm."""
    low = NARROWEST_GAP * abs(lowest) + LEAST_GAP
    high = WIDEST_GAP * abs(lowest) + WIDEST_GAP
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        within = 0
        for s in range(0, size, LANES):
            within += LANES - size_of(above(load(costs, s), lowest + middle))
        low, high = (low, middle) if within > max(ELITE_SHARE * size, FEWEST_ELITE) else (middle, high)
    return low / ELITE_GAP


@lean
def weigh(costs: Single, size: int, lowest: float, survivors: Codes, weights: Single) -> tuple[int, float]:
    """List the particles whose weight counts, with those weights. Returns their number and their sum."""
    temperature = _temperature(costs, size, lowest)
    count = 0
    total = 0.0
    for first in range(0, size, LANES):
        near = ~above(load(costs, first) - lowest, CUT_OFF * temperature)
        while near:
            s = first + size_of(~near & (near - 1))  # the lowest lane in the set
            near &= near - 1
            if s < size:
                survivors[count] = s
                weights[count] = math.exp(min((lowest - costs[s]) / temperature, 0.0))
                total += weights[count]
                count += 1
    return count, total


@part
def _average(particles: Particles, survivors: Codes, weights: Single, total: float, parents: Parents) -> None:
    """The weighted mean, taken before the limits: a mean of clipped values never reaches a bound."""
    parents.z[MEAN_PARENT] = 0
    parents.spread[MEAN_PARENT] = 0
    for k, s in enumerate(survivors):
        share = weights[k] / total
        for a in range(parents.z.shape[1]):
            parents.z[MEAN_PARENT, a] += share * particles.drawn[a, s]
        parents.spread[MEAN_PARENT] += share * abs(particles.spread[s])


@lean
def resample(
    particles: Particles, survivors: Codes, weights: Single, total: float, offspring: int, parents: Parents
) -> tuple[int, int]:
    """Systematic resampling, into the parents after the elites. Returns the parents in use and the offspring given."""
    n = parents.z.shape[1]
    m = len(particles.z) - n
    used = ELITES
    given = 0
    due = 0.5
    for k, s in enumerate(survivors):
        due += weights[k] / total * offspring
        if int(due) > given:
            for a in range(n):
                parents.z[used, a] = particles.z[a + m, s]
            parents.spread[used] = abs(particles.spread[s])
            parents.offspring[used] = int(due) - given
            used += 1
            given = int(due)
    return used, given
