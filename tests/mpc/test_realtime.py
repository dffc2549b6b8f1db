"""Real-time mode. The solver is held by an event and the clock is faked, so nothing here depends on speed."""

import operator
import os
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest
from control_rig import PLANTS, Exact, learned, problem_for, run
from streams import noisy, steps, switching

from ccast import CCast
from mpc import MPC
from mpc.realtime.worker import Worker


def test_a_solve_that_hangs_does_not_hold_back_the_action():
    plant, rows, free = PLANTS["lags"](), [], threading.Event()
    model = Exact(plant)
    free.set()

    def cost(x, u):
        free.wait(60)
        return np.zeros(len(x))

    with MPC(model, problem_for(plant, horizon=10), cost=cost, deadline=60) as controller:
        model.update = lambda x, u, sig: rows.append(u[0])
        before = run(controller, plant, 1, 30)
        controller._dispatcher.live.deadline = 0.002
        free.clear()
        during = run(controller, plant, 1, 5)
        free.set()
        controller._dispatcher.live.deadline = 60
        after = run(controller, plant, 1, 5)
    assert during.status == ["late"] * 5 and during.source == ["pid"] * 5 and after.source == ["mpc"] * 5
    assert np.vstack([during.u, after.u]) == pytest.approx(0.5, abs=0.01)
    assert rows == np.vstack([before.u, during.u, after.u])[:-1, 0].tolist()  # no row was lost meanwhile


def test_on_time_it_acts_as_in_simulation_and_leaves_nothing_behind():
    inputs, threads = [], set(threading.enumerate())
    for deadline in (None, 60):
        plant, model = learned()
        with MPC(model, problem_for(plant), deadline=deadline) as controller:
            assert model.trains_inline == (deadline is None)
            process = deadline and controller._dispatcher.live.worker._process
            inputs.append(run(controller, plant, 1, 20, 0.01).u.tolist())
    assert inputs[0] == inputs[1] and model.trains_inline and controller.deadline is None
    assert process.poll() is not None and set(threading.enumerate()) <= threads


def test_an_unguarded_script_trains_on_the_worker_and_compiles_nothing_in_its_ticks(tmp_path):
    (tmp_path / "script.py").write_text("""
import os
from numba.core import event
from control_rig import *
from mpc import MPC, PID, Gains

class Mine(CCast):
    def fit(self, *log):
        self.fitted_by = os.getpid()
        return super().fit(*log)

print("started")
plant, model = PLANTS["lags"](), Mine(adjoint=False)
problem = problem_for(plant)
with MPC(model, problem, fallback=PID(problem, Gains(0.4, 7)), deadline=60) as controller:
    with event.install_recorder("numba:compiler_lock") as compiled:
        for k in range(90):
            result = run(controller, plant, (-1) ** (k // 3), 10, 0.01, k)
            if job := controller._planner.learner._job:
                job.result()
print(result.source[-1], model.fitted_by != os.getpid(), len(compiled.buffer))
""")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True)
    assert output.split() == ["started", "mpc", "True", "0"]


def test_the_worker_survives_a_failed_job_and_its_own_death():
    worker = Worker()
    try:
        with pytest.raises(RuntimeError, match="ZeroDivisionError"):
            worker.submit(partial(operator.truediv, 1, 0)).result()
        with pytest.raises(RuntimeError, match="has stopped"):
            worker.submit(partial(os._exit, 1)).result()
        assert worker.submit(lambda: print("noise") or os.environ["OPENBLAS_NUM_THREADS"]).result() == "1"
    finally:
        worker.close()


def test_the_rehearsal_loads_what_a_new_label_and_a_nonlinear_model_need(tmp_path):
    """The model is fitted here, so that the new process has called none of its kernels before the rehearsal."""
    rng, x = np.random.default_rng(0), [0.0]
    u, labels = np.repeat(rng.uniform(-1, 1, 100), 6), [("cold", "hot")[t // 50 % 2] for t in range(600)]
    for value, label in zip(u, labels, strict=True):
        x.append(0.8 * x[-1] + (0.6 if label == "hot" else 0.2) * value)
    CCast(adjoint=False).fit(x[1:] + 0.01 * rng.standard_normal(600), u, labels).save(tmp_path / "model")
    script = """
import sys
from numba.core import event
from ccast import CCast
from mpc import MPC, Problem

model = CCast.load(sys.argv[1])
with MPC(model, Problem(1, [-1], [1], [0.5]), deadline=60) as controller:
    with event.install_recorder("numba:compiler_lock") as compiled:
        statuses = {controller.step(None, 0.5, label).status for label in ("hot", "new", "new", "new")}
        model.is_linear = lambda: False
        statuses.add(controller.step(None, 0.5).status)
print(*statuses, len(compiled.buffer), *model.layout.codes)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "model"], env=environment, text=True)
    assert output.split() == ["ok", "0", "cold", "hot", "new"]


def test_a_saved_model_that_gains_its_first_labelled_regimes_in_real_time_loads_no_kernel(tmp_path):
    """While it knows one label only, no rehearsal can reach the path on which a label gets a regime at once."""
    u = steps(600)
    CCast(adjoint=False).fit(noisy(switching(u, "a" * 600), 0.02), u, ["a"] * 600).save(tmp_path / "model")
    script = """
import sys
from numba.core import event
from streams import noisy, steps, switching
from ccast import CCast
from mpc import MPC, Problem

model, u, labels = CCast.load(sys.argv[1]), steps(81, seed=1), "a" * 20 + "c" * 40 + "a" * 20 + "b"
x = noisy(switching(u, labels), 0.02)
with MPC(model, Problem(1, [-1], [1], [0.5]), optimizer="qp", deadline=60):
    model.restart()
    with event.install_recorder("numba:compiler_lock") as compiled:
        for row in zip(x, u, labels):
            model.update(*row)
print(len({model.forecast(u[:1], label).regime[0] for label in "abc"}), len(compiled.buffer))
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "model"], env=environment, text=True)
    assert output.split() == ["3", "0"]
