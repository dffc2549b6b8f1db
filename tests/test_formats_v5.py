"""The version-5 file must open in every release, with all that it holds. Never rewrite it.

Its controller has an output that wraps. Its model, of the rig's "lags" plant, was told a gain from 2.5 to 3, which
the log contradicts. Readings 200 to 239 of that log were frozen.
"""

from pathlib import Path

import pytest
from control_rig import PLANTS, run

from ccast import Known
from mpc import MPC


def test_a_controller_keeps_what_is_known_what_was_found_and_its_angle():
    controller = MPC.load(Path(__file__).parent / "formats/controller_v5.ccast")
    summary = controller.model.summary()
    assert controller.model.known == (Known(0, 0, gain=(2.5, 3)),)
    assert [(each.reason, each.start, each.end) for each in summary.left_out] == [("frozen", 200, 240)]
    assert len(summary.contradictions) == 1 and 2.5 <= summary.regimes[0].gain[0, 0] <= 3
    assert run(controller, PLANTS["lags"](), 360.5, 200).x[-1] == pytest.approx(0.5, abs=0.05)
