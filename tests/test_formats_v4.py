"""The version-4 file must open in every release, with all that it holds. Never rewrite it.

Its controller is frozen, has a spare input with a target, and held the rig's "two inputs" plant at 0.5 for 40 ticks.
"""

from pathlib import Path

import pytest
from control_rig import PLANTS, run
from equation_plants import TRUE, Tank, values

from ccast import CCast
from mpc import MPC

FORMATS = Path(__file__).parent / "formats"


def test_a_controller_keeps_its_target_and_stays_frozen():
    controller, plant = MPC.load(FORMATS / "controller_v4.ccast"), PLANTS["two inputs"]()
    before = controller.model.local_model(draws=0).B
    plant.state[:] = 0.5
    result = run(controller, plant, 0.8, 60, noise=0.01)
    assert result.x[-1] == pytest.approx(0.8, abs=0.02) and result.u[-1, 1] == pytest.approx(0.25, abs=0.02)
    assert set(result.status) == {"ok"} and (before == controller.model.local_model(draws=0).B).all()


def test_a_version_3_controller_learns_and_is_tuned_on_its_next_tick():
    controller = MPC.load(FORMATS / "controller_v3.ccast")
    actions = [controller.step(controller.model.forecast(horizon=1).mean[0], 0.3) for _ in range(5)]
    assert {action.source for action in actions} == {"mpc"} and controller.__getstate__()["settings"]["learn"]
    assert 1 <= controller.margins().peak_sensitivity[0] <= 8


def test_a_model_with_equations_opens_with_its_module():
    model = CCast.load(FORMATS / "equations_v4.ccast", equations=Tank())
    assert values(model.equations) == pytest.approx(TRUE, rel=0.01)
    assert model.forecast([[2.5]] * 300).mean[-1] == pytest.approx([4.0], abs=0.03)  # level = (0.8 u)²
