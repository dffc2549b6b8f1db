"""The arrays that the sampler allocates once: what its islands share, and each thread's room to work."""

import math
from typing import NamedTuple

import numpy as np

from ccast.compiled.lanes import LANES, aligned, padded
from ccast.rollouts.rollouts import Single, Whole
from ccast.rows import Array, Codes
from mpc.optimizers.sampling.particles import FOUNDERS, SHAPES, Parents, Particles
from mpc.optimizers.sampling.resampling import ELITES
from mpc.planning.task import Task

POOL = 4096  # normal numbers; few enough to stay in the cache
FIRST_SPREADS = (0.001, 0.4)  # in shares of the input range
NARROWING = (0.1, 1.2)  # a particle's spread over its parent's
FAMILY, SMALL_FAMILY = 32, 4  # the founders take turns after so many particles, so that each meets every spread


class Population(NamedTuple):
    """What the islands share."""

    sizes: Codes  # (islands, rounds) rollouts
    founder_offspring: Codes  # the offspring of each founder in turn
    first_ladder: Single  # the first round's spreads
    ladder: Single  # a later round's spreads over their parents'
    pool: Single
    average: bool  # MPPI
    root: Array  # (n, n) the hessian's Cholesky factor; this and the rest are written on each tick
    guide: Array  # (n,) the optimum of the linearised problem
    best_cost: Array  # (islands,)
    best_z: Array  # (islands, n) the plan that each island would act on

    @classmethod
    def of(
        cls, task: Task, samples: int, islands: int, rounds: int, average: bool, rng: np.random.Generator
    ) -> "Population":
        n = len(task.variables)
        sizes = np.tile(_split(samples // islands, rounds), (islands, 1))
        first_size = int(sizes[0, 0])
        sizes[: samples % islands, -1] += 1
        lanes = padded(sizes.max())
        # A block of like spreads meets few regimes, and so is rolled out sooner.
        blocks = np.split(np.geomspace(*FIRST_SPREADS, first_size), range(LANES, first_size, LANES))
        first_ladder = np.resize(np.concatenate([rng.permutation(block) for block in blocks]), lanes + 1)
        ladder = rng.permutation(np.geomspace(*NARROWING, POOL + lanes))
        return cls(
            sizes=sizes,
            founder_offspring=_founder_offspring(first_size),
            first_ladder=_with_random_signs(first_ladder, rng),
            ladder=_with_random_signs(ladder, rng),
            pool=rng.standard_normal(POOL, np.float32),
            average=average,
            root=np.zeros((n, n)),
            guide=np.zeros(n),
            best_cost=np.zeros(islands),
            best_z=np.zeros((islands, n)),
        )


class Scratch(NamedTuple):
    """One thread's working arrays, for N lanes."""

    shapes: Single  # (n, SHAPES)
    parents: Parents
    particles: Particles
    costs: Single  # (N,)
    survivors: Codes  # (N,)
    weights: Single  # (N,) of the survivors
    u: Single  # (H, m + disturbances, N or LANES)
    x: Single  # (H, p, N or LANES)
    regime: Whole  # (H, N or LANES)

    @classmethod
    def of(cls, task: Task, size: int, blockwise: bool) -> "Scratch":
        """For rounds of up to `size`. `blockwise`: the rollouts are made a block of LANES at a time, in the cache."""
        n, m = len(task.variables), len(task.inputs)
        lanes = padded(size)
        parents = lanes + ELITES
        width = LANES if blockwise else lanes
        return cls(
            shapes=_zeros(n, SHAPES),
            parents=Parents(z=_zeros(parents, n), spread=_zeros(parents), offspring=np.zeros(parents, np.int64)),
            particles=Particles(drawn=_zeros(n + 1, lanes), spread=_zeros(lanes + LANES), z=_zeros(m + n, lanes)),
            costs=_zeros(lanes),
            survivors=np.zeros(lanes, np.int64),
            weights=_zeros(lanes),
            u=_zeros(*task.plan.shape, width),
            x=_zeros(task.rows, len(task.outputs), width),
            regime=_zeros(task.rows, width).view(np.int32),
        )


def _founder_offspring(size: int) -> Codes:
    """Half of each family descends from the first founder, and a quarter from each of the others."""
    family = FAMILY if size >= SHAPES else SMALL_FAMILY
    families, rest = divmod(size - FOUNDERS, family)
    offspring = np.tile([family // 2, family // 4, family // 4], families)
    offspring[-FOUNDERS] += rest
    return offspring


def _with_random_signs(values: Array, rng: np.random.Generator) -> Single:
    return (values * rng.choice([-1, 1], len(values))).astype(np.float32)


def _zeros(*shape: int) -> Single:
    array = aligned(math.prod(shape)).reshape(shape)
    array[:] = 0
    return array


def _split(total: int, parts: int) -> list[int]:
    """Equal parts, in whole blocks of lanes where there are enough. The first takes what is left over."""
    block = LANES if total >= parts * LANES else 1
    each = total // block // parts
    return [total - (parts - 1) * each * block] + [each * block] * (parts - 1)
