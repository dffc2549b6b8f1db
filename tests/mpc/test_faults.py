"""One test for each fault that users of MPC tools report. The rest are in test_pid.py and test_saving.py."""

import os
import subprocess
import sys

import numpy as np
import pytest
from control_rig import PLANTS, Exact, Linear, learned, problem_for, record, run

from ccast import CCast, make_model
from mpc import MPC, OPTIMIZERS, PID, Gains

each_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS)


@each_optimizer
@pytest.mark.parametrize(("garbage", "status"), [(np.nan, "nonfinite"), (np.inf, "nonfinite"), (None, "failed")])
def test_a_failed_solve_reaches_neither_the_plant_nor_the_next_solve(optimizer, garbage, status, monkeypatch):
    plant, model = learned()
    controller = MPC(model, problem_for(plant), optimizer)
    before = run(controller, plant, 1, 40)
    with monkeypatch.context() as patch:
        patch.setattr(controller._planner._solver._optimizer, "solve", lambda task: task.guess + garbage)
        during = run(controller, plant, 1, 5)
    after = run(controller, plant, -1, 40)
    assert set(during.status) == {status} and set(during.source) == {"pid"} and all(during.detail)
    assert during.u == pytest.approx(before.u[-1, 0], abs=0.01)
    assert set(after.source) == {"mpc"} and after.x[-1] == pytest.approx(-1, abs=0.02)


@each_optimizer
def test_a_forecast_that_is_not_finite_is_not_acted_on(optimizer):
    plant = PLANTS["lags"]()
    controller = MPC(Exact(plant), problem_for(plant), optimizer, fallback="hold", u0=[0.2])
    plant.state[:] = np.nan
    action = controller.step(0, 1)
    assert (action.u[0], action.source, action.status) == (0.2, "hold", "nonfinite") and controller.plan is None


def test_infeasibility_is_reported():
    plant, model = learned()
    action = MPC(model, problem_for(plant), "convex", extend=lambda x, u: (0, [x >= 50])).step(0, 1)
    assert action.status == "failed" and "infeasible" in action.detail and action.source == "pid"


@each_optimizer
def test_output_limits_that_cannot_be_met_are_approached(optimizer):
    plant, model = learned()
    result = run(MPC(model, problem_for(plant, x_min=5), optimizer), plant, 0, 20)
    assert set(result.status) == {"ok"} and result.u[-1] == 1


@pytest.mark.parametrize(("kind", "optimizer"), [*(("ccast", name) for name in OPTIMIZERS), ("arx", "qp")])
@pytest.mark.parametrize(("load", "gain"), [(0.3, 1.0), (0.0, 1.5), (0.02, 1.0)])
def test_no_steady_offset_under_a_load_or_a_gain_error(kind, optimizer, load, gain):
    plant, model = learned()
    if kind == "arx":
        model = make_model("arx").fit(*record(plant := PLANTS["lags"]()))
    plant.load, plant.b = load, gain * plant.b
    result = run(MPC(model, problem_for(plant), optimizer), plant, 1, 200, noise=0.01)
    assert result.x[-50:].mean() == pytest.approx(1, abs=0.006) and set(result.status) == {"ok"}


def test_no_steady_offset_with_a_forecaster_that_never_learns():
    class Fixed:
        x = 0.0

        def fit(self, *_):
            pass

        def update(self, x, u, sig):
            self.x = x[0]

        def forecast(self, u, sig):
            copy = Linear([[0.8]], [[0.4]])
            copy.state = np.array([self.x])
            return Exact(copy).forecast(u)

    plant = Linear([[0.85]], [[0.2]])
    plant.load = -0.2
    result = run(MPC(Fixed(), problem_for(plant, horizon=10), "qp"), plant, 0.8, 300)
    assert result.x[-1] == pytest.approx(0.8, abs=0.002)


@each_optimizer
@pytest.mark.parametrize("moves", [4, 15])
def test_the_last_step_of_the_horizon_keeps_its_limits(optimizer, moves):
    plant = PLANTS["integrator"]()
    problem = problem_for(plant, horizon=15, du_max=0.2, x_max=0.1, limit_weight=1e5)
    controller = MPC(Exact(plant), problem, optimizer, moves=moves)
    controller.step(0, 1)
    assert np.abs(controller.plan).max() <= 1 and np.abs(np.diff(controller.plan.T, prepend=0)).max() <= 0.2 + 1e-6
    assert 0.08 < Exact(plant).forecast(controller.plan).mean[-1, 0] < 0.102


@each_optimizer
def test_a_ramp_in_the_setpoint_is_previewed(optimizer):
    ramp, errors = np.clip(0.04 * (np.arange(100) - 10), 0, None), {}
    for ahead in (1, 60):
        plant, model = learned()
        controller = MPC(model, problem_for(plant), optimizer)
        x = [run(controller, plant, ramp[t : t + ahead], 1).x[0, 0] for t in range(30)]
        errors[ahead] = np.abs(x - ramp[:30])[20:].max()
    assert errors[60] < 0.01 and errors[1] > 0.05


@pytest.mark.parametrize("options", [{}, {"update": "mppi"}, {"optimizer": "qp"}, {"optimizer": "convex"}])
def test_the_input_reaches_its_bound(options):
    plant, model = learned()
    assert (run(MPC(model, problem_for(plant, u_max=[0.7]), **options), plant, 5, 20).u[5:] == 0.7).all()


@pytest.mark.parametrize("update", ["smc", "mppi"])
def test_samples_reach_a_bound_that_only_a_users_cost_asks_for(update):
    plant, model = learned()
    controller = MPC(model, problem_for(plant), update=update, cost=lambda x, u: -x.sum(axis=(1, 2)))
    assert (run(controller, plant, np.nan, 20).u[10:] == 1).all()


@pytest.mark.parametrize("options", [{}, {"update": "mppi"}, {"optimizer": "qp"}, {"optimizer": "convex"}])
@pytest.mark.parametrize("move_weight", [0, 1])
def test_a_flat_cost_leaves_the_input_where_it_is(options, move_weight):
    plant, model = learned()
    problem = problem_for(plant, x_min=-1.5, x_max=1.5, move_weight=move_weight)
    assert run(MPC(model, problem, u0=[0.2], **options), plant, np.nan, 60).u == pytest.approx(0.2, abs=0.01)


def test_a_weakly_excited_fit_warns_and_is_probed_before_use():
    plant = PLANTS["lags"]()
    model = CCast(adjoint=False).fit(*record(plant, rows=200, noise=0.02, size=1e-4))
    with pytest.warns(UserWarning, match="do not show what input 0 does"):
        controller = MPC(model, problem_for(plant))
    result = run(controller, plant, 1, 400, noise=0.02)
    waiting = np.array(result.status) == "unexcited"
    assert waiting[0] and 0 < np.abs(result.u[waiting]).max() <= 0.1 + 1e-3
    assert result.status[-1] == "ok" and result.x[-20:].mean() == pytest.approx(1, abs=0.05)


def test_a_fit_on_a_regulators_log_is_not_trusted():
    """Under u = −x and no test signal, the log shows the controller's inverse and not the plant."""
    plant, rng, rows, reading = PLANTS["lags"](), np.random.default_rng(0), [], np.zeros(1)
    for _ in range(400):
        u, plant.load = -0.5 * reading, 0.95 * plant.load + 0.03 * rng.standard_normal()
        rows.append((reading := plant.step(u) + 0.01 * rng.standard_normal(), u))
    with pytest.warns(UserWarning, match="sign of its gain is a guess"):
        controller = MPC(CCast(adjoint=False).fit(*map(np.array, zip(*rows, strict=True))), problem_for(plant))
    assert controller.step(reading, 1).status == "unexcited"


def test_one_missing_channel_does_not_discard_the_row():
    plant, model = learned("coupled")
    controller, plant.load = MPC(model, problem_for(plant)), np.array([0.3, 0.0])
    for _ in range(100):
        plant.step(controller.step([plant.state[0], np.nan], [0.5, np.nan]).u)
    assert plant.state[0] == pytest.approx(0.5, abs=0.01)  # only its readings can have revealed the load


def test_separate_runs_are_not_joined():
    runs = []
    for start in (3.0, -3.0) * 4:
        plant = Linear([[0.9]], [[0.2]])
        plant.state[:] = start
        runs.append([part[:50] for part in record(plant, rows=90 + len(runs))])
    model = CCast(adjoint=False).fit(*zip(*runs, strict=True))
    model.restart()
    plant.state[:] = 1.5
    controller = MPC(model, problem_for(plant), u0=[0.75])
    first = controller.step(1.5, 1.5)
    assert first.expected == pytest.approx(1.5, abs=0.05) and first.u == pytest.approx(0.75, abs=0.1)


@each_optimizer
def test_an_integrating_plant_starts_and_settles(optimizer):
    plant, model = learned("integrator")
    plant.load, target = 0.2, plant.state[0] + 1
    result = run(MPC(model, problem_for(plant), optimizer), plant, target, 120, noise=0.01)
    assert set(result.status) == {"ok"} and result.x[-20:] == pytest.approx(target, abs=0.03)


def test_a_mistrusted_model_hands_over_and_is_taken_back():
    plant = PLANTS["lags"]()
    model, problem = Exact(plant), problem_for(plant, horizon=15)
    controller = MPC(model, problem, "qp", fallback=PID(problem, Gains([0.4], 7)))
    run(controller, plant, 1, 20)
    model.plant = Linear(plant.a, plant.b)  # it now forecasts a plant that stands still
    wrong = run(controller, plant, 0.5, 150)
    model.plant = plant
    right = run(controller, plant, 0.5, 100)
    assert (wrong.status[-1], wrong.source[-1]) == ("mistrusted", "pid")
    assert wrong.x[-50:].mean() == pytest.approx(0.5, abs=0.1)
    assert right.source[-50:] == ["mpc"] * 50


@pytest.mark.parametrize(("name", "gain"), [("lags", 3.0), ("lags", -1.0), ("integrator", -1.0)])
def test_tracking_recovers_from_a_changed_gain(name, gain):
    plant, model = learned(name)
    controller = MPC(model, problem_for(plant, du_max=0.3))
    plant.b = gain * plant.b
    for setpoint in (1, -0.5, 0.5) * 3:
        result = run(controller, plant, setpoint, 120, noise=0.01)
    assert result.x[-30:] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(("load", "setpoint", "probed"), [(0.0, 5.0, 0), (-1.5, 1.0, 60)])
def test_an_input_that_is_rightly_on_its_limit_is_probed_briefly_or_not_at_all(load, setpoint, probed):
    plant, model = learned()
    plant.load = load
    result = run(MPC(model, problem_for(plant), "qp"), plant, setpoint, 200, noise=0.01)
    assert (result.u[5:] < 1).sum() <= probed and (result.u[100:] == 1).all()


@each_optimizer
def test_bad_readings_never_reach_the_action(optimizer):
    plant, model = learned("coupled")
    controller, rng, last = MPC(model, problem_for(plant, du_max=0.2), optimizer), np.random.default_rng(0), np.zeros(2)
    bad = [np.nan, np.inf, -np.inf, 1e300, -1e12, 9999.0, None, "Bad"]
    for _ in range(120):
        reading = [bad[rng.integers(len(bad))] if rng.random() < 0.3 else value for value in plant.state]
        u = controller.step(reading, [1, 0.5], applied=[last[0], np.nan]).u
        assert (np.abs(u) <= 1).all() and (np.abs(u - last) <= 0.2).all()
        plant.step(last := u)
    assert plant.state == pytest.approx([1, 0.5], abs=0.03)


def test_a_tick_wakes_no_blas_thread(tmp_path):
    """Runs in parallel would fight over them. A thread that has not run has used no CPU time."""
    script = """
import os, sys, threading, time
from control_rig import *
from mpc import MPC

def others():
    tasks = set(os.listdir("/proc/self/task")) - {str(threading.get_native_id())}
    return sum(sum(map(int, open(f"/proc/self/task/{task}/stat").read().split()[13:15])) for task in tasks)

plant, model = PLANTS["coupled"](), CCast.load(sys.argv[1])
model.trains_inline = False
controllers = [MPC(model, problem_for(plant, x_max=0.5, horizon=60), name) for name in ("sampling", "qp")]
time.sleep(0.5)
before = others()
for controller in controllers:
    run(controller, plant, [1, 1], 200)
print(others() - before)
"""
    if not os.path.exists("/proc/self/task"):
        pytest.skip("needs /proc")
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    learned("coupled")[1].save(path := tmp_path / "model")
    assert subprocess.check_output([sys.executable, "-c", script, path], env=environment, text=True).strip() == "0"
