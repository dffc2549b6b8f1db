"""C-CAST on the streams that break recursive estimators."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from streams import feed, noisy, rms, step_response, steps, switching, two_lags

from ccast import CCast

U = steps(1400, longest=30)
X = noisy(two_lags(U), 0.02)
STEP = two_lags(np.ones((40, 1)))


@pytest.fixture(scope="module")
def fitted():
    return CCast().fit(X[:1000], U[:1000])


@pytest.fixture
def model(fitted):
    return copy.deepcopy(fitted)


def test_after_100000_ticks_of_constant_input_the_next_step_is_forecast_as_well_as_before(model):
    before = rms(step_response(model, 40) - STEP)
    u = np.r_[U[:1000], np.full((100_000, 1), 0.3), np.full((40, 1), -0.7)]
    x = two_lags(u)
    for row in noisy(x[1000:-40], 0.02, seed=1):
        model.update(row, [0.3])
    assert len(model.regimes) == 1
    assert rms(model.forecast(u[-40:]).mean - x[-40:]) < before + 0.02


@pytest.mark.parametrize("size", [0.5, 5, 1e9])
def test_one_wild_reading_makes_no_regime_and_spoils_none(model, size):
    clean, x = copy.deepcopy(model), X.copy()
    x[1100] += size
    errors, expected = feed(model, x[1000:], U[1000:])[0], feed(clean, X[1000:], U[1000:])[0]
    assert len(model.regimes) == 1
    assert rms(errors[101:]) < 1.02 * rms(expected[101:])
    assert_allclose(step_response(model, 40), step_response(clean, 40), atol=0.01)


def test_wild_readings_in_a_log_do_not_spoil_its_fit():
    x = X.copy()
    x[50::45] += np.logspace(0, 9, 30)[:, None]
    model = CCast().fit(x, U)
    assert len(model.regimes) == 1
    assert_allclose(step_response(model, 40), STEP, atol=0.1)


@pytest.mark.parametrize("pole", [1.0, 1.03])
def test_integrating_and_unstable_plants_are_learned_from_a_closed_loop(pole):
    x, u, level = np.zeros((800, 1)), steps(800), 0.0
    noise = noisy(x, 0.005)
    for t in range(1, 800):
        u[t] -= 0.8 * x[t - 1]
        level = pole * level + 0.1 * u[t]
        x[t] = level + noise[t]
    model = CCast().fit(x, u)
    assert_allclose(step_response(model, 20)[:, 0], signal.lfilter([0.1], [1, -pole], np.ones(20)), rtol=0.05)
    assert np.isfinite(model.forecast(horizon=5000).mean).all()
    assert pole == 1 or model.summary().regimes[0].gain[0, 0] == np.inf


def test_an_output_that_an_unstable_one_drives_is_not_said_to_settle():
    rng = np.random.default_rng(0)
    x, u, state = np.zeros((1500, 2)), np.zeros((1500, 1)), np.zeros(2)
    for t in range(len(x)):
        u[t] = -2 * state[0] + rng.normal()
        state = [[1.05, 0], [0.05, 0.6]] @ state + np.array([0.1, 0.5]) * u[t] + 0.01 * rng.normal(size=2)
        x[t] = state
    assert CCast().fit(x, u).summary().regimes[0].gain.tolist() == [[np.inf], [np.inf]]


def test_constant_and_duplicated_columns_change_nothing_that_matters():
    model = CCast().fit(np.column_stack([X, X, np.full(len(X), 7.0)]), np.column_stack([U, U, np.ones(len(U))]))
    held = np.tile([0.0, 0.0, 1.0], (40, 1))
    low, high = model.forecast(held).mean, model.forecast(held + np.array([1, 1, 0])).mean
    assert_allclose((high - low)[:, :2], np.hstack([STEP, STEP]), atol=0.1)
    assert_allclose(high[:, 2], 7.0)
    assert model.excitation()[2] == 0


def test_separate_runs_are_not_regressed_across_their_joins():
    inputs = [np.r_[np.full((300, 1), level), steps(60, seed=k)] for k, level in enumerate([-1, 1, -0.5] * 5)]
    model = CCast().fit([noisy(two_lags(u), 0.02, k)[298:] for k, u in enumerate(inputs)], [u[298:] for u in inputs])
    assert len(model.regimes) == 1
    assert_allclose(step_response(model, 40), STEP, atol=0.1)


@pytest.mark.parametrize(("x_unit", "u_unit"), [(1e6, 1), (1, 1e6), (1e-6, 1e6)])
def test_rescaling_a_column_changes_nothing_but_its_units(x_unit, u_unit):
    modes, u = np.repeat(list("abacab"), 150), steps(900)
    x = noisy(switching(u, modes), 0.02)
    results = []
    for a, b in ((1, 1), (x_unit, u_unit)):
        errors, regimes = feed(CCast().fit(a * x[:400], b * u[:400]), a * x[400:], b * u[400:])
        results.append(np.column_stack([errors / a, regimes]))
    assert_allclose(*results, atol=1e-6)


def test_a_load_step_is_taken_up_without_a_new_regime(model):
    x = noisy(two_lags(U + 0.3 * (np.arange(1400) >= 1100)[:, None]), 0.02)
    feed(model, x[1000:1360], U[1000:1360])
    assert len(model.regimes) == 1
    assert rms(model.forecast(U[1360:]).mean - x[1360:]) < 0.08  # the load itself is worth 0.9


@pytest.mark.parametrize("keep", [0.8, 0.15])
def test_missing_measurements(keep):
    u = steps(3000, longest=40)
    x = noisy(two_lags(u), 0.02)
    gappy = np.where(np.random.default_rng(1).random(x.shape) < keep, x, np.nan)
    model = CCast().fit(gappy[:2500], u[:2500])
    assert_allclose(step_response(model, 40), STEP, atol=0.2)
    errors = feed(model, gappy[2500:], u[2500:])[0]
    assert rms(errors) < 0.08


def test_an_input_that_does_nothing_is_not_called_excited():
    excitation = CCast().fit(X, np.column_stack([U, steps(1400, seed=5)])).excitation()
    assert excitation[0] > 20 and excitation[1] < 4


def test_a_long_log_keeps_a_regime_from_its_beginning():
    modes = np.repeat(["b", "a"], [600, 20_000])
    u = steps(len(modes))
    model = CCast().fit(noisy(switching(u, modes), 0.02), u, modes)
    assert len(model.state()["learned"]["rows"]) <= 8192
    assert_allclose([step_response(model, 80, sig=mode)[-1, 0] for mode in "ab"], [2, -1], rtol=0.03)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="max_regimes is 0"):
        CCast(max_regimes=0)


COLUMNS = [
    lambda rng, t: rng.normal(size=len(t)),
    lambda rng, t: rng.normal(size=len(t)).cumsum(),
    lambda rng, t: 0.0 * t,
    lambda rng, t: 1.0 * t,
    lambda rng, t: rng.standard_cauchy(len(t)) ** 3,
    lambda rng, t: 1e6 * (t > rng.integers(len(t))),
]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    outputs=st.lists(st.sampled_from(COLUMNS), min_size=1, max_size=3),
    inputs=st.lists(st.sampled_from(COLUMNS), max_size=2),
    rows=st.sampled_from([2, 3, 9, 120]),
    missing=st.sampled_from([0, 0.3, 0.95]),
    hold=st.sampled_from([1, 25]),
)
def test_any_log_gives_finite_forecasts(outputs, inputs, rows, missing, hold):
    rng, t = np.random.default_rng(0), np.arange(rows + 60)
    x, u = (np.array([make(rng, t) for make in columns]).reshape(-1, len(t)).T for columns in (outputs, inputs))
    x[1:][rng.random(x[1:].shape) < missing] = np.nan
    model = CCast(max_regimes=2).fit(x[:rows], u[:rows], t[:rows] // hold)
    for row in range(rows, len(t)):
        model.update(x[row], u[row], row // hold)
        forecast = model.forecast(u[:5])
        assert np.isfinite(forecast.mean).all() and np.isfinite(forecast.std).all() and (forecast.std > 0).all()
