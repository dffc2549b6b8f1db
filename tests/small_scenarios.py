"""A scenario that runs in milliseconds, as a `Scenario` and as a file."""

from mpc import Problem
from sim import Commissioning, Phase, Scenario, lag_plant

GAINS = {"kp": 0.5, "ti": 8.0}
FILE = """
version = 1
model = "arx"
[plant]
gain = 2.0
lag = 6.0
delay = 3.0
[problem]
dt = 1.0
u_min = [0]
u_max = [10]
x_scale = [0.5]
move_weight = 20.0
[sensors]
noise = 0.05
[commissioning]
ticks = 200
hold = 12
settle = 25
[[phases]]
ticks = 25
setpoint = 10
[[phases]]
ticks = 35
setpoint = 12
load = -0.5
"""


def dryer(**changes):
    return Scenario(
        name="dryer",
        plant=lag_plant(2.0, 6.0, 3.0, dt=1.0),
        problem=Problem(1.0, [0], [10], [0.5], 20.0),
        noise=0.05,
        model="arx",
        commissioning=Commissioning(ticks=200, hold=12, settle=25),
        phases=[Phase(25, 10.0), Phase(35, 12.0, load=-0.5)],
    ).replace(**changes)
