"""The one definition of the dynamics against independent answers, and every fast path against that definition.

All tables are drawn at random: any numbers of channels, states and regimes, with dead times, feedback and a switcher.
"""

import copy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

from ccast import CCast
from ccast.filtering.disturbance import COLOUR, CYCLE, LEVEL, LOAD, Component, Disturbance, Shape
from ccast.identification.samples import Samples
from ccast.inspection.local import local_model
from ccast.method import generator
from ccast.method.engine import Engine
from ccast.method.gradient import Means
from ccast.regimes import dynamics
from ccast.regimes.assembly import Upsets, noise_of
from ccast.regimes.module import Latent, Regime
from ccast.regimes.settings import Settings
from ccast.regimes.switcher import AGE, GUARD, LABEL, LEAF, Switcher, signal_ahead, switch
from ccast.regimes.tables import Lags, Readouts, Tables, reads_all
from ccast.regimes.weights import gain_errors, load_size
from ccast.regimes.window import CODE, tabulate
from ccast.rollouts import linear_rollouts, responses, rollouts
from ccast.rows import MAX_LABELS, Layout

DEPTH = 6  # every dead time is shorter
HORIZON = 12


class Case(NamedTuple):
    rng: np.random.Generator
    tables: Tables
    p: int
    m: int
    u: np.ndarray  # (HORIZON, m) a plan
    label: np.ndarray  # (HORIZON,)
    level: np.ndarray  # (HORIZON, q)

    @property
    def lags(self):
        return self.tables.lags

    @property
    def weights(self):
        return self.tables.readouts.weights


def places(lags):
    """(p, k, n + 1) from the columns of [C d] to those that each output reads; zero for the repeats."""
    first = np.diff(lags.reads, prepend=-1) > 0
    return np.eye(len(lags.rate) + 1)[lags.reads] * first[..., None]


def random_lags(rng, channels, p):
    """At least one state follows each channel."""
    channel = rng.permutation(np.r_[np.arange(channels), rng.integers(channels, size=rng.integers(6))])
    n = len(channel)
    gain = rng.uniform(0.5, 1.5, n) * rng.choice([-1, 1], n)
    scaling = rng.normal(size=channels), rng.uniform(0.5, 2, channels)
    return Lags.of(channel, rng.integers(DEPTH, size=n), rng.uniform(0.1, 4, n), gain, *scaling, reads_all(p, n))


def sparse_lags(rng, lags):
    """Many more states, of which each output reads a few."""
    channel = np.r_[lags.channel, rng.integers(len(lags.scale), size=20)]
    n = len(channel)
    lags = Lags.of(channel, rng.integers(DEPTH, size=n), rng.uniform(0.1, 4, n), np.ones(n), *lags[-3:])
    return lags.read_only_by([np.sort(rng.choice(n, rng.integers(2, 5), replace=False)) for _ in lags.reads])


def random_readouts(rng, lags, p):
    """Every regime is stable, since the gain around each loop is below one."""
    regimes, size = rng.integers(1, 5), len(lags.rate) + 1
    weights = rng.normal(size=(regimes, p, size)) * places(lags).any(axis=1)
    weights *= 0.9 / np.abs(weights * np.r_[lags.gain, 1]).sum(axis=2, keepdims=True)
    root = places(lags) @ rng.normal(size=(regimes, p, size, size))
    noise, parameter_variance = rng.uniform(0.1, 1, (2, regimes, p))
    return Readouts.empty(regimes, lags)._replace(
        weights=weights, cov=root @ root.swapaxes(2, 3), noise=noise, parameter_variance=parameter_variance
    )


def random_switcher(rng, channels, regimes):
    nodes = 2 * rng.integers(6) + 1
    test, left = np.full(nodes, LEAF), np.zeros(nodes, np.int64)
    for child in range(1, nodes, 2):
        node = rng.choice(np.flatnonzero(test[:child] == LEAF))
        test[node] = rng.choice([LABEL, AGE, *range(channels)])
        left[node] = child
    guards = np.zeros(rng.integers(4), GUARD)
    guards["source"], guards["target"] = rng.integers(regimes, size=(2, len(guards)))
    guards["channel"] = rng.integers(channels, size=len(guards))
    guards["side"] = rng.choice([-1, 1], len(guards))
    guards["level"] = rng.normal(size=len(guards)) / 2
    return Switcher(
        test=test,
        level=np.where(np.isin(test, (LABEL, AGE)), rng.integers(3, size=nodes), rng.normal(size=nodes) / 2),
        left=left,
        active=rng.integers(regimes, size=nodes),
        member=np.ones((nodes, regimes), bool),
        guards=guards,
        alias=np.r_[0, 1, 0, np.full(MAX_LABELS - 3, -1)],
    )


def random_upsets(rng):
    kinds = [
        Component(LEVEL, 0.1),
        Component(LOAD, 0.3, 4.0),
        Component(COLOUR, 1.0, 5.0, 2.0),
        Component(CYCLE, 1, 7, 30),
    ]
    return Upsets(
        Disturbance(rng.uniform(0.1, 1), tuple(each for each in kinds if rng.random() < 0.5)), Shape(3.0), 1.0
    )


def randomise_state(rng, tables):
    lags, stream, belief = tables.lags, tables.stream, tables.belief
    (regimes, p), nodes = tables.readouts.noise.shape, len(tables.switcher.test)
    belief.mean[:] = rng.normal(size=belief.mean.shape) / 4
    root = rng.normal(size=belief.cov.shape)
    belief.cov[:] = root @ root.mT
    stream.s[:-1] = rng.normal(size=len(lags.rate))
    stream.past[:] = rng.normal(size=stream.past.shape)
    stream.output["fed_back"] = rng.normal(size=p) / 4
    stream.clock["regime"] = rng.integers(regimes)
    stream.clock["cell"] = rng.integers(-1, nodes)
    stream.clock["label"] = rng.integers(-1, 3)
    stream.clock["age"] = rng.integers(3)


def draw(seed):
    rng = np.random.default_rng(seed)
    p, m, q = rng.integers([1, 1, 0], [4, 4, 3]).tolist()
    lags = random_lags(rng, p + m + q, p)
    if seed % 4 == 3:
        lags = sparse_lags(rng, lags)
    readouts = random_readouts(rng, lags, p)
    switcher = random_switcher(rng, p + m + q, len(readouts.rows))
    label = rng.integers(-1, 4, HORIZON // 3).repeat(3)
    tables = Tables.of(lags, readouts, switcher, noise_of([random_upsets(rng) for _ in range(p)]))
    randomise_state(rng, tables)
    return Case(rng, tables, p, m, rng.normal(size=(HORIZON, m)), label, rng.normal(size=(HORIZON, q)))


@pytest.fixture(params=range(8))
def case(request):
    return draw(request.param)


def stepped(lags, readouts, z, *, s=None, past=None, fed_back=0.0, added=None):
    """The scaled outputs (T, p) that `dynamics.step` gives under scaled inputs z, with one readout for each tick.

    The run starts from the state s and the channels `past`, by default zero. `added` (T, p) disturbs the outputs.
    """
    ticks, p = len(z), readouts.shape[1]
    s = np.r_[np.zeros(len(lags.rate)), 1.0] if s is None else s.copy()
    v = np.zeros((ticks + 1 + DEPTH, len(lags.scale)))
    v[ticks:0:-1, p:] = z
    v[ticks, :p] = fed_back
    if past is not None:
        v[ticks + 1 :][: len(past)] = past
    for t in range(ticks):
        dynamics.step(lags, readouts[t], s, v, ticks - t)
        v[ticks - t - 1, :p] += 0.0 if added is None else added[t]
    return v[ticks - 1 :: -1, :p]


def in_plant_units(case, regimes, u, **start):
    """`stepped` along some regimes, from the plan u and the case's numeric signal to the outputs."""
    lags, p = case.lags, case.p
    z = (np.column_stack([u, case.level]) - lags.centre[p:]) / lags.scale[p:]
    return lags.centre[:p] + lags.scale[:p] * stepped(lags, case.weights[regimes], z, **start)


def slopes(function, at, change=1.0):
    """(values, arguments) central differences. The default change is exact for an affine function."""
    changes = change * np.eye(at.size).reshape(-1, *at.shape)
    return np.array([(function(at + each) - function(at - each)).ravel() / (2 * change) for each in changes]).T


def plan_slopes(case, regimes):
    return slopes(lambda u: in_plant_units(case, regimes, u), case.u)


def test_the_step_is_scipys_exact_discretisation_with_dead_times_and_feedback(case):
    lags, p, readout, stream = case.lags, case.p, case.weights[0], case.tables.stream
    unit = np.eye(len(lags.rate))
    a, b, *_ = signal.cont2discrete((-np.diag(lags.rate), np.diag(lags.gain * lags.rate), unit, 0 * unit), 1.0)
    z = np.column_stack([case.u, case.level])
    s, x, history, expected = stream.s[:-1], stream.output["fed_back"], list(stream.past[::-1]), []
    for row in z:
        history.append(np.r_[x, row])
        s = a @ s + b @ [history[-1 - late][j] for j, late in zip(lags.channel, lags.delay, strict=True)]
        x = readout[:, :-1] @ s + readout[:, -1]
        expected.append(x)
    start = {"s": stream.s, "past": stream.past, "fed_back": stream.output["fed_back"]}
    assert_allclose(
        stepped(lags, np.broadcast_to(readout, (HORIZON, p, len(unit) + 1)), z, **start), expected, atol=1e-10
    )


def test_an_unstable_regime_stops_at_the_limit():
    lags = Lags.of(np.array([0]), np.array([0]), np.array([4.0]), np.ones(1), np.zeros(1), np.ones(1), reads_all(1, 1))
    x = stepped(lags, np.tile([[-1e6, 1.0]], (80, 1, 1)), np.zeros((80, 0)))
    assert_array_equal(np.sort(x[-2:, 0]), [-dynamics.MAX_ESTIMATE, dynamics.MAX_ESTIMATE])


def test_the_jacobian_chains_to_the_finite_differences_of_the_step(case):
    f, g, h = dynamics.jacobian(case.lags, case.weights[0, :, :-1], case.m)
    markov = [h @ np.linalg.matrix_power(f, k) @ g for k in range(HORIZON)]
    chained = sum(np.kron(np.eye(HORIZON, k=-k), markov[k]) for k in range(HORIZON))
    assert_allclose(chained, plan_slopes(case, np.zeros(HORIZON, int)), atol=1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_a_forecast_is_the_step_in_the_regime_that_the_switcher_chooses(seed):
    case = draw(seed)
    lags, switcher, stream = case.lags, case.tables.switcher, case.tables.stream
    mean, _, regimes = generator.generate(case.tables, case.u, case.label, case.level, len(case.u))
    added = disturbance_ahead(case.tables, case.tables.belief.mean)
    start = {"s": stream.s, "past": stream.past, "fed_back": stream.output["fed_back"]}
    assert_allclose(mean, in_plant_units(case, regimes, case.u, added=added, **start), atol=1e-10)

    v = (np.column_stack([np.roll(mean, 1, axis=0), case.u, case.level]) - lags.centre) / lags.scale
    v[0, : case.p] = stream.output["fed_back"]
    regime, cell, label, age = stream.clock[["regime", "cell", "label", "age"]][0]
    for t in range(HORIZON):
        label, age = signal_ahead(switcher, label, age, case.label[t])
        regime, cell = switch(switcher, regime, cell, v[t], label, age)
        assert regimes[t] == regime


def disturbance_ahead(tables, mean, shocks=None):
    """(HORIZON, p) by powers of the transition, from the filter's states (p, N) and under shocks (HORIZON, p, N)."""
    added = []
    for shock in np.zeros((HORIZON, *mean.shape)) if shocks is None else shocks:
        mean = np.einsum("ijk,ik->ij", tables.noise.transition, mean) + shock
        added.append((tables.noise.observation * mean).sum(axis=1))
    return np.array(added)


def in_one_regime(case):
    tables = case.tables._replace(switcher=Switcher.single())
    tables.stream.clock["regime"] = 0
    return case._replace(tables=tables), np.zeros(HORIZON, int)


def test_a_forecasts_spread_is_every_source_of_noise_passed_through_the_step(case):
    case, regimes = in_one_regime(case)
    tables, noise = case.tables, case.tables.noise
    tables.readouts.cov[:] = 0.0
    factor, zero = tables.readouts.noise[0] / noise.usual, np.zeros(tables.belief.mean.shape)
    through = slopes(lambda added: in_plant_units(case, regimes, case.u, added=added), np.zeros((HORIZON, case.p)))
    of_state = through @ slopes(lambda mean: disturbance_ahead(tables, mean), zero)
    of_shocks = through @ slopes(lambda each: disturbance_ahead(tables, zero, each), np.zeros((HORIZON, *zero.shape)))
    shocks = np.kron(np.eye(HORIZON), linalg.block_diag(*(factor[:, None, None] * noise.process)))
    cov = of_state @ linalg.block_diag(*tables.belief.cov) @ of_state.T + of_shocks @ shocks @ of_shocks.T
    expected = np.diag(cov) + through**2 @ np.tile(factor * noise.white, HORIZON)
    _, std, _ = generator.generate(tables, case.u, case.label, case.level, HORIZON)
    assert_allclose(std.ravel() ** 2, expected, rtol=1e-9)


@pytest.mark.parametrize("seed", [seed for seed in range(20) if draw(seed).p == 1])
def test_uncertain_weights_add_their_covariance_passed_through_the_forecasts_finite_differences(seed):
    case, _ = in_one_regime(draw(seed))
    readouts = case.tables.readouts

    def forecast(weights, cov):
        tables = case.tables._replace(readouts=readouts._replace(weights=weights.reshape(1, 1, -1), cov=cov))
        return generator.generate(tables, case.u, case.label, case.level, HORIZON)

    slope = (
        slopes(lambda weights: forecast(weights, readouts.cov)[0], case.weights[0, 0], 1e-6) @ places(case.lags)[0].T
    )
    with_cov, without = (forecast(case.weights[0, 0], cov)[1][:, 0] ** 2 for cov in (readouts.cov, 0 * readouts.cov))
    assert_allclose(with_cov - without, np.diag(slope @ readouts.cov[0, 0] @ slope.T), rtol=1e-5)


def engine_of(case):
    rows = np.zeros((0, len(case.lags.scale) - CODE))
    upsets = [random_upsets(case.rng)] * case.p
    return Engine(case.tables, rows, Settings(False, True, max_regimes=8, nonlinear=False), case.m, upsets)


def test_the_local_model_answers_a_plan_and_a_surprise_as_the_engine_does(case):
    case, regimes = in_one_regime(case)
    tables, engine = case.tables, engine_of(case)
    local = local_model(engine, 0, None, draws=0)

    def respond(u, state):
        padded, outputs = np.vstack([u, np.zeros((DEPTH, case.m))]), []
        for t in range(HORIZON):
            state = local.A @ state + local.B @ padded[t - local.delays, local.inputs]
            outputs.append(local.C @ state)
        return np.array(outputs)

    assert_allclose(
        slopes(lambda u: respond(u, np.zeros(len(local.A))), case.u), plan_slopes(case, regimes), atol=1e-10
    )

    tables.belief.cov[:] = tables.noise.steady
    tables.readouts.noise[:], tables.readouts.cov[:], tables.stream.clock["fresh"] = tables.noise.usual, 0.0, 0

    def after(x):
        twin = copy.deepcopy(engine)
        twin.update(x, case.u[0], -1, case.level[0])
        return twin.forecast(case.u, case.label, case.level, 0).mean

    expected = np.column_stack([respond(0 * case.u, gain).ravel() for gain in local.filter_gain.T])
    assert_allclose(slopes(after, np.zeros(case.p), 0.01), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_each_plan_of_a_batch_gets_its_own_forecast(seed):
    case = draw(seed)
    plans, horizon = 128, case.rng.integers(1, HORIZON + 1)
    ahead = case.label[:horizon], case.level[:horizon]
    u = case.rng.normal(size=(horizon, case.m, plans)).astype(np.float32)
    x, regime = np.empty((horizon, case.p, plans), np.float32), np.empty((horizon, plans), np.int32)
    workspace = linear_rollouts.LinearWorkspace.of(case.tables, horizon)
    linear_rollouts.prepare((case.tables, workspace), *ahead)
    rollouts.roll(workspace, u, x, regime)
    forecasts = [generator.generate(case.tables, plan.T.astype(float, "C"), *ahead, 0) for plan in u.T]
    means, _, regimes = map(np.array, zip(*forecasts, strict=True))
    same = (regimes == regime.T).all(axis=1)
    assert same.sum() >= plans - 1  # single precision may put a plan on the other side of a level that it grazes
    assert_allclose(x.transpose(2, 0, 1)[same], means[same], atol=1e-4)


@pytest.mark.parametrize("changing", [False, True])
def test_the_response_is_the_finite_differences_of_the_step_along_its_regimes(case, changing):
    weights = np.concatenate([case.weights, -case.weights])  # at least two regimes
    case = case._replace(tables=case.tables._replace(readouts=case.tables.readouts._replace(weights=weights)))
    regimes = case.rng.permutation(HORIZON) % len(weights) if changing else np.ones(HORIZON, np.int64)
    assert_allclose(responses.response(case.lags, weights, regimes, case.m), plan_slopes(case, regimes), atol=1e-10)


def random_samples(case):
    """Two runs, of 25 and 35 rows."""
    x, z = np.split(case.rng.normal(size=(60, len(case.lags.scale))), [case.p], axis=1)
    return Samples.of(tabulate(Layout.of([x[:25], x[25:]], [z[:25], z[25:]], None)[1]), case.p)


def history(samples, row):
    """The channels up to a row, newest first. Its run was at rest before it began."""
    return samples.v[np.maximum(row - np.arange(DEPTH), samples.run_start[row])]


def test_the_states_of_a_log_are_advanced_row_by_row_from_rest_in_each_run(case):
    lags, samples = case.lags, random_samples(case)
    states = samples.states(lags)
    for row in range(len(states)):
        if samples.start[row]:
            s = np.r_[lags.gain * samples.v[row, lags.channel], 1.0]
        dynamics.advance(lags, s, history(samples, row), 0)
        assert_allclose(states[row], s, atol=1e-10)


def test_the_torch_regime_is_the_step_to_the_accuracy_of_its_solver(case):
    regime = Regime(Latent(case.lags), case.weights[0], case.m)
    outputs = regime(torch.from_numpy(np.column_stack([case.u, case.level]))).detach()
    assert_allclose(outputs, in_plant_units(case, np.zeros(HORIZON, int), case.u), atol=3e-4)


def test_the_gradient_of_each_plan_is_that_of_the_step_along_its_own_regimes(case):
    engine = engine_of(case)
    plans = torch.tensor(case.rng.normal(size=(2, HORIZON, case.m)), requires_grad=True)
    pull = case.rng.normal(size=(2, HORIZON, case.p))
    means = Means.apply(plans, engine, case.label, case.level)
    means.backward(torch.from_numpy(pull))
    for k, plan in enumerate(plans.detach().numpy()):
        mean, _, regimes = generator.generate(case.tables, plan, case.label, case.level, 0)
        assert_allclose(means[k].detach(), mean, atol=1e-10)
        assert_allclose(plans.grad[k].ravel(), pull[k].ravel() @ plan_slopes(case, regimes), atol=1e-10)


@pytest.mark.parametrize("later_rows", [0, 20])
def test_a_rollouts_gradient_is_that_of_the_model_as_it_stood_at_the_rollout(later_rows):
    model = CCast.load(Path(__file__).parents[1] / "formats" / "ccast_v1.ccast")
    u, labels = np.sin(np.arange(6.0))[:, None], list("aabbcc")

    def gradient():
        return slopes(lambda u: model.forecast(u, labels).mean.sum(), u, 1e-4)[0]

    expected = gradient()
    plans = torch.tensor(u[None], requires_grad=True)
    total = model.rollout(plans, labels).sum()
    for value in np.sin(np.arange(later_rows)):
        model.update(model.forecast([value], "a").mean[0] + 0.02 * value, [value], "a")
    total.backward()
    assert_allclose(plans.grad.ravel(), expected, atol=1e-8)
    assert np.allclose(gradient(), expected, atol=1e-5) == (later_rows == 0)


def steady_gains(case, readout):
    """(p, m) in plant units, from the Jacobian's fixed point."""
    f, g, h = dynamics.jacobian(case.lags, readout[:, :-1], case.m)
    return h @ np.linalg.solve(np.eye(len(f)) - f, g)


def test_the_error_of_a_steady_gain_is_the_covariance_passed_through_its_finite_differences(case):
    readout, cov = case.weights[0], case.tables.readouts.cov[0]
    slope = slopes(lambda readout: steady_gains(case, readout), readout, 1e-5).reshape(case.p, case.m, *readout.shape)
    slope = np.einsum("ijon,okn->ijok", slope, places(case.lags))
    expected = np.sqrt(np.einsum("ijok,okl,ijol->ij", slope, cov, slope))
    assert_allclose(gain_errors(case.lags, readout, cov, case.m), expected, rtol=1e-6)


def test_the_size_of_a_load_comes_from_the_states_that_a_long_hold_settles_at(case):
    lags, p, readout = case.lags, case.p, case.weights[0]
    effect = np.empty((p, len(lags.scale)))
    for j, raised in enumerate(np.eye(len(lags.scale))):
        s, v = np.zeros(len(lags.rate) + 1), np.tile(raised, (DEPTH, 1))
        for _ in range(200):
            dynamics.advance(lags, s, v, 0)
        effect[:, j] = readout @ s
    expected = np.linalg.norm(np.column_stack([1 - np.diag(effect), effect[:, p:]]), axis=1)
    assert_allclose(load_size(lags, readout), expected, rtol=1e-6)
