"""What every model in the catalogue promises. Run one model's share with `pytest -k NAME`."""

import copy
import functools
import inspect
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from ccast import Forecaster, Model
from ccast.catalogue import MODELS, model_class

QUICK = {
    "orbitmap": {"threshold": 0.5},
    "rbf": {"units": 4},
    "bayes": {"hidden": 2, "draws": 20, "chains": 2},
    "ssdnet": {"epochs": 8, "window": 10, "layers": 1},
}
TRAIN, ROWS, AHEAD = 150, 200, 6

pytestmark = pytest.mark.parametrize("name", MODELS)


def log():
    """Two slow outputs in unlike units, two stepwise inputs, and a label that shifts the first output."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, (ROWS // 5, 2)), 5, axis=0)
    sig = np.where(np.arange(ROWS) // 40 % 2, "finish", "rough")
    x = np.zeros((ROWS, 2))
    for t in range(1, ROWS):
        x[t] = 0.85 * x[t - 1] + 0.3 * u[t] + [0.2 * (sig[t] == "finish"), 0] + 0.02 * rng.normal(size=2)
    return x * [100, 0.01] + [1500, 0], u * [5, 1] + [20, 0], sig


X, U, SIG = log()
for array in (X, U, SIG):
    array.setflags(write=False)  # a model that writes into its input fails wherever it does so


def build(name, **settings):
    return model_class(name)(**QUICK.get(name, {}) | settings)


@functools.cache
def _fitted(name):
    return build(name).fit(X[:TRAIN], U[:TRAIN], SIG[:TRAIN])


@pytest.fixture
def model(name):
    return copy.deepcopy(_fitted(name))


def ahead(model, t=TRAIN):
    forecast = model.forecast(U[t : t + AHEAD], SIG[t : t + AHEAD])
    return np.column_stack([forecast.mean, forecast.std, forecast.regime])


def stream(model, start=TRAIN, rows=12):
    """Every forecast made while the model takes the next rows."""
    made = []
    for t in range(start, start + rows):
        made.append(ahead(model, t))
        model.update(X[t], U[t], SIG[t])
    return np.array(made)


def check(forecast, horizon, outputs):
    assert forecast.mean.shape == forecast.std.shape == (horizon, outputs)
    assert forecast.mean.dtype == forecast.std.dtype == np.float64
    assert np.isfinite(forecast.mean).all() and np.isfinite(forecast.std).all() and (forecast.std > 0).all()
    assert forecast.regime.shape == (horizon,) and forecast.regime.dtype.kind == "i"


def test_builds_with_no_arguments_and_asks_to_be_fitted(name):
    model = model_class(name)()
    assert isinstance(model, Forecaster) and not model.fitted
    for call in (lambda: model.update([0.0]), lambda: model.forecast(horizon=1), model.state):
        with pytest.raises(RuntimeError, match="has not been fitted"):
            call()


@pytest.mark.parametrize("horizon", [1, 45])
def test_shapes(model, horizon):
    check(model.forecast(U[:horizon], SIG[:horizon]), horizon, 2)
    check(model.forecast(horizon=horizon), horizon, 2)


def test_follows_the_stream_in_plant_units_with_a_spread_of_the_right_size(model):
    made = stream(model, rows=40)[:, 0]
    error = np.sqrt(np.mean((made[:, :2] - X[TRAIN : TRAIN + 40]) ** 2, axis=0))
    assert (error < 0.6 * X.std(axis=0)).all()
    assert (np.abs(np.log(np.median(made[:, 2:4], axis=0) / error)) < np.log(4)).all()


def test_a_fit_repeats_from_scratch_whatever_holds_the_numbers_and_leaves_global_generators_alone(name, model):
    again = copy.deepcopy(model)
    stream(again, rows=3)
    before = torch.get_rng_state(), np.random.get_state()[1:3]  # noqa: NPY002
    assert again.fit(X[:TRAIN].tolist(), torch.tensor(U[:TRAIN]), SIG[:TRAIN].tolist()) is again
    assert_array_equal(stream(again), stream(model))
    np.testing.assert_equal(np.random.get_state()[1:3], before[1])  # noqa: NPY002
    assert torch.equal(torch.get_rng_state(), before[0])


def test_a_seed_is_zero_by_default_and_matters(name, model):
    seed = inspect.signature(model_class(name)).parameters.get("seed")
    if seed is None:
        pytest.skip("draws no random numbers")
    assert seed.default == 0
    assert not np.array_equal(stream(build(name, seed=1).fit(X[:TRAIN], U[:TRAIN], SIG[:TRAIN])), stream(model))


def test_saved_or_sent_to_a_worker_it_goes_on_exactly(model, tmp_path):
    stream(model, rows=5)
    model.update([np.nan, X[TRAIN + 5, 1]], U[TRAIN + 5], "new")
    model.save(tmp_path / "model")
    loaded, sent = Model.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))
    assert type(loaded) is type(model)
    expected = stream(model, TRAIN + 6, 36)
    assert_array_equal(stream(loaded, TRAIN + 6, 36), expected)
    assert_array_equal(stream(sent, TRAIN + 6, 4), expected[:4])


def test_forecasting_changes_nothing(model):
    twin = copy.deepcopy(model)
    forecast = model.forecast(U[:20], "never seen")
    forecast.mean[:], forecast.std[:] = np.nan, np.nan
    model.rollout(torch.tensor(U[None, :AHEAD]))
    assert_array_equal(stream(model), stream(twin))


def test_no_use_of_future_measurements_nor_of_the_callers_memory(name, model):
    x, u = X.copy(), U.copy()
    x[TRAIN:] = 1e9  # a view of the first rows still reaches these
    blind = build(name).fit(x[:TRAIN], u[:TRAIN], SIG[:TRAIN])
    x[:], u[:] = np.nan, np.nan
    for t in range(TRAIN, TRAIN + 8):
        assert_array_equal(ahead(blind, t), ahead(model, t))
        x[0], u[0] = X[t], U[t]
        blind.update(x[0], u[0], SIG[t])
        model.update(X[t], U[t], SIG[t])
        x[0], u[0] = np.nan, np.nan


def test_an_input_cannot_act_before_it_is_applied(model):
    plan = U[TRAIN : TRAIN + AHEAD].copy()
    first = model.forecast(plan).mean
    plan[3:] += [4, -1]
    assert_allclose(model.forecast(plan).mean[:3] / X.std(axis=0), first[:3] / X.std(axis=0), atol=1e-5)


def test_rollout_equals_forecast(model):
    plans = U[:36].reshape(3, 12, 2)
    means = model.rollout(torch.tensor(plans), SIG[35:47]).detach().numpy()
    expected = np.array([model.forecast(plan, SIG[35:47]).mean for plan in plans])
    assert means.shape == expected.shape
    assert (np.abs(means - expected) < 1e-3 * X.std(axis=0)).all()


def test_a_refused_row_or_fit_leaves_the_model_as_it_was(model):
    twin = copy.deepcopy(model)
    for row, cause in [
        (([np.inf, 0], U[0], "new"), "infinite"),
        ((X[0], [0, -np.inf], "new"), "infinite"),
        ((X[0, :1], U[0], "new"), "shape"),
        ((X[0], None, "new"), "shape"),
        ((X[0], U[0], ["a", "b"]), "label"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.update(*row)
    with pytest.raises(ValueError, match="rows"):
        model.fit(X, U[:10])
    assert_array_equal(stream(model), stream(twin))


def test_gaps_new_labels_and_wild_readings_in_the_stream(model):
    for t in range(TRAIN, TRAIN + 15):
        model.update([np.nan, X[t, 1] if t % 2 else np.nan], [np.nan, U[t, 1]], "drill" if t % 3 else None)
        check(model.forecast(U[:3], ["drill", "rough", "polish"]), 3, 2)
    model.update([1e90, -1e90], U[0])
    check(model.forecast(U[:20]), 20, 2)
    assert np.isfinite(stream(model)).all()


def test_one_missing_channel_does_not_discard_the_other(model):
    twin = copy.deepcopy(model)
    model.update([np.nan, X[TRAIN, 1]], U[TRAIN])
    twin.update([np.nan, X[TRAIN, 1] + 0.1 * X[:, 1].std()], U[TRAIN])
    assert ahead(model)[0, 1] != ahead(twin)[0, 1]


def test_restart_does_not_join_the_next_row_to_the_last(model):
    model.restart()
    check(model.forecast(U[:3]), 3, 2)
    made = stream(model, 20, 10)[-1, 0]
    assert (np.abs(made[:2] - X[29]) < X.std(axis=0)).all()


def test_one_series_without_inputs(name):
    model = build(name).fit(X[:TRAIN, 0])
    model.update(X[TRAIN, 0])
    forecast = model.forecast(horizon=4)
    check(forecast, 4, 1)
    assert abs(forecast.mean[0, 0] - X[TRAIN + 1, 0]) < X[:, 0].std()
    assert model.rollout(torch.zeros(2, 4, 0)).shape == (2, 4, 1)


def test_separate_runs_with_gaps_constant_and_repeated_columns_and_a_numeric_signal(name):
    x, u = np.column_stack([X[:, 0], np.full(ROWS, 7.0)]), np.column_stack([U[:, 0], U[:, 0], np.zeros(ROWS)])
    x[::9, 0] = x[30:36] = np.nan
    level = (SIG == "finish")[:, None] * 1.0
    runs = [slice(100, 170), slice(180, 183), slice(0, 80)]
    model = build(name).fit(*([part[run] for run in runs] for part in (x, u, level)))
    model.update(x[80], u[80], level[80])
    forecast = model.forecast(u[81:85], level[81:85])
    check(forecast, 4, 2)
    assert abs(forecast.mean[0, 0] - X[81, 0]) < X[:, 0].std()
    assert_allclose(forecast.mean[:, 1], 7.0, rtol=0.05)


def test_units_change_nothing_else(name, model):
    x_unit, u_unit = np.array([2.0**20, 1]), np.array([1, 2.0**-20])
    forecast = build(name).fit(X[:TRAIN] * x_unit, U[:TRAIN] * u_unit, SIG[:TRAIN]).forecast(U[:AHEAD] * u_unit)
    expected = model.forecast(U[:AHEAD])
    assert_allclose(forecast.mean / x_unit, expected.mean, rtol=1e-6)
    assert_allclose(forecast.std / x_unit, expected.std, rtol=1e-6)


@pytest.mark.parametrize("rows", [1, 5])
def test_a_very_short_log_is_fitted_or_refused_in_words(name, rows):
    model = build(name)
    try:
        model.fit(X[:rows], U[:rows], SIG[:rows])
    except ValueError as error:
        assert "row" in str(error) or "measurement" in str(error)
        assert not model.fitted
    else:
        assert np.isfinite(stream(model, rows)).all()
