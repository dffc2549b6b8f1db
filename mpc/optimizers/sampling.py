"""Monte Carlo MPC as sequential Monte Carlo (Kantas, Maciejowski and Lecchini-Visintini, 2009)."""

import contextlib
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ccast.lanes import LANES, aligned
from ccast.rows import Array
from mpc.optimizers import particles
from mpc.optimizers.particles import Single
from mpc.optimizers.qp import QP
from mpc.problem import count
from mpc.task import Task

Cost = Callable[[Any, Any], Any]

ISLAND = 8192  # rollouts per tick; from this many on there are at least two islands
HEAD_START = 1024  # more rollouts for the first island: its thread need not be woken, and then need not wait
POOL = 4096  # normal numbers
MAX_SAMPLES = 2**20
FIRST_SPREADS = (0.001, 0.4)  # in shares of the input range
NARROWING = (0.1, 1.2)  # a child's spread over its parent's
FOUNDERS = 3  # the optimum of the linearised problem, the last plan moved on, and holding the inputs


class Sampling:
    """Each round rolls particles out through the model, weights them, resamples and perturbs. The best one acts.

    samples: rollouts per tick, in all rounds together.
    update: "smc", or "mppi" to draw each round around the weighted mean of the one before and act on the last mean.
    cost(x, u): from x (N, H, p) and u (N, H, m) in plant units, a cost (N,) that is added to the problem's.
    threads: the most to use. Large populations evolve as separate islands, so the result does not depend on it.
    """

    def __init__(
        self,
        *,
        seed: int,
        samples: int = 1024,
        rounds: int = 3,
        update: str = "smc",
        cost: Cost | None = None,
        threads: int | None = None,
    ) -> None:
        self._rounds = count("rounds", rounds)
        self._samples = count("samples", samples, least=8 * self._rounds)
        if samples > MAX_SAMPLES:
            raise ValueError(f"samples is {samples:,}; the most is {MAX_SAMPLES:,}")
        if update not in ("smc", "mppi"):
            raise ValueError(f"unknown update {update!r}; choose smc or mppi")
        if cost is not None and not callable(cost):
            raise ValueError(f"cost is {cost!r}; pass a function (x, u) -> one cost per rollout")
        self._seed, self._average, self._cost = seed, update == "mppi", cost
        self._threads = _cores() if threads is None else count("threads", threads)
        self._guide = QP()

    def prepare(self, task: Task) -> None:
        self._guide.prepare(task)
        self._root, self._newton = np.zeros_like(task.hessian), np.zeros_like(task.guess)
        rng, islands = np.random.default_rng(self._seed), self._samples // max(ISLAND, 16 * self._rounds)
        sizes = _split(self._samples - HEAD_START, max(islands, 2)) if islands else [self._samples]
        sizes[0] += self._samples - sum(sizes)
        self._islands = [_Island(task, _split(size, self._rounds), rng, self._average, self._cost) for size in sizes]
        if self._cost is not None:
            plans = np.tile(task.inputs[:, : task.problem.inputs], (2, 1, 1))
            with np.errstate(all="ignore"):
                shape = np.shape(self._cost(np.zeros((2, task.horizon, task.problem.outputs)), plans))
            if shape != (2,):
                raise ValueError(f"cost returned shape {shape} for 2 rollouts; return one number for each rollout")

    def solve(self, task: Task) -> Array:
        guide, root = self._newton, self._root
        if not particles.newton(task.hessian, task.vectors, task.gain, task.course, len(task.anchor), root, guide):
            with contextlib.suppress(RuntimeError):  # the particles can do without it
                guide = self._guide.solve(task)
        if len(self._islands) == 1:
            cost, z = self._islands[0].evolve(task, guide, root)
        else:
            cost, z = min(self._spread(task, guide), key=lambda result: result[0])
        if not cost < particles.HUGE:
            raise FloatingPointError("no rollout has a finite cost")
        return z.astype(np.float64)

    def _spread(self, task: Task, guide: Array) -> list[tuple[float, Single]]:
        """Evolve the islands, the first share of them on this thread."""

        def evolve(islands: list[_Island]) -> list[tuple[float, Single]]:
            return [island.evolve(task, guide, self._root) for island in islands]

        size = math.ceil(len(self._islands) / self._threads)
        shares = [self._islands[first : first + size] for first in range(0, len(self._islands), size)]
        helpers = [_pool(os.getpid()).submit(evolve, share) for share in shares[1:]]
        try:
            results = evolve(shares[0])
        finally:
            for helper in helpers:
                helper.exception()  # none may still be writing when the next tick starts
        return results + [result for helper in helpers for result in helper.result()]


class _Round(NamedTuple):
    """Working arrays for `size` particles, padded to N lanes. See `particles.breed`."""

    size: int
    brood: int  # children in the round after
    ladder: Single
    raw: Single  # (n + 2, N)
    z: Single  # (m + n, N)
    u: Single  # (H, m + disturbances, N)
    x: Single  # (H, p, N)
    costs: Single  # (N,)

    @classmethod
    def of(cls, task: Task, size: int, brood: int, first: bool, rng: np.random.Generator) -> "_Round":
        n, m, lanes = len(task.stride), task.problem.inputs, math.ceil(size / LANES) * LANES
        if first:  # a block of like spreads meets few regimes, and so is rolled out sooner
            blocks = np.split(np.geomspace(*FIRST_SPREADS, size), range(LANES, size, LANES))
            ladder = np.resize(np.concatenate([rng.permutation(block) for block in blocks]), lanes + 1)
        else:
            ladder = rng.permutation(np.geomspace(*NARROWING, POOL + lanes))
        ladder *= rng.choice([-1, 1], len(ladder))
        arrays = (_zeros(*shape, lanes) for shape in ((n + 2,), (m + n,), task.inputs.shape, task.margin.shape, ()))
        return cls(size, brood, ladder.astype(np.float32), *arrays)


class _Island:
    """One population."""

    def __init__(
        self, task: Task, sizes: list[int], rng: np.random.Generator, average: bool, cost: Cost | None
    ) -> None:
        self._average, self._cost, n = average, cost, len(task.stride)
        self._pool, self._shapes = rng.standard_normal(POOL, np.float32), _zeros(n, LANES)
        family = 32 if sizes[0] >= LANES else 4  # half of each family descends from the first founder
        families, spare = divmod(sizes[0] - FOUNDERS, family)
        self._broods = np.tile([family // 2, family // 4, family // 4], families)
        self._broods[-FOUNDERS] += spare
        self._founders = _zeros(len(self._broods), n + 1)
        self._founders[:, n] = 1.0
        self._parents, self._children = _zeros(sizes[0] + 2, n + 1), np.zeros(sizes[0] + 2, np.int64)
        self._rounds: list[_Round] = []
        for size, following in zip(sizes, [*sizes[1:], 2], strict=True):
            if len(self._rounds) > 1 and size == self._rounds[-1].size:  # the same arrays stay in the cache
                self._rounds.append(self._rounds[-1]._replace(brood=following - 2))
            else:
                self._rounds.append(_Round.of(task, size, following - 2, not self._rounds, rng))

    def evolve(self, task: Task, guide: Array, root: Array) -> tuple[float, Single]:
        """The best cost and the plan to act on."""
        m, weight, key = len(task.anchor), task.problem.limit_weight, task.tick << 20
        parents, children, kept = self._founders, self._broods, FOUNDERS
        linear, limits = not task.model.steerable(), (task.vectors, task.spare)
        parents[0::FOUNDERS, :-1], parents[1::FOUNDERS, :-1] = guide, task.guess
        particles.shape(root, m, self._pool, key, self._shapes)
        for size, brood, ladder, raw, z, u, x, costs in self._rounds:
            key -= 1
            particles.breed(parents, children, kept, self._shapes, ladder, key, *limits, raw, z, costs)
            if self._cost is not None or not linear:
                particles.expand(z, task.place, task.input_table, task.inputs, u)
            if linear:
                particles.superpose(z, task.gain, task.free, task.output_table, x)
            else:
                x = _simulate(task, size, u, x, costs)
            grain = particles.price(x, task.course, task.output_table, weight, costs)
            if self._cost is not None:
                costs[:size] += np.asarray(self._cost(x.transpose(2, 0, 1)[:size], u.transpose(2, 0, 1)[:size, :, :m]))
            best, used = particles.select(
                costs[:size], grain, raw, z, self._average, brood, self._parents, self._children
            )
            parents, children, kept = self._parents, self._children[:used], 2
        if self._average:  # let the mean through the limits
            particles.breed(parents, children[:0], kept, self._shapes, ladder, key, *limits, raw, z, costs)
            return best, z[m:, 1]
        return best, parents[0, :-1]


def _simulate(task: Task, size: int, u: Single, x: Single, costs: Single) -> Single:
    """Roll out the first `size` plans, each switching regime by itself, and charge for the regimes' doubt."""
    batch = task.model.simulate(u if size == len(costs) else u[:, :, :size].copy(), task.sig)
    if size == len(costs):
        x, regime = batch.x, batch.regime
    else:
        x[:, :, :size], regime = batch.x, np.pad(batch.regime, ((0, 0), (0, len(costs) - size)))
    if x.shape != (task.horizon, len(task.origin), len(costs)) or regime.shape != x.shape[::2]:
        raise ValueError(f"the model's rollouts have shape {batch.x.shape}; they must be (ticks, outputs, plans)")
    particles.mistrust(regime, batch.doubt, task.course, task.output_table, costs)
    return x


def _zeros(*shape: int) -> Single:
    array = aligned(math.prod(shape)).reshape(shape)
    array[:] = 0
    return array


def _split(total: int, parts: int) -> list[int]:
    """Equal parts, in whole blocks of lanes where there are enough. The first takes what is left over."""
    block = LANES if total >= parts * LANES else 1
    each = total // block // parts
    return [total - (parts - 1) * each * block] + [each * block] * (parts - 1)


def _cores() -> int:
    """The cores that this process may use. Runs in parallel say so through OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, max(int(allowed), 1)) if allowed.isdecimal() else cores


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix=f"mpc-sampling-{process}")
