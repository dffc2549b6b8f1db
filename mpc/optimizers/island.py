"""How a population of particles evolves. The same lines run as Python around any model, and compiled around C-CAST."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccast.compiled.compiling import lean, part
from ccast.compiled.lanes import LANES, aligned, padded
from ccast.compiled.rollouts import Single, Whole, Workspace, foresee, roll
from ccast.method.tables import Tables
from ccast.rows import Array, Codes
from mpc.optimizers.crew import begin, end, take
from mpc.optimizers.particles import (
    FOUNDERS,
    SHAPES,
    breed,
    expand,
    found,
    mistrust,
    price,
    select,
    shape,
    superpose,
)
from mpc.task import Task

POOL = 4096  # normal numbers
FIRST_SPREADS = (0.001, 0.4)  # in shares of the input range
NARROWING = (0.1, 1.2)  # a child's spread over its parent's


class Colony(NamedTuple):
    """What the islands share."""

    sizes: Codes  # (islands, rounds) rollouts
    broods: Codes  # the children of each founder in turn
    first_ladder: Single
    ladder: Single
    pool: Single
    average: bool
    tick: Codes  # (1,) this and the rest are written on each tick
    root: Array  # (n, n) the hessian's Cholesky factor
    guide: Array  # (n,) the optimum of the linearised problem
    results: Array  # (islands, 1 + n) each island's best cost, and the plan that it would act on

    @classmethod
    def of(
        cls, task: Task, samples: int, islands: int, rounds: int, average: bool, rng: np.random.Generator
    ) -> "Colony":
        n, sizes = len(task.stride), np.tile(_split(samples // islands, rounds), (islands, 1))
        size = int(sizes[0, 0])
        sizes[: samples % islands, -1] += 1
        family = 32 if size >= SHAPES else 4  # half of each family descends from the first founder
        families, spare = divmod(size - FOUNDERS, family)
        broods = np.tile([family // 2, family // 4, family // 4], families)
        broods[-FOUNDERS] += spare
        # A block of like spreads meets few regimes, and so is rolled out sooner.
        blocks, lanes = np.split(np.geomspace(*FIRST_SPREADS, size), range(LANES, size, LANES)), padded(sizes.max())
        ladders = (
            np.resize(np.concatenate([rng.permutation(block) for block in blocks]), lanes + 1),
            rng.permutation(np.geomspace(*NARROWING, POOL + lanes)),
        )
        first, later = ((ladder * rng.choice([-1, 1], len(ladder))).astype(np.float32) for ladder in ladders)
        pool = rng.standard_normal(POOL, np.float32)
        changing = np.zeros(1, np.int64), np.zeros((n, n)), np.zeros(n), np.zeros((islands, 1 + n))
        return cls(sizes, broods, first, later, pool, average, *changing)


class Bench(NamedTuple):
    """One thread's working arrays, for N lanes. See `particles.breed`."""

    shapes: Single
    parents: Single
    children: Codes
    raw: Single  # (n + 2, N)
    z: Single  # (m + n, N)
    costs: Single  # (N,)
    u: Single  # (H, m + disturbances, N or LANES)
    x: Single  # (H, p, N or LANES)
    regime: Whole  # (H, N or LANES)

    @classmethod
    def of(cls, task: Task, colony: Colony, blockwise: bool) -> "Bench":
        """`blockwise`: the rollouts are made one block of LANES at a time, which stays in the cache."""
        n, m, lanes = len(task.stride), task.problem.inputs, padded(colony.sizes.max())
        width = LANES if blockwise else lanes
        return cls(
            shapes=_zeros(n, SHAPES),
            parents=_zeros(lanes + 2, n + 1),
            children=np.zeros(lanes + 2, np.int64),
            raw=_zeros(n + 2, lanes),
            z=_zeros(m + n, lanes),
            costs=_zeros(lanes),
            u=_zeros(*task.inputs.shape, width),
            x=_zeros(*task.margin.shape, width),
            regime=_zeros(task.horizon, width).view(np.int32),
        )


class Terms(NamedTuple):
    """The arrays of a `Task`, as a kernel takes them."""

    vectors: Array
    spare: Array
    place: Array
    input_table: Array
    output_table: Array
    inputs: Array
    gain: Array
    course: Array
    limit_weight: float
    steerable: bool

    @classmethod
    def of(cls, task: Task) -> "Terms":
        arrays = task.vectors, task.spare, task.place, task.input_table, task.output_table, task.inputs, task.gain
        return cls(*arrays, task.course, task.problem.limit_weight, bool(task.model.steerable()))


@part
def evolve(island: int, colony: Colony, bench: Bench, terms: Terms, score: Callable[..., float], model: Any) -> None:
    """Breed, score and select, round after round, and write the island's row of `colony.results`.

    score(model, bench, terms, size) adds the first `size` particles' rollouts to `bench.costs`, and returns as `price`.
    """
    shapes, parents, children, raw, z = bench[:5]
    sizes, n, limits = colony.sizes[island], len(shapes), (terms.vectors, terms.spare)
    key, m = ((colony.tick[0] << 10) + island) << 17, len(z) - n
    shape(colony.root, m, colony.pool, key, shapes)
    found(colony.guide, terms.vectors[2], colony.broods, parents, children)
    used, kept, ladder, best = len(colony.broods), FOUNDERS, colony.first_ladder, 0.0
    for r in range(len(sizes)):
        breed(parents, children[:used], kept, shapes, ladder, key + r, *limits, raw, z, bench.costs[: sizes[r]])
        grain = score(model, bench, terms, sizes[r])
        brood = sizes[r + 1] - 2 if r + 1 < len(sizes) else 0
        best, used = select(bench.costs, sizes[r], grain, raw, z, colony.average, brood, parents, children)
        kept, ladder = 2, colony.ladder
    if colony.average:  # let the mean through the limits
        breed(parents, children[:0], kept, shapes, ladder, key, *limits, raw, z, bench.costs[:kept])
    colony.results[island, 0] = best
    for a in range(n):
        colony.results[island, 1 + a] = z[m + a, 1] if colony.average else parents[0, a]


@part
def _score(ahead: Workspace, bench: Bench, terms: Terms, size: int) -> float:
    z, costs, u, x, regime = bench[4:]
    grain = 0.0
    for first in range(0, size, LANES):
        if terms.steerable:
            expand(z, first, terms.place, terms.input_table, terms.inputs, u)
            roll(ahead, u, x, regime)
            mistrust(regime, ahead.parameter_variance, terms.course, terms.output_table, costs[first:])
        else:
            superpose(z, first, terms.place, terms.gain, terms.course[0], terms.output_table, x)
        grain = price(x, terms.course, terms.output_table, terms.limit_weight, costs[first:])
    return grain


@lean
def evolve_all(
    given: tuple[Tables, Codes, Array, Colony, Terms], bench: Bench, ahead: Workspace, board: Codes, seat: int
) -> None:
    """A `crew` job: evolve the islands around a C-CAST, which is given as `foresee` takes it."""
    tables, label, level, colony, terms = given
    present = begin(board, seat)
    while present:
        if terms.steerable:
            foresee(tables, label, level, ahead)
        island = take(board)
        while island < len(colony.results):
            evolve(island, colony, bench, terms, _score, ahead)
            island = take(board)
        present = end(board, seat)


def _zeros(*shape: int) -> Single:
    array = aligned(math.prod(shape)).reshape(shape)
    array[:] = 0
    return array


def _split(total: int, parts: int) -> list[int]:
    """Equal parts, in whole blocks of lanes where there are enough. The first takes what is left over."""
    block = LANES if total >= parts * LANES else 1
    each = total // block // parts
    return [total - (parts - 1) * each * block] + [each * block] * (parts - 1)
