"""How an island of particles evolves in one tick.

The same lines run as Python around any model, and compiled around one that hands over its rollout as a kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ccast.compiled.compiling import lean, part
from ccast.compiled.lanes import LANES
from ccast.rollouts.rollouts import Workspace, roll
from ccast.rows import Array
from mpc.optimizers.sampling.expansion import expand, superpose
from mpc.optimizers.sampling.particles import FOUNDERS, breed, draw_shapes, set_founders
from mpc.optimizers.sampling.population import Population, Scratch
from mpc.optimizers.sampling.pricing import add_parameter_variance, price_inputs, price_outputs, rounding_error
from mpc.optimizers.sampling.resampling import BEST_PARENT, ELITES, MEAN_PARENT, select
from mpc.planning.records import Records
from mpc.planning.task import Task

ISLAND_BITS, ROUND_BITS = 10, 17  # room in a random key for the most islands and rounds that `samples` allows


class TaskArrays(NamedTuple):
    """The arrays that a `Task` fills in place, as a kernel takes them."""

    place: Array
    inputs: Records
    outputs: Records
    variables: Records
    predictions: Records
    plan: Array
    gain: Array
    guess: Array

    @classmethod
    def of(cls, task: Task) -> "TaskArrays":
        return cls(
            place=task.place,
            inputs=task.inputs,
            outputs=task.outputs,
            variables=task.variables,
            predictions=task.predictions,
            plan=task.plan,
            gain=task.gain,
            guess=task.guess,
        )


class Share(NamedTuple):
    """One thread's part of the work: the islands first, first + step, and so on."""

    first: int
    step: int
    task: TaskArrays
    population: Population
    scratch: Scratch


@part
def evolve(share: Share, tick: int, centring: Array, score: Callable[..., None], model: Any) -> None:
    """Breed, score and select, round after round, and write each island's best cost and plan to the population.

    score(model, scratch, task, size) rolls out the first `size` particles and adds their price to `scratch.costs`.
    """
    task, population, scratch = share.task, share.population, share.scratch
    shapes, parents, particles, costs = scratch.shapes, scratch.parents, scratch.particles, scratch.costs
    m = len(task.inputs)
    rounding = rounding_error(task.predictions, task.outputs)
    for island in range(share.first, len(population.sizes), share.step):
        sizes = population.sizes[island]
        key = ((tick << ISLAND_BITS) + island) << ROUND_BITS
        draw_shapes(population.root, m, population.pool, key, shapes)
        set_founders(population.guide, task.guess, population.founder_offspring, parents)
        used = len(population.founder_offspring)
        for r, size in enumerate(sizes):
            kept = ELITES if r else FOUNDERS
            ladder = population.ladder if r else population.first_ladder
            breed(parents, used, kept, size, shapes, ladder, key + r, task.variables, particles)
            price_inputs(particles.z, size, task.variables, centring, costs)
            score(model, scratch, task, size)
            offspring = sizes[r + 1] - ELITES if r + 1 < len(sizes) else 0
            population.best_cost[island], used = select(
                costs,
                size,
                rounding,
                particles,
                population.average,
                offspring,
                scratch.survivors,
                scratch.weights,
                parents,
            )
        if population.average:  # let the mean through the limits
            breed(parents, 0, ELITES, ELITES, shapes, population.ladder, key, task.variables, particles)
        for a in range(len(shapes)):
            population.best_z[island, a] = (
                particles.z[m + a, MEAN_PARENT] if population.average else parents.z[BEST_PARENT, a]
            )


@part
def _score_superposed(_: None, scratch: Scratch, task: TaskArrays, size: int) -> None:
    for first in range(0, size, LANES):
        superpose(scratch.particles.z, first, task.place, task.gain, task.predictions, task.outputs, scratch.x)
        price_outputs(scratch.x, task.predictions, task.outputs, scratch.costs[first:])


@part
def _score_rolled_out(workspace: Workspace, scratch: Scratch, task: TaskArrays, size: int) -> None:
    for first in range(0, size, LANES):
        costs = scratch.costs[first:]
        expand(scratch.particles.z, first, task.place, task.inputs, task.plan, scratch.u)
        roll(workspace, scratch.u, scratch.x, scratch.regime)
        add_parameter_variance(scratch.regime, workspace.parameter_variance, task.predictions, task.outputs, costs)
        price_outputs(scratch.x, task.predictions, task.outputs, costs)


@lean
def evolve_superposed(share: Share, tick: int, centring: Array) -> None:
    """`evolve` for a model that is linear in the plan."""
    evolve(share, tick, centring, _score_superposed, None)


@lean
def evolve_rolled_out(share: Share, tick: int, centring: Array, workspace: Workspace) -> None:
    """`evolve` around a model's compiled rollout."""
    evolve(share, tick, centring, _score_rolled_out, workspace)
