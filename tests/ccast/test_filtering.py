"""The recursive pieces of a tick, run as plain Python, each against an answer that is found in another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

from ccast.filtering import change_tests, gate, kalman, least_squares
from ccast.filtering.disturbance import COLOUR, CYCLE, LEVEL, LOAD, Component, Disturbance, Shape
from ccast.filtering.whitening import whiten
from ccast.regimes.tables import OUTPUT


def record(fields, **values):
    """One record with its fields as attributes, which is how a kernel sees it."""
    one = np.zeros(1, fields).view(np.recarray)[0]
    for name, value in values.items():
        one[name] = value
    return one


def take_row(weights, cov, s, x, noise, forgetting):
    column = np.empty(len(s))
    variance = kalman.variance_along(cov, s, column)
    weights += column * least_squares.update(cov, column, variance, x - weights @ s, noise, forgetting)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def prior(rng):
    root = rng.normal(size=(4, 4))
    return rng.normal(size=4), root @ root.T + np.eye(4)


def test_without_forgetting_the_recursion_is_weighted_batch_least_squares(rng, prior):
    s, x, noise = rng.normal(size=(50, 4)), rng.normal(size=50), rng.uniform(0.1, 2, 50)
    whitening = np.linalg.inv(np.linalg.cholesky(prior[1]))
    design = np.vstack([whitening, s / np.sqrt(noise)[:, None]])
    target = np.r_[whitening @ prior[0], x / np.sqrt(noise)]
    weights, cov = prior
    for row in zip(s, x, noise, strict=True):
        take_row(weights, cov, *row, forgetting=0.0)
    assert_allclose(weights, linalg.lstsq(design, target)[0], atol=1e-9)
    assert_allclose(cov, np.linalg.inv(design.T @ design), atol=1e-9)


def test_forgetting_drops_its_share_of_the_information_along_the_row(rng, prior):
    weights, cov = prior
    expected, information = weights.copy(), np.linalg.inv(cov)
    for s, x in zip(rng.normal(size=(30, 4)), rng.normal(size=30), strict=True):
        information = information + np.outer(s, s) * (1 / 0.5 - 0.1 / (s @ np.linalg.solve(information, s)))
        expected = expected + np.linalg.solve(information, s) * (x - expected @ s) / 0.5
        take_row(weights, cov, s, x, noise=0.5, forgetting=0.1)
    assert_allclose(weights, expected, atol=1e-9)
    assert_allclose(cov, np.linalg.inv(information), atol=1e-9)


def test_a_long_hold_does_not_wind_up_the_covariance(rng, prior):
    weights, cov = prior
    before, s = cov.copy(), rng.normal(size=4)
    for _ in range(300):
        take_row(weights, cov, s, 1.0, noise=0.5, forgetting=0.1)
    assert s @ cov @ s == pytest.approx(0.1 * 0.5)  # as from the last ten rows
    assert np.linalg.eigvalsh(before - cov).min() > -1e-9


def test_the_noise_is_a_mean_square_at_first_and_then_an_exponential_average(rng):
    squares, noise, noises = rng.uniform(0.5, 3, 400), 2.0, []
    for rows, square in enumerate(squares, 1):
        noise = least_squares.next_noise(noise, square / noise, rows)
        noises.append(noise)
    young = least_squares.NOISE_MEMORY - least_squares.PRIOR_ROWS
    assert noises[young - 1] == pytest.approx(np.r_[np.full(least_squares.PRIOR_ROWS, 2.0), squares[:young]].mean())
    kept = (1 - 1 / least_squares.NOISE_MEMORY) ** np.arange(len(squares) - young, -1, -1)
    assert noise == pytest.approx(kept[0] * noises[young - 1] + np.diff(kept) @ squares[young:])


def test_one_wild_error_barely_moves_the_noise_and_none_takes_it_to_zero():
    assert least_squares.next_noise(1.0, 1e12, 1000) == least_squares.next_noise(1.0, change_tests.CAP, 1000) < 1.1
    assert least_squares.next_noise(least_squares.NOISE_FLOOR, 0.0, 1000) == least_squares.NOISE_FLOOR


DISTURBANCES = {
    "level": Component(LEVEL, 0.2),
    "load": Component(LOAD, 0.5, 6.0),
    "colour": Component(COLOUR, 2.0, 8.0),
    "colour through two lags": Component(COLOUR, 2.0, 8.0, 3.0),
}


def covariance_of(component, rows):
    """(rows, rows) of the disturbance, from its definition as filtered white noise that began long ago."""
    ticks = np.arange(rows)
    if component.kind == LEVEL:
        return component.variance * (rows + np.minimum.outer(ticks, ticks))
    poles = np.exp(-1 / np.array([time for time in component[2:] if time]))
    pulse = signal.lfilter([1.0], np.poly(poles), np.eye(1, 2000)[0])
    stationary = linalg.toeplitz(np.correlate(pulse, pulse, "full")[1999:][:rows])
    if component.kind == COLOUR:
        return component.variance * stationary / stationary[0, 0]
    sums = np.tri(rows, k=-1)  # a load is the sum of its slopes so far
    return component.variance * (rows + (1 - poles[0]) ** 2 * sums @ stationary @ sums.T)


@pytest.mark.parametrize("name", DISTURBANCES)
@pytest.mark.parametrize("kept", [1.0, 0.6])
def test_whitening_is_the_cholesky_factor_of_the_disturbances_covariance(rng, name, kept):
    rows = 200
    table, seen = rng.normal(size=(rows, 2)), rng.random(rows) < kept
    found = whiten(Disturbance(0.7, (DISTURBANCES[name],)).system(None), table, seen, np.zeros(rows, np.int64))
    root = np.linalg.cholesky((covariance_of(DISTURBANCES[name], rows) + 0.7 * np.eye(rows))[np.ix_(seen, seen)])
    assert_allclose(found.table[seen], np.linalg.solve(root, table[seen]), atol=1e-7)
    assert found.log_variances == pytest.approx(2 * np.log(np.diag(root)).sum())
    assert not found.table[~seen].any()


def test_a_cycle_has_its_variance_and_its_spectrum_peaks_at_its_period():
    system = Disturbance(0.0, (Component(CYCLE, 3.0, 24.0, 500.0),)).system(None)
    cycle = system.transition[1:, 1:]
    assert linalg.solve_discrete_lyapunov(cycle, system.process[1:, 1:])[0, 0] == pytest.approx(3.0, rel=0.01)
    assert_allclose(np.linalg.eigvals(cycle), np.exp(-1 / 500 + 2j * np.pi / 24 * np.array([1, -1])))


@pytest.mark.parametrize("shape", [Shape(6.0), Shape(6.0, 2.0), Shape(np.inf), Shape(np.inf, 2.0)])
def test_a_step_in_the_load_reaches_the_output_through_the_plants_lags(shape):
    system = Disturbance(1.0).system(shape)
    found = [system.observation @ np.linalg.matrix_power(system.transition, t) @ system.load_step for t in range(30)]
    poles = np.exp(-1 / np.array([time for time in shape[:2] if time]))
    assert_allclose(found, signal.lfilter([np.prod(1 - poles[poles < 1])], np.poly(poles), np.ones(30)))


def test_an_error_that_the_filter_does_not_know_of_passes_through_its_correction(rng, prior):
    observation, cov = prior
    gain = rng.normal(size=4)
    left = np.eye(4) - np.outer(gain, observation)
    expected = left @ cov @ left.T
    kalman.pass_through(cov, observation, gain, np.empty(4))
    assert_allclose(cov, expected)


def page(evidence):
    """Page's statistic after each row: how far the running sum stands above its lowest value so far."""
    total = np.r_[0.0, np.cumsum(evidence)]
    return (total - np.minimum.accumulate(total))[1:]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_test_is_the_two_sided_cusum_until_it_fires_and_is_halved(rng, sign):
    z = sign * np.r_[rng.normal(size=30), 100.0, rng.normal(size=30), 1.5 + rng.normal(size=30)]
    expected = np.column_stack([page(side * z.clip(-4, 4) - change_tests.SIGN_ALLOWANCE) for side in (1, -1)])
    first = np.argmax(expected.max(axis=1) > 8)
    assert first > 60  # the lone wild error does not fire it
    expected[first] /= 2
    sums = record(OUTPUT)
    for t in range(first + 1):
        assert change_tests.sign_test(sums, z[t], 8.0) == (t == first)
        assert_allclose([sums.cusum_up, sums.cusum_down], expected[t], atol=1e-10)


@pytest.mark.parametrize("outputs", [1, 4])
def test_the_cusum_of_the_innovations_is_pages_and_tells_a_change_from_noise(rng, outputs):
    errors = rng.normal(size=(330, outputs)) * np.repeat([1, 4], [300, 30])[:, None]
    worst, sums = (errors**2).max(axis=1), [0.0]
    for squared in worst:
        sums.append(max(sums[-1] + change_tests.surprise(squared, outputs), 0.0))
    allowance = change_tests.INNOVATION_ALLOWANCE + change_tests.WORST_OF_MANY * np.log(outputs)
    assert_allclose(sums[1:], page(worst.clip(max=change_tests.CAP) - allowance), atol=1e-9)
    assert max(sums[:301]) < 20 and sums[-1] > 60


def test_the_cusum_of_the_likelihood_ratio_is_pages_on_two_gaussians(rng):
    active, rival = stats.norm(0, 1), stats.norm(1, 1.5)
    x, sums = np.r_[rng.uniform(-1, 1, 50), rng.uniform(1, 3.5, 30)], [0.0]
    for value in x:
        log_ratio = change_tests.misfit(value, 1.0, 1.0) - change_tests.misfit(value - 1, 1.5**2, 1.0)
        sums.append(change_tests.likelihood_cusum(sums[-1], log_ratio))
    assert_allclose(sums[1:], page(rival.logpdf(x) - active.logpdf(x) - change_tests.LIKELIHOOD_ALLOWANCE), atol=1e-9)
    assert max(sums[:51]) < change_tests.LIKELIHOOD_THRESHOLD < sums[-1]


def test_no_row_counts_for_more_than_the_cap():
    assert change_tests.misfit(1e6, 1.0, 1.0) == change_tests.CAP / 2


def through_the_gate(errors, leapt):
    """A letter for each error, whose deviation is 0.1: "x" set aside, "c" confirms the one before, "." used."""
    state, marks = record(gate.GATE), ""
    for error in errors:
        if gate.sets_aside(state, error, 0.01, leapt):
            marks += "x"
        else:
            marks += "c" if gate.confirms_suspect(state, error, 0.01) else "."
            gate.let_through(state, error**2 / 0.01)
    return marks


@pytest.mark.parametrize(
    ("errors", "leapt", "marks"),
    [
        pytest.param([0, 0.79, -0.79, 0], True, "....", id="within eight deviations, all is used"),
        pytest.param([0, 0.81, 0, -0.81, 0], True, ".x.x.", id="each lone wild reading is set aside"),
        pytest.param([0, 5, 0], False, "...", id="unless it may be the estimate that is wild"),
        pytest.param([5, 0.41, 0], True, "xc.", id="a second large error confirms the first"),
        pytest.param([5, 0.39, 0], True, "x..", id="a small one does not"),
        pytest.param([5, -5, 0], True, "x..", id="nor does one of the other sign"),
        pytest.param([5, 5, 5, 50, 0, 5], True, "xc...x", id="the gate stays open until a reading fits"),
        pytest.param([21] * 10 + [0, 21], False, "xxxxxxxx...x", id="absurd readings are believed after eight"),
        pytest.param([21] * 5 + [0] + [21] * 5, True, "xxxxx.xxxxx", id="a good reading starts that count again"),
    ],
)
def test_the_gate_keeps_its_rules(errors, leapt, marks):
    assert through_the_gate(errors, leapt) == marks
