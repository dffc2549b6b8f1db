"""Learn the blast furnace from its commissioning log, and control it for a week with MPC."""

from ccast import CCast
from mpc import MPC
from sim import Rig, closed_loop, load_scenario

scenario = load_scenario("furnace")
rig = Rig(scenario, seed=0)  # the plant with its sensors, after three weeks of step tests
model = CCast().fit(*rig.log)
run = closed_loop(rig, MPC(model, scenario.problem, optimizer="qp"))

print("day  target  reached   coal  moisture")
for day, t in enumerate(range(72, len(run.x), 144), start=1):  # at noon
    print(f"{day:3} {run.setpoint[t, 0]:7.0f} {run.x[t, 0]:8.1f} {run.u[t, 0]:6.1f} {run.u[t, 1]:9.1f}")
print(f"Cost per tick {run.cost.mean():.3f}; MPC acted on {run.source.count('mpc')} of {len(run.x)} ticks")
