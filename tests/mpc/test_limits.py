"""Limits that move, and limits that conflict."""

import copy

import numpy as np
import pytest
from control_rig import PLANTS, Exact, Linear, learned, problem_for, run
from scipy.optimize import linprog, minimize

from mpc import MPC, OPTIMIZERS, PID, Gains

NAN = np.nan


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_plan_under_a_moving_band_is_that_of_a_general_solver(optimizer):
    plant = PLANTS["lags"]()
    problem = problem_for(plant, horizon=10)
    x_min, x_max = [NAN] * 5 + [0.5] * 3 + [NAN], [0.3] * 3 + [2.0]
    controller = MPC(Exact(plant), problem, optimizer, moves=10)
    controller.step([0.0], [NAN])
    controller.step([0.0], [NAN], x_min=x_min, x_max=x_max)

    def cost(u):
        x = Exact(plant).forecast(u[:, None]).mean[:, 0]
        excess = np.r_[np.maximum(0.5 - x[5:8], 0), np.maximum(x[:3] - 0.3, 0), np.maximum(x[3:] - 2, 0)]
        return 100 * np.sum((excess / 0.5) ** 2) + np.sum((np.diff(u, prepend=0) / 2) ** 2)

    best = minimize(cost, np.zeros(10), bounds=[(-1, 1)] * 10, method="SLSQP", tol=1e-12)
    assert controller.plan[:, 0] == pytest.approx(best.x, abs=5e-3) and best.x[0] > 0.05


@pytest.mark.parametrize("kind", ["pid", "fallback"])
def test_pid_steers_inside_the_band_of_the_coming_tick(kind):
    plant, model = learned()
    problem = problem_for(plant)
    pid = PID(problem, Gains(0.4, ti=8))
    controller = pid if kind == "pid" else MPC(model, problem, fallback=pid, cost=lambda x, u: np.full(len(x), NAN))
    assert run(controller, plant, [NAN], 80, noise=0.002, x_min=[0.8, -1.0]).x[-1, 0] > 0.78


def test_a_changed_limit_holds_from_the_next_step_in_real_time():
    plant = PLANTS["lags"]()
    problem = problem_for(plant, horizon=15, dt=1000)
    with MPC(Exact(plant), problem, "qp", deadline=60) as controller:
        assert run(controller, plant, [1.0], 25).u[-1] == pytest.approx(0.5, abs=0.01)
        assert controller.step(plant.state[:1], [1.0], x_max=0.5).u < 0
        controller.problem = problem.replace(u_min=[0.8])
        action = controller.step(plant.state[:1], [1.0])
        assert (action.u, action.source) == (0.8, "mpc")


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"x_min": [0, 0, 2], "x_max": [3, 1]}, r"crossed in row 2 .* x_min\[0\] = 2 .* x_max\[0\] = 1"),
        ({"x_min": 5}, "crossed in row 0"),
        ({"x_max": [[1, 2]]}, "x_max has shape"),
        ({"x_min": []}, "x_min has shape"),
        ({"u_price": [1, NAN]}, "u_price holds a missing"),
        ({"x_price": "dear"}, "x_price"),
    ],
)
def test_a_mistaken_schedule_is_refused_and_changes_nothing(mistake, cause):
    plant, model = learned()
    controller, twin = (MPC(each, problem_for(plant, x_max=4), "qp") for each in (model, learned()[1]))
    assert controller.step([0.0], [1.0]).u == twin.step([0.0], [1.0]).u
    with pytest.raises(ValueError, match=cause):
        controller.step([0.3], [1.0], **mistake)
    assert controller.step([0.1], [1.0]).u == twin.step([0.1], [1.0]).u


def three_outputs():
    return Linear(np.diag([0.8, 0.6, 0.7]), [[0.2, 0.2], [2.0, 0.4], [0.3, -0.6]], 3)


@pytest.mark.parametrize(
    ("optimizer", "ranks"), [("sampling", [1, 2, 3]), ("convex", [2, 1, 3]), ("qp", [3, 2, 1]), ("qp", [1, 3, 2])]
)
def test_conflicting_limits_give_way_by_rank_as_linear_programs_in_turn_do(optimizer, ranks):
    plant = three_outputs()
    gain, signs, limits = plant.b / (1 - plant.a.diagonal())[:, None], np.array([-1, 1, -1]), np.array([1.2, 0.5, 0.5])
    rows, bounds = signs[:, None] * gain, signs * limits
    kept = []
    for i in np.argsort(ranks):
        least = linprog(rows[i], rows[kept] if kept else None, bounds[kept] if kept else None, bounds=(-1, 1)).fun
        bounds[i] = max(bounds[i], least + 1e-9)
        kept.append(i)
    excess = bounds - signs * limits

    problem = problem_for(plant, horizon=15, x_min=[1.2, None, 0.5], x_max=[None, 0.5, None], limit_rank=ranks)
    controller = MPC(Exact(plant), problem, optimizer)
    x = run(controller, plant, [NAN] * 3, 45).x[-1]
    assert np.maximum(signs * (x - limits), 0) == pytest.approx(excess, abs=0.03) and excess.max() > 0.5
    names = np.array(["x_min[0]", "x_max[1]", "x_min[2]"])
    action = controller.step(x, [NAN] * 3)
    assert action.given_up == tuple(names[excess > 0.1]) and action.given_up[0] in action.detail
    assert names[np.argmin(ranks)] in action.binding


def test_an_action_names_the_input_limits_that_bind():
    plant = PLANTS["lags"]()
    controller = MPC(Exact(plant), problem_for(plant, du_max=0.6, x_min=-3), "qp")
    binding = [controller.step([0.0], 5.0).binding for _ in range(3)]
    assert binding == [("du_max[0]",), ("u_max[0]",), ("u_max[0]",)]


def test_a_controller_saved_amid_schedules_goes_on_exactly(tmp_path):
    plant, model = learned("coupled")
    problem = problem_for(plant, confidence=0.9, limit_rank=[2, 1], x_max=[None, 0.4], x_price=[0, -1])
    controller, wave = MPC(model, problem, "qp"), np.c_[np.sin(np.arange(80) / 4), np.full(80, -2.0)]

    def drive(controller, plant, ticks):
        steps = (controller.step(plant.state, [NAN, NAN], x_min=wave[t:], u_price=1 + wave[t:] / 4) for t in ticks)
        return [plant.step(action.u).tolist() for action in steps]

    drive(controller, plant, range(28))
    controller.save(tmp_path / "c")
    resumed = drive(MPC.load(tmp_path / "c"), copy.deepcopy(plant), range(28, 40))
    assert resumed == drive(controller, plant, range(28, 40))
