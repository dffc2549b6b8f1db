"""Pacing and deadlines, on a simulated clock that is as coarse as Windows'."""

import copy
import math
import threading
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest
from control_rig import PLANTS, Exact, problem_for

from mpc import MPC, pace
from mpc.realtime import clock, deadline

STEP = 0.0156


class Windows:
    """`monotonic` and a lock's timeout move in steps. `perf_counter` and `sleep` are exact."""

    platform = "win32"
    now = 0.0

    def perf_counter(self):
        return self.now

    def monotonic(self):
        return self.now // STEP * STEP

    def sleep(self, seconds):
        self.now += seconds

    def wait(self, futures, timeout):
        if not futures[0].done():
            self.now = math.ceil((self.now + timeout) / STEP) * STEP


@pytest.fixture
def windows(monkeypatch):
    system = Windows()
    for name, value in {"time": system, "sys": system, "wait": system.wait}.items():
        monkeypatch.setattr(clock, name, value)
    return system


def test_pace_makes_up_small_delays_and_skips_lost_ticks(windows):
    starts = []
    for tick in pace(1.0, 6):
        starts.append(windows.now)
        windows.sleep([0.3, 1.25, 0.1, 3.5, 0.1, 0.1][tick])
    assert starts == pytest.approx([0, 1, 2.25, 3, 6.5, 7.5])


def test_pace_keeps_a_tick_that_is_shorter_than_the_timers_step(windows):
    assert [windows.now for _ in pace(0.01, 50)] == pytest.approx(0.01 * np.arange(50))


@pytest.mark.parametrize("seconds", [0.01, 0.05])
def test_a_step_waits_three_quarters_of_its_deadline_whatever_the_timers_phase(windows, seconds, monkeypatch):
    monkeypatch.setattr(deadline, "Worker", lambda: SimpleNamespace(close=lambda: None))
    plant = PLANTS["lags"]()
    with MPC(Exact(plant), problem_for(plant), "qp", deadline=seconds) as controller:
        controller._dispatcher.live._running = Future()  # a solve that never ends
        for began in np.linspace(1, 1 + STEP, 7).tolist():
            windows.now = began
            assert controller.step(0, 1).status == "late"
            assert windows.now - began == pytest.approx(0.75 * seconds)


def test_ticks_that_were_lost_reach_the_model_as_rows_with_no_reading(monkeypatch):
    monkeypatch.setattr(deadline, "Worker", lambda: SimpleNamespace(close=lambda: None))
    plant, rows = PLANTS["lags"](), []
    model = Exact(plant)
    with MPC(model, problem_for(plant), "qp", deadline=60) as controller:
        model.update = lambda x, u, sig: rows.append(x[0])
        for began in (0, 1.3, 2, 5.1, 6):
            monkeypatch.setattr(clock, "now", lambda began=began: began)
            controller.step(began / 10, 1)
    assert rows == pytest.approx([0.13, 0.2, np.nan, np.nan, 0.51, 0.6], nan_ok=True)


def test_a_hung_solve_holds_back_neither_a_new_limit_nor_save_nor_close(monkeypatch):
    monkeypatch.setattr(deadline, "Worker", lambda: SimpleNamespace(close=lambda: None))
    monkeypatch.setattr(deadline, "GRACE", 0.01)
    plant, free = PLANTS["lags"](), threading.Event()
    problem = problem_for(plant)
    with MPC(Exact(plant), problem, "qp", u0=[0.8], deadline=0.01) as controller:
        controller._dispatcher.live._running = hung = controller._dispatcher.live._submit(free.wait)
        controller.problem = problem.replace(u_max=[0.4])
        assert controller.step(0, 1).u <= 0.4
        with pytest.raises(TimeoutError, match="a solve has hung"):
            copy.deepcopy(controller)
    assert controller.step(0, 1).status == "late"
    free.set()
    hung.result()
    assert controller.step(0, 1).status == "ok" and controller.plan.max() == 0.4
