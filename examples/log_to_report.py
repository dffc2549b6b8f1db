"""From an exported log to an estimate of what MPC would gain over PID, as `ccast fit` and `ccast compare` do it."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import sim
from ccast import read_log

# Stand in for your own export: a step test on an oven with a dead time, saved with semicolons and decimal commas.
rng, folder = np.random.default_rng(0), Path("ccast-out/oven")
power = np.repeat(rng.uniform(20, 80, 25), 20)
temperature = 150 + lfilter([0, 0, 0, 0, 0.3], [1, -0.85], power - 50) + rng.normal(0, 0.3, len(power))
times = pd.date_range("2024-03-01 08:00", periods=len(power), freq="10s")
folder.mkdir(parents=True, exist_ok=True)
table = pd.DataFrame({"Time": times, "Power (%)": power.round(1), "Oven (°C)": temperature.round(2)})
table.to_csv(folder / "log.csv", sep=";", decimal=",", index=False)

log = read_log(folder / "log.csv", outputs="oven", inputs="power")
print(*log.notes, sep="\n")

fit = sim.fit_log(log)
print(fit.model.summary(outputs=log.outputs, inputs=log.inputs, dt=log.dt))
print("Informative enough to control from:", fit.informative, *fit.origin.doubts)
fit.save(folder / "oven.ccast")

comparison = sim.compare(sim.learned_scenario(folder / "oven.ccast"), ["pid", "qp"], workers=1)
print(*comparison.verdict(), comparison.note, sep="\n")
print("Wrote", *sim.write_report(comparison, folder))
