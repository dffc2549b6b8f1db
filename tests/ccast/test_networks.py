"""`rbf` and `bayes`: what they learn, how they adapt, and their rollouts."""

import copy
from functools import cache, partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime
from scipy.signal import lfilter

from benchmarks.support import known_series as known
from ccast import RBF, Bayes
from ccast.series.rbf import _Descent
from mpc import MPC, Problem

QUICK = {"rbf": RBF, "bayes": partial(Bayes, hidden=4, chains=2, draws=30)}
both = pytest.mark.parametrize("name", QUICK)


def steps(rows, seed, hold=8):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, rows // hold), hold)


def lag(u, *, delay=0, pole=0.8, noise=0.01):
    """A first-order lag of unit gain, with noise in its dynamics."""
    return lfilter(
        [1], [1, -pole], (1 - pole) * np.append(np.zeros(delay), u)[: len(u)] + noise * known.white(len(u), 9)
    )


def valve(u):
    return np.tanh(3 * u)


@cache
def _on_valve(name):
    u = steps(800, 0, hold=4)
    return QUICK[name](online=False).fit(lag(valve(u)), u)


@pytest.fixture
def model(name):
    return copy.deepcopy(_on_valve(name))


def feed(model, x, u=None):
    """The RMS of the one-step errors while the model takes the rows."""
    errors = []
    for t, value in enumerate(x):
        row = None if u is None else u[t]
        errors.append(model.forecast(None if u is None else [row], horizon=1).mean[0, 0] - value)
        model.update(value, row)
    return np.sqrt(np.nanmean(np.square(errors)))


def step_response(model, ticks=30):
    return (model.forecast(np.full(ticks, 0.5)).mean - model.forecast(np.zeros(ticks)).mean)[:, 0] / 0.5


def test_the_descent_has_the_gradient_of_its_loss():
    rng = np.random.default_rng(0)
    e = rng.normal(size=(80, 2))
    descent = _Descent(np.column_stack([e, np.ones(80)]), e, np.sin(2 * e[:, 0]) * e[:, 1], 3)
    start = descent.start(rng)
    assert_allclose(descent.loss(start)[1], approx_fprime(start, lambda v: descent.loss(v)[0]), atol=1e-5)


def test_on_chaos_rbf_has_a_fraction_of_the_error_of_its_linear_part():
    x = known.henon(900, 0) + 0.005 * known.white(900, 0)
    whole, linear = (feed(RBF(units=units).fit(x[:700]), x[700:]) for units in (None, 0))
    assert whole < 0.05 * linear


def test_on_a_linear_series_rbf_keeps_no_gaussians_and_forecasts_as_theory_says():
    x = known.red(3000, 0)
    model = RBF().fit(x)
    forecast, lead = model.forecast(horizon=8), np.arange(1, 9)
    assert len(model.centres) == 0
    assert_allclose(forecast.mean[:, 0], x[-1] * 0.9**lead, atol=0.3)
    assert_allclose(forecast.std[:, 0], np.sqrt((1 - 0.81**lead) / 0.19), rtol=0.25)


@both
def test_a_saturating_input_is_learned(model):
    for level in (-0.9, -0.2, 0.1, 0.7):
        assert model.forecast(np.full(30, level)).mean[-1, 0] == pytest.approx(valve(level), abs=0.07)


@both
def test_rollouts_equal_forecasts_and_have_their_gradients(model):
    plan = steps(12, 1, hold=3)
    plans = torch.tensor(plan[None, :, None], requires_grad=True)
    means = model.rollout(plans)
    assert_allclose(means.detach()[0], model.forecast(plan).mean, atol=1e-9)
    means.sum().backward()
    expected = approx_fprime(plan, lambda v: model.forecast(v).mean.sum(), 1e-6)
    assert_allclose(plans.grad[0, :, 0], expected, atol=1e-3)


@both
def test_it_drives_the_sampling_controller_to_the_setpoint(model):
    controller = MPC(model, Problem(1.0, [-1], [1], [0.1], horizon=10), samples=96)
    x, sources = model.layout.last_x[0], set()
    for _ in range(30):
        action = controller.step([x], [0.6])
        x, sources = 0.8 * x + 0.2 * valve(action.u[0]), sources | {action.source}
    assert sources == {"mpc"} and x == pytest.approx(0.6, abs=0.02)


@both
def test_a_long_dead_time_is_found(name):
    u = steps(1200, 0)
    found = step_response(QUICK[name]().fit(lag(u, delay=12), u), 40)
    assert_allclose(found, lag(np.ones(40), delay=12, noise=0), atol=0.08)


@both
def test_online_learning_follows_a_change_of_gain(name):
    u = steps(1200, 0)
    x = lag(np.where(np.arange(1200) < 640, u, 1.5 * u))
    errors = []
    for online in (True, False):  # 1,200 rows are too few for a second fit
        model = QUICK[name](online=online).fit(x[:640], u[:640])
        for t in range(640, 1100):
            model.update(x[t], u[t])
        errors.append(feed(model, x[1100:], u[1100:]))
    assert errors[0] < 0.6 * errors[1]


def test_a_model_of_a_short_log_is_fitted_again_as_the_rows_double():
    x = known.henon(500, 0)
    online, frozen = RBF().fit(x[:25]), RBF(online=False).fit(x[:25])
    for value in x[25:400]:
        online.update(value)
        frozen.update(value)
    assert feed(online, x[400:]) < 0.05 * feed(frozen, x[400:])


def test_neither_a_long_hold_nor_a_wild_reading_spoils_the_gain():
    u = np.concatenate([steps(400, 0), np.full(4000, 0.3)])
    x = lag(u)
    x[500] = 1e6
    model = RBF().fit(x[:400], u[:400])
    for t in range(400, len(x)):
        model.update(x[t], u[t])
    assert_allclose(step_response(model), lag(np.ones(30), noise=0), atol=0.1)


@both
def test_an_input_that_never_moved_in_the_log_gets_no_invented_effect(name):
    u = np.column_stack([steps(400, 0), np.zeros(400)])
    model = QUICK[name]().fit(lag(valve(u[:, 0])), u)
    assert_allclose(model.forecast(np.tile([0.2, 50.0], (5, 1))).mean, model.forecast(np.tile([0.2, 0], (5, 1))).mean)


@both
def test_far_from_the_log_only_the_linear_part_is_left(model):
    far = [model.forecast([level]).mean[0, 0] for level in (16.0, 18.0, 20.0)]
    assert far[1] > far[0] and far[2] - far[1] == pytest.approx(far[1] - far[0], rel=1e-3)


@both
def test_an_output_that_is_read_only_now_and_then_gets_its_step_response(name):
    u = steps(2400, 0, hold=30)
    slow = np.where(np.random.default_rng(0).random(2400) < 0.12, lag(u, pole=0.95), np.nan)
    model = QUICK[name]().fit(np.column_stack([slow, lag(u)]), u)
    assert_allclose(step_response(model, 60), lag(np.ones(60), pole=0.95, noise=0), atol=0.1)


@pytest.mark.parametrize("method", ["mcmc", "quadratic"])
def test_the_papers_network_forecasts_the_rossler_system_within_its_bands(method):
    x = known.rossler(1100, 5, sensor=0.1)
    model, errors, held = Bayes(hidden=5, method=method, chains=2, direct=False, online=False).fit(x[:400]), [], []
    for t in range(400, 1090):
        if t % 7 == 0:
            forecast = model.forecast(horizon=10)
            errors.append(forecast.mean[:, 0] - x[t : t + 10])
            held.append(np.abs(errors[-1]) <= 1.645 * forecast.std[:, 0])
        model.update(x[t])
    assert np.sqrt(np.mean(np.square(errors))) < 0.12 * x.std()
    assert 0.80 <= np.mean(held) <= 0.97
    assert (model.convergence is None) == (method == "quadratic")


def test_bayes_reports_its_sampling_and_gives_whole_paths():
    x = known.red(300, 0)
    model = Bayes(hidden=2).fit(x)
    report, paths, forecast = model.convergence, model.paths(horizon=6), model.forecast(horizon=6)
    assert report.acceptance.shape == report.step_size.shape == (1, 4)
    assert report.acceptance.mean() == pytest.approx(0.9, abs=0.1) and report.r_hat[0] < 1.05
    assert paths.shape == (200, 6, 1)
    assert_allclose(paths.mean(axis=0), forecast.mean)
    assert np.corrcoef(paths[:, 4:, 0].T)[0, 1] == pytest.approx(0.9 * np.sqrt((1 - 0.81**5) / (1 - 0.81**6)), abs=0.07)
    assert_array_equal(Bayes.from_state(model.state()).convergence.r_hat, report.r_hat)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: RBF(units=-1), "units is -1"),
        (lambda: RBF(dimension=0), "dimension is 0"),
        (lambda: Bayes(method="laplace"), "mcmc or quadratic"),
        (lambda: Bayes(draws=1), "draws is 1"),
        (lambda: RBF().fit(known.white(8, 0)), "longer log"),
        (lambda: RBF(dimension=30).fit(known.white(32, 0)), "dimension=30"),
        (lambda: RBF().fit(np.append(known.white(50, 0), np.full(8000, np.nan))), "last 8,000 rows"),
    ],
)
def test_refusals_name_their_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
