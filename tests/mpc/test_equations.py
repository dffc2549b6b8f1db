"""Control through a user's equations."""

import numpy as np
import pytest
from equation_plants import DT, NOISE, Tank, learned

from ccast import CCast
from mpc import MPC, Problem

PROBLEM = Problem(DT, [0], [5], [0.2])


def run(controller, plant, setpoint, ticks):
    rng, actions = np.random.default_rng(0), []
    for _ in range(ticks):
        actions.append(controller.step(plant.state[1:] + NOISE * rng.standard_normal(1), setpoint))
        plant.step(actions[-1].u)
    return actions


@pytest.mark.parametrize(("optimizer", "learn"), [("sampling", True), ("qp", False), ("convex", True)])
def test_a_setpoint_far_above_the_log_is_held_under_a_load(optimizer, learn):
    plant, model = learned()
    plant.load, controller = -0.2, MPC(model, PROBLEM, optimizer, learn=learn)
    actions = run(controller, plant, 5.0, 70)
    assert {action.source for action in actions} == {"mpc"}
    assert plant.state[1] == pytest.approx(5.0, abs=4 * NOISE)
    margins = controller.margins()
    assert margins.gain[0] > 1.5 and 1 <= margins.peak_sensitivity[0] < 3


def test_an_exception_in_the_module_is_a_failed_tick_and_mpc_comes_back(monkeypatch):
    plant, model = learned()
    controller = MPC(model, PROBLEM, "qp")
    run(controller, plant, 2.0, 20)
    with monkeypatch.context() as patch:
        patch.setattr(Tank, "forward", lambda self, s, u: 1 / 0)
        failed = run(controller, plant, 2.0, 3)
    assert {(action.source, action.status) for action in failed} == {("pid", "failed")}
    assert "Tank.forward raised ZeroDivisionError" in failed[0].detail
    assert run(controller, plant, 2.0, 20)[-1].source == "mpc"
    assert plant.state[1] == pytest.approx(2.0, abs=0.05)


def test_a_saved_controller_goes_on_exactly_when_it_is_given_the_equations(tmp_path):
    plant, model = learned()
    controller = MPC(model, PROBLEM, "qp")
    run(controller, plant, 2.0, 3)
    controller.save(tmp_path / "controller")
    with pytest.raises(ValueError, match=r"equations=Tank\(\)"):
        MPC.load(tmp_path / "controller")
    loaded = MPC.load(tmp_path / "controller", equations=Tank())
    assert loaded.step(plant.state[1:], 2.0).u == controller.step(plant.state[1:], 2.0).u


def test_a_cold_start_is_saved_though_its_equations_hold_only_near_their_start(tmp_path):
    class Hot(Tank):
        start = (300.0, 300.0)

        def forward(self, s, u):
            return self.outflow * (u - s) * (1 - 300 / s).exp()

    MPC(CCast(equations=Hot(), dt=DT), Problem(DT, [250], [350], [3]), "qp").save(tmp_path / "controller")
    loaded = MPC.load(tmp_path / "controller", equations=Hot())
    assert not loaded.model.fitted and loaded.model.dt == DT and loaded.step([300.0], 310.0).status == "learning"
