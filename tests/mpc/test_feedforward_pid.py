"""Each part of the feed-forward PID, against a plain PID or a closed form."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mpc import PID, Gains, Problem
from mpc.rivals import Compensation, DeadTime, FeedForward, FeedForwardPID

DT = 2.0
WIDE = Problem(DT, [-50], [50], [1.0])
GAINS = Gains(0.8, ti=10.0, td=1.0, weight=0.7)
HELD = Gains(0.0, pairing=-1)
TICKS = 60
STEP = np.repeat([[0.0], [1.0]], [20, TICKS - 20], axis=0)


def loop(controller, setpoint, *, delay=0, gain=((2.0,),), ahead=TICKS, sig=None):
    """The outputs and inputs on a plant of first order."""
    x, u = [np.zeros(len(gain))], [np.zeros(len(gain))] * delay
    for t in range(TICKS):
        u.append(controller.step(x[-1], setpoint[t : t + ahead], sig and sig[t : t + ahead]).u)
        x.append(0.8 * x[-1] + 0.2 * np.dot(gain, u[t]))
    return np.array(x[1:]), np.array(u[delay:])


def test_with_nothing_added_it_is_the_scheduled_pid_on_crossed_loops_that_saturate():
    problem = Problem(DT, [-1, -1], [0.6, 1], [1, 1], du_max=0.3, x_max=[None, 0.2])
    gains = Gains([0.8, 0.5], ti=10.0, pairing=[1, 0])
    options = {"schedule": {"b": gains.replace(kp=[0.3, 0.9])}, "u0": [0, 0]}
    setpoint = np.hstack([STEP, np.where(STEP, np.nan, 2.0)])
    plant = {"gain": [[0.3, 2.0], [2.0, 0.5]], "sig": ["a"] * 25 + ["b"] * 35}
    _, ours = loop(FeedForwardPID(problem, gains, Compensation(), **options), setpoint, **plant)
    _, plain = loop(PID(problem, gains, **options), setpoint, **plant)
    np.testing.assert_allclose(ours, plain, atol=1e-12)
    assert ours[:, 0].max() == 0.6


def test_a_lead_shifts_the_setpoint_as_far_as_it_is_shown():
    def led(ahead):
        return loop(FeedForwardPID(WIDE, GAINS, Compensation(lead=3.25 * DT)), STEP, ahead=ahead)[0]

    shifted = np.interp(np.arange(TICKS) + 3.25, np.arange(TICKS), STEP[:, 0])[:, None]
    np.testing.assert_allclose(led(TICKS), loop(PID(WIDE, GAINS), shifted)[0], atol=1e-12)
    np.testing.assert_allclose(led(1), loop(PID(WIDE, GAINS), STEP)[0], atol=1e-12)


@pytest.mark.parametrize("ticks", [-4.5, 0, 2])
def test_feedforward_is_a_lead_lag_on_the_shifted_disturbance(ticks):
    feed = FeedForward([[1.5]], kick=-0.5, lag=3 * DT, lead=ticks * DT)
    pid = FeedForwardPID(WIDE.replace(disturbances=1), HELD, Compensation(measured=feed), u0=[4.0])
    measured = 7 + np.random.default_rng(0).normal(size=(TICKS, 1))
    u = [pid.step(0, 0, measured=measured[t:]).u[0] for t in range(TICKS)]
    z = np.interp(np.arange(TICKS) + ticks, np.arange(TICKS), measured[:, 0]) - measured[0, 0]
    np.testing.assert_allclose(u, 4 + 1.5 * z - 0.5 * lfilter([1, -1], [1, -np.exp(-1 / 3)], z), atol=1e-12)


def test_a_label_moves_the_input_by_its_gain_and_a_missing_one_moves_nothing():
    pid = FeedForwardPID(WIDE, HELD, Compensation(signal=FeedForward([[2.0], [-3.0]], labels=["b", 7])))
    assert [pid.step(0, 0, label).u[0] for label in (None, "a", "b", None, 7, "new")] == [0, 0, 2, 2, -3, 0]


def test_the_smith_predictor_takes_the_dead_time_out_of_the_loop():
    model = DeadTime([2.0], lag=-DT / np.log(0.8), delay=5 * DT)
    late, _ = loop(FeedForwardPID(WIDE, GAINS, Compensation(dead_time=model)), STEP, delay=5)
    np.testing.assert_allclose(late[5:], loop(PID(WIDE, GAINS), STEP)[0][:-5], atol=1e-12)


def test_decoupling_shields_the_other_loop():
    problem, gains = Problem(DT, [-9, -9], [9, 9], [1, 1]), Gains([0.1, 0.1], ti=10.0)
    setpoint, coupled = np.hstack([STEP, 0 * STEP]), [[2.0, 0.0], [1.0, 2.0]]
    parts = Compensation(decoupling=FeedForward([[0, -0.5], [0, 0]]))
    upset = [
        np.sum(loop(pid, setpoint, gain=coupled)[0][:, 1] ** 2)
        for pid in (FeedForwardPID(problem, gains, parts), PID(problem, gains))
    ]
    assert upset[0] < 0.05 * upset[1]


def test_feedforward_past_a_limit_winds_nothing_up():
    problem = Problem(DT, [-1], [1], [1.0], disturbances=1)
    pid = FeedForwardPID(problem, Gains(0.5, ti=10.0), Compensation(measured=FeedForward([[0.9]])))
    pushed = [pid.step(0.0, 1.0, measured=[min(t, 1)]).u[0] for t in range(200)]
    assert pushed[-1] == 1 and pid.step(1.2, 1.0, measured=[1]).u[0] < 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Compensation(lead=-1), "lead is -1.0; each value must be finite and at least 0"),
        (lambda: Compensation(lead=1e9), "over 100,000 ticks"),
        (lambda: Compensation(measured=FeedForward([[1.0]])), r"measured.gain has shape \(1, 1\)"),
        (lambda: Compensation(signal=FeedForward([1.0])), "a row for each channel"),
        (lambda: Compensation(signal=FeedForward([[1.0]], labels="a")), "pass a list of 1"),
        (lambda: Compensation(dead_time=DeadTime([1, 2], 1, 1)), "dead_time.gain has 2 values"),
    ],
)
def test_mistakes_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        FeedForwardPID(WIDE, GAINS, make())
