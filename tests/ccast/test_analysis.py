"""Sugihara-May prediction and the diagnosis, on series whose nature is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.support import known_series as known
from ccast import Simplex
from ccast.analysis import diagnose
from ccast.series.embedding import WINDOW, cross_predict


def by_brute_force(x, t, library, dimension, lead):
    """Equation (3), with every distance worked out."""
    vectors = np.array([x[s - dimension + 1 : s + 1] for s in library])
    distance = np.linalg.norm(vectors - x[t - dimension + 1 : t + 1], axis=1)
    near = np.argsort(distance)[: dimension + 1]
    return np.average(x[np.array(library)[near] + lead], weights=np.exp(-distance[near] / distance.min()))


def test_each_library_gives_equation_3():
    x = known.red(400, 0)
    window, halves = cross_predict(x, 3, 1), cross_predict(x, 3, 1, halves=True)
    for t, predicted in zip(window.times[::20], window.predicted[::20, 0], strict=True):
        assert predicted == pytest.approx(by_brute_force(x, t, [s for s in range(2, 399) if abs(s - t) > WINDOW], 3, 1))
    assert halves.times[0] == 200
    for t, predicted in zip(halves.times[::20], halves.predicted[::20, 0], strict=True):
        assert predicted == pytest.approx(by_brute_force(x, t, range(2, 199), 3, 1))


def test_simplex_forecasts_by_equation_3_from_all_the_rows_it_was_given():
    x = 50 + 3 * known.red(300, 1)
    model = Simplex(dimension=3).fit(x[:100])
    for value in x[100:]:
        model.update(value)
    expected = [by_brute_force(x, 299, range(2, 300 - lead), 3, lead) for lead in range(1, 6)]
    assert_allclose(model.forecast(horizon=5).mean[:, 0], expected)


def test_simplex_finds_the_dimension_of_the_henon_map_and_widens_its_band_with_the_lead():
    x = known.henon(1506, 0)
    model = Simplex().fit(x[:1500])
    forecast = model.forecast(horizon=6)
    assert model.dimensions == [2]
    assert (np.abs(forecast.mean[:, 0] - x[1500:]) < 3 * forecast.std[:, 0]).all()
    assert forecast.std[0, 0] < 0.02 * x.std() < forecast.std[-1, 0]


@pytest.mark.parametrize("library", ["window", "halves"])
@pytest.mark.parametrize("rows", [528, 4000])
def test_the_logistic_map_is_chaotic(rows, library):
    found = diagnose(known.logistic(rows, 0), library=library)
    assert (found.kind, found.dimension, found.hurst, found.model) == ("chaotic", 1, None, "rbf")
    assert found.lyapunov == pytest.approx(np.log(2), abs=0.07)
    assert found.semilog.r > found.loglog.r
    # The error doubles each tick until it passes the tolerance.
    assert found.horizon == pytest.approx(1 + np.log2(0.5 / found.error[0]), abs=1.5)


def test_other_chaos_has_its_published_exponent():
    assert diagnose(known.henon(2000, 0)).lyapunov == pytest.approx(0.419, rel=0.1)
    finely_sampled = diagnose(known.lorenz(10_000, 0, interval=0.01))
    # Each machine's rounding leads to another orbit, and over 40 orbits the estimate runs from 11% low to 19% high.
    assert finely_sampled.lyapunov == pytest.approx(0.00906, rel=0.3)


def test_fractional_noise_is_self_similar_on_18_of_20_seeds():
    found = [diagnose(known.fractional(8189, seed)) for seed in range(20)]
    assert sum(each.kind == "self-similar" and abs(each.hurst - 0.577) < 0.08 for each in found) >= 18
    assert all(each.lyapunov is None and each.model == "arx" for each in found)


@pytest.mark.parametrize("hurst", [0.3, 0.8])
def test_other_hurst_exponents(hurst):
    assert diagnose(known.fractional(4000, 0, hurst)).hurst == pytest.approx(hurst, abs=0.08)


@pytest.mark.parametrize(
    "x",
    [
        *(known.white(rows, seed) for rows in (120, 1000) for seed in range(3)),
        known.red(2000, 0),
        np.exp(0.4 * known.red(2000, 0)),
        np.sin(0.3 * np.arange(1000)),
        np.sin(0.3 * np.arange(1000)) + 0.02 * known.white(1000, 0),
        np.arange(500.0),
        known.logistic(60, 0),
    ],
)
def test_noise_cycles_ramps_and_scraps_are_unclear(x):
    found = diagnose(x)
    assert (found.kind, found.lyapunov, found.hurst) == ("unclear", None, None)


def test_white_noise_has_no_usable_horizon():
    assert diagnose(known.white(500, 0)).horizon == 0


def test_gaps_separate_runs_and_units_do_not_mislead():
    runs = [1500 + 1e-3 * known.logistic(200, seed)[:, None] for seed in range(6)]
    for run in runs:
        run[::37] = np.nan
    assert diagnose(runs).lyapunov == pytest.approx(np.log(2), abs=0.07)


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (np.ones(100), {}, "constant"),
        (known.white(20, 0), {}, "20 measurements"),
        (known.white(200, 0).reshape(100, 2), {}, "2 columns"),
        (np.append(known.white(100, 0), np.inf), {}, "infinite"),
        (np.where(np.arange(400) % 3, np.nan, known.white(400, 0)), {}, "resample"),
        (known.white(100, 0), {"library": "all"}, "window or halves"),
        (known.white(100, 0), {"delay": 0}, "delay is 0"),
        (known.white(100, 0), {"delay": 50}, "too long"),
        (known.white(100, 0), {"tolerance": np.nan}, "tolerance"),
    ],
)
def test_refusals_name_their_cause(x, options, cause):
    with pytest.raises(ValueError, match=cause):
        diagnose(x, **options)
