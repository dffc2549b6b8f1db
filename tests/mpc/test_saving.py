"""A saved controller goes on exactly."""

import copy
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from control_rig import PLANTS, Exact, learned, problem_for, record, run

from ccast import CCast, make_model, storage
from mpc import MPC, PID, Gains

VERSION_1 = Path(__file__).parents[1] / "formats/controller_v1.ccast"

# A run through a load, a dropout, a spike and a stuck actuator.
DRIVE = """
import numpy as np
from control_rig import PLANTS

def drive(controller, state, first, last):
    plant, inputs = PLANTS["coupled"](), []
    plant.state, applied = np.array(state[:2]), np.array(state[2:])
    for t in range(first, last):
        x = plant.state + 0.01 * np.random.default_rng(t).standard_normal(2)
        x += [1e6 * (t == 59), 0 if t % 9 else np.nan]
        u = controller.step(x, [(-1) ** (t // 25), 0.3], applied=applied).u
        applied = np.array([applied[0] if 50 < t < 70 else u[0], u[1]])
        plant.step(applied + 0.2 * (t > 40))
        inputs.append(u.tolist())
    return inputs, [*plant.state, *applied]
"""


def controllers():
    plant, _ = learned("coupled")
    problem = problem_for(plant, du_max=0.4, x_max=[0.9, None], confidence=0.9, horizon=20)
    pid = PID(problem, Gains([0.3, 0.3], 8, 0.5, tf=1))
    yield from (MPC(learned("coupled")[1], problem, name) for name in ("sampling", "convex", "qp"))
    yield MPC(learned("coupled")[1], problem, update="mppi", seed=3)
    yield MPC(make_model("arx").fit(*record(plant)), problem, samples=64)
    yield MPC(CCast(adjoint=False), problem, fallback=pid)


def test_a_run_resumed_in_a_new_process_equals_the_unbroken_run(tmp_path):
    scope, expected, jobs = {}, [], []
    exec(DRIVE, scope)
    for index, controller in enumerate(controllers()):
        half = 60 if controller.model.fitted else 30
        state = scope["drive"](controller, [0.0] * 4, 0, half)[1]
        controller.save(path := tmp_path / f"{index}.mpc")
        jobs.append((str(path), [float(value) for value in state], half, 2 * half + 50))
        expected.append(scope["drive"](controller, *jobs[-1][1:])[0])
    resume = f"from mpc import MPC\nprint([drive(MPC.load(path), *rest)[0] for path, *rest in {jobs!r}])"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert json.loads(subprocess.check_output([sys.executable, "-c", DRIVE + resume], env=environment)) == expected


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda controller: pickle.loads(pickle.dumps(controller))])
def test_a_copy_goes_on_as_the_original_does(duplicate):
    scope = {}
    exec(DRIVE, scope)
    for controller in controllers():
        state = scope["drive"](controller, [0.0] * 4, 0, 30)[1]
        twin = duplicate(controller)
        assert scope["drive"](twin, state, 30, 80) == scope["drive"](controller, state, 30, 80)


@pytest.mark.parametrize("ticks", [0, 70, 150, 260])
def test_a_cold_start_can_be_saved_at_any_stage(ticks, tmp_path):
    plant = PLANTS["lags"]()
    problem = problem_for(plant)
    controller = MPC(make_model("arx", order=3), problem, "qp", fallback=PID(problem, Gains(0.4, 7)))
    if ticks:
        run(controller, plant, 1, ticks, 0.01)
    controller.save(tmp_path / "c")
    state, unbroken = plant.state.copy(), run(controller, plant, -1, 70, 0.01)
    plant.state = state
    assert (run(MPC.load(tmp_path / "c"), plant, -1, 70, 0.01).u == unbroken.u).all()


def test_functions_must_be_passed_again(tmp_path):
    def cost(x, u):
        return np.abs(u).sum(axis=(1, 2))

    plant, model = learned()
    controller = MPC(model, problem_for(plant), cost=cost)
    controller.save(tmp_path / "c")
    with pytest.raises(ValueError, match="pass it again as cost="):
        MPC.load(tmp_path / "c")
    assert MPC.load(tmp_path / "c", cost=cost).step(0, 0.2).u == controller.step(0, 0.2).u


def test_what_cannot_be_saved_or_loaded_is_named(tmp_path):
    plant, model = learned()
    with pytest.raises(TypeError, match="not a built-in model"):
        MPC(Exact(plant), problem_for(plant)).save(tmp_path / "c")
    assert not list(tmp_path.iterdir())
    model.save(tmp_path / "m")
    with pytest.raises(ValueError, match="holds a model, not a controller"):
        MPC.load(tmp_path / "m")


def test_a_version_1_file_still_controls():
    controller, plant = MPC.load(VERSION_1), PLANTS["lags"]()
    result = run(controller, plant, 1, 60)
    assert set(result.source) == {"mpc"} and result.x[-1] == pytest.approx(1, abs=0.02)


def test_a_version_1_file_gives_the_actions_of_the_release_that_wrote_it():
    controller = MPC.load(VERSION_1)
    readings, setpoints = [0.0, 0.1, 0.3, 0.55, 0.75, 0.9, 1.0, 0.8, 0.4, 0.0], [1.0] * 6 + [-0.5] * 4
    released = [0.567741, 1.0, 1.0, 0.69596, 0.358788, 0.244655, -0.255345, -0.755345, -1.0, -0.5]
    actions = [controller.step(x, setpoint).u[0] for x, setpoint in zip(readings, setpoints, strict=True)]
    assert actions == pytest.approx(released, abs=1e-3)


def test_a_version_1_file_is_saved_again_key_for_key(tmp_path):
    MPC.load(VERSION_1).save(tmp_path / "c")
    old, new = (storage.read(path, "controller") | {"model": None} for path in (VERSION_1, tmp_path / "c"))
    np.testing.assert_equal(new, old)
