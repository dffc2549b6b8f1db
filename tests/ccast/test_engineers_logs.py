"""The logs that engineers have: one step test, normal operation under feedback, a few dozen rows, a drifting plant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plant_logs import anticipating_log, regulated_log
from scipy.signal import lfilter
from streams import noisy, rms, steps, two_lags

from ccast import CCast
from ccast.identification import causality
from ccast.regimes.window import CAPACITY


def one_step(rows, at):
    return 1.0 * (np.arange(rows) >= at)[:, None]


def learned(x, u):
    """The only regime's gain, its error, time constant and dead time, and the input's excitation."""
    model = CCast(adjoint=False).fit(x, u)
    (regime,) = model.summary().regimes
    found = regime.gain, regime.gain_error, regime.time_constant, regime.dead_time
    return *(values[0, 0] for values in found), model.excitation()[0]


@pytest.mark.parametrize(("gain", "lag", "dead", "rows"), [(2, 6, 3, 70), (-3, 150, 400, 1500), (0.5, 1500, 700, 7000)])
def test_one_noisy_step_gives_the_plant_at_any_time_scale(gain, lag, dead, rows):
    u = one_step(rows, rows // 10)
    x = 50 + noisy(two_lags(u, gain, lag, 0.01, dead), 0.01 * abs(gain))
    found, error, time_constant, dead_time, excitation = learned(x, u)
    assert found == pytest.approx(gain, rel=0.03) and error < 0.1 * abs(gain) and excitation > 10
    assert_allclose([time_constant, dead_time], [lag, dead], rtol=0.1)


def test_a_step_read_by_a_coarse_sensor_is_one_regime():
    u = one_step(2000, 100)
    assert learned(two_lags(u, 12, 300, 80, 200).round(), u)[0] == pytest.approx(12, rel=0.05)


@pytest.mark.parametrize("at", [200, CAPACITY + 1500])
def test_the_step_of_a_test_that_outlasts_the_window_is_not_lost(at):
    u = one_step(at + 2 * CAPACITY, at)
    gain, _, _, dead_time, _ = learned(noisy(two_lags(u, 2, 1500, 0.01, 600), 0.01), u)
    assert_allclose([gain, dead_time], [2, 600], rtol=0.05)


def test_a_long_dead_time_is_found_among_many_steps():
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, (40, 1)), 100, axis=0)
    gain, _, time_constant, dead_time, _ = learned(noisy(two_lags(u, 2, 40, 0.01, 330), 0.02), u)
    assert_allclose([gain, time_constant, dead_time], [2, 40, 330], rtol=0.05)


def test_a_ramp_after_one_step_is_an_integrator_and_is_not_given_a_gain():
    u = one_step(1500, 200)
    gain, *_, excitation = learned(noisy(-0.01 * np.roll(u, 250).clip(max=u).cumsum(axis=0), 0.02), u)
    assert gain == -np.inf and excitation > 3


def test_an_input_that_only_answers_the_output_is_not_taken_to_be_excited():
    frame = regulated_log(setpoint_size=0)
    gain, error, *_, excitation = learned(frame.x, frame.u)
    assert excitation < 1 and abs(gain - 2) < 2 * error


def test_setpoint_changes_make_a_log_under_feedback_informative():
    frame = regulated_log(setpoint_size=0.5)
    gain, error, *_, excitation = learned(frame.x, frame.u)
    assert excitation > 10 and abs(gain - 2) < 3 * error < 0.5


def test_an_input_that_comes_after_its_output_is_not_taken_to_be_excited():
    frame = anticipating_log()
    assert CCast(adjoint=False).fit(frame.x, frame.u).excitation()[0] < 1


def test_a_response_that_jumps_and_then_lags_is_not_taken_for_that_even_if_no_curve_fits(monkeypatch):
    monkeypatch.setattr(causality, "_left_by_curves", lambda *_: 1.0)
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 24), 100)
    wander = lfilter([0.0004], [1, -1.97, 0.972], rng.normal(size=len(u)))
    x = 0.4 * u + 0.6 * lfilter([1 / 55], [1, -54 / 55], u) + wander
    assert CCast(nonlinear=False).fit(x, u).excitation()[0] > 10


def test_a_square_wave_with_a_long_dead_time_is_not_taken_for_that():
    u = 1.0 * (np.arange(1500)[:, None] // 150 % 2)
    gain, *_, excitation = learned(noisy(two_lags(u, -2, 20, 0.01, 110), 0.02), u)
    assert excitation > 10 and gain == pytest.approx(-2, rel=0.05)


@pytest.mark.parametrize("inputs", [lambda seed: one_step(400, 40), lambda seed: steps(600, seed=seed, longest=60)])
def test_the_stated_interval_holds_the_gain_under_a_wandering_load(inputs):
    misses, errors = np.zeros((2, 20))
    for seed in range(20):
        u = inputs(seed)
        load = two_lags(noisy(0 * u, 1.0, seed + 100), 1.0, 60, 10, 0)
        gain, errors[seed], *_ = learned(noisy(two_lags(u) + load, 0.02, seed), u)
        misses[seed] = abs(gain - 3)
    assert np.mean(misses < 1.96 * errors) >= 0.85 and np.median(errors) < 0.3


def test_eighty_rows_of_many_outputs_give_useful_forecasts_and_honest_bands():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(160, 3))
    x = noisy(lfilter([0.1, 0.2, 0.1], [1, -0.7], u @ rng.normal(size=(3, 6)), axis=0), 0.05)
    model = CCast(adjoint=False).fit(x[:80], u[:80])
    misses, spreads = [], []
    for t in range(80, 155):
        forecast = model.forecast(u[t : t + 5])
        misses.append(np.abs(forecast.mean[-1] - x[t + 4]))
        spreads.append(forecast.std[-1])
        model.update(x[t], u[t])
    assert rms(misses) < 0.1
    assert 0.83 < np.mean(np.array(misses) < 1.645 * np.array(spreads)) < 0.99


def test_a_slow_drift_earns_no_regimes():
    u = steps(1500, 2)
    drift = noisy(np.zeros((1500, 1)), 0.01, 5).cumsum(axis=0) + np.repeat([[0], [0.4], [-0.2]], 500, axis=0)
    assert len(CCast(adjoint=False).fit(noisy(two_lags(u[:, :1]) + drift, 0.05), u).regimes) == 1
