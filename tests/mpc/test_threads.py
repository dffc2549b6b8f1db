"""The sampler's threads. That results do not depend on their number is in test_optimizers.py."""

import os
import threading

import numpy as np
import pytest
from control_rig import learned, problem_for, run

from mpc import MPC
from mpc.optimizers.sampling.threads import side_by_side


@pytest.mark.parametrize("failing", [0, 2])
def test_calls_run_at_once_and_a_failure_is_raised_after_all_have_ended(failing):
    together, failed, ended = threading.Barrier(3, timeout=60), threading.Event(), []

    def call(index):
        together.wait()
        if index == failing:
            failed.set()
            raise ZeroDivisionError
        failed.wait(60)
        ended.append(index)

    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda index=index: call(index) for index in range(3)])
    assert sorted([*ended, failing]) == [0, 1, 2]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_controller_with_threads_goes_on_in_a_forked_process(tmp_path):
    plant, model = learned()
    controller = MPC(model, problem_for(plant), samples=8192, threads=2, update="mppi")  # which always samples
    run(controller, plant, 1, 5)
    if not (child := os.fork()):
        try:
            np.save(tmp_path / "u.npy", run(controller, plant, -1, 5).u)
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert np.load(tmp_path / "u.npy").tolist() == run(controller, plant, -1, 5).u.tolist()
