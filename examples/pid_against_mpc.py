"""Would learned MPC beat a tuned PID on a stirred tank that is written as a differential equation?"""

import numpy as np

from mpc import Problem
from sim import Commissioning, Phase, Scenario, compare, ode_plant, plot_comparison, write_report


def tank(t, state, u, sig):
    """Hot (70 °C) and cold (15 °C) water in L/s flow into a tank of 50 L per metre, which drains by gravity."""
    (level, temperature), (hot, cold) = state, u
    return [
        (hot + cold - np.sqrt(max(level, 0))) / 50,
        (hot * (70 - temperature) + cold * (15 - temperature)) / (50 * level + 5),
    ]


scenario = Scenario(
    name="tank",
    plant=ode_plant(tank, x0=[1.0, 42.5], dt=5.0),
    problem=Problem(dt=5.0, u_min=[0, 0], u_max=[1, 1], x_scale=[0.05, 1.0], move_weight=5.0),
    outputs=["level (m)", "temperature (°C)"],
    inputs=["hot (L/s)", "cold (L/s)"],
    noise=[0.005, 0.1],
    commissioning=Commissioning(ticks=600, hold=20, size=0.2, settle=40),
    phases=[Phase(30, [1.0, 42]), Phase(30, [1.2, 42]), Phase(30, [1.2, 48]), Phase(30, [1.0, 45], load=[-0.1, 0])],
)

result = compare(scenario, ["pid", "qp"], seeds=3, workers=1)
print(*result.verdict(), sep="\n")
plot_comparison(result, "ccast-out/tank.png")
print("Wrote ccast-out/tank.png,", *write_report(result, "ccast-out"))
