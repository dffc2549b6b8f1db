"""How particles are drawn, in single precision.

Particles lie on the innermost axis, padded to N, a whole number of blocks of LANES. Randomness is a pool of normal
numbers, read from places that a hash of the tick picks. An island makes SHAPES perturbations per tick, and each is used
at many sizes and around many parents.
"""

import math
from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import lean, part
from ccast.compiled.lanes import LANES, clip, load, store
from ccast.rollouts.rollouts import Single
from ccast.rows import Array, Codes
from mpc.planning.records import Records

SHAPES = 2 * LANES
CURVATURE_LANES = LANES * 3 // 4  # the perturbations in each block that follow the cost's curvature
FOUNDERS = 3
KEPT_SPREAD = 0.02  # at most, for the offspring of a particle that went on unchanged


class Parents(NamedTuple):
    """What a round is drawn around. Only the first so many are in use."""

    z: Single  # (·, n)
    spread: Single  # (·,)
    offspring: Codes  # (·,) how many each has


class Particles(NamedTuple):
    """One round. Blocks are written whole, so `drawn` and `spread` have room at their end to run over into."""

    drawn: Single  # (n + 1, N) before the limits
    spread: Single  # (N + LANES,) the size and sign of each one's perturbation
    z: Single  # (m + n, N) within the limits, below m rows of zeros that stand for the input in force


@lean
def _pick(key: int, count: int) -> int:
    """A whole number below `count`, by the SplitMix64 hash."""
    h = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((h >> np.uint64(33)) % np.uint64(count))  # type: ignore[return-value]


@lean
def draw_shapes(root: Array, m: int, pool: Single, key: int, shapes: Single) -> None:
    """Fill shapes (n, SHAPES) with perturbations of unit size.

    Three in four have the covariance hessian⁻¹, so they go furthest where the cost is flattest. The rest know nothing
    of the cost: a step in each input at once, and another at some later knot.
    """
    n = len(root)
    knots = n // m
    plain = LANES - CURVATURE_LANES
    for first in range(0, SHAPES, LANES):
        seed = (key * SHAPES + first) * 2 * n
        energy = np.float32(0)
        for a in range(n - 1, -1, -1):  # solve rootᵀ·shape = noise
            rest = load(pool, _pick(seed + a, len(pool) - LANES))
            for b in range(a + 1, n):
                rest = rest - root[b, a] * load(shapes, b * SHAPES + first)
            store(shapes, a * SHAPES + first, rest * (1 / root[a, a]))
            row = shapes[a, first:]
            for s in range(CURVATURE_LANES):
                energy += row[s] * row[s]
        unit = math.sqrt(n * CURVATURE_LANES / energy)
        for a in range(n):
            store(shapes, a * SHAPES + first, unit * load(shapes, a * SHAPES + first))
            noise = pool[_pick(seed + n + a % m, len(pool) - LANES) :]
            row = shapes[a, first + CURVATURE_LANES :]
            for s in range(plain):
                row[s] = noise[s] + (noise[plain + s] if a // m * plain > s * knots else np.float32(0))


@lean
def set_founders(guide: Array, guess: Array, offspring: Codes, parents: Parents) -> None:
    """The first parents are, in turn: the linearised problem's optimum, the last plan, and holding the inputs."""
    for k in range(len(offspring)):
        parents.offspring[k] = offspring[k]
        parents.spread[k] = 1.0
        for a in range(len(guide)):
            parents.z[k, a] = (guide[a], guess[a], 0.0)[k % FOUNDERS]


@lean
def breed(
    parents: Parents,
    used: int,
    kept: int,
    size: int,
    shapes: Single,
    ladder: Single,
    key: int,
    variables: Records,
    particles: Particles,
) -> None:
    """Draw `size` particles around the first `used` parents. The first `kept` parents go on unchanged as well.

    A particle's spread is its parent's times a rung of the ladder.
    """
    drawn, spreads, z = particles
    n = len(shapes)
    m = len(z) - n
    lanes = z.shape[1]
    for a in range(n):
        _hand_down(parents.z[:, a], parents.offspring[:used], kept, size, drawn, a * lanes)
    _hand_down(parents.spread, parents.offspring[:used], kept, size, spreads, 0)
    for s in range(kept):
        spreads[s] = 0
        for a in range(n):
            drawn[a, s] = parents.z[s, a]
    rung = _pick(key, len(ladder) - lanes)
    for s in range(0, size, LANES):
        spread = load(spreads, s) * load(ladder, rung + s)
        store(spreads, s, spread)
        for a in range(n):
            variable = variables[a]
            wanted = load(drawn, a * lanes + s) + spread * load(shapes, a * SHAPES + s % SHAPES)
            before = load(z, a * lanes + s)
            reachable = clip(wanted, before - variable.move_limit, before + variable.move_limit)
            store(drawn, a * lanes + s, wanted)
            store(z, (a + m) * lanes + s, clip(reachable, variable.low, variable.high))
    for s in range(kept):
        spreads[s] = min(parents.spread[s], KEPT_SPREAD)


@part
def _hand_down(values: Single, offspring: Codes, first: int, size: int, out: Single, start: int) -> None:
    """Repeat each parent's value for its offspring, from lane `first` of the row at `start`. The last one fills up."""
    for parent in range(len(offspring)):
        last = first + offspring[parent] if parent + 1 < len(offspring) else size
        for s in range(first, last, LANES):  # runs over into what is written next
            store(out, start + s, values[parent])
        first = last
