"""How much of a sound log a fit leaves out: python benchmarks/cleaning.py [DATA_FOLDER]"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import random_plants as plants
from support import cases

from ccast.identification.cleaning.cleaning import cleaned
from ccast.identification.cleaning.stretches import covered
from ccast.identification.curves.fitting import fit_curves
from ccast.regimes.window import tabulate
from ccast.rows import Layout


def random_log(seed):
    rng = np.random.default_rng(seed)
    plant = plants.draw(rng, plants.SHAPES[seed % len(plants.SHAPES)])
    return plants.record(rng, plant, str(rng.choice(plants.FEEDBACK_LOGS + plants.OPEN_LOGS * (plant.leak >= 0))))


def log_under_loads(seed, rows=3000):
    """A PI loop that cancels large step loads, which is most like a stuck valve."""
    rng = np.random.default_rng(seed)
    plant = plants.draw(rng, "lags")._replace(lag=rng.uniform(5, 40), second_lag=1.0, dead_time=2)
    setpoint, load = 0.1 * (seed % 2) * plants.levels(rng, rows, 500), 0.6 * plants.levels(rng, rows, 1000)
    script = plants.script_for(rng, plant, setpoint, load)
    x, u = plants.under_pid(plant, plants.cautious_gains(plant), script)
    return x + script.noise, u


def left_out(x, u, sig=None):
    """The rows of which anything is left out, and all rows."""
    layout, runs = Layout.of(x, u, sig)
    rows = tabulate(runs)
    found = cleaned(rows, layout.outputs, layout.inputs, partial(fit_curves, outputs=layout.outputs)).left_out
    return covered(found, len(rows)).sum(), len(rows)


def main(folder=None):
    groups = {
        "Random plants": [random_log(seed) for seed in range(100)],
        "PI under step loads": [log_under_loads(seed) for seed in range(40)],
        "EDM and furnace": [make(seed).by_run() for make in (cases.edm, cases.furnace) for seed in range(2)],
    }
    if folder:
        groups["Measured"] = [cases.measured(Path(folder), name).by_run() for name in cases.LOGS]
    print("| Logs | How many | With anything left out | Share of all rows | Most of one log |\n|---|---|---|---|---|")
    for name, logs in groups.items():
        lost, rows = np.transpose([left_out(*log) for log in logs])
        cells = f"{len(logs)} | {np.count_nonzero(lost)} | {lost.sum() / rows.sum():.2%} | {(lost / rows).max():.1%}"
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
