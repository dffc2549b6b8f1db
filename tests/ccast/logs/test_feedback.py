"""A log whose inputs were computed from the same row's outputs is shifted, or comes with a warning."""

import numpy as np
import pandas as pd
import pytest
from plant_logs import GAIN, controller_log, step_test
from scipy.signal import lfilter

from ccast.logs import read_log
from ccast.logs.feedback import find_feedback

pytestmark = pytest.mark.filterwarnings("error")
ROLES = {"outputs": "x", "inputs": "u"}


def gain(log):
    """The steady gain by batch least squares."""
    t = np.arange(8, len(log))[:, None] - np.arange(9)
    x, u = log.x[:, 0], log.u[:, 0]
    weights = np.linalg.lstsq(np.column_stack([x[t[:, 1:]], u[t]]), x[t[:, 0]])[0]
    return weights[8:].sum() / (1 - weights[:8].sum())


@pytest.mark.parametrize("seed", range(3))
def test_a_controllers_log_with_setpoint_changes_is_shifted(seed):
    frame = controller_log("steps", seed=seed)
    log = read_log(frame, **ROLES)
    assert log.shifted and "computed from the same row's x" in log.notes[-1]
    np.testing.assert_array_equal(log.u[1:, 0], frame.u[:-1])
    assert gain(log) == pytest.approx(GAIN, rel=0.05)


@pytest.mark.parametrize("law", ["pi", "on-off"])
def test_a_case_that_the_data_leave_open_warns_until_the_user_decides(law):
    frame = controller_log(law)
    with pytest.warns(UserWarning, match="may have been computed from the same row's x.*--shift"):
        log = read_log(frame, **ROLES)
    assert log.caution and not log.shifted
    assert [read_log(frame, **ROLES, shift=shift).caution for shift in (True, False)] == [None, None]


def test_refusing_a_shift_that_is_clearly_needed_still_warns():
    with pytest.warns(UserWarning, match="inverse of the controller"):
        assert not read_log(controller_log("steps"), **ROLES, shift=False).shifted


@pytest.mark.parametrize("law", ["pi", "steps", "on-off"])
def test_a_closed_loop_log_in_the_right_order_is_left_alone(law):
    frame = controller_log(law)
    assert not read_log(frame.assign(u=frame.u.shift(1)), **ROLES).shifted


@pytest.mark.parametrize("seed", range(6))
def test_a_pid_that_answers_the_row_before_raises_no_doubt(seed):
    """Its filtered derivative leaves a trace of u that four earlier rows do not predict, and that x is related to."""
    rng = np.random.default_rng(seed)
    setpoint = np.repeat(rng.uniform(-0.3, 0.3, 25), 40)
    state = x = slow = total = 0.0
    log = []
    for wanted in setpoint:
        slope = (x - slow) / 1.2
        slow += slope
        total += (wanted - x) / 40
        u = 2.2 * (0.3 * wanted - x - 2 * slope + total)
        state += 0.1 * (u + state)
        x = state + 0.002 * rng.normal()
        log.append((x, u))
    assert read_log(pd.DataFrame(log, columns=["x", "u"]), **ROLES).caution is None


def test_open_loop_tests_are_left_alone_even_on_a_plant_with_no_lag():
    frame, rng = step_test(), np.random.default_rng(0)
    assert not read_log(frame, **ROLES).shifted
    assert not read_log(frame.assign(x=3 * frame.u + 0.1 * rng.normal(size=len(frame))), **ROLES).shifted


def test_a_shift_moves_the_signal_and_disturbances_too_and_stops_at_the_end_of_a_run():
    frame = pd.DataFrame(
        {"x": range(6), "u": range(6), "d": range(6), "mode": list("abcdef"), "lot": [1] * 3 + [2] * 3}
    )
    log = read_log(frame, **ROLES, disturbances="d", signal="mode", run="lot", shift=True)
    assert (log.u.T.tolist(), "".join(log.sig)) == ([[0, 0, 1, 3, 3, 4]] * 2, "aabdde")
    assert (log.inputs, log.disturbances) == (("u", "d"), 1)


def test_open_loop_steps_of_a_plant_with_an_inverse_response_raise_no_doubt():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 100), 12)
    x = lfilter([0.3], [1, -0.85], u) - lfilter([0.6], [1, -0.5], u) + 0.01 * rng.standard_normal(len(u))
    assert find_feedback(x[:, None], u[:, None], np.zeros(len(u), int)) is None


@pytest.mark.parametrize("seed", range(3))
def test_coupled_loops_raise_no_doubt_in_the_right_order_and_are_shifted_in_the_wrong_one(seed):
    rng, gains = np.random.default_rng(seed), np.array([[0.6, -0.9], [0.3, -1.0]])
    setpoint = np.repeat(rng.uniform(-2, 2, (20, 2)), 100, axis=0)
    x, u = np.zeros((2, *setpoint.shape))
    state, error = np.zeros((2, 2))
    for t in range(1, len(x)):
        error, previous = setpoint[t] - x[t - 1], error
        u[t] = u[t - 1] + [4.0, -1.0] * (error - previous + error / 15)
        state += (gains @ u[t] - state) / 15
        x[t] = state + 0.05 * rng.standard_normal(2)
    options = {"outputs": [1, 2], "inputs": [3, 4], "exclude": [(500, 700)]}
    log = read_log(pd.DataFrame(np.hstack([x, u])), **options)
    assert (log.shifted, log.caution) == (False, None)
    assert read_log(pd.DataFrame(np.hstack([x[:-1], u[1:]])), **options).shifted
