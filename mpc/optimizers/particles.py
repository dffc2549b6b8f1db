"""The sampler's compiled steps, in single precision.

Particles lie on the innermost axis, padded to whole blocks of LANES. Randomness is a pool of normal numbers, read from
places that a hash of the tick picks. An island makes SHAPES perturbations per tick, and each is used at many sizes and
around many parents.
"""

import math

import numpy as np

from ccast.compiled.compiling import lean
from ccast.compiled.lanes import LANES, above, clip, equal, fill, load, size_of, store, where
from ccast.compiled.rollouts import Single, Whole
from ccast.rows import Array, Codes

SHAPES = 2 * LANES
FOUNDERS = 3
KEPT_SPREAD = 0.02  # at most, for the children of a particle that went on unchanged
SURVIVORS = 1 / 32  # about this share of a round lies within one temperature of its best
HUGE = np.float32(1e30)


@lean
def _place(key: int, count: int) -> int:
    """A whole number below `count`, by the SplitMix64 hash."""
    h = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((h >> np.uint64(33)) % np.uint64(count))  # type: ignore[return-value]


@lean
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


@lean
def shape(root: Array, m: int, pool: Single, key: int, shapes: Single) -> None:
    """Fill shapes (n, SHAPES) with perturbations of unit size.

    Three in four have the covariance hessian⁻¹, so they go furthest where the cost is flattest. The rest know nothing
    of the cost: a step in each input at once, and another at some later knot.
    """
    n, curved, plain = len(root), LANES * 3 // 4, LANES // 4
    for first in range(0, SHAPES, LANES):
        energy, seed = np.float32(0), (key * SHAPES + first) * 2 * n
        for a in range(n - 1, -1, -1):  # solve rootᵀ·shape = noise
            rest = load(pool, _place(seed + a, len(pool) - LANES))
            for b in range(a + 1, n):
                rest = rest - root[b, a] * load(shapes, b * SHAPES + first)
            store(shapes, a * SHAPES + first, rest * (1 / root[a, a]))
            row = shapes[a, first:]
            for s in range(curved):
                energy += row[s] * row[s]
        unit, knots = math.sqrt(n * curved / energy), n // m
        for a in range(n):
            store(shapes, a * SHAPES + first, unit * load(shapes, a * SHAPES + first))
            noise, row = pool[_place(seed + n + a % m, len(pool) - LANES) :], shapes[a, first + curved :]
            for s in range(plain):
                row[s] = noise[s] + (noise[plain + s] if a // m * plain > s * knots else np.float32(0))


@lean
def found(guide: Array, guess: Array, broods: Codes, parents: Single, children: Codes) -> None:
    """The first parents are, in turn: the linearised problem's optimum, the last plan, and holding the inputs."""
    n = len(guide)
    for k in range(len(broods)):
        children[k], parents[k, n] = broods[k], 1.0
        for a in range(n):
            parents[k, a] = (guide[a], guess[a], 0.0)[k % FOUNDERS]


@lean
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

    The first `kept` parents go on unchanged as well, and the last one fills up the lanes that `costs` has.
    A child's spread is its parent's times a rung of the ladder.
    z (m + n, N), below its m rows of zeros, gets the children clipped to the limits, and `costs` their inputs' price.
    """
    n, count, m = len(shapes), z.shape[1], len(z) - len(shapes)
    for a in range(n + 1):
        first = kept
        for parent in range(len(children)):
            last = first + children[parent] if parent + 1 < len(children) else len(costs)
            for s in range(first, last, LANES):  # runs on into what is written next
                store(raw, a * count + s, parents[parent, a])
            first = last
    for s in range(kept):
        for a in range(n + 1):
            raw[a, s] = parents[s, a] if a < n else 0
    rung = _place(key, len(ladder) - count)
    for s in range(0, len(costs), LANES):
        spread, cost = load(raw, n * count + s) * load(ladder, rung + s), fill(0)
        store(raw, n * count + s, spread)
        for a in range(n):
            wanted = load(raw, a * count + s) + spread * load(shapes, a * SHAPES + s % SHAPES)
            before = load(z, a * count + s)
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


@lean
def expand(z: Single, first: int, place: Array, input_table: Array, inputs: Array, u: Single) -> None:
    """The plans u (H, m + disturbances, ·) in plant units, of the particles from `first` on."""
    m, (horizon, width, count) = input_table.shape[1], u.shape
    for h in range(horizon):
        k = int(place[h])
        share = place[h] - k
        for j in range(width):
            near = ((k + 1) * m + j) * z.shape[1] + first
            far = near + (m * z.shape[1] if share else 0)
            for s in range(0, count, LANES):
                if j < m:
                    value = (1 - share) * load(z, near + s) + share * load(z, far + s)
                    store(u, (h * width + j) * count + s, input_table[3, j] + input_table[2, j] * value)
                else:
                    store(u, (h * width + j) * count + s, inputs[h, j])


@lean
def superpose(z: Single, first: int, place: Array, gain: Array, free: Array, output_table: Array, x: Single) -> None:
    """The rollouts x (H, p, ·) of a model that is linear in the plan: free + gain·z, in plant units."""
    (horizon, p, count), n = x.shape, gain.shape[1]
    m = len(z) - n
    for s in range(0, count, LANES):
        for h in range(horizon):
            for i in range(0, p, 2):  # each variable is loaded once for two outputs
                j = min(i + 1, p - 1)
                e, f = fill(free[h * p + i]), fill(free[h * p + j])
                for a in range((math.ceil(place[h]) + 1) * m):  # later knots have no effect yet
                    value = load(z, (m + a) * z.shape[1] + first + s)
                    e, f = e + gain[h * p + i, a] * value, f + gain[h * p + j, a] * value
                store(x, (h * p + i) * count + s, output_table[3, i] + output_table[2, i] * e)
                store(x, (h * p + j) * count + s, output_table[3, j] + output_table[2, j] * f)


@lean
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


@lean
def mistrust(regime: Whole, doubt: Array, course: Array, output_table: Array, costs: Single) -> None:
    """Add the squared error to be expected on each tick from knowing little of the rollout's regime."""
    horizon, count = regime.shape
    for r in range(len(doubt)):
        penalty = 0.0
        for i in range(doubt.shape[1]):
            if not math.isnan(course[1, i]) or math.isfinite(output_table[0, i]) or math.isfinite(output_table[1, i]):
                penalty += doubt[r, i] / output_table[2, i] ** 2
        for s in range(0, count, LANES):
            cost = load(costs, s)
            for h in range(horizon):
                cost = where(equal(load(regime, h * count + s), r), cost + penalty, cost)
            store(costs, s, cost)


@lean
def _temperature(costs: Single, size: int, best: float) -> float:
    """A gap above the best cost within which about SURVIVORS of the particles lie, by bisection on its logarithm."""
    low, high = 1e-7 * abs(best) + 1e-12, 1e6 * abs(best) + 1e6
    for _ in range(7):
        middle, within = math.sqrt(low * high), 0
        for s in range(0, size, LANES):
            within += LANES - size_of(above(load(costs, s), best + middle))
        low, high = (low, middle) if within > max(SURVIVORS * size, 3) else (middle, high)
    return low


@lean
def _best(costs: Single, size: int, grain: float) -> int:
    """The cheapest particle, but a gain within rounding does not unseat particle 0. NaN and spare lanes become HUGE."""
    for s in range(size, size + -size % LANES):
        costs[s] = HUGE
    for s in range(0, size, LANES):
        store(costs, s, where(above(HUGE, load(costs, s)), clip(load(costs, s), -HUGE, HUGE), HUGE))
    best, lowest = 0, costs[0] - np.float32(1e-4 * abs(costs[0]) + 2 * grain * math.sqrt(abs(costs[0])) + grain**2)
    for first in range(0, size, LANES):
        for s in range(first, first + LANES if above(lowest, load(costs, first)) else 0):
            if costs[s] < lowest:
                best, lowest = s, costs[s]
    return best


@lean
def select(
    costs: Single,
    size: int,
    grain: float,
    raw: Single,
    z: Single,
    average: bool,
    brood: int,
    parents: Single,
    children: Codes,
) -> tuple[float, int]:
    """Weight `size` particles by exp(−cost / temperature), and choose the parents of `brood` children.

    Parent 0 is the best particle and parent 1 the weighted mean. With `average` (MPPI) the mean has all the children;
    otherwise they are shared out by systematic resampling. Returns the best cost and the number of parents.
    """
    n, m, best = len(raw) - 2, len(z) - len(raw) + 2, _best(costs, size, grain)
    lowest = costs[best]
    temperature, listed, total = _temperature(costs, size, lowest) / 3, 0, 0.0
    for first in range(0, size, LANES):  # list those that count, in the places of their children and their costs
        near = ~above(load(costs, first) - lowest, 4 * temperature)
        while near:
            s = first + size_of(~near & (near - 1))  # the lowest lane in the set
            near &= near - 1
            if s < size:
                children[2 + listed], costs[listed] = s, math.exp(min((lowest - costs[s]) / temperature, 0.0))
                listed, total = listed + 1, total + costs[listed]
    for a in range(n):
        parents[0, a] = z[a + m, best]
    parents[1], children[:2] = 0, 0
    used, given, due = 2, 0, 0.5
    for c in range(listed):
        s, share = children[2 + c], costs[c] / total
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
