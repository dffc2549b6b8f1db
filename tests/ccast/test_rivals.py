import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from ccast import ARX, Model, OrbitMap, Persistence, SSDNet
from ccast.rivals.orbitmap_regime import create


def delayed_lag(rows, noise, seed=0):
    """Gain 2, dead time 3 ticks, with white noise on the measurement."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, rows // 4), 4)
    return lfilter([0, 0, 0, 0.4], [1, -0.8], u) + noise * rng.normal(size=rows), u


def step_response(model, ticks=40):
    return (model.forecast(np.ones(ticks)).mean - model.forecast(np.zeros(ticks)).mean)[:, 0]


TRUE_STEP = lfilter([0, 0, 0, 0.4], [1, -0.8], np.ones(40))


def test_persistence_holds_the_last_reading_with_a_random_walks_spread():
    x = np.cumsum(np.random.default_rng(0).normal(size=3000))
    model = Persistence().fit(x)
    model.update(np.nan)
    forecast = model.forecast(horizon=60)
    assert (forecast.mean == x[-1]).all()
    assert_allclose(forecast.std[:, 0], np.sqrt(np.arange(2, 62)), rtol=0.25)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_arx_finds_the_order_dead_time_and_gain(missing):
    x, u = delayed_lag(1200, 0.03)
    x[np.random.default_rng(1).random(len(x)) < missing] = np.nan
    assert_allclose(step_response(ARX().fit(x, u)), TRUE_STEP, atol=0.05)


def test_arx_without_forgetting_equals_batch_least_squares():
    x, u = delayed_lag(400, 0.1)
    model = ARX(order=2, memory=math.inf).fit(x[:100], u[:100])
    for t in range(100, 399):
        model.update(x[t], u[t])
    table = np.column_stack([x[1:-1], x[:-2], u[2:], u[1:-1], np.ones(398)])
    expected = table[-1] @ np.linalg.lstsq(table[:-1], x[2:-1])[0]
    assert model.forecast(u[-1:]).mean[0, 0] == pytest.approx(expected, abs=1e-5)


def test_arx_spread_and_gradient_follow_the_impulse_response():
    rng = np.random.default_rng(0)
    u = rng.normal(size=4000)
    model = ARX(order=1).fit(lfilter([1], [1, -0.9], u + 0.1 * rng.normal(size=4000)), u)
    impulse = 0.9 ** np.arange(10)
    assert_allclose(model.forecast(horizon=10).std[:, 0], 0.1 * np.sqrt(np.cumsum(impulse**2)), rtol=0.05)
    plan = torch.zeros(1, 10, 1, dtype=torch.float64, requires_grad=True)
    model.rollout(plan)[0, -1, 0].backward()
    assert_allclose(plan.grad.ravel(), impulse[::-1], rtol=0.05)


def test_arx_keeps_its_gain_through_a_long_hold_and_a_spike():
    x, u = delayed_lag(800, 0.05)
    model, rng = ARX(memory=100).fit(x, u), np.random.default_rng(1)
    held = lfilter([0, 0, 0, 0.4], [1, -0.8], np.r_[u, np.full(8000, 0.5)])[800:] + 0.05 * rng.normal(size=8000)
    held[20] = 1e6
    for value in held:
        model.update(value, 0.5)
    assert_allclose(step_response(model), TRUE_STEP, atol=0.1)


def test_arx_follows_a_change_of_gain():
    model = ARX(memory=200).fit(*delayed_lag(400, 0.02))
    for x, u in zip(*delayed_lag(2000, 0.02, seed=1), strict=True):
        model.update(2 * x, u)
    assert step_response(model)[-1] == pytest.approx(4, rel=0.05)


def test_arx_learns_a_start_up_that_every_run_repeats():
    rng, start_up = np.random.default_rng(0), np.r_[0, 5, 9, 6, np.zeros(56)]
    runs = [(start_up + lfilter([1], [1, -1.5, 0.7], 0.1 * rng.normal(size=60)))[:, None] for _ in range(12)]
    model = ARX(order=6).fit(runs)
    plain = ARX(order=6).fit([run[6:] for run in runs])
    for each in (model, plain):
        each.restart()
        for value in start_up[:4]:
            each.update(value)
    assert np.abs(model.forecast(horizon=4).mean).max() < 0.5 * np.abs(plain.forecast(horizon=4).mean).max()


def test_arx_does_not_regress_across_the_start_of_runs_cut_from_a_stream():
    x, u = delayed_lag(1200, 0.001)
    runs = [np.split(part[:, None], 40)[::2] for part in (x, u)]
    assert_allclose(step_response(ARX().fit(*runs)), TRUE_STEP, atol=0.01)


def test_an_orbitmap_regime_learns_a_quadratic_law():
    x = [0.3]
    for _ in range(299):
        x.append(3.7 * x[-1] * (1 - x[-1]))
    x = (np.array(x)[:, None] - np.mean(x)) / np.std(x)
    regime, states = create(x, 1.0)
    linear = states[:-1] + regime.p + states[:-1] @ regime.Q.T
    quadratic = regime.step(states[:-1])
    assert np.std(regime.estimate(quadratic) - x[1:]) < 0.8 * np.std(regime.estimate(linear) - x[1:])


def test_orbitmap_forecasts_a_transition_on_the_state_and_goes_on_exactly_when_loaded(tmp_path):
    cycle = np.r_[np.linspace(0, 4, 40), 10 - 0.1 * np.arange(30)]
    x = np.resize(cycle, 640) + 0.005 * np.random.default_rng(0).normal(size=640)
    model = OrbitMap().fit(x[:457])  # three ticks before a jump
    forecast = model.forecast(horizon=8)
    assert_allclose(forecast.mean[:, 0], x[457:465], atol=0.4)
    assert math.isfinite(model.threshold)
    model.save(tmp_path / "model")
    loaded = Model.load(tmp_path / "model")
    for value in np.r_[x[457:470], np.sin(np.arange(60.0))]:
        model.update(value)
        loaded.update(value)
    assert_array_equal(loaded.forecast(horizon=9).mean, model.forecast(horizon=9).mean)


def test_ssdnet_uses_the_coming_inputs_and_chooses_a_window():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 560)
    x = 2 * u + 0.05 * rng.normal(size=560)
    model, errors = SSDNet(epochs=16, layers=1).fit(x[:500], u[:500]), []
    assert model.window in (10, 20, 30, 40, 50)
    for t in range(500, 555):
        errors.append(model.forecast(u[t : t + 5]).mean[-1, 0] - x[t + 4])
        model.update(x[t], u[t])
    assert np.std(errors) < 0.5 * x.std()


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [(ARX, "order", 0), (ARX, "memory", math.nan), (OrbitMap, "threshold", -1), (SSDNet, "window", 2.5)],
)
def test_a_bad_setting_is_named(kind, setting, value):
    with pytest.raises(ValueError, match=f"{setting} is {value}"):
        kind(**{setting: value})
