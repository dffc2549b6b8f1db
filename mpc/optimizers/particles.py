"""The sampler's compiled steps. Particles lie on the innermost axis, in single precision.

Randomness is a pool of normal numbers, read from places that a hash of the tick picks.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ccast.rows import Array
from mpc.task import kernel

Single = NDArray[np.float32]

SHAPES = 128  # perturbations shaped per tick; each is used at many sizes and around many parents
WIDEST, NARROWEST = 0.4, 0.001  # first-round perturbations, in shares of the input range
SURVIVORS = 1 / 32  # about this share of a round lies within one temperature of its best
HUGE = np.float32(1e30)


@kernel
def _place(key: int, count: int) -> int:
    """A whole number below `count`, by the SplitMix64 hash."""
    h = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((h >> np.uint64(33)) % np.uint64(count))  # type: ignore[return-value]


@kernel
def shape(hessian: Array, m: int, pool: Single, key: int, shapes: Single) -> None:
    """Fill shapes (n, SHAPES) with perturbations of unit size.

    Three quarters have the covariance hessian⁻¹, so they go furthest where the cost is flattest. The rest know nothing
    of the cost: a step in each input at once, and another at some later knot.
    """
    n, curved = len(hessian), SHAPES * 3 // 4
    root = np.zeros((n, n))
    for a in range(n):  # Cholesky
        for b in range(a + 1):
            rest = hessian[a, b]
            for c in range(b):
                rest -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(max(rest, 1e-14 * hessian[a, a])) if a == b else rest / root[b, b]
    energy = np.float32(0)
    for a in range(n - 1, -1, -1):  # solve rootᵀ·shape = noise
        noise, row = pool[_place(key + a, len(pool) - SHAPES) :], shapes[a]
        for s in range(curved):
            row[s] = noise[s]
        for b in range(a + 1, n):
            weight, later = np.float32(root[b, a]), shapes[b]
            for s in range(curved):
                row[s] -= weight * later[s]
        inverse = np.float32(1 / root[a, a])
        for s in range(curved):
            row[s] *= inverse
            energy += row[s] * row[s]
    unit, knots = np.float32(math.sqrt(n * curved / energy)), n // m
    for a in range(n):
        noise, row, k = pool[_place(key + n + a % m, len(pool) - SHAPES) :], shapes[a], a // m
        for s in range(curved):
            row[s] *= unit
        for s in range(curved, SHAPES):
            row[s] = noise[s] + (noise[s - curved] if k * (SHAPES - curved) > (s - curved) * knots else np.float32(0))


@kernel
def perturb(
    parents: Single,
    children: NDArray[np.int64],
    shapes: Single,
    ladder: Single,
    key: int,
    kept: int,
    raw: Single,
) -> None:
    """Give each of the parents (·, n + 1) its number of children in raw (n + 1, N); the last entry is the spread.

    A child's spread is its parent's times a rung of the ladder. The first `kept` parents go on unchanged as well.
    """
    n, count = len(shapes), raw.shape[1]
    spread, rungs, first = raw[n], ladder[_place(key, len(ladder) - count) :], kept
    for parent in range(len(children)):
        last = first + children[parent]
        for a in range(n + 1):
            value, row = parents[parent, a], raw[a, first:last]
            for s in range(len(row)):
                row[s] = value
        first = last
    for s in range(count):
        spread[s] *= rungs[s]
    for a in range(n):
        for first in range(0, count, SHAPES):
            row, sizes, direction = raw[a, first : first + SHAPES], spread[first:], shapes[a]
            for s in range(len(row)):
                row[s] += sizes[s] * direction[s]
    for s in range(kept):
        for a in range(n + 1):
            raw[a, s] = parents[s, a]


@kernel
def admit(raw: Single, vectors: Array, stride: Array, effort: Array, m: int, z: Single, costs: Single) -> None:
    """Clip particles to the input and rate limits, into z (m + n, N) below its m rows of zeros, and price the moves."""
    costs[:] = 0
    for a in range(len(stride)):
        low, high, price = np.float32(vectors[0, a]), np.float32(vectors[1, a]), np.float32(effort[a])
        rate, wanted, before, row = np.float32(min(stride[a], 2.0)), raw[a], z[a], z[a + m]
        for s in range(len(costs)):
            value = _clip(_clip(wanted[s], before[s] - rate, before[s] + rate), low, high)
            row[s] = value
            costs[s] += price * (value - before[s]) * (value - before[s])


@kernel
def _clip(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    value = low if value < low else value
    return high if value > high else value


@kernel
def expand(z: Single, place: Array, input_table: Array, inputs: Array, u: Single) -> None:
    """The plans u (H, m + disturbances, N) in plant units."""
    m = input_table.shape[1]
    for h in range(len(place)):
        k = int(place[h])
        for j in range(m):
            span, anchor, share = input_table[2, j], np.float32(input_table[3, j]), place[h] - k
            near, far = z[(k + 1) * m + j], z[(k + (2 if share > 0 else 1)) * m + j]
            near_weight, far_weight, row = np.float32(span * (1 - share)), np.float32(span * share), u[h, j]
            for s in range(len(row)):
                row[s] = anchor + near_weight * near[s] + far_weight * far[s]
        for j in range(m, u.shape[1]):
            u[h, j] = inputs[h, j]


@kernel
def price(
    x: Single,
    regime: NDArray[np.int32],
    doubt: Array,
    course: Array,
    output_table: Array,
    limit_weight: float,
    costs: Single,
) -> None:
    """Add each rollout's tracking and limit cost, and the error to be expected of the regimes that it enters."""
    horizon, p, count = x.shape
    penalty, weight = np.zeros(len(doubt), np.float32), np.float32(limit_weight)
    for i in range(p):
        inverse, origin = np.float32(1 / output_table[2, i]), np.float32(output_table[3, i])
        limited = counts = math.isfinite(output_table[0, i]) or math.isfinite(output_table[1, i])
        for h in range(horizon):
            row, target = x[h, i], np.float32(course[1, h * p + i])
            if not math.isnan(target):
                counts = True
                for s in range(count):
                    error = (row[s] - origin) * inverse - target
                    costs[s] += error * error
            if limited:
                floor, ceiling = np.float32(course[2, h * p + i]), np.float32(course[3, h * p + i])
                for s in range(count):
                    value = (row[s] - origin) * inverse
                    excess = value - _clip(value, floor, ceiling)
                    costs[s] += weight * excess * excess
        for r in range(len(doubt) if counts else 0):
            penalty[r] += doubt[r, i] / output_table[2, i] ** 2
    for h in range(horizon if len(doubt) > 1 else 0):
        taken, differs = regime[h], np.int32(0)
        for s in range(count):
            differs |= taken[s] ^ taken[0]
        if differs:
            for s in range(count):
                costs[s] += penalty[np.uint32(taken[s])]
        else:
            costs += penalty[taken[0]]


@kernel
def _temperature(costs: Single, best: np.float32) -> np.float32:
    """A gap above the best cost within which about SURVIVORS of the particles lie, by bisection on its logarithm."""
    low, high = math.log(1e-7 * abs(best) + 1e-12), math.log(1e6 * abs(best) + 1e6)
    for _ in range(7):
        bar, within = best + np.float32(math.exp((low + high) / 2)), np.int32(0)
        for s in range(len(costs)):
            within += costs[s] <= bar
        low, high = (low, (low + high) / 2) if within > max(SURVIVORS * len(costs), 3) else ((low + high) / 2, high)
    return np.float32(math.exp(low))


@kernel
def select(
    costs: Single, raw: Single, z: Single, average: bool, brood: int, parents: Single, children: NDArray[np.int64]
) -> tuple[float, int]:
    """Weight the particles by exp(−cost / temperature), and choose the parents of `brood` children.

    Parent 0 is the best particle and parent 1 the weighted mean. With `average` (MPPI) the mean has all the children;
    otherwise they are shared out by systematic resampling. Returns the best cost and the number of parents.
    """
    n, m, best = len(raw) - 1, len(z) - len(raw) + 1, 0
    for s in range(len(costs)):
        costs[s] = costs[s] if costs[s] < HUGE else HUGE  # NaN too
    lowest = costs[0] - np.float32(1e-4) * abs(costs[0])  # a gain within rounding does not unseat particle 0
    for s in range(len(costs)):
        if costs[s] < lowest:
            best, lowest = s, costs[s]
    lowest = costs[best]
    temperature, chosen, weights = _temperature(costs, lowest) / 3, np.empty(len(costs), np.int64), np.empty(len(costs))
    found, total = 0, 0.0
    for s in range(len(costs)):
        if costs[s] - lowest < 4 * temperature:
            chosen[found], weights[found] = s, math.exp(min((lowest - costs[s]) / temperature, 0.0))
            found, total = found + 1, total + weights[found]
    for a in range(n):
        parents[0, a] = z[a + m, best]
    parents[1], children[:2] = 0, 0
    used, given, due = 2, 0, 0.5
    for c in range(found):
        s, share = chosen[c], weights[c] / total
        for a in range(n):  # before clipping: a mean of clipped values never reaches a bound
            parents[1, a] += share * raw[a, s]
        parents[1, n] += share * abs(raw[n, s])
        due += share * brood
        if not average and int(due) > given:
            for a in range(n):
                parents[used, a] = z[a + m, s]
            parents[used, n], children[used] = abs(raw[n, s]), int(due) - given
            used, given = used + 1, int(due)
    parents[0, n], children[1] = parents[1, n], brood - given
    return float(lowest), used
