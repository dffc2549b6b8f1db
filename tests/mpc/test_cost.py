"""The one cost against its formulas, and each compiled form of it against the one cost, on random problems."""

from types import SimpleNamespace

import numpy as np
import pytest

from ccast import Forecast
from ccast.compiled.lanes import LANES
from mpc import Problem
from mpc.cost import Quadratic, Trajectory, terms_of
from mpc.optimizers.sampling import expansion, pricing, resampling
from mpc.optimizers.sampling.particles import Parents, Particles
from mpc.planning.grid import Grid
from mpc.planning.task import Task
from mpc.schedules import Schedules

each_seed = pytest.mark.parametrize("seed", range(8))


def posed(seed, spare=0):
    """A random problem on a random causal linear model, posed about a random plan, and LANES other plans."""
    rng = np.random.default_rng(seed)
    p, m, horizon = rng.integers(1, 4), rng.integers(1, 4), rng.integers(4, 25)
    u_min, scale, centre = rng.normal(0, 5, m), rng.uniform(0.2, 3, p), rng.normal(0, 10, p)
    problem = Problem(
        1.0,
        u_min,
        u_min + rng.uniform(0.5, 4, m),
        scale,
        rng.uniform(0.1, 10),
        x_min=np.where(rng.random(p) < 0.4, np.nan, centre - scale),
        x_max=np.where(np.arange(p) == 1, np.nan, centre + scale / 2),
        limit_weight=rng.uniform(1, 100),
        u_price=rng.normal(size=m),
        x_price=rng.normal(size=p) * (np.arange(p) != 1),
    )
    schedules = None
    if seed % 2:
        shift = np.where(rng.random((horizon, p)) < 0.2, np.nan, rng.normal(size=(horizon, p)))
        prices = rng.normal(size=(horizon, m)), rng.normal(size=(horizon, p))
        schedules = Schedules.of(problem, problem.x_min + shift, problem.x_max + shift, *prices)
    setpoint = np.where(rng.random((horizon, p)) < 0.3, np.nan, centre + rng.normal(size=(horizon, p)))
    mean = centre + scale * rng.normal(size=(horizon, p))
    jacobian = rng.normal(0, 0.3, (horizon * p, horizon * m)) * np.kron(np.tri(horizon), np.ones((p, m)))
    directions = rng.normal(size=(spare, m))

    task = Task(None, problem, Grid.full(horizon), rng.integers(2, 9))
    task.plan[:] = rng.uniform(problem.u_min, problem.u_max, (horizon, m))
    task.anchor[:] = rng.uniform(problem.u_min, problem.u_max)
    task.rest[:] = rng.uniform(problem.u_min, problem.u_max)
    task.centre_along(directions)
    task.follow(schedules)
    task.pose(Forecast(mean, 0 * mean, np.zeros(horizon, int)), jacobian, setpoint, np.zeros(m, bool), True)

    at_knots = rng.uniform(problem.u_min, problem.u_max, (LANES, len(task.knots), m))
    u = np.apply_along_axis(lambda values: np.interp(np.arange(horizon), task.knots, values), 1, at_knots)
    x = mean + ((u - task.plan).reshape(LANES, -1) @ jacobian.T).reshape(LANES, horizon, p)
    trajectory = Trajectory(x, np.diff(u, axis=1, prepend=np.tile(task.anchor, (LANES, 1, 1))), u)
    terms = terms_of(problem, setpoint, schedules)
    costs = {term.name: term.value(trajectory).sum(axis=1) for term in terms}
    at_origin = Trajectory(np.tile(mean[0], (horizon, 1)), 0 * task.plan, np.tile(task.anchor, (horizon, 1)))
    costs["prices"] -= terms[-1].value(at_origin).sum()  # the kernels leave this constant out
    ticks = [np.interp(np.arange(horizon), task.knots, unit).sum() for unit in np.eye(len(task.knots))]
    off_centre = (at_knots - task.rest) / problem.u_range
    centring = ((off_centre @ directions.T) ** 2).sum(axis=2) @ ticks
    z = ((at_knots - task.anchor) / problem.u_range).reshape(LANES, -1)
    return SimpleNamespace(task=task, terms=terms, z=z, u=u, x=x, du=trajectory.du, costs=costs, centring=centring)


@each_seed
def test_each_terms_quadratic_model_is_exact_along_straight_lines(seed):
    case, rng = posed(seed), np.random.default_rng(seed)
    base = Trajectory(case.x[0], case.du[0], case.u[0])
    slopes = Trajectory(*(rng.normal(size=(*field.shape, 3)) for field in base))
    points = rng.normal(size=(5, 3))
    terms = case.terms

    def value(z, chosen):
        moved = Trajectory(*(field + slope @ z for field, slope in zip(base, slopes, strict=True)))
        return sum(term.value(moved).sum() for term in chosen)

    def modelled(z, model):
        excess = model.rows @ z - np.clip(model.rows @ z, model.floor, model.ceiling)
        return z @ model.hessian @ z + 2 * model.gradient @ z + model.weight @ excess**2

    for chosen in [*([term] for term in terms), terms]:
        model = Quadratic.total([term.quadratic(base, slopes) for term in chosen])
        assert np.diff([modelled(z, model) for z in points]) == pytest.approx(
            np.diff([value(z, chosen) for z in points])
        )


@each_seed
def test_the_condensed_program_is_the_one_cost_up_to_a_constant(seed):
    case = posed(seed, spare=seed % 3)
    task, z = case.task, case.z
    assert np.diff(task.cost(z)) == pytest.approx(np.diff(sum(case.costs.values()) + case.centring))
    assert task.adopt(z[0].copy()) == pytest.approx(case.x[0, 0]) and task.plan == pytest.approx(case.u[0])


@each_seed
def test_the_samplers_kernels_are_the_one_cost_term_by_term(seed):
    case = posed(seed, spare=seed % 3)
    task = case.task
    z = np.ascontiguousarray(np.pad(case.z.T, ((len(task.inputs), 0), (0, 0))), np.float32)
    u, x = (np.zeros((*array.shape[1:], LANES), np.float32) for array in (case.u, case.x))
    expansion.expand(z, 0, task.place, task.inputs, task.plan, u)
    expansion.superpose(z, 0, task.place, task.gain, task.predictions, task.outputs, x)
    assert u.transpose(2, 0, 1) == pytest.approx(case.u, abs=1e-4)
    assert x.transpose(2, 0, 1) == pytest.approx(case.x, abs=1e-4)

    def added(kernel, *arguments):
        kernel(*arguments, costs := np.ones(LANES, np.float32))
        return pytest.approx(costs - 1, rel=1e-3, abs=1e-3)

    outputs = x, task.predictions, task.outputs

    def add_prices(costs):
        pricing.add_input_prices(z, LANES, task.variables, costs)
        pricing.add_output_prices(*outputs, costs)

    kernels = {
        "tracking": added(pricing.add_tracking, *outputs),
        "movement": added(pricing.add_movement, z, LANES, task.variables),
        "limits": added(pricing.add_soft_limits, *outputs),
        "prices": added(add_prices),
    }
    for name, cost in case.costs.items():
        assert cost == kernels[name], name
    assert case.centring == added(pricing.add_centring, z, LANES, task.variables, task.centring)

    pricing.price_inputs(z, LANES, task.variables, task.centring, total := np.ones(LANES, np.float32))
    pricing.price_outputs(*outputs, total)
    assert total == pytest.approx(sum(case.costs.values()) + case.centring, rel=1e-3)


def test_parameter_variance_is_charged_as_squared_error_on_the_outputs_that_matter():
    rng = np.random.default_rng(0)
    task = Task(None, Problem(1, [0], [1], [2, 0.5, 1], x_max=[None, 1, None]), Grid.full(6), 3)
    flat = np.zeros((6, 3))
    task.pose(Forecast(flat, flat, None), np.zeros((18, 6)), np.array([[0, np.nan, np.nan]]), np.zeros(1, bool), True)
    regime, variance = rng.integers(4, size=(6, LANES), dtype=np.int32), rng.random((4, 3))
    pricing.add_parameter_variance(regime, variance, task.predictions, task.outputs, costs := np.zeros(LANES, "f4"))
    assert costs == pytest.approx((variance[regime] @ [1 / 4, 4, 0]).sum(axis=0), rel=1e-5)


def test_systematic_resampling_gives_each_survivor_its_share_to_within_one():
    rng = np.random.default_rng(0)
    z = np.tile(np.arange(LANES, dtype=np.float32), (2, 1))  # each particle's plan is its number
    parents = Parents(np.zeros((LANES, 1), np.float32), np.zeros(LANES, np.float32), np.zeros(LANES, np.int64))
    survivors, weights = rng.permutation(LANES)[:20], rng.random(20, np.float32) ** 3
    used, given = resampling.resample(Particles(z, z[0], z), survivors, weights, float(weights.sum()), 100, parents)
    chosen = slice(resampling.ELITES, used)
    offspring = np.bincount(parents.z[chosen, 0].astype(int), parents.offspring[chosen], LANES)
    assert given == offspring.sum() == 100
    assert offspring[survivors] == pytest.approx(100 * weights / weights.sum(), abs=1)
