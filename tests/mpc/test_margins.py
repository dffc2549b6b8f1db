"""The loop's margins, against simulation and the Riccati equation, and the move weights that follow from them."""

import copy
from collections import deque
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from control_rig import Exact, learned, problem_for, run
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

from ccast import CCast
from ccast.rivals.arx import ARX
from mpc import MPC, Problem
from mpc.robustness import softening


class Lags:
    """Each pair is a lag behind its input's dead time. Errors in the gain or the delay act on one input."""

    def __init__(self, gains, poles, delays):
        self.gains, self.poles, self.levels = gains, poles, np.zeros(gains.shape)
        self.pipes = [deque([0.0] * delay) for delay in delays]

    def step(self, u):
        for pipe, value in zip(self.pipes, u, strict=True):
            pipe.append(value)
        self.levels += (1 - self.poles) * (self.gains * [pipe.popleft() for pipe in self.pipes] - self.levels)
        return self.levels.sum(axis=1)


@cache
def random_plant(seed):
    """Its gains, poles and delays, and a model of its log under a drift."""
    rng, size = np.random.default_rng(seed), 1 + seed % 2
    gains = (np.eye(size) + rng.uniform(-0.3, 0.3, (size, size))) * rng.choice([-2, 1.5], size)
    parts = gains, np.exp(-1 / rng.uniform(3, 15, (size, size))), rng.integers(1, 8, size)
    plant, u = Lags(*parts), np.repeat(rng.uniform(-0.5, 0.5, (120, size)), 12, axis=0)
    u[-80:] = 0
    x = np.array([plant.step(row) for row in u]) + 0.01 * rng.standard_normal(u.shape)
    x += lfilter([rng.uniform(0.001, 0.003)], [1, -1], rng.standard_normal(u.shape), axis=0)
    return parts, CCast(nonlinear=False, max_regimes=1).fit(x, u), x[-1]


def frozen(model, size):
    return MPC(copy.deepcopy(model), Problem(2.0, [-1] * size, [1] * size, [0.2] * size), "qp", learn=False)


def comes_to_rest(seed, j, factor=1.0, extra_delay=0):
    """Whether the input's movement dies away. A loop that is lost swings, or has been handed over."""
    (gains, poles, delays), model, offset = random_plant(seed)
    which = np.arange(len(gains)) == j
    plant = Lags(gains * np.where(which, factor, 1), poles, delays + extra_delay * which)
    controller, x, inputs = frozen(model, len(gains)), offset, []
    for _ in range(1500):
        action = controller.step(x, offset + 0.01)
        if action.status != "ok":
            return False
        inputs.append(action.u)
        x = plant.step(inputs[-1]) + offset
    return np.ptp(inputs[-300:], axis=0).max() < 0.3 * np.ptp(inputs[:300], axis=0).max()


@pytest.mark.parametrize("seed", range(4))
def test_the_loop_is_lost_just_past_its_gain_and_delay_margins(seed):
    (gains, *_), model, _ = random_plant(seed)
    margins, j = frozen(model, len(gains)).margins(), len(gains) - 1
    assert comes_to_rest(seed, j, factor=0.8 * margins.gain[j])
    assert not comes_to_rest(seed, j, factor=1.25 * margins.gain[j])
    ticks = margins.delay[j] / 2.0
    assert comes_to_rest(seed, j, extra_delay=int(0.8 * ticks))
    assert not comes_to_rest(seed, j, extra_delay=int(np.ceil(1.25 * ticks)))
    assert margins.peak_sensitivity[j] >= 1 / (2 * np.sin(np.radians(margins.phase[j]) / 2)) - 0.01


def test_without_learning_the_parameters_stay_as_fitted():
    plant, model = learned()
    before = model.local_model(draws=0)
    plant.b, plant.load = 1.5 * plant.b, 0.1
    result = run(MPC(model, problem_for(plant), "qp", learn=False), plant, 0.5, 1100, noise=0.01)
    after = model.local_model(draws=0)
    assert (after.A == before.A).all() and (after.B == before.B).all() and (after.noise == before.noise).all()
    assert model.version == 0 and len(model.regimes) == 1 and result.x[-50:] == pytest.approx(0.5, abs=0.03)


def test_what_cannot_be_frozen_or_analysed_is_refused():
    plant, _ = learned()
    for model in (CCast(), ARX()):
        with pytest.raises(ValueError, match="pass a fitted CCast"):
            MPC(model, problem_for(plant), learn=False)
    with pytest.raises(ValueError, match="not fitted yet"):
        MPC(CCast(), problem_for(plant)).margins()
    with pytest.raises(ValueError, match="does not describe its filter"):
        MPC(Exact(plant), problem_for(plant)).margins()


@pytest.mark.parametrize("move_weight", [1, 100, 10_000])
@pytest.mark.parametrize("name", ["lags", "integrator", "coupled"])
def test_the_automatic_horizon_costs_what_an_infinite_one_does(name, move_weight):
    plant, _ = learned(name)
    plant.state = np.array([0.1, 0.0])
    n, m = plant.b.shape
    a, b = np.block([[plant.a, plant.b], [np.zeros((m, n)), np.eye(m)]]), np.vstack([plant.b, np.eye(m)])
    errors = np.diag(np.arange(n + m) < plant.outputs) / 0.5**2
    start = np.r_[plant.state, np.zeros(m)]
    least = start @ (solve_discrete_are(a, b, errors, move_weight / 4 * np.eye(m)) - errors) @ start
    problem = problem_for(plant, move_weight=move_weight)
    result = run(MPC(Exact(plant), problem, "qp", u0=[0] * m), plant, [0] * plant.outputs, 250)
    assert problem.cost(result.x, 0, np.diff(result.u, axis=0, prepend=0)).sum() < 1.03 * least


def test_moves_are_softened_to_the_bound_and_a_larger_weight_holds(monkeypatch):
    _, model, _ = random_plant(0)
    free = frozen(model, 1).margins().peak_sensitivity[0]
    monkeypatch.setattr(softening, "MAX_SENSITIVITY", bound := 1 + (free - 1) * 0.8)
    controller = frozen(model, 1)
    softened = controller.margins().peak_sensitivity[0]
    assert 1 + (free - 1) / 4 < softened <= bound
    controller.problem = controller.problem.replace(move_weight=1e9)
    assert controller.margins().peak_sensitivity[0] < softened


def test_each_label_has_its_own_margins_and_the_horizon_outlasts_the_longest_dead_time():
    rng = np.random.default_rng(0)
    u, sig = np.repeat(rng.uniform(-0.7, 0.7, 160), 15), np.repeat(list("abc") * 2, 400)
    felt = np.where(sig == "c", np.roll(u, 30), u * np.where(sig == "b", 1.5, 1))
    x = lfilter([0.6], [1, -0.7], felt) + 0.01 * rng.standard_normal(len(u))
    controller = MPC(CCast(nonlinear=False).fit(x[:, None], u[:, None], sig), Problem(1, [-1], [1], [0.5]), "qp")
    assert controller.horizon > 35 and controller.margins("c").phase != controller.margins("a").phase


def test_a_young_regime_that_runs_away_does_not_steer():
    plant, model = learned()
    controller, local = MPC(model, problem_for(plant), "qp"), model.local_model(draws=0)
    model.local_model = lambda regime, draws: replace(local, A=1.5 * local.A, rows=5)
    model._engine.version += 1
    action = controller.step(0, 0.5)
    assert (action.source, action.status) == ("pid", "learning") and "run away" in action.detail
    del model.local_model
    assert run(controller, plant, 0.5, 6).source[-1] == "mpc"
