"""Tune a PID and an MPC on equal budgets, then try the winners with a noisier sensor. Run it again and it resumes."""

from mpc import Problem
from sim import Commissioning, Phase, Scenario, lag_plant, sweep, tune

scenario = Scenario(
    name="dryer",
    plant=lag_plant(gain=2.0, lag=12.0, delay=5.0, dt=1.0),
    problem=Problem(dt=1.0, u_min=[0], u_max=[10], x_scale=[0.5], move_weight=20.0),
    noise=0.05,
    commissioning=Commissioning(ticks=500, hold=20, settle=40),
    phases=[Phase(40, 10.0), Phase(40, 12.0), Phase(40, 12.0, load=-1.0)],
)

result = tune(
    scenario,
    ["pid", "qp"],
    trials=8,
    space={"qp": {"horizon": (10, 60), "move_weight": (5.0, 200.0)}},  # the PID keeps its usual ranges
    study="ccast-out/dryer-study.db",
    fresh_seeds=3,
    workers=1,  # None for every core, or a Dask scheduler's address
)
print("Best MPC:", result.best["qp"])
print(*result.comparison.verdict(), sep="\n")

noisier = {noise: result.scenario.replace(noise=noise) for noise in (0.1, 0.4)}
for noise, comparison in sweep(noisier, result.best, seeds=3, workers=1).items():
    print(f"Noise {noise}:", *comparison.verdict())
