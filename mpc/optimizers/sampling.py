"""Monte Carlo MPC as sequential Monte Carlo (Kantas, Maciejowski and Lecchini-Visintini, 2009)."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ccast.compiled.dispatch import direct
from ccast.compiled.lanes import padded
from ccast.compiled.rollouts import Single, Whole, blank
from ccast.method.model import compilable, compiled_form
from ccast.method.tables import Tables
from ccast.rows import Array, Codes, whole
from mpc.optimizers import crew, particles
from mpc.optimizers.island import Bench, Colony, Terms, evolve, evolve_all
from mpc.optimizers.qp import QP
from mpc.task import Task

Cost = Callable[[Any, Any], Any]

MAX_SAMPLES = 2**20
ISLAND = 2048  # the fewest rollouts per tick that an island is split off for
PYTHON_ISLAND = 8192  # larger where Python runs between the kernels, since threads then wait for each other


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
        self._rounds = whole("rounds", rounds)
        self._samples = whole("samples", samples, least=8 * self._rounds)
        if samples > MAX_SAMPLES:
            raise ValueError(f"samples is {samples:,}; the most is {MAX_SAMPLES:,}")
        if update not in ("smc", "mppi"):
            raise ValueError(f"unknown update {update!r}; choose smc or mppi")
        if cost is not None and not callable(cost):
            raise ValueError(f"cost is {cost!r}; pass a function (x, u) -> one cost per rollout")
        self._seed, self._average, self._cost = seed, update == "mppi", cost
        self._threads = _cores() if threads is None else whole("threads", threads)
        self._guide = QP()

    def prepare(self, task: Task) -> None:
        self._guide.prepare(task)
        self._compiled = self._cost is None and compilable(task.model)
        least = max(ISLAND if self._compiled else PYTHON_ISLAND, 16 * self._rounds)
        islands, rng = max(self._samples // least // 2 * 2, 1), np.random.default_rng(self._seed)  # even, to share out
        self._colony = Colony.of(task, self._samples, islands, self._rounds, self._average, rng)
        self._benches = [Bench.of(task, self._colony, self._compiled) for _ in range(min(self._threads, islands))]
        self._made_for: tuple = ()
        if self._cost is not None:
            plans = np.tile(task.inputs[:, : task.problem.inputs], (2, 1, 1))
            with np.errstate(all="ignore"):
                shape = np.shape(self._cost(np.zeros((2, task.horizon, task.problem.outputs)), plans))
            if shape != (2,):
                raise ValueError(f"cost returned shape {shape} for 2 rollouts; return one number for each rollout")

    def solve(self, task: Task) -> Array:
        colony, m = self._colony, len(task.anchor)
        guide, results, colony.tick[0] = colony.guide, colony.results, task.tick
        if not particles.newton(task.hessian, task.vectors, task.gain, task.course, m, colony.root, guide):
            with contextlib.suppress(RuntimeError):  # the particles can do without it
                guide[:] = self._guide.solve(task)
        if self._compiled:
            self._evolve_compiled(task, *compiled_form(task.model, task.sig, task.horizon))
        else:
            self._evolve_in_python(task, Terms.of(task))
        best = results[results[:, 0].argmin() if len(results) > 1 else 0]
        if not best[0] < particles.HUGE:
            raise FloatingPointError("no rollout has a finite cost")
        return best[1:]

    def _evolve_compiled(self, task: Task, tables: Tables, label: Codes, level: Array) -> None:
        """A crew works on the same arrays from tick to tick, so a new one is needed when any is replaced."""
        made_for = id(tables), id(task.spare), task.model.steerable(), os.getpid()
        if made_for != self._made_for:
            given = tables, label, level, self._colony, Terms.of(task)
            job, seats = direct(evolve_all), [(bench, blank(tables, task.horizon)) for bench in self._benches]
            self._crew = crew.Crew(lambda board, seat: job(given, *seats[seat], board, seat), len(seats))
            self._made_for, self._label, self._level = made_for, label, level
        self._label[:], self._level[:] = label, level
        self._crew.run()

    def _evolve_in_python(self, task: Task, terms: Terms) -> None:
        def share(seat: int) -> None:
            for island in range(seat, len(self._colony.sizes), len(self._benches)):
                evolve(island, self._colony, self._benches[seat], terms, self._score, task)

        helpers = [crew.pool(os.getpid()).submit(share, seat) for seat in range(1, len(self._benches))]
        try:
            share(0)
        finally:
            for helper in helpers:
                helper.exception()  # none may still be writing when the next tick starts
        for helper in helpers:
            helper.result()

    def _score(self, task: Task, bench: Bench, terms: Terms, size: int) -> float:
        """See `island.evolve`. The model and the user's cost get a whole round at once."""
        costs, (u, x, regime) = bench.costs, (_narrowed(array, padded(size)) for array in bench[-3:])
        particles.expand(bench.z, 0, task.place, task.input_table, task.inputs, u)
        if terms.steerable:
            x = _simulate(task, size, u, x, regime, costs)
        else:
            particles.superpose(bench.z, 0, task.place, task.gain, task.free, task.output_table, x)
        grain = particles.price(x, task.course, task.output_table, terms.limit_weight, costs)
        if self._cost is not None:
            plans = u.transpose(2, 0, 1)[:size, :, : len(task.anchor)]
            costs[:size] += np.asarray(self._cost(x.transpose(2, 0, 1)[:size], plans))
        return grain


def _simulate(task: Task, size: int, u: Single, x: Single, regime: Whole, costs: Single) -> Single:
    """Roll out the first `size` plans, each switching regime by itself, and charge for the regimes' doubt."""
    batch = task.model.simulate(np.ascontiguousarray(u[:, :, :size]), task.sig)
    if batch.x.shape != (*x.shape[:2], size) or batch.regime.shape != (len(x), size):
        raise ValueError(f"the model's rollouts have shape {batch.x.shape}; they must be (ticks, outputs, plans)")
    if batch.x.shape == x.shape:
        x, regime = batch.x, batch.regime
    else:
        x[:, :, :size], regime[:, :size] = batch.x, batch.regime
    particles.mistrust(regime, batch.doubt, task.course, task.output_table, costs)
    return x


def _narrowed(array: Any, lanes: int) -> Any:
    """The array's own memory, as a contiguous array with fewer lanes on its last axis."""
    return np.ndarray((*array.shape[:-1], lanes), array.dtype, array)


def _cores() -> int:
    """The cores that this process may use. Runs in parallel say so through OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, max(int(allowed), 1)) if allowed.isdecimal() else cores
