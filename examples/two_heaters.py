"""Simulate step tests on a board with two heaters, each of which also warms the other's sensor.

This writes two_heaters.csv into the current folder. The copy beside this script is the log that the README uses.
"""

import numpy as np
import pandas as pd

from sim import lag_plant

DT, ROWS = 10.0, 600  # s; 100 minutes in all
GAIN = [[0.60, 0.20], [0.15, 0.40]]  # °C per % of power, a row for each sensor
LAG = [[140.0, 220.0], [240.0, 160.0]]  # s
DELAY = [[20.0, 40.0], [40.0, 20.0]]  # s
ROOM, NOISE = 21.0, 0.1  # °C

rng = np.random.default_rng(0)


def steps():
    """Power levels in %, each held for 2 to 7 minutes."""
    return np.repeat(rng.integers(10, 91, ROWS), rng.integers(12, 43, ROWS))[:ROWS]


power = np.column_stack([steps(), steps()])
board = lag_plant(GAIN, LAG, DELAY, dt=DT, offset=ROOM)(0)
temperature = np.array([board.step(row, None) for row in power]) + rng.normal(0, NOISE, (ROWS, 2))

log = pd.DataFrame({"Time (s)": DT * np.arange(1, ROWS + 1)})
log[["Heater 1", "Heater 2"]] = power
log[["Temperature 1", "Temperature 2"]] = temperature.round(2)
log.to_csv("two_heaters.csv", index=False, lineterminator="\n")
print(f"Wrote two_heaters.csv, with {ROWS} rows")
