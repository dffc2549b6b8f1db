"""The regime modules, their adjoint gradients, and what a fit says of them."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import signal
from streams import noisy, step_response, steps, two_lags

from ccast import CCast
from ccast.regimes.module import Latent, Regime
from ccast.regimes.tables import Lags, reads_all


def small_lags(rate=(2.0, 0.4, 0.1, 0.7), gain=(1.0, 0.8, 1.3, -0.6)):
    """One fed-back output and two inputs."""
    channel, delay = np.array([0, 1, 1, 2]), np.array([0, 0, 2, 1])
    return Lags.of(channel, delay, np.array(rate), np.array(gain), np.zeros(3), np.ones(3), reads_all(1, len(rate)))


def exact_outputs(lags, weights, u):
    """The same regime by scipy's matrix exponential."""
    n = len(lags.rate)
    a, b, *_ = signal.cont2discrete((-np.diag(lags.rate), np.diag(lags.rate * lags.gain), np.eye(n), 0 * np.eye(n)), 1)
    s, v = np.zeros(n), np.zeros((len(u) + 3, 3))
    for t in range(len(u)):
        v[t, 1:] = u[t]
        s = a @ s + b @ v[t - lags.delay, lags.channel]
        v[t + 1, 0] = weights[0] @ np.r_[s, 1]
    return v[1 : len(u) + 1, 0]


def central_differences(loss, lags):
    """The gradient in (log rate, gain)."""

    def moved(change):
        return loss(small_lags(lags.rate * np.exp(change[:4]), lags.gain + change[4:]))

    return np.array([(moved(change) - moved(-change)) / 2e-6 for change in 1e-6 * np.eye(8)])


def test_adjoint_gradients_match_finite_differences_under_stepwise_inputs():
    lags, weights, u = small_lags(), np.array([[0.5, 1.0, -0.7, 0.4, 0.1]]), steps(60, 2)
    regime, target = Regime(Latent(lags), weights, 2), np.sin(np.arange(60) / 5)
    outputs = regime(torch.tensor(u))[:, 0]
    assert_allclose(outputs.detach(), exact_outputs(lags, weights, u), atol=1e-4)
    ((outputs - torch.tensor(target)) ** 2).sum().backward()
    expected = central_differences(lambda lags: ((exact_outputs(lags, weights, u) - target) ** 2).sum(), lags)
    assert_allclose(torch.cat([regime.latent.log_rate.grad, regime.latent.gain.grad]), expected, rtol=2e-3)


def test_a_fit_works_where_the_caller_has_turned_gradients_off():
    u = steps(400)
    x = noisy(two_lags(u), 0.03)
    with torch.inference_mode():
        quiet = CCast().fit(x, u)
    assert_allclose(step_response(quiet, 20), step_response(CCast().fit(x, u), 20))


@pytest.fixture(scope="module")
def coupled():
    u = steps(1200, 2, longest=40) * [1, 50] + [0, 200]
    x = np.column_stack(
        [two_lags(u[:, 0]) + two_lags(u[:, 1] - 200, 0.02, 5, 1, 0), two_lags(u[:, 1] - 200, -10, 8, 0.1, 9)]
    )
    return CCast().fit(noisy(x, np.array([0.01, 1.0])), u), u


def test_module_kernel_and_python_control_give_one_step_response(coupled):
    import control

    model, u = coupled
    (regime,) = model.regimes
    assert isinstance(regime, torch.nn.Module) and regime.A.shape[0] == regime.B.shape[0] == regime.C.shape[1]
    held = np.tile(u[-1], (50, 1))
    exported = control.step_response(regime.to_control(dt=0.5), T=0.5 * np.arange(51)).outputs  # (p, m, ticks)
    for j, step in enumerate(np.eye(2)):
        kernel = model.forecast(held + step).mean - model.forecast(held).mean
        assert_allclose((regime(held + step) - regime(held)).detach(), kernel, atol=2e-3 * np.abs(kernel).max())
        assert_allclose(exported[:, j, 1:].T, kernel, atol=1e-6)


def test_the_summary_is_in_plant_units(coupled):
    summary = coupled[0].summary(outputs=["level", "flow"], inputs=["pump", "valve"], dt=2.0)
    (regime,) = summary.regimes
    assert regime.share == 1 and not summary.transitions
    assert_allclose(regime.gain[[0, 0, 1], [0, 1, 1]], [3, 0.02, -10], rtol=0.03)
    assert_allclose([regime.time_constant[1, 1], regime.dead_time[1, 1]], [16, 18], atol=1)
    assert "valve -> flow: gain -10" in str(summary) and "pump -> flow: no clear effect" in str(summary)
    with pytest.raises(ValueError, match="a list of 2 names"):
        coupled[0].summary(outputs=["level"])


def test_changing_a_regime_module_leaves_the_model_alone(coupled):
    model, u = coupled
    before = model.forecast(u[:5]).mean
    for parameter in model.regimes[0].parameters():
        parameter.data.zero_()
    assert_allclose(model.forecast(u[:5]).mean, before)
