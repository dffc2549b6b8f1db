"""Miyano et al.'s methods on series with known answers: the diagnosis, and the RBF network beside its linear part.

python benchmarks/series.py [--data FOLDER]
"""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from support import known_series as known
from support.cases import measured
from support.replays import one_thread, print_table

from ccast import RBF, Bayes, Simplex
from ccast.analysis import diagnose
from ccast.logs import Log
from sim.logs.replay import replay_log

SEEDS = 20
FORECASTERS = {"linear part": partial(RBF, units=0), "rbf": RBF, "simplex": Simplex, "bayes": Bayes}

# name, series, rows, library, the true λ or H, and how far from it an estimate may be
DIAGNOSES = [
    ("logistic map", known.logistic, 2000, "window", np.log(2), 0.07),
    ("logistic map", known.logistic, 300, "window", np.log(2), 0.07),
    ("logistic map, 1% sensor noise", partial(known.logistic, sensor=0.0035), 2000, "window", np.log(2), 0.07),
    ("Hénon map", known.henon, 2000, "window", 0.419, 0.04),
    ("Lorenz system", known.lorenz, 4000, "window", 0.0906, 0.009),
    ("fractional noise", known.fractional, 8189, "window", 0.577, 0.08),
    ("fractional noise, `halves`", known.fractional, 8189, "halves", 0.577, 0.08),
    ("fractional noise", known.fractional, 1000, "window", 0.577, 0.08),
    ("white noise", known.white, 2000, "window", None, None),
    ("first-order autoregression", known.red, 2000, "window", None, None),
]


def diagnoses():
    table = []
    for name, series, rows, library, truth, margin in DIAGNOSES:
        found = [diagnose(series(rows, seed), library=library) for seed in range(SEEDS)]
        kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(each.kind for each in found).most_common())
        values = np.array([each.lyapunov or each.hurst for each in found if each.kind != "unclear"])
        row = [name, f"{rows:,}", kinds, "", "", ""]
        if truth and len(values):
            right = np.sum(np.abs(values - truth) <= margin)
            row[3:] = f"{truth:.3f}", f"{values.min():.3f} to {values.max():.3f}", f"{right} within {margin}"
        table.append(row)
    header = ["Series", "Rows", "Verdicts", "True λ or H", "Found", "Seeds"]
    print_table(f"The diagnosis, on {SEEDS} seeds each", header, table)


def forecasts(folder):
    series = {
        "Hénon map": known.henon(2000, 0),
        "noisy Rössler system": known.rossler(2000, 0, kick=0.05),
        "fractional noise": known.fractional(2000, 0),
    }
    logs = [Log(x=x[:, None], u=np.empty((len(x), 0)), outputs=("x",), name=name) for name, x in series.items()]
    table = []
    for log in logs + ([measured(folder, "laser")] if folder else []):
        errors = [replay_log(make(), log, horizon=1, train=0.5).errors for make in FORECASTERS.values()]
        cells = [f"{each.rmse:.2g} ({each.coverage:.0%})" for each in errors]
        table.append([log.name, *cells, f"{errors[1].rmse / errors[0].rmse:.2g}"])
    title = "One-step RMSE on the second half, in standard deviations (and the share inside the 90% band)"
    print_table(title, ["Series", *FORECASTERS, "rbf / linear part"], table)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="also forecast series/santafe_laser.csv from here")
    options = parser.parse_args()
    one_thread()
    forecasts(options.data)
    diagnoses()


if __name__ == "__main__":
    main()
