"""Limits that move, and limits that conflict."""

import numpy as np
import pytest
from control_rig import PLANTS, Exact, learned, problem_for, run
from scipy.optimize import minimize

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
