"""The sampler and the quadratic approximation, against posteriors that are known by other means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import expit

from ccast.series.perceptron import Gamma, SigmoidPerceptron
from ccast.series.posterior import find_modes, r_hat, run_chain


def fixed(value):
    return Gamma(1e9, 1e9 / value)


def linear_problem(rows, weight_prior, noise_prior):
    """A perceptron with no hidden units is a regression; this one has strongly correlated columns."""
    rng = np.random.default_rng(0)
    first = rng.normal(size=rows)
    table = np.array([first, first + 0.1 * rng.normal(size=rows), np.ones(rows)])
    net = SigmoidPerceptron(table, table, [1.0, -2.0, 0.5] @ table + 0.3 * rng.normal(size=rows), hidden=0)
    net.weight_prior, net.noise_prior = weight_prior, noise_prior
    return net, table


def distance(sample, distribution):
    return stats.kstest(sample, distribution.cdf).statistic


def test_gradient_and_jacobian_match_finite_differences():
    rng = np.random.default_rng(0)
    net = SigmoidPerceptron(rng.normal(size=(3, 20)), rng.normal(size=(2, 20)), rng.normal(size=20), hidden=4)
    w, alpha = rng.normal(size=len(net.group)), rng.uniform(1, 2, len(net.sizes))
    assert_allclose(net.jacobian(w).T, approx_fprime(w, net.output), atol=1e-6)
    assert_allclose(net.energy(w, alpha, 3.0)[1], approx_fprime(w, lambda v: net.energy(v, alpha, 3.0)[0]), atol=1e-4)


def test_with_known_precisions_both_methods_give_the_gaussian_posterior():
    net, table = linear_problem(30, fixed(2.0), fixed(10.0))
    covariance = np.linalg.inv(10 * table @ table.T + 2 * np.eye(3))
    mean, rng = covariance @ (10 * table @ net.x), np.random.default_rng(1)

    (mode,) = find_modes(net, 1, rng, 40)
    assert_allclose(mode.w, mean, rtol=1e-5)
    assert_allclose(np.linalg.inv(mode.hessian), covariance, rtol=1e-5)
    evidence = stats.multivariate_normal(cov=table.T @ table / 2 + np.eye(30) / 10).logpdf(net.x)
    assert mode.log_evidence - 15 * np.log(2 * np.pi) == pytest.approx(evidence)

    chain = run_chain(net, np.full(3, 5.0), 1200, rng)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (chain.w - mean).T)
    assert max(distance(each, stats.norm()) for each in white) < 0.06
    assert_allclose(np.cov(white), np.eye(3), atol=0.15)
    assert chain.acceptance == pytest.approx(0.9, abs=0.07)


def test_with_unknown_noise_the_weights_are_students_t_and_the_precision_is_gamma():
    net, table = linear_problem(9, fixed(1e-9), Gamma(1.0, 0.05))
    mean, squares, *_ = np.linalg.lstsq(table.T, net.x)
    shape, rate = 1.0 + (9 - 3) / 2, 0.05 + squares[0] / 2
    chain = run_chain(net, np.zeros(3), 1500, np.random.default_rng(2))
    assert distance(chain.beta, stats.gamma(shape, scale=1 / rate)) < 0.06
    widths = np.sqrt(rate / shape * np.diag(np.linalg.inv(table @ table.T)))
    for sample, centre, width in zip(chain.w.T, mean, widths, strict=True):
        assert distance(sample, stats.t(2 * shape, centre, width)) < 0.06


def test_a_hierarchical_network_agrees_with_importance_sampling_from_its_prior():
    rng, count = np.random.default_rng(3), 300_000
    e, x = np.array([[-2.0, -0.5, 0.5, 2.0], np.ones(4)]), np.array([-0.8, -0.9, 0.6, 1.0])
    net = SigmoidPerceptron(e, e[1:], x, hidden=2)
    net.weight_prior, net.noise_prior = Gamma(3.0, 3.0), Gamma(3.0, 0.6)

    slope, bias, height, offset = rng.normal(size=(4, 2, count)) / np.sqrt(rng.gamma(3.0, 1 / 3.0, (4, 1, count)))
    outputs = (height * expit(slope * e[0, :, None, None] + bias)).sum(axis=1) + offset[0]
    weights = (0.6 + ((outputs - x[:, None]) ** 2).sum(axis=0) / 2) ** -(3.0 + 4 / 2)  # β integrated out
    mean = np.average(outputs, axis=1, weights=weights)
    spread = np.sqrt(np.average((outputs - mean[:, None]) ** 2, axis=1, weights=weights))

    drawn = np.array([net.output(w) for w in run_chain(net, rng.normal(size=7), 2000, rng).w])
    assert_allclose(drawn.mean(axis=0), mean, atol=0.06)
    assert_allclose(drawn.std(axis=0), spread, rtol=0.1)


def test_r_hat_sees_chains_that_disagree_or_drift():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    assert r_hat(draws) == pytest.approx(1, abs=0.01)
    assert r_hat(draws + np.array([[1], [1], [-1], [-1]])) == pytest.approx(np.sqrt(1 + 8 / 7), abs=0.03)
    assert r_hat(draws + np.linspace(-2, 2, 2000)) > 1.3
