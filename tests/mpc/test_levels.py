"""On/off and stepped inputs, with minimum hold times."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from control_rig import PLANTS, Exact, learned, problem_for, run
from scipy.optimize import lsq_linear

from ccast import CCast
from mpc import MPC, PID, Gains, Problem
from mpc.optimizers.sampling import stepped
from mpc.rivals import Switching, Thermostat


def holds(u):
    """The lengths of the stretches of equal values, but for the first and the last."""
    return [len(list(stretch)) for _, stretch in itertools.groupby(u)][1:-1]


def allowed(levels, start, hold, ticks, rate=np.inf):
    for u in itertools.product(levels, repeat=ticks):
        if min(holds((start, *u)), default=hold) >= hold and np.abs(np.diff((start, *u))).max() <= rate:
            yield np.array(u, float)


@pytest.mark.parametrize("exhaustive", [True, False])
@pytest.mark.parametrize(("levels", "hold", "ticks", "rate"), [([-1, 1], 3, 10, np.inf), ([-1, 0, 1], 2, 7, 1)])
def test_on_a_short_horizon_the_plan_is_that_of_brute_force(levels, hold, ticks, rate, exhaustive, monkeypatch):
    if not exhaustive:
        monkeypatch.setattr(stepped, "MAX_SEQUENCES", 0)
    plans = np.array(list(allowed(levels, -1, hold, ticks, rate)))[:, :, None]
    for seed in range(5):
        plant, rng = PLANTS["lags"](), np.random.default_rng(seed)
        plant.state, setpoint = rng.normal(size=2), rng.normal(0, 0.5, (ticks, 1))
        problem = problem_for(plant, horizon=ticks, u_levels=[levels], min_hold=hold, du_max=rate, x_max=0.8)
        controller = MPC(Exact(plant), problem, u0=[-1])
        controller.step(plant.state[:1], setpoint)
        costs = problem.cost(Exact(plant).rollout(plans), setpoint, np.diff(plans, axis=1, prepend=-1)).sum(axis=1)
        assert controller.plan.tolist() == plans[costs.argmin()].tolist()


@pytest.mark.parametrize("seed", range(5))
def test_with_a_continuous_input_too_the_plan_is_as_cheap_as_that_of_brute_force(seed):
    plant, ticks = PLANTS["two inputs"](), 8
    setpoint = np.repeat(np.random.default_rng(seed).uniform(-2, 2, 2), 4)[:, None]
    problem = problem_for(plant, horizon=ticks, u_levels=[[-1, 1], None], min_hold=[3, 0])
    controller = MPC(Exact(plant), problem, u0=[-1, 0], centring=0)
    controller.step([0.0], setpoint)

    def cost(u):
        return problem.cost(Exact(plant).forecast(u).mean, setpoint, np.diff(u, axis=0, prepend=[[-1, 0]])).sum()

    response = np.tril(0.8 ** np.subtract.outer(np.arange(ticks), np.arange(ticks))) / 0.5
    matrix = np.vstack([0.2 * response, (np.eye(ticks) - np.eye(ticks, k=-1)) / 2])
    costs = []
    for switched in allowed([-1, 1], -1, 3, ticks):
        wanted = np.r_[setpoint[:, 0] / 0.5 - 0.3 * response @ switched, np.zeros(ticks)]
        costs.append(cost(np.c_[switched, lsq_linear(matrix, wanted, (-1, 1), method="bvls").x]))
    assert cost(controller.plan) == pytest.approx(min(costs), rel=1e-3)


def test_in_closed_loop_it_keeps_both_rules_and_beats_every_thermostat_on_a_grid():
    problem = problem_for(PLANTS["lags"](), move_weight=0, u_levels=[[-1, 1]], min_hold=3)
    setpoint = np.repeat([0.0, 1.2, -0.8, 0.5], 30)

    def error(controller):
        plant, noise, x, u = PLANTS["lags"](), np.random.default_rng(0).normal(0, 0.01, 120), [0.0], []
        for t in range(120):
            u.append(controller.step(x[-1] + noise[t], setpoint[t:]).u[0])
            x.append(plant.step(u[-1:] + np.zeros(1))[0])
        assert set(u) == {-1, 1} and min(holds(u)) >= 3
        return np.mean((x[1:] - setpoint) ** 2)

    grid = itertools.product((0, 0.3), (0, 2, 4, 6), (0, 1, 2))
    thermostats = [Switching(1, band, lead=lead, anticipation=ahead) for band, lead, ahead in grid]
    assert error(MPC(learned()[1], problem)) < min(error(Thermostat(problem, each)) for each in thermostats)


@pytest.mark.parametrize("fallback", ["hold", "pid"])
def test_a_cold_start_keeps_both_rules_and_hands_over(fallback):
    plant = PLANTS["lags"]()
    problem = problem_for(plant, u_levels=[[-1, 1]], min_hold=4)
    fallback = PID(problem, Gains(0.5, ti=10)) if fallback == "pid" else fallback
    result = run(MPC(CCast(adjoint=False), problem, fallback=fallback, samples=128), plant, 0.4, 430, noise=0.01)
    assert set(result.u[:, 0]) == {-1, 1} and min(holds(result.u[:, 0])) >= 4
    assert result.status[0] == "learning" and result.status[-1] == "ok"


def test_a_hold_outlasts_manual_mode_a_new_problem_and_saving(tmp_path):
    plant, model = learned()
    problem = problem_for(plant, u_levels=[[-1, 1]], min_hold=5)
    controller = MPC(model, problem)
    assert controller.step([0.0], -1.5).u == -1 and controller.step([0.0], -1.5, manual=[1]).u == 1
    controller.problem = problem.replace(move_weight=0.5)
    controller.save(tmp_path / "c")
    controller = MPC.load(tmp_path / "c")
    actions = [controller.step([0.0], -1.5) for _ in range(5)]
    assert [action.u[0] for action in actions] == [1, 1, 1, 1, -1]
    assert [action.binding for action in actions] == [("min_hold[0]",)] * 4 + [()]
    with pytest.raises(ValueError, match="one of that input's levels"):
        controller.step([0.0], 0.0, manual=[0.5])


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"u_levels": [[]]}, r"u_levels\[0\] is empty"),
        ({"u_levels": [0, 1]}, "give each of the 1 inputs a list"),
        ({"u_levels": [[0, 2]]}, "from u_min to u_max"),
        ({"u_levels": [[0, np.nan]]}, "from u_min to u_max"),
        ({"u_levels": [[0, 1]], "du_max": 0.5}, "less than a step of 1"),
        ({"u_levels": [[0, 1]], "min_hold": 2.5}, "whole number"),
        ({"min_hold": 3}, "continuous input"),
        ({"limit_rank": [0]}, "whole number from 1"),
        ({"u_price": [1, 2]}, "u_price has shape"),
        ({"x_price": np.inf}, "x_price .* finite"),
    ],
)
def test_a_mistaken_problem_names_its_cause(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        Problem(1, [0], [1], [1], **mistake)


def test_the_convex_optimizers_refuse_levels_and_integer_variables():
    plant, model = learned()
    problem = problem_for(plant)
    controller = MPC(model, problem, "qp")
    with pytest.raises(ValueError, match="use the sampling optimizer"):
        controller.problem = problem.replace(u_levels=[[0, 1]])
    assert controller.problem is problem and controller.step([0.0], 0.5).status == "ok"
    with pytest.raises(ValueError, match="integer or boolean variable"):
        MPC(model, problem, "convex", extend=lambda x, u: (0, [u == cp.Variable(u.shape, boolean=True)]))
