"""An operator takes an input over, and gives it back."""

import numpy as np
import pytest
from control_rig import PLANTS, Exact, learned, problem_for, run

from mpc import MPC, OPTIMIZERS, PID, Gains


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("held", [0.6, -1.2])
def test_mpc_plans_around_the_operators_value_even_beyond_its_own_limits(optimizer, held):
    plant = PLANTS["two inputs"]()
    controller = MPC(Exact(plant), problem_for(plant, du_max=0.3, horizon=15), optimizer)
    result = run(controller, plant, [0.2], 30, manual=[None, held])
    assert (result.u[:, 1] == held).all() and (controller.plan[:, 1] == held).all()
    assert result.u[-1, 0] == pytest.approx((0.2 * 0.2 - 0.2 * held) / 0.3, abs=1e-3)
    assert set(result.status) == {"ok"} and result.detail[-1] == "input 1 is in manual"


def failing(x, u):
    return np.full(len(x), np.nan)


@pytest.mark.parametrize("kind", ["mpc", "pid", "fallback"])
def test_a_long_spell_in_manual_winds_nothing_up_and_ends_without_a_bump(kind):
    plant, model = learned()
    problem = problem_for(plant, move_weight=3000)
    pid = PID(problem, Gains(0.4, ti=8))
    controller = pid if kind == "pid" else MPC(model, problem, fallback=pid, cost=None if kind == "mpc" else failing)
    run(controller, plant, [0.0], 10, noise=0.01)
    manual = run(controller, plant, [0.0], 250, noise=0.01, seed=1, manual=[0.7])
    back = run(controller, plant, [0.0], 120, noise=0.01, seed=2)
    assert (manual.u == 0.7).all() and "off_setpoint" not in manual.status
    assert 0.6 < back.u[0, 0] < 0.7 and abs(back.x[-1, 0]) < 0.05


@pytest.mark.parametrize(("manual", "cause"), [([0.1, 0.2], "shape"), ([40], "far outside"), ([np.inf], "far outside")])
def test_a_mistaken_manual_value_is_refused_and_changes_nothing(manual, cause):
    plant, model = learned()
    controller, twin = (MPC(each, problem_for(plant), "qp") for each in (model, learned()[1]))
    with pytest.raises(ValueError, match=cause):
        controller.step([0.0], [1.0], manual=manual)
    assert controller.step([0.0], [1.0]).u == twin.step([0.0], [1.0], manual=[None]).u


@pytest.mark.parametrize("cost", [None, failing])
def test_after_advice_that_was_not_taken_each_move_counts_from_the_input_in_force(cost):
    plant, model = learned()
    problem = problem_for(plant, du_max=0.05)
    controller = MPC(model, problem, fallback=PID(problem, Gains(0.4, ti=1)), cost=cost, u0=[0.0])
    for _ in range(12):
        controller.track([0.0])
        action = controller.step(plant.step(np.zeros(1)), [1.0])
    assert action.u == pytest.approx([0.05], abs=1e-3)
