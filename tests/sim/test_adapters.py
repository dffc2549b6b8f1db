"""Users' plants against closed forms, and the built-in scenarios under Gymnasium's checker."""

import warnings

import control
import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from small_scenarios import GAINS, dryer

from mpc import PID, Gains
from sim import Rig, ScenarioEnv, closed_loop, gym_plant, lag_plant, load_scenario, ode_plant, system_plant

DT = 0.5
TIME = DT * np.arange(1, 41)


def response(factory, u=(1.0,), ticks=40):
    plant = factory(0)
    return np.array([plant.step(np.array(u), None) for _ in range(ticks)])


@pytest.mark.parametrize(
    "factory",
    [
        ode_plant(lambda t, state, u, sig: (3 * u - state) / 4, [0.0], dt=DT),
        ode_plant(lambda t, state, u, sig: [(u[0] - state[0]) / 4, 1.0], [0, 0], dt=DT, output=lambda s: 3 * s[:1]),
        system_plant(control.tf(3, [4, 1]), dt=DT),
        system_plant(control.tf(3, [4, 1]).sample(DT), dt=DT),
        system_plant(control.nlsys(lambda t, x, u, _: (3 * u - x) / 4, inputs=1, states=1), dt=DT),
        system_plant(
            control.nlsys(lambda t, x, u, _: 3 * u + (x - 3 * u) * np.exp(-DT / 4), inputs=1, states=1, dt=DT), dt=DT
        ),
    ],
)
def test_each_form_of_a_lag_gives_its_exact_step_response(factory):
    for _ in range(2):  # the second plant starts afresh
        np.testing.assert_allclose(response(factory)[:, 0], 3 * (1 - np.exp(-TIME / 4)), atol=1e-5)


def test_lags_are_exact_for_delays_between_ticks():
    gain, lag, delay = np.array([[2, -1], [0.5, 3]]), np.array([[4, 2], [1, 6]]), np.array([[0, 1.2], [2, 0.3]])
    plant, before, after = lag_plant(gain, lag, delay, dt=DT, offset=[10, 20])(0), np.array([1, 2]), np.array([2, 0])
    np.testing.assert_allclose(plant.step(before, None), [10, 20] + gain @ before)
    x = [plant.step(after, None) for _ in TIME]
    risen = 1 - np.exp(-np.maximum(TIME[:, None, None] - delay, 0) / lag)
    np.testing.assert_allclose(x, [10, 20] + gain @ before + (gain * risen) @ (after - before))


def test_a_stiff_equation_is_solved_and_an_explosion_is_nan():
    stiff = ode_plant(lambda t, s, u, sig: [1e6 * (u[0] - s[0]), s[0] - s[1]], [0, 0], dt=DT)
    np.testing.assert_allclose(response(stiff)[:, 1], 1 - np.exp(-TIME), atol=1e-4)
    with np.errstate(over="ignore"):
        assert np.isnan(response(ode_plant(lambda t, s, u, sig: s**2, [1.0], dt=DT), ticks=6)[3:]).all()


def test_a_gymnasium_plant_follows_its_environment_past_the_time_limit():
    env = gymnasium.make("Pendulum-v1", g=5.0).unwrapped
    env.reset(seed=0)
    expected = [env.step(np.array([0.5], np.float32))[0][[2, 0]] for _ in range(250)]
    np.testing.assert_allclose(response(gym_plant("Pendulum-v1", observed=[2, 0], g=5.0), [0.5], 250), expected)


class Batch(gymnasium.Env):
    """Counts its steps, and is truncated at the third."""

    action_space = observation_space = gymnasium.spaces.Box(0.0, 9.0, (1,))

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return np.zeros(1), {}

    def step(self, action):
        self.steps += 1
        return np.array([self.steps]), 0.0, False, self.steps >= 3, {}


def test_a_truncated_episode_is_reset_and_counted():
    assert response(gym_plant(Batch), ticks=7)[:, 0].tolist() == [1, 2, 3, 1, 2, 3, 1]
    plant = gym_plant("Pendulum-v1", max_episode_steps=3)(0)
    for _ in range(7):
        plant.step(np.zeros(1), None)
    assert plant.totals() == {"episodes terminated": 0, "episodes truncated": 2}


@pytest.mark.filterwarnings("ignore:.*render_mode")
@pytest.mark.parametrize("mode", [None, "rgb_array"])
def test_an_environment_accepts_a_render_mode(mode):
    env = gymnasium.make("sim.environments:ccast/EDM-v0", scenario=dryer(), render_mode=mode)
    env.reset(seed=0)
    assert env.render() is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lag_plant([[1, 2]], [1, 2, 3], dt=1), r"lag has shape \(3,\)"),
        (lambda: lag_plant(1, 1, -1, dt=1), "delay is -1.0"),
        (lambda: response(lag_plant([[1, 2]], 1, dt=1)), "has 2 inputs and was given 1"),
        (lambda: system_plant(control.tf(1, [1, -0.5], 2.0), dt=1), "sampling time is 2 and dt is 1"),
        (lambda: system_plant("G", dt=1), "the system is a str"),
        (lambda: gym_plant("CartPole-v1")(0), "action_space is Discrete"),
        (lambda: gym_plant("Nonesuch-v0")(0), "cannot make 'Nonesuch-v0'"),
        (lambda: gym_plant("Pendulum-v1", observed=[3])(0), "positions 0 to 2"),
    ],
)
def test_mistakes_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("name", ["EDM", "Furnace", "FurnaceTaps"])
def test_the_built_in_plants_pass_the_checker_without_a_warning(name):
    with warnings.catch_warnings(action="error"):
        check_env(gymnasium.make(f"sim.environments:ccast/{name}-v0").unwrapped)


@pytest.mark.parametrize("scenario", [dryer(), load_scenario("edm")], ids=["dryer", "edm"])
def test_an_episode_is_the_scored_run(scenario):
    rig, problem = Rig(scenario, 3), scenario.problem
    run = closed_loop(rig, PID(problem, scenario.commissioning.loop or Gains(**GAINS), u0=rig.u))
    env = ScenarioEnv(scenario)
    env.reset(seed=3)
    steps = [env.step(2 * (u - problem.u_min) / problem.u_range - 1) for u in run.u]
    np.testing.assert_allclose([-step[1] for step in steps], run.cost, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose([step[0][: problem.outputs] for step in steps], run.reading, rtol=1e-6)
    assert [step[3] for step in steps] == [False] * (len(run.u) - 1) + [True]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(problem.inputs))
