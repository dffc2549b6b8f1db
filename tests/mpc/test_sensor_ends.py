"""Readings that wrap, and readings at the end of their sensor's range."""

import numpy as np
import pytest

from ccast import CCast
from mpc import MPC, PID, Gains, Problem
from mpc.angles import the_short_way

COMPASS = Problem(1, [-1], [1], [5.0], x_period=[360])


class Boat:
    def __init__(self):
        self.heading, self._rate, self._rng = 300.0, 0.0, np.random.default_rng(0)

    def step(self, rudder):
        self._rate += (2 * rudder - self._rate) / 4
        self.heading += self._rate
        return (self.heading + 0.1 * self._rng.normal()) % 360


@pytest.mark.parametrize("kind", ["mpc", "pid"])
def test_a_heading_takes_the_short_way_across_north_and_holds_there(kind):
    boat, u = Boat(), np.repeat([0.3, -0.4, 0.1, -0.2, 0.5, -0.3] * 2, 15)
    x = np.array([boat.step(each) for each in u])
    controller = MPC(CCast().fit(x, u), COMPASS, "qp") if kind == "mpc" else PID(COMPASS, Gains(0.04, 200.0), u0=[0])
    reading, headings = x[-1], []
    for setpoint in [20.0] * 150 + [359.9] * 150:
        action = controller.step([reading], [setpoint])
        assert action.status == "ok" and (action.expected is None or abs(action.expected[0] - reading) < 5)
        reading = boat.step(action.u[0])
        headings.append(boat.heading)
    assert (headings[149], headings[-1]) == pytest.approx((380, 359.9), abs=3) and min(headings) > 295


def test_a_schedule_of_angles_is_followed_round_and_across_a_gap():
    schedule = np.array([[10, 10], [130, 130], [np.nan, 0], [250, 250], [10, 10]], float)
    unwrapped = the_short_way(schedule, np.array([350.0, 350.0]), np.array([360, np.nan]))
    np.testing.assert_array_equal(unwrapped, np.column_stack([[370, 490, np.nan, 610, 730], schedule[:, 1]]))


def test_the_cost_goes_the_short_way_and_an_angle_has_no_limits():
    assert COMPASS.cost([355.0], [5.0], [0.0]) == pytest.approx(4)
    with pytest.raises(ValueError, match="output 0 wraps"):
        COMPASS.replace(x_max=[300])
    with pytest.raises(ValueError, match="output 0 wraps"):
        COMPASS.cost([355.0], [5.0], [0.0], x_min=[10])


def test_a_problem_with_no_angle_or_target_takes_another_number_of_channels():
    plain = Problem(1, [0], [1], [1.0])
    wider = Problem(1, [0, 0], [1, 1], [1.0, 1.0]).state()
    del wider["x_period"], wider["u_target"]
    assert plain.replace(**wider).x_period.shape == plain.replace(**wider).u_target.shape == (2,)


@pytest.mark.parametrize("seed", [0, 2, 6, 9])
@pytest.mark.parametrize("side", [1, -1])
def test_a_pinned_reading_is_a_bound_and_the_load_is_still_met(side, seed):
    rng, state = np.random.default_rng(seed), 0.0

    def plant(u, load=0.0):
        nonlocal state
        state += (10 * u + load - state) / 12
        return float(np.clip(state + 0.05 * rng.normal(), -4, 4))

    u = np.repeat(rng.uniform(-0.3, 0.3, 12), 25)
    x = np.array([plant(each) for each in u])
    controller, reading, details = MPC(CCast().fit(x, u), Problem(1, [-1], [1], [1.0], 300), "qp"), x[-1], set()
    for t in range(400):
        action = controller.step([reading], [3.0 * side])
        reading = plant(action.u[0], 12.0 * side * (t > 60))
        details.add(action.detail)
    assert state == pytest.approx(3 * side, abs=0.2) and action.status == "ok"
    assert any(f"at the {'top' if side > 0 else 'bottom'} of its range" in each for each in details)
