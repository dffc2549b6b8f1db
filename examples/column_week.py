"""Write week.csv, a historian's export of a simulated distillation column under PI, and known.toml.

The column is Wood and Berry's (1973). In that week it is shut down once, a transmitter freezes and a valve sticks.
"""

from pathlib import Path

import numpy as np
import pandas as pd

MINUTES = 7 * 24 * 60
GAIN = np.array([[0.64, -0.945], [0.33, -0.97]])  # % of composition per % of valve
LAG, DEAD_TIME = np.array([[16.7, 21], [10.9, 14.4]]), np.array([[1, 3], [7, 3]])  # minutes
USUAL = np.array([95.0, 10.0])
KP, TI = np.array([4.0, -1.0]), np.array([15, 25])
SHUTDOWN, FROZEN, STUCK = range(2000, 2600), range(4500, 4800), range(7000, 7600)

KNOWN = """\
[[known]]
output = "top"
input = "reflux"
gain = [0, inf]

[[known]]
output = "bottom"
input = "steam"
gain = [-inf, 0]
"""

rng = np.random.default_rng(1)
setpoints = USUAL + np.repeat(rng.uniform(-1.5, 1.5, (MINUTES // 360, 2)), 360, axis=0)
paths, valves = np.zeros((2, 2)), np.full((8, 2), 50.0)
feed, reset, reading, warmth, rows = np.zeros(2), np.full(2, 50.0), USUAL, 1.0, []
for t, setpoint in enumerate(setpoints):
    command = np.clip(reset + KP * (setpoint - reading), 0, 100)
    reset += (command - reset) / TI
    valves = np.vstack([[valves[0, 0] if t in STUCK else command[0], command[1]], valves[:-1]])
    paths -= np.expm1(-1 / LAG) * (GAIN * (valves[DEAD_TIME, [0, 1]] - 50) - paths)
    feed = 0.998 * feed + 0.02 * rng.standard_normal(2)
    reading = USUAL + paths.sum(axis=1) + feed + 0.05 * rng.standard_normal(2)
    warmth += ((t not in SHUTDOWN) - warmth) / 20
    rows.append([*(warmth * reading), *(command * (t not in SHUTDOWN))])

week = pd.DataFrame(rows, pd.date_range("2024-03-04", periods=MINUTES, freq="min", name="time"))
week.columns = ["top", "bottom", "reflux", "steam"]
week.iloc[FROZEN, 1] = week.iloc[FROZEN[0], 1]
week.round(3).to_csv("week.csv")
Path("known.toml").write_text(KNOWN, "utf-8")
print(f"Wrote week.csv, with {len(week):,} rows, and known.toml.")
