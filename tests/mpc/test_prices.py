"""Prices: the best steady state whatever the horizon, and load shifted as the true optimum shifts it."""

import copy

import cvxpy as cp
import numpy as np
import pytest
from control_rig import PLANTS, Exact, Linear, learned, problem_for, run
from scipy.optimize import linprog

from mpc import MPC, OPTIMIZERS, Problem

NAN = np.nan


def steady_gain(plant):
    return np.linalg.solve(np.eye(len(plant.a)) - plant.a, plant.b)[: plant.outputs]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_with_no_setpoint_it_settles_where_a_linear_program_does_and_plans_to_stay(optimizer):
    plant = PLANTS["coupled"]()
    u_price, x_price, gain = np.array([1.5, 0.2]), np.array([-1.0, 0.1]), steady_gain(plant)
    problem = problem_for(plant, horizon=6, x_max=[1.0, 0.9], u_price=u_price, x_price=x_price)
    best = linprog(u_price + x_price @ gain, gain, problem.x_max, bounds=(-1, 1)).x
    assert (u_price + x_price @ gain < 0).all() and abs(best).max() < 0.9  # both limits bind; no input's does
    controller = MPC(Exact(plant), problem, optimizer)
    run(controller, plant, [NAN, NAN], 70)
    assert controller.plan == pytest.approx(np.tile(best, (6, 1)), abs=0.01)
    assert controller.step(plant.state, [NAN, NAN]).binding == ("x_max[0]", "x_max[1]")


def test_an_input_that_pays_back_only_after_the_horizon_is_used_and_one_that_never_does_is_not():
    for price, best in ((1.8, 1.0), (2.2, -1.0)):  # the gain is 2, of which a horizon of 5 sees under half
        plant, model = learned()
        result = run(MPC(model, problem_for(plant, horizon=5, u_price=price, x_price=-1), "qp"), plant, NAN, 60, 0.01)
        assert result.u[-1] == best


def test_a_tank_is_filled_while_that_is_cheap():
    plant, model = learned("integrator")
    plant.state[:] = 0
    model.restart()
    controller = MPC(model, problem_for(plant, horizon=30, x_min=-0.5, x_max=0.5), "qp")
    tariff, levels = np.where(np.arange(140) // 25 % 2, 3.0, 1.0), []
    for t in range(100):
        levels.append(plant.step(controller.step(plant.state[:1], NAN, u_price=tariff[t:]).u)[0])
    assert levels[74] > 0.3 and levels[99] < -0.3 and np.abs(levels).max() < 0.53


def room():
    """Degrees above those at half power: a radiator of 3 ticks, and a room of 15."""
    return Linear([[14 / 15, 1 / 15], [0, 2 / 3]], [[0], [10 / 3]])


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_room_gets_nine_tenths_of_the_saving_that_planning_the_whole_run_gets(optimizer):
    plant, ticks, t = room(), 72, np.arange(120)
    tariff, x_min = np.where(t // 12 % 2, 3.0, 1.0), np.where(t % 72 < 54, 0.0, -4.0)
    problem = Problem(1, [-1], [1], [1.0], x_max=3)

    def bill(u):
        x = Exact(room()).forecast(u[:ticks]).mean
        du = np.diff(u[:ticks], axis=0, prepend=0)
        return problem.cost(x, NAN, du, u[:ticks], x_min=x_min, u_price=tariff).sum()

    def optimum(price):
        u, s = cp.Variable((len(t), 1)), cp.Variable((len(t) + 1, 2))
        excess = cp.hstack([cp.pos(x_min - s[1:, 0]), cp.pos(s[1:, 0] - 3)])
        cost = price @ u + 100 * cp.sum_squares(excess) + cp.sum_squares(cp.diff(cp.hstack([0, u[:, 0]])) / 2)
        rules = [s[0] == 0, s[1:] == s[:-1] @ plant.a.T + u @ plant.b.T, cp.abs(u) <= 1]
        cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        return u.value

    best, blind = bill(optimum(tariff)), bill(optimum(np.full(len(t), 2.0)))
    controller, inputs = (
        MPC(Exact(plant), problem, optimizer, **({"samples": 96} if optimizer == "sampling" else {})),
        [],
    )
    for now in range(ticks):
        inputs.append(controller.step(plant.state[:1], NAN, x_min=x_min[now:], u_price=tariff[now:]).u)
        plant.step(inputs[-1])
    assert blind - bill(np.array(inputs)) > 0.9 * (blind - best) > 5


def test_the_sampler_follows_a_tariff_in_a_users_cost_as_it_follows_a_price():
    plant, model = learned()
    problem, tariff = problem_for(plant, horizon=30, x_min=0, x_max=1), np.where(np.arange(30) // 8 % 2, 6.0, 1.0)
    hooks = {"cost": lambda x, u: u[:, :, 0] @ tariff}, {"extend": lambda x, u: (u[:, 0] @ tariff, [])}
    sampler, convex = MPC(copy.deepcopy(model), problem, **hooks[0]), MPC(model, problem, "convex", **hooks[1])
    sampler.step([0.0], NAN)
    convex.step([0.0], NAN)
    assert sampler.plan == pytest.approx(convex.plan, abs=0.02)


def test_the_cost_of_a_tick_includes_its_prices():
    problem = Problem(1, [0, 0], [1, 1], [1], 0, u_price=[2, 3], x_price=-1)
    assert problem.terms([[5], [NAN]], NAN, np.zeros((2, 2)), [[1, 1], [0, 1]]).prices.tolist() == [0, 3]
    assert problem.cost([[5], [4]], NAN, np.zeros((2, 2)), np.ones((2, 2)), x_price=[0, 1]).tolist() == [5, 9]
    with pytest.raises(ValueError, match="have a price; pass them too"):
        problem.cost([5], NAN, [0, 0])


@pytest.mark.parametrize(("rows", "best"), [(10_000, 1.0), (8, -1.0)])
def test_a_regime_that_has_hardly_been_seen_promises_nothing_beyond_the_horizon(rows, best):
    plant, model = learned()
    model.regime_rows = lambda: np.array([rows, 10_000])
    result = run(MPC(model, problem_for(plant, horizon=5, u_price=1.8, x_price=-1), "qp"), plant, NAN, 60, 0.01)
    assert result.u[-1] == best
