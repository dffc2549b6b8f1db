import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from ccast import AR, LocalLevel, Structural
from ccast.series.kalman import companion, summed
from sim.components import plot_components

WEEK = np.array([2.0, 1, 0, 0, -1, -3, 1])


def autoregression(rows, seed=0):
    return lfilter([1], [1, -1.2, 0.6], np.random.default_rng(seed).normal(size=rows))


def with_gaps(y):
    y = y.copy()
    y[np.random.default_rng(1).random(len(y)) < 0.15] = y[40:52] = np.nan
    return y


@pytest.fixture(scope="module")
def weekly():
    rng = np.random.default_rng(2)
    trend = 50 + np.cumsum(0.1 * rng.normal(size=210))
    whole = trend + np.resize(WEEK, 210) + 0.3 * autoregression(210) + 0.2 * rng.normal(size=210)
    return whole, with_gaps(whole), Structural().fit(with_gaps(whole))


def test_the_local_level_of_the_nile():
    found = LocalLevel().fit(nile.load_pandas().data["volume"]).parameters[0]
    assert found["noise_variance"] == pytest.approx(15099, rel=0.01)
    assert found["trend_variance"] == pytest.approx(1469, rel=0.01)


def test_ar_solves_yule_walker_at_the_order_of_least_aic():
    y = 10 + 3 * autoregression(600)
    covariance = np.correlate(y - y.mean(), y - y.mean(), "full")[len(y) - 1 :] / len(y)
    fits = [solve_toeplitz(covariance[:order], covariance[1 : order + 1]) for order in range(1, 13)]
    variances = np.array([covariance[0] - a @ covariance[1 : len(a) + 1] for a in fits])
    aic = len(y) * np.log(variances) + 2 * np.arange(2, 14)
    found = AR(max_order=12).fit(y).parameters[0]
    assert_allclose(found["aic_excess"], aic - aic.min(), atol=1e-5)
    assert found["order"] == aic.argmin() + 1
    assert_allclose(found["coefficients"], fits[aic.argmin()], atol=1e-8)
    assert found["variance"] == pytest.approx(variances[aic.argmin()])


def test_gaps_do_not_bias_ar():
    found = AR(order=2).fit(with_gaps(autoregression(1200))).parameters[0]
    assert_allclose(found["coefficients"], [1.2, -0.6], atol=0.1)
    assert found["variance"] == pytest.approx(1, rel=0.15)


def test_ar_filters_and_smooths_as_statsmodels_does():
    y = with_gaps(autoregression(150))
    model = AR(order=4).fit(y)
    found, centre = model.parameters[0], np.nanmean(y)
    other = SARIMAX(y - centre, order=(4, 0, 0)).smooth([*found["coefficients"], found["variance"]])
    assert_allclose(model.filter(y).mean[:, 0] - centre, other.filtered_state[0], atol=1e-7)
    assert_allclose(model.smooth(y).mean[:, 0] - centre, other.smoothed_state[0], atol=1e-7)
    assert_allclose(model.smooth(y).std[:, 0] ** 2, other.smoothed_state_cov[0, 0], atol=1e-7)


def test_structural_agrees_with_statsmodels_gaps_included(weekly):
    _, y, model = weekly
    found = model.parameters[0]
    variances = [found[f"{name}_variance"] for name in ("noise", "trend", "season", "ar")]
    reference = UnobservedComponents(y, "llevel", seasonal=7, autoregressive=2, use_exact_diffuse=True)
    other = reference.smooth([*variances, *found["coefficients"]])
    filtered, smoothed = model.filter(y), model.smooth(y)
    for name, part in {"trend": other.level, "season": other.seasonal, "ar": other.autoregressive}.items():
        assert_allclose(filtered.components[name][28:, 0], part.filtered[28:], atol=1e-4)
        assert_allclose(filtered.component_std[name][28:, 0] ** 2, part.filtered_cov[28:], atol=1e-4)
        assert_allclose(smoothed.components[name][:, 0], part.smoothed, atol=1e-3)
        assert_allclose(smoothed.component_std[name][:, 0] ** 2, part.smoothed_cov, atol=1e-3)
    assert_allclose(sum(smoothed.components.values()), smoothed.mean)
    ours, theirs = model.forecast(horizon=100), other.get_forecast(100)
    assert_allclose(ours.mean[:, 0], theirs.predicted_mean, atol=1e-4)
    assert_allclose(ours.std[:, 0], theirs.se_mean, atol=1e-4)
    assert other.llf > reference.fit(disp=False, maxiter=200).llf - 0.1


def test_the_compiled_likelihood_equals_statsmodels():
    y, coefficients = with_gaps(autoregression(150)), np.array([0.9, -0.3, 0.1])
    errors, variances = summed([companion(coefficients, 2.0, stationary=True)], 0.5).innovations(y)
    expected = SARIMAX(y, order=(3, 0, 0), measurement_error=True).loglike([*coefficients, 0.5, 2.0])
    assert -0.5 * np.sum(np.log(2 * np.pi * variances) + errors**2 / variances) == pytest.approx(expected)


def test_structural_finds_the_season_and_fills_gaps(weekly):
    whole, y, model = weekly
    assert model.parameters[0]["period"] == 7
    assert_allclose(model.smooth(y).components["season"][:7, 0], WEEK, atol=0.3)
    filled, gaps = model.fill(y), np.isnan(y)
    assert_array_equal(filled[~gaps], y[~gaps])
    straight = np.interp(np.arange(len(y)), np.flatnonzero(~gaps), y[~gaps])
    assert np.std((filled - whole)[gaps]) < 0.4 * np.std((straight - whole)[gaps])


def test_a_second_order_trend_carries_its_slope_on_and_invents_no_season():
    y = 0.5 * np.arange(120) + np.random.default_rng(0).normal(size=120)
    model = Structural(trend_order=2, ar_order=0).fit(y)
    assert model.parameters[0]["period"] == 1
    assert model.forecast(horizon=21).mean[-1, 0] == pytest.approx(70, abs=1.5)


def test_the_plot_is_written_whatever_the_name(weekly, tmp_path):
    _, y, model = weekly
    path = plot_components(model, y, tmp_path / "parts.png", horizon=14, name=r"$\cost{$")
    assert path.read_bytes().startswith(b"\x89PNG")


def test_errors_name_their_cause(weekly):
    _, y, model = weekly
    for call, cause in [
        (lambda: Structural(trend_order=3), "trend_order is 3"),
        (lambda: Structural(period=200).fit(y), "needs a run of 400 rows"),
        (lambda: AR(order=2, max_order=5), "only one"),
        (lambda: AR(order=30).fit(y[:20]), "order 30 needs more"),
        (lambda: model.smooth(np.zeros((5, 2))), r"\(rows, 1\)"),
        (lambda: model.fill([1.0, np.inf]), "infinite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
