"""Threads that share a job do each piece once, whoever comes late."""

import os
import time

import numpy as np
import pytest
from control_rig import learned, problem_for, run
from numba import njit

from mpc import MPC
from mpc.optimizers.crew import Crew, begin, end, take


@njit(nogil=True)
def tally(done, board, seat):
    """done (seats, pieces) counts who did what."""
    present = begin(board, seat)
    while present:
        piece = take(board)
        while piece < done.shape[1]:
            done[seat, piece] += np.sort(np.sin(np.arange(200.0 + piece)))[0] < 0
            piece = take(board)
        present = end(board, seat)


@pytest.mark.parametrize("threads", [2, 5])
def test_every_piece_is_done_once_by_the_end_of_each_turn(threads):
    done, turn = np.zeros((threads, 16), np.int64), 0
    crew = Crew(lambda board, seat: tally(done, board, seat), threads)
    while turn < 1000 or not done[1:].any():
        turn += 1
        crew.run()
        assert done.sum(axis=0).tolist() == [turn] * 16 and turn < 100_000
        time.sleep(0.01 * (turn % 100 == 0))  # long enough for the helpers to leave


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_controller_with_threads_goes_on_in_a_forked_process(tmp_path):
    plant, model = learned()
    controller = MPC(model, problem_for(plant), samples=8192, threads=2)
    run(controller, plant, 1, 5)
    if not (child := os.fork()):
        try:
            np.save(tmp_path / "u.npy", run(controller, plant, -1, 5).u)
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert np.load(tmp_path / "u.npy").tolist() == run(controller, plant, -1, 5).u.tolist()
