"""`MPC.step` on the realities of a plant, and its refusals."""

import numpy as np
import pytest
from control_rig import PLANTS, Exact, Linear, learned, problem_for, record, run

from ccast import CCast, make_model
from mpc import MPC, PID, Gains


def test_the_model_gets_each_row_that_has_ended():
    plant, rows = PLANTS["two inputs"](), []
    model = Exact(plant)
    model.update = lambda x, u, sig: rows.append((x.tolist(), u.tolist(), sig))
    controller = MPC(model, problem_for(plant, disturbances=1))
    first = controller.step(0.1, 1, ["a", "b"], measured=[0.3, 0.4])
    assert rows == []
    controller.step(0.2, 1, "b", measured=np.nan)
    controller.step(0.3, 1, None, applied=[-0.5], measured=0.6)
    assert rows == [([0.2], [first.u[0], 0.3], "a"), ([0.3], [-0.5, 0.3], "b")]


def test_a_measured_disturbance_is_fed_forward():
    worst = {}
    for told in (True, False):
        plant, model = learned("two inputs")
        controller, worst[told] = MPC(model, problem_for(plant, disturbances=1, move_weight=0.01)), 0.0
        for _ in range(15):
            plant.step(np.append(controller.step(plant.state, 0, measured=0.8 * told).u, 0.8))
            worst[told] = max(worst[told], abs(plant.state[0]))
    assert worst[True] < 0.02 and worst[False] > 0.15


def test_a_change_of_signal_is_anticipated():
    rng, x, rows = np.random.default_rng(0), 0.0, []

    def advance(x, u, sig):
        return 0.8 * x + 0.3 * u + (0.2 if sig == "hot" else 0)

    for t, u in enumerate(np.r_[np.repeat(rng.uniform(-0.7, 0.7, 120), 5), np.zeros(40)]):
        sig = ("cold", "hot")[t // 50 % 2]
        rows.append(((x := advance(x, u, sig)) + 0.01 * rng.standard_normal(), u, sig))
    model = CCast(adjoint=False).fit(*zip(*rows, strict=True))
    controller = MPC(model, problem_for(PLANTS["lags"](), du_max=0.1), "qp")
    controller.step(0, 0, "cold")
    assert np.abs(controller.plan).max() < 0.05
    controller.step(0, 0, ["cold"] * 4 + ["hot"])
    assert controller.plan[3, 0] < -0.15 and controller.plan[-1, 0] == pytest.approx(-2 / 3, abs=0.1)
    assert controller.step(0, 0, "never seen").status == "ok"


def test_a_numeric_signal_may_be_one_row_a_schedule_or_missing():
    plant = PLANTS["two inputs"]()
    x, u = record(plant)
    controller = MPC(CCast(adjoint=False).fit(x, u[:, :1], u[:, 1:]), problem_for(plant, u_min=[-1], u_max=[1]))
    for sig in [0.6, [0.6], [[0.6], [np.inf]], np.nan, None] * 6:
        action = controller.step(plant.state, 0, sig)
        plant.step(np.append(action.u, 0.6))
    assert action.status == "ok" and action.u == pytest.approx(-0.4, abs=0.02)


def test_an_output_with_only_a_band_is_left_alone_until_it_leaves_it():
    for ceiling, second in ((5, None), (0.1, 0.1)):
        plant, model = learned("coupled")
        plant.load = np.array([0, 0.5])
        x = run(MPC(model, problem_for(plant, x_max=[None, ceiling])), plant, [1, np.nan], 100).x[-1]
        assert x[0] == pytest.approx(1, abs=0.01)
        assert x[1] > 0.3 if second is None else x[1] < second + 0.01


@pytest.mark.parametrize("optimizer", ["sampling", "qp"])
def test_a_limit_holds_with_the_stated_confidence(optimizer):
    broken = {}
    for confidence in (None, 0.95):
        plant, model = learned(noise=0.05)
        controller, rng = (
            MPC(model, problem_for(plant, x_max=0.5, confidence=confidence), optimizer),
            np.random.default_rng(1),
        )
        readings = [plant.state[0]]
        for _ in range(800):
            plant.load = 0.9 * plant.load + 0.02 * rng.standard_normal()
            readings.append(plant.step(controller.step(readings[-1], 1.0).u)[0] + 0.05 * rng.standard_normal())
        broken[confidence] = np.mean(np.array(readings) > 0.5)
    assert broken[None] > 0.3 and 0.02 < broken[0.95] <= 0.07


@pytest.mark.parametrize("optimizer", ["sampling", "convex", "qp"])
def test_spare_inputs_rest_at_their_target_or_else_stay_with_no_offset(optimizer):
    for target, centring, rest in (([None, 0.2], 0.3, [0.3, 0.2]), (None, 0.3, [0.9, -0.7]), (0.2, 0, [0.9, -0.7])):
        plant = PLANTS["two inputs"]()
        plant.state[:] = 0.65
        problem = problem_for(plant, horizon=15, u_target=target)
        result = run(MPC(Exact(plant), problem, optimizer, u0=[0.9, -0.7], centring=centring), plant, 0.65, 25)
        assert result.u[-1] == pytest.approx(rest, abs=0.005) and result.x == pytest.approx(0.65, abs=0.005)


@pytest.mark.parametrize(("setpoint", "rest"), [(0.3, [0.2, 0]), (-0.3, [0, 0.3])])
def test_two_inputs_that_oppose_each_other_do_not_both_run(setpoint, rest):
    plant = Linear([[0.8]], [[0.3, -0.2]])
    result = run(MPC(Exact(plant), problem_for(plant, u_min=[0, 0]), "qp", u0=[0.5, 0.75]), plant, setpoint, 60)
    assert result.u[-1] == pytest.approx(rest, abs=0.002) and result.x[-1] == pytest.approx(setpoint, abs=0.001)


def test_a_target_outside_the_limits_is_refused():
    with pytest.raises(ValueError, match=r"u_target\[1\] = 2 is outside"):
        problem_for(PLANTS["two inputs"](), u_target=[None, 2])


def test_the_fallback_follows_a_plant_whose_sign_has_changed():
    plant, model = learned()
    broken = []
    controller = MPC(
        model, problem_for(plant, du_max=0.3), cost=lambda x, u: np.zeros(len(x)) + (np.nan if broken else 0)
    )
    plant.b = -plant.b
    for setpoint in [1, -0.5, 0.5] * 2:
        run(controller, plant, setpoint, 120, noise=0.01)
    broken.append(True)
    result = run(controller, plant, 0.8, 200, noise=0.01)
    assert set(result.source) == {"pid"} and result.x[-1] == pytest.approx(0.8, abs=0.05)


def test_a_plan_that_breaks_the_inputs_limits_is_not_used(monkeypatch):
    plant, model = learned()
    controller = MPC(model, problem_for(plant, du_max=0.1), "qp")
    monkeypatch.setattr(controller._planner._solver._optimizer, "solve", lambda task: task.guess + 0.2)
    action = controller.step(0, 0.5)
    assert (action.status, action.source) == ("failed", "pid") and "breaks the inputs' limits" in action.detail


def test_the_other_input_takes_over_from_a_stuck_one_until_it_comes_free():
    plant, model = learned("two inputs")
    controller, applied = MPC(model, problem_for(plant, du_max=0.3)), np.zeros(2)
    for _ in range(25):
        action = controller.step(plant.state, 0.7, applied=applied)
        plant.step(applied := np.array([0.0, action.u[1]]))
    assert plant.state == pytest.approx(0.7, abs=0.01) and "input 0 does not follow" in action.detail
    for _ in range(25):
        action = controller.step(plant.state, 2.0, applied=applied)
        plant.step(applied := action.u)
    assert plant.state == pytest.approx(2.0, abs=0.02) and not action.detail


def test_a_saturated_actuator_teaches_no_false_gain():
    plant, model = learned()
    controller, applied = MPC(model, problem_for(plant)), np.zeros(1)
    for setpoint in [1.5] * 60 + [0.2] * 15:
        plant.step(applied := np.minimum(controller.step(plant.state[0], setpoint, applied=applied).u, 0.3))
    assert plant.state[0] == pytest.approx(0.2, abs=0.02)


def test_an_input_that_never_moved_is_probed_while_the_other_controls():
    plant = PLANTS["two inputs"]()
    model = CCast(adjoint=False).fit(*record(plant, size=np.array([0.6, 0.0])))
    with pytest.warns(UserWarning, match="input 1 does"):
        result = run(MPC(model, problem_for(plant)), plant, 1, 8, noise=0.01)
    assert set(result.source) == {"mpc"} and "input 1 is held" in result.detail[0]
    assert np.abs(result.u[:, 1]) == pytest.approx(0.1) and result.x[-1] == pytest.approx(1, abs=0.1)


def test_sparse_readings_are_enough():
    plant, model = learned()
    controller, plant.load = MPC(model, problem_for(plant)), 0.2
    for t in range(600):
        action = controller.step(plant.state[0] if t % 7 == 0 else np.nan, 1)
        plant.step(action.u)
    assert plant.state[0] == pytest.approx(1, abs=0.03) and action.source == "mpc"


def test_hand_overs_are_bumpless_both_ways():
    plant, model = learned()
    problem, failing = problem_for(plant), []

    def cost(x, u):
        return np.full(len(x), np.nan if failing else 0.0)

    controller = MPC(model, problem, fallback=PID(problem, Gains([2.0], 5, 1)), cost=cost)
    plant.load, inputs = 0.3, []
    run(controller, plant, 1, 100)
    for source in ("mpc", "pid", "mpc"):
        failing[:] = [True] * (source == "pid")
        result = run(controller, plant, 1, 10)
        assert set(result.source) == {source}
        inputs.extend(result.u[:, 0])
    assert inputs == pytest.approx([0.2] * 30, abs=0.01)


@pytest.mark.parametrize("kind", ["ccast", "arx"])
def test_a_cold_start_probes_under_pid_and_then_beats_it(kind):
    problem, runs = problem_for(PLANTS["lags"]()), []
    pid, model = PID(problem, Gains([0.4], 7)), make_model(kind, **{"adjoint": False} if kind == "ccast" else {})
    for controller in (MPC(model, problem, "qp", fallback=pid), pid):
        plant = PLANTS["lags"]()
        runs.append([run(controller, plant, (-1) ** k, 45, 0.01, seed=k) for k in range(16)])
    cold, alone = runs
    assert set(cold[0].status) == {"learning"} and set(cold[0].source) == {"pid"}
    assert 0.05 < np.abs(cold[0].u - alone[0].u).max() < 0.3
    assert set(cold[-1].source) == {"mpc"} and model.fitted
    assert ((cold[-1].x + 1) ** 2).sum() < 0.8 * ((alone[-1].x + 1) ** 2).sum()


def test_a_cold_start_with_no_pid_stays_within_the_probe():
    plant = PLANTS["lags"]()
    result = run(MPC(CCast(adjoint=False), problem_for(plant), probe=0.1, u0=[0.95]), plant, 1, 80, noise=0.01)
    assert set(result.source) == {"hold"} and set(result.u[:, 0].round(9)) == {0.6, 1.0}


def test_the_horizon_covers_the_dead_time():
    a = np.eye(41, k=1)
    a[0, 0] = 0.7
    plant = Linear(a, 0.5 * np.eye(41)[:, -1:])
    controller = MPC(Exact(plant), problem_for(plant), "qp")
    assert 45 < controller.horizon < 100
    assert run(controller, plant, 1, 60).x[-1] == pytest.approx(1, abs=0.01)


def test_units_change_nothing():
    inputs = []
    for scale, shift in ((1.0, 0.0), (1e-5, 3.0), (1e6, 0.0)):
        plant = PLANTS["lags"]()
        x, u = record(plant)
        model = CCast(adjoint=False).fit(x * scale + shift, u * scale)
        controller = MPC(model, problem_for(plant, u_min=[-scale], u_max=[scale], x_scale=[scale / 2]))
        for _ in range(10):
            plant.step(u := controller.step(plant.state[0] * scale + shift, scale + shift).u / scale)
            inputs.append(u[0])
    assert inputs == pytest.approx(inputs[:10] * 3, abs=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "lqr"}, "unknown optimizer 'lqr'; choose one of sampling, convex, qp"),
        ({"optimizer": "qp", "samples": 10}, "samples= belongs to the sampling optimizer"),
        ({"extend": print}, "extend= belongs to the convex optimizer"),
        ({"samples": 5}, "samples is 5"),
        ({"samples": 10**9}, "the most is"),
        ({"update": "cem"}, "unknown update 'cem'"),
        ({"moves": 0}, "moves is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"probe": 2}, "probe is 2"),
        ({"deadline": 0}, "deadline is 0"),
        ({"fallback": "pid"}, "fallback is 'pid'"),
        ({"u0": [np.nan]}, "must be finite"),
        ({"cost": lambda x, u: x.sum()}, "one number for each rollout"),
        ({"optimizer": "convex", "extend": lambda x, u: 0}, "must return"),
        ({"optimizer": "convex", "extend": lambda x, u: (-(u[0, 0] ** 2), [])}, "not convex"),
    ],
)
def test_bad_settings_are_named(options, message):
    plant, model = learned()
    with pytest.raises(ValueError, match=message):
        MPC(model, problem_for(plant), **options)


def test_parts_that_do_not_fit_are_named():
    plant, model = learned()
    with pytest.raises(ValueError, match="the model has 1 outputs and x_scale has 2"):
        MPC(model, problem_for(plant, x_scale=[1, 1]))
    with pytest.raises(ValueError, match="the model has 1 inputs, and the problem 2"):
        MPC(model, problem_for(PLANTS["two inputs"]()))
    with pytest.raises(TypeError, match="such as CCast"):
        MPC(CCast, problem_for(plant))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"x": [1, 2]}, r"x has shape \(2,\)"),
        ({"setpoint": [[1, 2]]}, "setpoint has shape"),
        ({"setpoint": np.inf}, "setpoint holds an infinite value"),
        ({"sig": "a"}, "fitted without a signal"),
        ({"applied": [1, 2]}, "applied has shape"),
        ({"measured": 1}, "no disturbances"),
    ],
)
def test_a_wrong_call_is_named_and_changes_nothing(call, message):
    inputs = []
    for mistake in (False, True):
        plant, model = learned()
        controller = MPC(model, problem_for(plant))
        run(controller, plant, 1, 3)
        if mistake:
            with pytest.raises(ValueError, match=message):
                controller.step(**{"x": 0, "setpoint": 1} | call)
        inputs.append(run(controller, plant, 1, 3).u.tolist())
    assert inputs[0] == inputs[1]
