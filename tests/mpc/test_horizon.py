"""The automatic horizon on plants of every time scale, its coarse steps, and a user's horizon that cannot work."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from control_rig import Exact, Linear, learned, problem_for, run
from scipy.signal import lfilter

from ccast import CCast, Forecast
from ccast.planning import LocalModel
from mpc import MPC, OPTIMIZERS, Problem
from mpc.planning.grid import Coarse, Grid
from mpc.planning.horizon import Demands, horizon_for


class Lags:
    """Σ gain / (1 + lag·s) behind a dead time. It is the plant, and its own exact model at any length of forecast."""

    outputs, b, offset_free = 1, np.ones((1, 1)), True

    def __init__(self, gains, lags, dead_time=0):
        self.gains, self.poles = np.array(gains), np.exp(-1 / np.array(lags))
        self.levels, self.pipe, self.state = np.zeros(len(lags)), np.zeros(dead_time), np.zeros(1)

    def _paths(self, u):
        felt = np.r_[self.pipe, u[:, 0]][: len(u)]
        pairs = zip(self.poles, self.levels, strict=True)
        return np.transpose([lfilter([1 - pole], [1, -pole], felt, zi=[pole * level])[0] for pole, level in pairs])

    def step(self, u):
        self.levels = self._paths(u[None])[0]
        self.pipe = np.r_[self.pipe, u][1:]
        self.state = np.array([self.levels @ self.gains])
        return self.state

    def fit(self, *_):
        pass

    def update(self, *_):
        pass

    def forecast(self, u, sig=None):
        mean = (self._paths(u) @ self.gains)[:, None]
        return Forecast(mean, np.zeros_like(mean), np.zeros(len(u), int))


@pytest.mark.parametrize(
    ("gains", "lags", "dead_time", "ticks"),
    [([2], [5], 700, 860), ([4, -2], [300, 60], 0, 700)],
    ids=["dead time", "inverse response"],
)
def test_a_slow_plant_settles_on_few_rows(gains, lags, dead_time, ticks):
    plant = Lags(gains, lags, dead_time)
    controller = MPC(plant, problem_for(plant, x_scale=[0.1]), "qp")
    result = run(controller, plant, 0.5, ticks)
    assert result.x[-30:] == pytest.approx(0.5, abs=0.05) and set(result.status) == {"ok"}
    assert controller.plan.shape == (controller.horizon, 1) and controller._planner.task.rows < 100


def test_a_response_that_rises_quickly_and_later_collapses_gets_no_long_horizon():
    """No plan settles on it. A network can give one, from a state that is about to cross a steep stretch."""

    class Collapse:
        def forecast(self, u, sig=None):
            mean = Lags([10], [20]).forecast(u).mean + Lags([-11], [20], 170).forecast(u).mean
            return Forecast(mean, np.zeros_like(mean), np.zeros(len(u), int))

    demands = Demands(np.ones(1, bool), np.ones(1, bool), np.ones(1), adjustable=True, far_sighted=False)
    assert not horizon_for(Collapse(), Problem(1.0, [-1], [1], [0.2]), np.zeros(1), demands).grid.coarse


def test_a_learned_integrator_keeps_a_short_horizon():
    plant, model = learned("integrator")
    assert MPC(model, problem_for(plant), "qp").horizon < 80


def test_the_coarse_jacobian_is_the_models_own_for_plans_that_are_linear_between_rows():
    plant, model = learned("coupled")
    grid = Grid.widening(90, [20])
    u = np.random.default_rng(0).uniform(-1, 1, (len(grid.ticks), 2))
    hats = np.transpose([np.interp(np.arange(90), grid.ticks, unit) for unit in np.eye(len(u))])
    dense = model.linearise(hats @ u)[1].reshape(90, 2, -1)[grid.ticks].reshape(u.size, -1)
    coarse = Coarse(model, problem_for(plant), grid).linearise(u)[1]
    assert coarse == pytest.approx(dense @ np.kron(hats, np.eye(2)), abs=1e-8)


def test_the_optimizers_agree_on_coarse_rows_and_hooks_get_every_tick():
    plant, shapes = Lags([2], [40], 250), []

    def cost(x, u):
        shapes.append(x.shape[1:] + u.shape[1:])
        return np.zeros(len(x))

    def extend(x, u):
        shapes.append(x.shape + u.shape)
        return 0, []

    problem = problem_for(plant, x_max=0.2, limit_weight=3, move_weight=30)
    options = [{"optimizer": "qp"}, {"optimizer": "convex", "extend": extend}, {"cost": cost, "samples": 64}]
    controllers = [MPC(plant, problem, **each) for each in options]
    shapes.clear()
    actions = [controller.step(0, 0.6).u[0] for controller in controllers]
    assert actions == pytest.approx([actions[0]] * 3, abs=0.005)
    assert set(shapes) == {(controllers[0].horizon, 1) * 2}
    assert plant.forecast(controllers[0].plan).mean[-20, 0] == pytest.approx((0.6 + 3 * 0.2) / 4, abs=0.02)


@pytest.mark.parametrize("plant", [([2], [5], 20), ([4, -2], [30, 5])], ids=["dead time", "inverse response"])
def test_a_horizon_that_is_too_short_is_named_and_lengthened(plant):
    plant = Lags(*plant)
    with pytest.warns(UserWarning, match="horizon=12 ends before"):
        controller = MPC(plant, problem_for(plant, horizon=12), "qp")
    assert run(controller, plant, 1, 120).x[-1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_horizon_that_is_too_long_for_an_unstable_plant_is_named_and_shortened(optimizer):
    plant = Linear([[1.2]], [[0.5]])
    with pytest.warns(UserWarning, match="horizon=300 is too long"):
        controller = MPC(Exact(plant), problem_for(plant, horizon=300), optimizer)
    assert run(controller, plant, 0.3, 15).x[-1] == pytest.approx(0.3, abs=0.01)


class Swing:
    """A frictionless pendulum in mid-swing, as its own exact model. Its period is about 30 ticks."""

    def fit(self, *_):
        pass

    def update(self, *_):
        pass

    def forecast(self, u, sig=None):
        angle, rate, mean = 1.0, 0.0, np.empty((len(u), 1))
        for t, torque in enumerate(u[:, 0].tolist()):
            rate += 0.05 * (0.02 * torque - math.sin(angle))
            mean[t] = angle = angle + rate
        return Forecast(mean, np.zeros_like(mean), np.zeros(len(u), int))

    def is_curved(self):
        return True


def test_swings_that_drift_out_of_phase_are_no_dead_time():
    problem = Problem(1.0, [-1], [1], [0.05])
    assert MPC(Swing(), problem, "qp", u0=[0.5]).horizon < 150
    assert MPC(Swing(), problem.replace(horizon=30), "qp", u0=[0.5]).horizon == 30


@pytest.mark.parametrize("true_dead_time", [95, 105])
def test_a_slow_plant_comes_to_rest_though_its_dead_time_is_5_percent_off(true_dead_time):
    plant, model = Lags([2], [150], true_dead_time), Lags([2], [150], 100)
    model.offset_free = False
    model.update = lambda x, u, sig: model.step(u)
    controller = MPC(model, problem_for(plant, x_scale=[0.05]), "qp")
    result = run(controller, plant, 0.5, 900)
    assert result.x[-200:] == pytest.approx(0.5, abs=0.02) and np.ptp(result.u[-200:]) < 0.2


def test_a_controllers_own_moves_do_not_pass_for_loads_where_a_lag_was_taken_for_dead_time():
    rng = np.random.default_rng(0)
    u = np.r_[np.repeat(rng.uniform(-0.5, 0.5, 8), 500), np.zeros(1500)][:, None]
    model = CCast().fit(Lags([2], [210], 176).forecast(u).mean + 0.04 * rng.normal(size=u.shape), u)
    plant = Lags([2 * 210 / 187, -2 * 23 / 187], [210, 23], 153)  # two lags in series
    controller = MPC(model, problem_for(plant, x_scale=[0.2]), "qp", u0=[0.0])
    runs = [run(controller, plant, setpoint, 1200, noise=0.04) for setpoint in (0.5, -0.3)]
    assert all(np.mean(np.abs(each.u[400:]) > 0.9) < 0.1 and set(each.status) == {"ok"} for each in runs)


def test_a_quick_mode_keeps_a_labelled_plant_off_coarse_steps():
    class Modes:
        layout = SimpleNamespace(codes={"quick": 0, "slow": 1, "slower": 2}, last_u=np.zeros(1))

        def forecast(self, u, sig=None):
            quick = sig is not None and sig[0] == "quick"
            return (Lags([2], [3]) if quick else Lags([0.1, -0.05], [600, 300])).forecast(u)

    problem, model = Problem(1.0, [-1], [1], [0.1]), Modes()
    demands = Demands(np.ones(1, bool), np.ones(1, bool), np.ones(1), adjustable=True, far_sighted=False)
    assert not horizon_for(model, problem, np.zeros(1), demands).grid.coarse
    model.layout.codes.pop("quick")
    assert horizon_for(model, problem, np.zeros(1), demands).grid.coarse


@pytest.mark.parametrize(("error", "longest"), [(3.0, 40), (0.03, np.inf)], ids=["unclear", "clear"])
def test_a_slow_tail_lengthens_the_horizon_only_if_the_posterior_is_sure_of_it(error, longest):
    def local(tail):
        poles = np.exp(-1 / np.array([5.0, 900.0]))
        zero, readout = np.zeros(1, int), np.array([[2.0, tail]])
        return LocalModel(np.diag(poles), (1 - poles)[:, None], readout, zero, zero, np.zeros((2, 1)), np.ones(1), 1000)

    model = Lags([2, -4], [5, 900])
    draws = tuple(local(-4 + error * each) for each in np.linspace(-2, 2, 16))
    model.local_model = lambda regime: replace(local(-4), draws=draws)
    demands = Demands(np.ones(1, bool), np.ones(1, bool), np.ones(1), adjustable=True, far_sighted=False)
    horizon = horizon_for(model, Problem(1.0, [-1], [1], [0.1]), np.zeros(1), demands).grid.horizon
    reversal = 900 * math.log(2)  # when the tail has undone the quick response
    assert horizon <= longest and (horizon > reversal) == (error < 1)


def test_a_small_error_does_not_send_the_input_to_its_limit_while_a_dead_time_hides_the_effect():
    plant = Lags([2 * 900 / 700, -2 * 200 / 700], [900, 200], 150)  # two lags in series, with a gain of 2
    result = run(MPC(plant, problem_for(plant, x_scale=[0.2]), "qp", u0=[0.0]), plant, 0.05, 600)
    assert np.abs(result.u).max() < 0.7 and result.x[-1] == pytest.approx(0.05, abs=0.01)
