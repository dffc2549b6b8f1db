"""Pacing and deadlines, on a simulated clock that is as coarse as Windows'."""

import math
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
        controller._live._running = Future()  # a solve that never ends
        for began in np.linspace(1, 1 + STEP, 7).tolist():
            windows.now = began
            assert controller.step(0, 1).status == "late"
            assert windows.now - began == pytest.approx(0.75 * seconds)
