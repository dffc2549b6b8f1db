"""The sampler's compiled steps, in single precision.

Particles lie on the innermost axis, padded to whole blocks of LANES. Randomness is a pool of normal numbers, read from
places that a hash of the tick picks. One block of perturbations is shaped per tick, and each is used at many sizes and
around many parents.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ccast.lanes import LANES, clip, fill, if_equal, load, store
from ccast.rows import Array, Codes
from mpc.task import kernel

Single = NDArray[np.float32]

KEPT_SPREAD = 0.02  # at most, for the children of a particle that went on unchanged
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
def newton(hessian: Array, vectors: Array, gain: Array, course: Array, m: int, root: Array, z: Array) -> bool:
    """Put the Cholesky factor in `root` and the optimum without limits in z. Returns whether z keeps the limits."""
    n = len(z)
    for a in range(n):
        for b in range(a + 1):
            rest = hessian[a, b]
            for c in range(b):
                rest -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(max(rest, 1e-14 * hessian[a, a])) if a == b else rest / root[b, b]
        z[a] = -vectors[3, a]
        for b in range(a):
            z[a] -= root[a, b] * z[b]
        z[a] /= root[a, a]
    for a in range(n - 1, -1, -1):
        z[a] /= root[a, a]
        for b in range(a):
            z[b] -= root[a, b] * z[a]
    for a in range(n):
        if not (vectors[0, a] <= z[a] <= vectors[1, a] and abs(z[a] - (z[a - m] if a >= m else 0)) <= vectors[4, a]):
            return False
    for row in range(len(gain)):
        if math.isfinite(course[2, row]) or math.isfinite(course[3, row]):
            x = course[0, row]
            for a in range(n):
                x += gain[row, a] * z[a]
            if not course[2, row] <= x <= course[3, row]:
                return False
    return True


@kernel
def shape(root: Array, m: int, pool: Single, key: int, shapes: Single) -> None:
    """Fill shapes (n, LANES) with perturbations of unit size.

    Three quarters have the covariance hessian⁻¹, so they go furthest where the cost is flattest. The rest know nothing
    of the cost: a step in each input at once, and another at some later knot.
    """
    n, curved = len(root), LANES * 3 // 4
    energy = np.float32(0)
    for a in range(n - 1, -1, -1):  # solve rootᵀ·shape = noise
        rest = load(pool, _place(key + a, len(pool) - LANES))
        for b in range(a + 1, n):
            rest = rest - root[b, a] * load(shapes, b * LANES)
        store(shapes, a * LANES, rest * (1 / root[a, a]))
        for s in range(curved):
            energy += shapes[a, s] * shapes[a, s]
    unit, knots = np.float32(math.sqrt(n * curved / energy)), n // m
    for a in range(n):
        noise, row, k = pool[_place(key + n + a % m, len(pool) - LANES) :], shapes[a], a // m
        for s in range(curved):
            row[s] *= unit
        for s in range(curved, LANES):
            row[s] = noise[s] + (noise[s - curved] if k * (LANES - curved) > (s - curved) * knots else np.float32(0))


@kernel
def breed(
    parents: Single,
    children: Codes,
    kept: int,
    shapes: Single,
    ladder: Single,
    key: int,
    vectors: Array,
    spare: Array,
    raw: Single,
    z: Single,
    costs: Single,
) -> None:
    """Give each of the parents (·, n + 1) its number of children, in raw (n + 2, N). Entry n is the spread.

    A child's spread is its parent's times a rung of the ladder. The first `kept` parents go on unchanged as well.
    z (m + n, N), below its m rows of zeros, gets the children clipped to the limits, and `costs` their inputs' price.
    """
    n, count, m = len(shapes), len(costs), len(z) - len(shapes)
    for a in range(n + 1):
        first = a * count + kept
        for parent in range(len(children)):
            for s in range(first, first + children[parent], LANES):  # runs on into what is written next
                store(raw, s, parents[parent, a])
            first += children[parent]
    for s in range(kept):
        for a in range(n + 1):
            raw[a, s] = parents[s, a] if a < n else 0
    rung = _place(key, len(ladder) - count)
    for s in range(0, count, LANES):
        spread, cost = load(raw, n * count + s) * load(ladder, rung + s), fill(0)
        store(raw, n * count + s, spread)
        for a in range(n):
            wanted, before = load(raw, a * count + s) + spread * load(shapes, a * LANES), load(z, a * count + s)
            value = clip(clip(wanted, before - vectors[4, a], before + vectors[4, a]), vectors[0, a], vectors[1, a])
            cost = cost + vectors[5, a] * (value - before) * (value - before)
            store(raw, a * count + s, wanted)
            store(z, (a + m) * count + s, value)
        for r in range(len(spare)):
            distance = fill(0)
            for a in range(n):
                if spare[r, a] != 0:
                    middle = (vectors[0, a] + vectors[1, a]) / 2
                    distance = distance + spare[r, a] * (load(z, (a + m) * count + s) - middle)
            cost = cost + distance * distance
        store(costs, s, cost)
    for s in range(kept):
        raw[n, s] = min(parents[s, n], KEPT_SPREAD)


@kernel
def expand(z: Single, place: Array, input_table: Array, inputs: Array, u: Single) -> None:
    """The plans u (H, m + disturbances, N) in plant units."""
    m, (horizon, width, count) = input_table.shape[1], u.shape
    for h in range(horizon):
        k, share = int(place[h]), place[h] % 1
        for j in range(width):
            near, far = ((k + 1) * m + j) * count, ((k + (2 if share else 1)) * m + j) * count
            for s in range(0, count, LANES):
                if j < m:
                    value = (1 - share) * load(z, near + s) + share * load(z, far + s)
                    store(u, (h * width + j) * count + s, input_table[3, j] + input_table[2, j] * value)
                else:
                    store(u, (h * width + j) * count + s, inputs[h, j])


@kernel
def superpose(z: Single, gain: Array, free: Array, output_table: Array, x: Single) -> None:
    """The rollouts x (H, p, N) of a model that is linear in the plan: free + gain·z, in plant units."""
    (_, p, count), (rows, n), slopes = x.shape, gain.shape, gain.astype(np.float32)
    for s in range(0, count, LANES):
        for row in range(rows):
            value = fill(free[row])
            for a in range(n):
                if slopes[row, a] != 0:
                    value = value + slopes[row, a] * load(z, (len(z) - n + a) * count + s)
            store(x, row * count + s, output_table[3, row % p] + output_table[2, row % p] * value)


@kernel
def price(x: Single, course: Array, output_table: Array, limit_weight: float, costs: Single) -> float:
    """Add each rollout's tracking and limit cost. Returns the rounding error of a rollout, in x_scale."""
    (horizon, p, count), grain = x.shape, 0.0
    for s in range(0, count, LANES):
        cost = load(costs, s)
        for i in range(p):
            inverse, origin = 1 / output_table[2, i], output_table[3, i]
            limited = math.isfinite(output_table[0, i]) or math.isfinite(output_table[1, i])
            for row in range(i, horizon * p, p):
                value = (load(x, row * count + s) - origin) * inverse
                if not math.isnan(course[1, row]):
                    error, grain = value - course[1, row], max(grain, 6e-8 * abs(origin) * inverse)
                    cost = cost + error * error
                if limited:
                    excess = value - clip(value, course[2, row], course[3, row])
                    cost = cost + limit_weight * excess * excess
        store(costs, s, cost)
    return grain * math.sqrt(horizon)


@kernel
def mistrust(regime: NDArray[np.int32], doubt: Array, course: Array, output_table: Array, costs: Single) -> None:
    """Add the squared error to be expected on each tick from knowing little of the rollout's regime."""
    (horizon, count), penalty = regime.shape, np.zeros(len(doubt), np.float32)
    for i in range(doubt.shape[1]):
        if not math.isnan(course[1, i]) or math.isfinite(output_table[0, i]) or math.isfinite(output_table[1, i]):
            for r in range(len(doubt)):
                penalty[r] += doubt[r, i] / output_table[2, i] ** 2
    for s in range(0, count, LANES):
        cost = load(costs, s)
        for h in range(horizon):
            taken = load(regime, h * count + s)
            for r in range(len(doubt)):
                cost = if_equal(taken, r, cost + penalty[r], cost)
        store(costs, s, cost)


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
    costs: Single, grain: float, raw: Single, z: Single, average: bool, brood: int, parents: Single, children: Codes
) -> tuple[float, int]:
    """Weight the particles by exp(−cost / temperature), and choose the parents of `brood` children.

    Parent 0 is the best particle and parent 1 the weighted mean. With `average` (MPPI) the mean has all the children;
    otherwise they are shared out by systematic resampling. Returns the best cost and the number of parents.
    """
    n, m, best = len(raw) - 2, len(z) - len(raw) + 2, 0
    for s in range(len(costs)):
        costs[s] = costs[s] if costs[s] < HUGE else HUGE  # NaN too
    size = abs(costs[0])  # a gain within rounding does not unseat particle 0
    lowest = costs[0] - np.float32(1e-4 * size + 2 * grain * math.sqrt(size) + grain**2)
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
