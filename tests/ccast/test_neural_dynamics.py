"""A neural regime's step against SciPy, and every other form of it against that step, on weights drawn at random."""

import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from ccast.identification.neural import noise, shooting, training
from ccast.identification.neural.networks import Parameters, Solution, confined
from ccast.identification.neural.record import TrainingSet
from ccast.identification.samples import Samples
from ccast.method import tick
from ccast.neural import generator
from ccast.neural.regime import NeuralRegime
from ccast.regimes import network as dynamics
from ccast.regimes.network import Network
from ccast.regimes.ode import Ode, parts
from ccast.regimes.window import tabulate
from ccast.rollouts import neural_rollouts, rollouts
from ccast.rows import MAX_LABELS, Layout

STATES, TAPS, OUTPUTS, REGIMES = 3, 3, 2, 2
WIDTH = STATES + TAPS


def network(rng, outputs, size, box):
    linear = size * rng.normal(size=(REGIMES, outputs, WIDTH + 1))
    skip = size * rng.normal(size=(outputs, WIDTH)) * np.isfinite(box)
    units = rng.normal(size=(5, WIDTH + 1)), size * rng.normal(size=(outputs, 5))
    return Network(linear, *units, skip, np.full(WIDTH, -box), np.full(WIDTH, box))


def networks(rng, box=1.0):
    drift = network(rng, STATES, 0.03, box)
    drift.linear[:, :, :STATES] -= 0.2 * np.eye(STATES)
    return Parameters(drift, network(rng, OUTPUTS, 0.5, box))


def tables_at_random(rng):
    """Two inputs and a numeric signal. The first input has no delayed input, and the second has two."""
    scaling, size = (rng.normal(size=OUTPUTS + 3), rng.uniform(0.5, 2, OUTPUTS + 3)), WIDTH + TAPS + OUTPUTS
    delayed_inputs = np.array([1, 1, 2]), np.array([0, 3, 1])
    ode = Ode(*networks(rng), *delayed_inputs, *scaling, rng.normal(size=(9, WIDTH)), np.zeros((REGIMES, 2, size)))
    samples = Samples.of(tabulate(Layout.of(np.eye(2), np.eye(2, 3), ["a", "b"])[1]), OUTPUTS)
    record = TrainingSet(samples, *delayed_inputs, np.r_[0, 1, np.full(MAX_LABELS - 2, -1)])
    white = np.full(OUTPUTS, 0.01)
    tables = noise.tables_with(ode, noise.Variances(white, np.full(size, 1e-3), white), record)
    tables.belief.mean[0] = tables.ode.parked[1, 0] = 0.3 * rng.normal(size=size)
    tables.stream.past[:] = rng.normal(size=tables.stream.past.shape)
    tables.stream.clock[["fresh", "run_age"]] = 0, 100
    return tables


def value(net, regime, point):
    boxed = point.clip(net.low, net.high)
    a = net.inner @ np.r_[boxed, 1]
    units = [np.hypot(1, each) - 1 if j % 2 else np.sin(np.arctan(each)) for j, each in enumerate(a)]
    return net.linear[regime] @ np.r_[point, 1] + net.skip @ boxed + net.outer @ units


def stepped(drift, regime, point):
    point = point.copy()
    dynamics.step(drift, regime, point, dynamics.new_trace(drift, dynamics.STAGES))
    return point[:STATES]


def differences(function, at, size=1e-6):
    steps = size * np.eye(at.size).reshape(-1, *at.shape)
    return np.transpose([np.ravel(function(at + step) - function(at - step)) / (2 * size) for step in steps])


def plain_forecast(tables, u, regimes, level):
    ode, past = tables.ode, tables.stream.past[:, OUTPUTS:]
    state, load, gain, offset = np.split(tables.belief.mean[0], parts(ode)[:3])
    z = np.vstack([past[::-1], (np.column_stack([u, level]) - ode.centre[OUTPUTS:]) / ode.scale[OUTPUTS:]])
    means = []
    for h, regime in enumerate(regimes):
        v = (1 + gain) * z[len(past) + h - ode.delay, ode.channel] + load
        state = stepped(ode.drift, regime, np.r_[state, v])
        means.append(value(ode.output, regime, np.r_[state, v]) + offset)
    return ode.centre[:OUTPUTS] + ode.scale[:OUTPUTS] * np.array(means)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_solves_the_equation_and_has_the_stated_jacobian(seed):
    rng = np.random.default_rng(seed)
    drift, point = networks(rng, box=3.0).drift, np.r_[rng.normal(size=WIDTH - 1) / 2, 4.0]
    exact = solve_ivp(lambda _, s: value(drift, 1, np.r_[s, point[STATES:]]), (0, 1), point[:STATES], rtol=1e-10)
    assert_allclose(stepped(drift, 1, point), exact.y[:, -1], atol=1e-4)
    stages, jacobian = dynamics.new_trace(drift, dynamics.STAGES), np.empty((STATES, WIDTH))
    dynamics.step(drift, 1, point.copy(), stages)
    dynamics.step_jacobian(drift, 1, stages, jacobian)
    assert_allclose(jacobian, differences(lambda at: stepped(drift, 1, at), point), atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_forecast_its_jacobian_and_the_vectorised_rollouts_follow_the_step(seed):
    rng = np.random.default_rng(seed)
    tables, label, level = tables_at_random(rng), np.repeat([0, 1, -1], 3), rng.normal(size=(9, 1))
    plans = rng.normal(size=(9, 2, 128)).astype(np.float32)
    u = plans[:, :, 77].astype(float, order="C")
    mean, _, regimes, transition, observation = generator.generate(tables, u, label, level, 1, True)
    assert regimes.tolist() == [0] * 3 + [1] * 6
    assert_allclose(mean, plain_forecast(tables, u, regimes, level), atol=1e-10)
    expected = differences(lambda at: plain_forecast(tables, at, regimes, level), u)
    assert_allclose(generator.response(tables.ode, transition, observation, 2), expected, atol=1e-6)

    work = neural_rollouts.NeuralWorkspace.of(tables, 9)
    neural_rollouts.prepare((tables, work), label, level)
    x, met = np.empty((9, OUTPUTS, 128), np.float32), np.empty((9, 128), np.int32)
    rollouts.roll(work, plans, x, met)
    assert_allclose(x[:, :, 77], mean, atol=1e-4)
    assert (regimes == met.T).all()


def test_the_torch_module_is_what_forecasts():
    rng = np.random.default_rng(0)
    tables, z = tables_at_random(rng), rng.normal(size=(12, 3))
    ode = tables.ode
    tables.belief.mean[:] = ode.parked[:] = tables.stream.past[:] = 0
    rested = np.vstack([np.tile(ode.centre[OUTPUTS:], (400, 1)), z])
    mean = generator.generate(tables, rested[:, :2].copy(), np.ones(412, np.int64), rested[:, 2:].copy(), 0, False)[0]
    assert_allclose(NeuralRegime(ode, 1, 2)(z).detach(), mean[400:], atol=1e-6)


def test_the_filter_of_a_linear_ode_is_the_textbook_one_but_for_its_underweighting():
    rng = np.random.default_rng(1)
    tables = tables_at_random(rng)
    ode, belief = tables.ode, tables.belief
    for net in (ode.drift, ode.output):
        net.outer[:] = net.skip[:] = 0
        net.low[:], net.high[:] = -np.inf, np.inf
    root = rng.normal(size=belief.cov.shape) / 10
    belief.cov[:] = root @ root.mT
    before, u, level = copy.deepcopy(tables), rng.normal(size=(1, 2)), rng.normal(size=(1, 1))
    v = generator.delayed_ahead(ode, tables.stream.past, u, level)[0]

    def delayed_inputs(mean):
        _, load, gain, _ = np.split(mean, parts(ode)[:3])
        return (1 + gain) * v + load

    def move(mean):
        return np.r_[stepped(ode.drift, 0, np.r_[mean[:STATES], delayed_inputs(mean)]), mean[STATES:]]

    def read(mean):
        return value(ode.output, 0, np.r_[mean[:STATES], delayed_inputs(mean)])[1] + mean[-1]

    mean, f = move(before.belief.mean[0]), differences(move, before.belief.mean[0])
    cov, h = f @ before.belief.cov[0] @ f.T + tables.noise.process[0], differences(read, mean)[0]
    gain = cov @ h / (1.1 * h @ cov @ h + tables.noise.white[1])
    x = np.array([np.nan, ode.centre[1] + ode.scale[1] * (read(mean) + 0.1)])
    tick.take(tables, np.zeros(9), x, u[0], 0, level[0], True)
    assert_allclose(belief.mean[0], mean + 0.1 * gain, atol=1e-7)
    assert_allclose(belief.cov[0], cov - np.outer(gain, h @ cov), atol=1e-7)


@pytest.fixture(scope="module")
def pieces():
    rng, ticks = np.random.default_rng(2), np.arange(30)
    return shooting.ShootingPieces(
        rng.normal(size=(30, OUTPUTS)), rng.normal(size=(30, TAPS)), ticks // 7 % 2, ticks % 10 == 0
    )


def test_the_sensitivities_and_the_adjoint_give_the_derivatives_of_the_simulation(pieces):
    rng = np.random.default_rng(3)
    parameters, initial = networks(rng, box=np.inf), rng.normal(size=(3, STATES))
    now = training.NetworkSimulation.of(parameters, pieces, initial)
    assert_allclose(now.after[13], stepped(parameters.drift, 1, np.r_[now.after[12], pieces.v[13]]), atol=1e-12)
    by_weights = differences(
        lambda at: shooting.simulate(*parameters.with_flat(at), pieces, initial)[0], parameters.flat()
    )
    by_initial = differences(lambda at: shooting.simulate(*parameters, pieces, at)[0], initial)
    found = shooting.sensitivities(*parameters, pieces, initial, np.ones((30, OUTPUTS)))
    assert_allclose(found.weights, by_weights, atol=1e-6)
    assert_allclose(found.coupling.reshape(9, -1), by_initial.T @ by_weights, atol=1e-5)
    expected = now.errors.ravel() @ by_weights
    with torch.enable_grad():
        gradient = training.adjoint_gradient(now, pieces, found, now.errors)
    assert_allclose(gradient, expected, atol=1e-3 * np.abs(expected).max())


def test_training_that_would_diverge_keeps_the_last_good_weights(pieces, monkeypatch):
    parameters = networks(np.random.default_rng(4), box=np.inf)
    solution = Solution(parameters, parameters, np.ones(STATES), np.zeros((30, STATES)))
    monkeypatch.setattr(training, "cho_solve", lambda _, gradient: np.full(len(gradient), 1e6))
    after = training.train(solution, pieces, np.ones((30, OUTPUTS)), 5, adjoint=True)
    assert (after.parameters.flat() == parameters.flat()).all()


def test_a_boxed_network_is_unchanged_among_the_logged_points_and_linear_beyond_them():
    rng = np.random.default_rng(5)
    parameters, points = networks(rng, box=np.inf), rng.normal(size=(50, WIDTH))
    before, after = parameters.output, confined(parameters, points).output
    assert_allclose([value(after, 0, point) for point in points], [value(before, 0, point) for point in points])
    mean_slope = np.mean([differences(lambda at: value(before, 0, at), point) for point in points], axis=0)
    assert_allclose(differences(lambda at: value(after, 0, at), np.full(WIDTH, 9.0)), mean_slope, atol=1e-6)
