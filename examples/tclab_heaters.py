"""Learn and control the two heaters of a TCLab board: pip install tclab.

This runs tclab's simulator. With --hardware the same calls go to a real board, and take about an hour and a half.
"""

import random
import sys

import numpy as np
import tclab

from ccast import CCast
from mpc import MPC, Problem, pace

HARDWARE = "--hardware" in sys.argv
DT, STEP_TICKS, CONTROL_TICKS = 10.0, 360, 160
problem = Problem(dt=DT, u_min=[0, 0], u_max=[100, 100], x_scale=[1, 1], move_weight=5.0, x_max=[70, 70])
random.seed(0)  # the simulator's noise

with tclab.TCLab() if HARDWARE else tclab.TCLabModel(synced=False) as lab:

    def ticks(count):
        """Each pass begins one tick after the last: by the clock on a board, and at once in the simulator."""
        for tick in pace(DT, count) if HARDWARE else range(count):
            if tick and not HARDWARE:
                lab.update(lab.tlast + DT)
            yield tick

    def heat(u):
        lab.Q1(u[0])
        lab.Q2(u[1])

    # A row of the log is the heating of one tick and the temperatures at its end.
    u, x = np.repeat(np.random.default_rng(0).uniform(5, 70, (STEP_TICKS // 12, 2)), 12, axis=0), []
    for tick in ticks(STEP_TICKS + 1):
        x.append([lab.T1, lab.T2])
        heat(u[min(tick, STEP_TICKS - 1)])
    controller = MPC(CCast().fit(np.array(x[1:]), u), problem, optimizer="qp")

    for tick in ticks(CONTROL_TICKS):
        setpoint, reading = [45, 35] if tick < CONTROL_TICKS / 2 else [52, 42], [lab.T1, lab.T2]
        action = controller.step(reading, setpoint)
        heat(action.u)
        if tick % 20 == 19:
            print(f"{tick * DT:5.0f} s  want {setpoint}  read {np.round(reading, 1)}  heat {action.u.round()}")
