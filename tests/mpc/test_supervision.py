"""The checks on the signals and on the loop, and a problem that changes under a running controller."""

import copy

import numpy as np
import pytest
from control_rig import PLANTS, Exact, Linear, learned, problem_for, record, run

from ccast import CCast
from mpc import MPC, PID, Gains
from mpc.optimizers import qp
from mpc.supervision.performance import Oscillation


def sensed(controller, plant, setpoints, sensor):
    """A run in which `sensor(t, noisy value)` gives the readings. Returns the outputs and the statuses."""
    rng, x, statuses = np.random.default_rng(0), [], []
    for t, setpoint in enumerate(setpoints):
        action = controller.step(sensor(t, plant.state[0] + 0.01 * rng.standard_normal()), setpoint)
        x.append(plant.step(action.u)[0])
        statuses.append(action.status)
    return np.array(x), statuses


@pytest.mark.parametrize(
    ("name", "wild"), [("applied", 65535), ("applied", -0.9), ("measured", 65535), ("measured", "Bad")]
)
def test_one_wild_value_moves_nothing(name, wild):
    plant, model = learned("two inputs")
    controller = MPC(model, problem_for(plant, disturbances=1, du_max=0.1), "qp")
    u = np.zeros(1)
    for t in range(50):
        told = {"applied": u, "measured": [0.0]} | ({name: [wild]} if t == 40 else {})
        u = controller.step(plant.state, 0.6, **told).u
        plant.step(np.append(u, 0))
        assert t < 35 or u == pytest.approx(0.4, abs=0.02)


def test_an_actuator_that_has_really_leapt_is_followed():
    plant, model = learned()
    controller = MPC(model, problem_for(plant, du_max=0.1), "qp")
    actions = [controller.step(0, 0, applied=[at]).u[0] for at in (0, 0, 0.8, 0.8, 0.8)]
    assert actions[:4] == pytest.approx([0] * 4, abs=0.02) and actions[4] == pytest.approx(0.7)


def test_a_readback_that_is_slightly_off_is_neither_stuck_nor_an_offset():
    plant, model = learned("coupled")
    controller, u = MPC(model, problem_for(plant), "qp"), np.zeros(2)
    for _ in range(80):
        action = controller.step(plant.state, [0.5, 0.2], applied=u - 0.02)
        plant.step(u := action.u)
        assert not action.detail
    assert plant.state == pytest.approx([0.5, 0.2], abs=0.005)


@pytest.mark.parametrize("digits", [12, 2, 1])
def test_a_frozen_sensor_is_named_until_it_moves_again(digits):
    plant, model = learned()
    readings = []

    def sensor(t, value):
        readings.append(readings[-1] if 80 <= t < 160 else round(value, digits))
        return readings[-1]

    x, statuses = sensed(MPC(model, problem_for(plant), "qp"), plant, [0.2] * 90 + [1.0] * 150, sensor)
    assert set(statuses[:80]) == {"ok"} and set(statuses[125:160]) == {"frozen"} and statuses[-1] == "ok"
    assert x[-1] == pytest.approx(1, abs=0.07) and (digits < 12 or x.max() < 1.2)


def test_a_slow_sensor_that_holds_its_value_is_a_sparse_measurement():
    errors, setpoints = {}, np.repeat([0.5, -0.5, 0.8, 0.0], 80)
    for holds in (True, False):
        plant, model = learned()
        readings = []

        def sensor(t, value, holds=holds, readings=readings):
            readings.append(value if t % 8 == 0 else readings[-1] if holds else np.nan)
            return readings[-1]

        x, statuses = sensed(MPC(model, problem_for(plant), "qp"), plant, setpoints, sensor)
        errors[holds] = np.mean((x - setpoints)[160:] ** 2)
        assert set(statuses[160:]) == {"ok"}
    assert errors[True] < 1.2 * errors[False]


@pytest.mark.parametrize("quantum", [0.02, 0.1, 0.3])
def test_a_quantised_sensor_still_shows_a_load(quantum):
    plant, model = learned()
    plant.load = 0.3
    controller = MPC(model, problem_for(plant), "qp")
    x, statuses = sensed(controller, plant, [0.6] * 300, lambda t, value: round(value / quantum) * quantum)
    assert x[-100:] == pytest.approx(0.6, abs=quantum + 0.01) and "frozen" not in statuses


class Stubborn:
    """Forecasts a quick lag from the last reading, and never learns."""

    offset_free, x = True, 0.0

    def fit(self, *_):
        pass

    def update(self, x, u, sig):
        self.x = x[0]

    def forecast(self, u, sig):
        lag = Linear([[0.9]], [[0.2]])
        lag.state = np.array([self.x])
        return Exact(lag).forecast(u)


def unjudged(controller):
    """Leave the loop's own checks as the only ones."""
    controller._planner.trust.become = lambda status: None
    return controller


def delayed():
    """The stubborn model knows nothing of this dead time."""
    a = np.eye(4, k=1)
    a[0, 0] = 0.9
    return Linear(a, 0.2 * np.eye(4)[:, -1:])


@pytest.mark.parametrize("given", [{}, {"x_max": 5.0}, {"u_price": 0.01}], ids=["plain", "limit", "price"])
def test_a_loop_that_oscillates_says_so_until_it_rests(given):
    plant = delayed()
    controller = unjudged(MPC(Stubborn(), problem_for(plant), "qp"))
    swinging = run(controller, plant, 0.5, 150, **given)
    assert np.ptp(swinging.x[-40:]) > 0.5 and set(swinging.status[-40:]) == {"oscillating"}
    controller.problem = problem_for(plant, move_weight=3000)
    assert set(run(controller, plant, 0.5, 300, **given).status[-50:]) == {"ok"}


def test_an_input_that_cycles_from_limit_to_limit_is_reported_though_the_output_hardly_moves():
    plant = delayed()
    result = run(unjudged(MPC(Stubborn(), problem_for(plant, x_scale=[5], move_weight=0), "qp")), plant, 0, 150, 1e-3)
    assert np.ptp(result.x) < 0.6 * 5 and np.ptp(result.u[-40:]) == 2 and "limit to limit" in result.detail[-1]


def test_a_cycle_that_the_disturbance_brings_is_not_called_the_loops():
    plant, swing = PLANTS["lags"](), 0.4 * np.sin(np.arange(900) / 2)[:, None]
    x, u = record(plant)
    controller = MPC(CCast(adjoint=False).fit(x + swing[:500], u), problem_for(plant, move_weight=1e4), "qp")
    seen, statuses = sensed(controller, plant, [0.0] * 400, lambda t, value: value + swing[499 + t, 0])
    assert np.ptp((seen + swing[500:, 0])[-50:]) > 0.7 and set(statuses) == {"ok"}


@pytest.mark.parametrize(
    ("gain", "setpoint", "status"),
    [(-1, 0.5, "off_setpoint"), (-0.5, 3, "off_setpoint"), (0.1, 1.5, "off_setpoint"), (1, 5, "ok")],
)
def test_a_loop_far_from_a_reachable_setpoint_says_so(gain, setpoint, status):
    plant = Linear([[0.9]], [[0.2 * gain]])
    result = run(unjudged(MPC(Stubborn(), problem_for(plant), "qp")), plant, setpoint, 400)
    assert set(result.status[200:]) == {status} and any(result.detail) == (status != "ok")


@pytest.mark.parametrize(("amplitude", "found"), [(2.0, True), (0.0, False)])
def test_slow_swings_are_noticed_through_noise_and_noise_alone_is_not(amplitude, found):
    errors = amplitude * np.sin(2 * np.pi * np.arange(5000) / 900) + 0.2 * np.random.default_rng(0).normal(size=5000)
    check, verdicts = Oscillation(), []
    for error in errors:
        check.observe(error, innovation=error)
        verdicts.append(check.found)
    assert any(verdicts) == found


def test_a_label_never_met_is_approached_with_smaller_moves():
    plant = PLANTS["lags"]()
    model = CCast(adjoint=False).fit(*record(plant), ["known"] * 500)
    moves = {
        label: MPC(copy.deepcopy(model), problem_for(plant), "qp").step(0, 0.3, ["known", "known", label]).u[0]
        for label in ("known", "new")
    }
    assert 0 < moves["new"] < 0.6 * moves["known"]


def test_the_test_signal_keeps_the_constraints_from_extend():
    plant = PLANTS["two inputs"]()
    model = CCast(adjoint=False).fit(*record(plant, size=np.array([0.6, 0.0])))
    options = {"optimizer": "convex", "extend": lambda x, u: (0, [u[:, 0] + u[:, 1] <= 0.05]), "probe": 0.1}
    with pytest.warns(UserWarning, match="input 1 does"):
        controllers = [MPC(each, problem_for(plant), **options) for each in (model, CCast())]
    for controller in controllers:
        u = run(controller, plant, 1, 40).u
        assert u.sum(axis=1).max() <= 0.05 + 1e-6 and np.ptp(u[:, 1]) > 0.05


@pytest.mark.parametrize("scale", [0.002, 0.5])
def test_a_stiff_soft_limit_is_solved_when_daqp_gives_up_on_its_slacks(scale, monkeypatch):
    def refuse(*_):
        raise RuntimeError("DAQP stopped with exit flag -1")

    plant = PLANTS["lags"]()
    problem = problem_for(plant, x_scale=[scale], x_max=0.5, du_max=0.2, limit_weight=1e6)
    monkeypatch.setattr(qp.QP, "_by_slacks", refuse)
    result = run(MPC(Exact(plant), problem, "qp"), plant, 1, 25)
    assert set(result.status) == {"ok"} and result.x.max() < 0.501 and result.x[-1] > 0.49


@pytest.mark.parametrize("optimizer", ["sampling", "convex"])
def test_a_new_problem_holds_from_the_next_step_and_in_a_copy(optimizer):
    plant, model = learned()
    problem = problem_for(plant, du_max=0.2)
    controller = MPC(model, problem, optimizer)
    run(controller, plant, 1.6, 20)
    controller.problem = problem.replace(u_max=[0.4], horizon=30)
    twin = run(copy.deepcopy(controller), copy.deepcopy(plant), 1.6, 5)
    result = run(controller, plant, 1.6, 5)
    assert (result.u == 0.4).all() and (twin.u == result.u).all() and controller.horizon == 30
    controller.problem = problem.replace(x_max=1.2)
    assert run(controller, plant, 1.6, 40).x[-1] == pytest.approx(1.2, abs=0.02)


def test_a_new_problem_binds_the_fallback_and_must_have_the_same_channels():
    plant = PLANTS["lags"]()
    problem = problem_for(plant)
    controller = MPC(CCast(), problem, fallback=PID(problem, Gains([0.4], 7)), probe=0)
    controller.problem = wider = problem.replace(u_max=[2])
    with pytest.raises(ValueError, match="has dt = 2 and the old one 1"):
        controller.problem = problem.replace(dt=2)
    assert controller.problem is wider and run(controller, plant, 3, 45).u[-1] > 1.3
