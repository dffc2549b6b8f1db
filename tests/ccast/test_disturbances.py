"""Plants under disturbances that never stop, and logs that are long, slow, held or not at rest."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from streams import feed, noisy, rms, step_response, steps, two_lags

from benchmarks import fit_speed
from ccast import CCast
from ccast.regimes.dynamics import step_response as step_responses
from ccast.regimes.window import CAPACITY
from mpc import MPC, Problem


def lagged(values, lag, dead=0):
    kept = np.exp(-1 / lag)
    return lfilter(np.r_[np.zeros(dead), 1 - kept], [1, -kept], values, axis=0)


def wander(rows, size, lag, seed=7):
    return size * np.sqrt(2 * lag) * lagged(noisy(np.zeros((rows, 1)), 1.0, seed), lag)


def only_regime(model):
    assert not model.is_curved()
    (regime,) = model.summary().regimes
    return regime


def under_pi(upsets, setpoint, gain=2.0, lag=10.0, dead=3):
    """Each row's input answers the reading before it."""
    x, u = np.zeros((2, len(upsets), 1))
    state = integral = 0.0
    for t in range(1, len(x)):
        error = setpoint[t, 0] - x[t - 1, 0]
        integral += error / lag
        u[t] = 0.6 / gain * (error + integral)
        state += -np.expm1(-1 / lag) * (gain * u[max(t - dead, 0), 0] - state)
        x[t] = state + upsets[t]
    return x, u


@pytest.mark.parametrize("dead", [12, 70])
def test_a_slow_load_does_not_bend_the_gain_of_a_plant_that_is_mostly_dead_time(dead):
    u = 0.4 * steps(3000, longest=90)
    regime = only_regime(CCast().fit(noisy(2.2 * lagged(u, 3, dead) + lagged(wander(3000, 0.2, 300), 25), 0.03), u))
    assert_allclose([regime.gain, regime.dead_time], [[[2.2]], [[dead]]], rtol=0.05)


def test_a_slow_inverse_response_is_not_taken_for_dead_time_and_drift():
    u = 0.4 * steps(6000, longest=700)
    response = 2 * (1.9 * lagged(u, 280, 45) - 0.9 * lagged(u, 100, 45))
    model = CCast(nonlinear=False).fit(noisy(response, 0.01), u)
    ticks = np.arange(1, 601) - 45.0
    true = 2 * (1 - 1.9 * np.exp(-ticks / 280) + 0.9 * np.exp(-ticks / 100)) * (ticks > 0)
    found = model.forecast(np.ones((600, 1))).mean - model.forecast(np.zeros((600, 1))).mean
    assert true.min() < -0.04
    assert_allclose(found[:, 0], true, atol=0.015)


def test_a_cycle_is_found_under_feedback_and_goes_on_in_the_forecast():
    cycle = 0.2 * np.sin(2 * np.pi * np.arange(3100) / 144)[:, None]
    x, u = under_pi(noisy(cycle, 0.02), 0.4 * steps(3100, longest=200))
    model = CCast().fit(x[:3000], u[:3000])
    (found,) = (part for part in model.summary(dt=60).disturbances[0].parts if part.kind == "cycle")
    assert found.time == pytest.approx(144 * 60, rel=0.02) and "a cycle of" in str(model.summary())
    assert only_regime(model).gain.item() == pytest.approx(2, rel=0.05)
    assert rms(model.forecast(u[3000:]).mean - x[3000:]) < 0.04


def test_colour_fades_from_a_forecast_at_its_own_rate_and_the_spread_grows_to_its_size():
    u = steps(6000, longest=40)
    model = CCast().fit(noisy(two_lags(u) + wander(6000, 0.2, 20), 0.02), u)
    (colour,) = model.summary().disturbances[0].parts
    assert colour.kind == "colour" and (colour.size, colour.time) == pytest.approx((0.2, 20), rel=0.25)
    forecast = model.forecast(np.zeros((300, 1)))
    assert abs(forecast.mean[-1, 0]) < 0.1 and forecast.std[-1, 0] == pytest.approx(0.2, rel=0.25)


def test_the_spread_grows_through_a_gap_and_stays_bounded_after_a_load():
    u = steps(1000, longest=30)
    model = CCast().fit(noisy(two_lags(u) + wander(1000, 0.5, 500), 0.02), u)
    unread, before = copy.deepcopy(model), model.forecast(horizon=51).std[-1]
    feed(unread, np.full((50, 1), np.nan), np.tile(u[-1], (50, 1)))
    assert_allclose(unread.forecast(horizon=1).std[0], before, rtol=1e-6)
    for x in model.forecast(horizon=30).mean + two_lags(np.full((30, 1), 0.3)):
        model.update(x, u[-1])
        assert model.forecast(horizon=200).std[-1, 0] < 3  # a load of the input's whole size would give that


@pytest.mark.parametrize("rows", [CAPACITY + 2000, 70_000])
def test_steps_at_the_start_of_a_long_log_give_their_gain(rows):
    u = steps(rows, 2, longest=60)
    u[1500:, 0] = 0.0
    x = noisy(lagged(u @ [[2], [-1]], 15, 3) + wander(rows, 0.05, 50), 0.02)
    assert_allclose(only_regime(CCast().fit(x, u)).gain, [[2, -1]], rtol=0.05)


def test_running_at_one_setpoint_under_a_changed_disturbance_wears_no_gain_away():
    u = steps(1500, longest=40)
    model = CCast().fit(noisy(2 * lagged(u, 10, 3), 0.02), u)
    model.restart()
    rows = 3 * CAPACITY
    for row in zip(*under_pi(noisy(wander(rows, 0.1, 50), 0.02), np.zeros((rows, 1))), strict=True):
        model.update(*row)
    assert len(model.regimes) == 1 and not model.is_curved() and model.version > 0
    assert_allclose(step_response(model, 60), 2 * lagged(np.ones((60, 1)), 10, 3), atol=0.1)


@pytest.mark.parametrize("first_input", [0.0, 1.0])
def test_a_log_need_not_start_at_rest(first_input):
    u = 1.0 * (np.arange(3000)[:, None] % 500 > 440)
    u[0] = first_input
    x = noisy(100 * lagged(u, 2000, 20) + 8 * np.exp(-np.arange(3000) / 2000)[:, None], 0.02)
    model = CCast().fit(x, u)
    assert only_regime(model).gain.item() == pytest.approx(100, rel=0.05) and model.excitation() > 10


def test_readings_that_the_sensor_holds_are_not_taken_for_dynamics():
    u = steps(4000, longest=150)
    regime = only_regime(CCast().fit(np.repeat(noisy(2 * lagged(u, 30, 10), 0.02)[::5], 5, axis=0), u))
    assert_allclose([regime.gain, regime.time_constant, regime.dead_time], [[[2]], [[30]], [[10]]], rtol=0.05)


def test_a_plant_without_dynamics_is_rid_of_a_load_once_a_second_reading_confirms_it():
    u = steps(600)
    x = noisy(2 * u, 0.01)
    controller, reading, outputs = MPC(CCast().fit(x, u), Problem(1, [-1], [1], [0.2]), "qp"), x[-1], []
    for t in range(130):
        outputs.append(2 * controller.step(reading, [0.0]).u + 0.2 * (t >= 100))
        reading = noisy(outputs[-1], 0.01, t)
    assert np.abs(outputs[102:]).max() < 0.04


def test_the_local_models_draws_scatter_as_the_gain_error_says():
    u = steps(600, longest=40)
    model = CCast().fit(noisy(two_lags(u) + wander(600, 0.2, 50), 0.02), u)
    local = model.local_model(draws=200)
    gains = [step_responses(each.A, each.B, each.C, 500)[-1].sum() for each in local.draws]
    regime = only_regime(model)
    assert model.version == 0
    assert np.std(gains) == pytest.approx(regime.gain_error.item(), rel=0.25)


def test_a_faint_effect_that_comes_at_once_is_mostly_found():
    logs = [(steps(300, seed=seed), seed) for seed in range(40)]
    models = [CCast(nonlinear=False).fit(noisy(0.55 * lagged(u, 1.0), 1.0, seed), u) for u, seed in logs]
    dead_times = np.array([only_regime(model).dead_time[0, 0] for model in models])
    assert np.count_nonzero(dead_times < 10) >= 29 and not np.any(dead_times >= 10)


def test_a_load_on_an_integrator_with_a_slow_tail_is_followed_as_a_ramp():
    rng = np.random.default_rng(0)
    u = np.r_[np.repeat(rng.uniform(-0.3, 0.3, 50), 20), np.zeros(150)]
    loaded = u + 0.1 * (np.arange(len(u)) >= 1100)
    x = 0.1 * np.cumsum(loaded) + 10 * lagged(loaded, 200) + 0.003 * rng.normal(size=len(u))
    model = CCast().fit(x[:1000], u[:1000])
    for t in range(1000, 1130):
        model.update(x[t], u[t])
    assert model.forecast(u[1130:]).mean[-1, 0] == pytest.approx(x[-1], abs=0.05)  # it rises by 0.28 meanwhile


def test_a_plant_that_starts_away_from_rest_under_a_drift_still_settles():
    """An integrator that a zero all but cancels can soak up such a start."""
    x, u = fit_speed.log(10_000, 3, 2)
    assert CCast().fit(x[:, 0], u).summary().regimes[0].gain[0] == pytest.approx(fit_speed.GAINS[0], rel=0.2)
