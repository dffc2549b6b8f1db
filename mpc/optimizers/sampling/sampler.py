"""Monte Carlo MPC as sequential Monte Carlo (Kantas, Maciejowski and Lecchini-Visintini, 2009)."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ccast.compiled.dispatch import direct
from ccast.compiled.lanes import padded
from ccast.planning import Compiled, CompiledRollout, is_curved, linear_in_plan
from ccast.rollouts.rollouts import Single, Whole
from ccast.rows import Array, whole
from mpc.optimizers.qp import QP
from mpc.optimizers.sampling import stepped
from mpc.optimizers.sampling.expansion import expand, superpose
from mpc.optimizers.sampling.island import Share, TaskArrays, evolve, evolve_rolled_out, evolve_superposed
from mpc.optimizers.sampling.population import Population, Scratch
from mpc.optimizers.sampling.pricing import add_parameter_variance, price_inputs, price_outputs
from mpc.optimizers.sampling.resampling import FAILURE_COST
from mpc.optimizers.sampling.threads import available_cores, side_by_side
from mpc.optimizers.sampling.user_cost import Cost, better_guide, check_cost, sloped
from mpc.optimizers.unconstrained import unconstrained_optimum
from mpc.planning.task import Task

MAX_SAMPLES = 2**20
ROUNDS = 3  # by default
SMALLEST_ROUND = 8  # the founders, and one family of their offspring
ISLAND = 2048  # the fewest rollouts per tick that an island is split off for
PYTHON_ISLAND = 8192  # larger where Python runs between the kernels, since threads then wait for each other


class Sampling:
    """Each round rolls particles out through the model, weights them, resamples and perturbs. The best one acts.

    A linear model's optimum that keeps the limits is exact, so none is then drawn, but for `cost` or "mppi".

    samples: rollouts per tick, in all rounds together.
    rounds: later ones refine the first. Gauss-Newton steps do that for a nonlinear model, so by default it gets one
        round if each would be a call into Python.
    update: "smc", or "mppi" to draw each round around the weighted mean of the one before and act on the last mean.
    cost(x, u): from x (N, H, p) and u (N, H, m) in plant units, a cost (N,) that is added to the problem's.
    threads: the most to use. Large populations evolve as separate islands, so the result does not depend on it.
    """

    def __init__(
        self,
        *,
        seed: int,
        samples: int = 1024,
        rounds: int | None = None,
        update: str = "smc",
        cost: Cost | None = None,
        threads: int | None = None,
    ) -> None:
        self._rounds = None if rounds is None else whole("rounds", rounds)
        self._samples = whole("samples", samples, least=SMALLEST_ROUND * (self._rounds or ROUNDS))
        if samples > MAX_SAMPLES:
            raise ValueError(f"samples is {samples:,}; the most is {MAX_SAMPLES:,}")
        if update not in ("smc", "mppi"):
            raise ValueError(f"unknown update {update!r}; choose smc or mppi")
        if cost is not None and not callable(cost):
            raise ValueError(f"cost is {cost!r}; pass a function (x, u) -> one cost per rollout")
        self._seed = seed
        self._average = update == "mppi"
        self._cost = cost
        self._threads = available_cores() if threads is None else whole("threads", threads)
        self._qp = QP()
        self._stepped: Scratch | None = None  # the room in which a problem with levels is priced

    @property
    def local(self) -> QP | None:
        """None with a cost of the user's or with levels, which the quadratic program does not know."""
        return self._qp if self._cost is None and self._stepped is None else None

    def prepare(self, task: Task) -> None:
        self._qp.prepare(task)
        if self._cost is not None:
            check_cost(self._cost, task)
        self._stepped = Scratch.of(task, stepped.GENERATION, blockwise=False) if task.problem.stepped else None
        if self._stepped is None:
            self._populate(task)

    def _populate(self, task: Task) -> None:
        compiled = self._compiled_rollout(task) is not None
        only_explores = is_curved(task.model) and self.local is not None and not self._average
        rounds = self._rounds or (1 if only_explores and not compiled else ROUNDS)
        smallest = max(ISLAND if compiled else PYTHON_ISLAND, 2 * SMALLEST_ROUND * rounds)
        islands = max(self._samples // smallest // 2 * 2, 1)  # an even number shares out well
        rng = np.random.default_rng(self._seed)
        self._population = Population.of(task, self._samples, islands, rounds, self._average, rng)
        threads = min(self._threads, islands)
        self._jobs: list[Callable[[Task, bool], None]] = []
        for first in range(threads):
            scratch = Scratch.of(task, int(self._population.sizes.max()), blockwise=compiled)
            share = Share(first, threads, TaskArrays.of(task), self._population, scratch)
            rollout = self._compiled_rollout(task)
            self._jobs.append(_PythonJob(share, self._cost) if rollout is None else _CompiledJob(share, rollout))

    def _compiled_rollout(self, task: Task) -> CompiledRollout | None:
        """None if Python must run between the rounds, for the model or for the user's cost."""
        if self._cost is None and isinstance(task.model, Compiled):
            return task.model.compiled_rollout(task.rows)
        return None

    def solve(self, task: Task) -> Array:
        if self._stepped is not None:
            return self._search_levels(task, self._stepped)
        population = self._population
        root, guide = population.root, population.guide
        within_limits = unconstrained_optimum(
            task.hessian, task.gradient, task.variables, task.predictions, task.gain, len(task.inputs), root, guide
        )
        linear = linear_in_plan(task.model)
        if within_limits and linear and self._cost is None and not self._average:
            return guide  # the exact optimum, which no particle can beat
        if not within_limits:
            with contextlib.suppress(RuntimeError):  # the particles can do without it
                guide[:] = self._qp.solve_limited(task)
        if self._cost is not None:
            with contextlib.suppress(RuntimeError):
                guide[:] = better_guide(self._cost, task, self._qp, guide)
        side_by_side(self._jobs, task, linear)
        best = population.best_cost.argmin()
        if not population.best_cost.item(best) < float(FAILURE_COST):
            raise FloatingPointError("no rollout has a finite cost")
        return population.best_z[best]

    def _search_levels(self, task: Task, scratch: Scratch) -> Array:
        price = partial(_price_plans, task, self._cost, linear_in_plan(task.model), scratch)
        with contextlib.nullcontext() if self._cost is None else sloped(self._cost, task):
            return stepped.search(task, self._qp, price, self._samples, np.random.default_rng([self._seed, task.tick]))


class _CompiledJob:
    """Evolves one thread's islands in a single call of a kernel."""

    def __init__(self, share: Share, rollout: CompiledRollout) -> None:
        self._share = share
        self._rollout = rollout
        self._superposed = direct(evolve_superposed)
        self._rolled_out = direct(evolve_rolled_out)
        self._kind: type | None = None  # of the workspace that `_rolled_out` has been called with

    def __call__(self, task: Task, linear: bool) -> None:
        if linear:
            self._superposed(self._share, task.tick, task.centring)
            return
        workspace = self._rollout.workspace(task.sig)
        if type(workspace) is not self._kind:  # the regimes have changed their form, and `direct` would not notice
            self._kind = type(workspace)
            self._rolled_out = direct(evolve_rolled_out)
        self._rolled_out(self._share, task.tick, task.centring, workspace)


class _PythonJob:
    """Evolves one thread's islands in Python. The model and the user's cost get a whole round at once."""

    def __init__(self, share: Share, cost: Cost | None) -> None:
        self._share = share
        self._cost = cost

    def __call__(self, task: Task, linear: bool) -> None:
        evolve(self._share, task.tick, task.centring, self._score, (task, linear))

    def _score(self, given: tuple[Task, bool], scratch: Scratch, _: TaskArrays, size: int) -> None:
        task, linear = given
        _price_rollouts(task, self._cost, linear, scratch, size)


def _price_plans(task: Task, cost: Cost | None, linear: bool, scratch: Scratch, z: Array) -> Array:
    """(N,) the whole cost of plans z (N, n), in as many batches as the scratch needs."""
    costs = np.empty(len(z))
    for first in range(0, len(z), len(scratch.costs)):
        batch = z[first : first + len(scratch.costs)]
        size = len(batch)
        scratch.particles.z[len(task.inputs) :, :size] = batch.T
        price_inputs(scratch.particles.z, size, task.variables, task.centring, scratch.costs)
        _price_rollouts(task, cost, linear, scratch, size)
        costs[first : first + size] = scratch.costs[:size]
    return costs


def _price_rollouts(task: Task, cost: Cost | None, linear: bool, scratch: Scratch, size: int) -> None:
    """Roll out the first `size` particles, and add the terms that depend on that to `scratch.costs`."""
    lanes = padded(size)
    u, x = _narrowed(scratch.u, lanes), _narrowed(scratch.x, lanes)
    expand(scratch.particles.z, 0, task.place, task.inputs, task.plan, u)
    if linear:
        superpose(scratch.particles.z, 0, task.place, task.gain, task.predictions, task.outputs, x)
    else:
        x = _simulate(task, size, u, x, _narrowed(scratch.regime, lanes), scratch.costs)
    price_outputs(x, task.predictions, task.outputs, scratch.costs)
    if cost is not None:
        plans = task.grid.fill(u).transpose(2, 0, 1)[:size, :, : len(task.inputs)]
        scratch.costs[:size] += np.asarray(cost(task.grid.fill(x).transpose(2, 0, 1)[:size], plans))


def _simulate(task: Task, size: int, u: Single, x: Single, regime: Whole, costs: Single) -> Single:
    """Roll out the first `size` plans, each switching regime by itself, and charge for the parameter variance."""
    batch = task.model.simulate(np.ascontiguousarray(u[:, :, :size]), task.sig)
    if batch.x.shape != (*x.shape[:2], size) or batch.regime.shape != (len(x), size):
        raise ValueError(f"the model's rollouts have shape {batch.x.shape}; they must be (ticks, outputs, plans)")
    if batch.x.shape == x.shape:
        x, regime = batch.x, batch.regime
    else:
        x[:, :, :size], regime[:, :size] = batch.x, batch.regime
    add_parameter_variance(regime, batch.doubt, task.predictions, task.outputs, costs)
    return x


def _narrowed(array: Any, lanes: int) -> Any:
    """The array's own memory, as a contiguous array with fewer lanes on its last axis."""
    return np.ndarray((*array.shape[:-1], lanes), array.dtype, array)
