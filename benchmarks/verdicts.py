"""Is the verdict from a log true of the plant? Random loops, held at a setpoint under disturbances that never stop.

python benchmarks/verdicts.py [PLANTS] [--first SEED]

Each plant is logged, fitted and compared as `ccast fit` and `ccast compare MODEL -c pid -c qp` do it. The truth is the
same comparison on the real plant, with new disturbances: MPC from that log, against a PID tuned on the real plant.
"""

import argparse
import logging
import math
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from random_plants import log_uniform
from scipy.signal import lfilter

import sim
from ccast import read_log
from mpc import PID, Gains, Problem

SHAPES = ("lags", "dead time", "inverse", "integrating")
LOGS = ("steps", "setpoints")
CONTROLLERS = ["pid", "qp"]
TRUE_TICKS, TRUE_SEEDS = 2500, 3
RECORD, BURN_IN = 6000, 4000  # ticks of disturbance


class Design(NamedTuple):
    """Times are in ticks, and sizes in the output's unit."""

    gain: float
    lag: float
    second_lag: float
    zero: float  # its time constant; above 0 the response starts the wrong way
    dead_time: int
    integrates: bool
    noise: float
    wander: float
    memory: float  # of the wander
    at_input: bool  # whether the wander passes through the plant's lag
    swing: float  # the size of a cycle
    period: float

    @property
    def response(self):
        return self.lag + self.second_lag + self.zero + self.dead_time


def draw(rng, shape):
    lag, gain = log_uniform(rng, 3, 30), float(rng.choice([-1, 1])) * log_uniform(rng, 0.3, 5)
    wander = abs(gain) * log_uniform(rng, 0.02, 0.1)
    return Design(
        gain=gain,
        lag=lag,
        second_lag=lag * rng.uniform(0.2 if shape == "inverse" else 0.01, 0.5),
        zero=lag * rng.uniform(0.1, 0.6) * (shape == "inverse"),
        dead_time=int(lag * (rng.uniform(0.4, 1.5) if shape == "dead time" else rng.uniform(0, 0.3))),
        integrates=shape == "integrating",
        noise=wander * log_uniform(rng, 0.03, 0.5),
        wander=wander,
        memory=lag * log_uniform(rng, 2, 30),
        at_input=rng.random() < 0.5,
        swing=wander * rng.uniform(0.3, 1.5) * (rng.random() < 0.4),
        period=lag * log_uniform(rng, 3, 15),
    )


class Plant:
    def __init__(self, design, seed):
        rng, self.design = np.random.default_rng([seed, 25]), design
        lags = [design.memory, design.lag] if design.at_input else [design.memory]
        pole = np.exp((2j * np.pi - 0.1) / design.period)  # it keeps its phase for ten cycles
        wander, cycle = shaped(rng, np.exp(-1 / np.array(lags))), shaped(rng, [pole, pole.conjugate()])
        self.disturbance = design.wander * wander + design.swing * cycle
        self.line = [0.0] * design.dead_time
        self.first = self.second = 0.0
        self.tick = -1

    def step(self, u, sig=None):
        design = self.design
        self.tick += 1
        self.line.append(float(u[0]))
        late = self.line.pop(0)
        self.first += late / design.lag if design.integrates else -math.expm1(-1 / design.lag) * (late - self.first)
        self.second += -math.expm1(-1 / design.second_lag) * (self.first - self.second)
        response = self.second - design.zero / design.second_lag * (self.first - self.second)
        return [design.gain * response + self.disturbance[self.tick]]


def shaped(rng, poles):
    """(RECORD,) white noise through these poles, with a variance of 1 in the long run."""
    denominator = np.poly(poles).real
    size = np.linalg.norm(lfilter([1], denominator, np.eye(1, 10 * BURN_IN)[0]))
    return lfilter([1 / size], denominator, rng.standard_normal(BURN_IN + RECORD))[BURN_IN:]


def record(rng, design, kind):
    """A log of random steps in the input, or in the setpoint of a sluggish PI loop."""
    rows, plant = int(np.clip(rng.uniform(30, 100) * design.response, 600, 3000)), Plant(design, 500)
    holds = np.ceil(design.response * rng.uniform(0.3, 2, rows) * (1 if kind == "steps" else 4)).astype(int)
    levels = np.repeat(np.r_[0, rng.uniform(-1, 1, rows - 1)], holds)[:rows]
    reach = 3 * (design.response - design.lag + 1) + design.lag / 2
    gains = Gains([design.lag / (design.gain * reach)], 4 * reach if design.integrates else design.lag)
    loop, reading, table = PID(Problem(1.0, [-1], [1], [1]), gains), 0.0, []
    for level in levels:
        u = [0.5 * level] if kind == "steps" else loop.step([reading], [0.3 * level * design.gain]).u
        reading = plant.step(u)[0] + design.noise * rng.standard_normal()
        table.append((reading, u[0]))
    return pd.DataFrame(table, columns=["PV", "CV"])


class Trial(NamedTuple):
    shape: str
    log: str
    said: float  # MPC's cost over the PID's
    low: float
    high: float
    true: float


def trial(seed):
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    design = draw(rng, shape)
    kind = "setpoints" if design.integrates else str(rng.choice(LOGS))
    fit = sim.fit_log(read_log(record(rng, design, kind), outputs="PV", inputs="CV", shift=False))
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "model.ccast")
        learned = sim.learned_scenario(Path(folder) / "model.ccast")
    said = sim.sweep({"": learned}, CONTROLLERS, workers=1)[""].change("qp", "pid")
    phases = [sim.Phase(TRUE_TICKS, learned.phases[0].setpoint)]
    rest = [0.0] if design.integrates else learned.rest
    real = learned.replace(plant=partial(Plant, design), noise=design.noise, phases=phases, rest=rest)
    true = sim.compare(real, CONTROLLERS, seeds=TRUE_SEEDS, workers=1).change("qp", "pid")
    return Trial(shape, kind, 1 + said.mean, 1 + said.low, 1 + said.high, 1 + true.mean)


def report(trials):
    print("| | Plants | Interval holds the truth | Its median width | Within 1.3 × | Said better | of them, worse |")
    print("|---|---|---|---|---|---|---|")
    for name in (*SHAPES, *LOGS, "all"):
        group = [each[2:] for each in trials if name in (each.shape, each.log, "all")]
        said, low, high, true = np.reshape(group, (-1, 4)).T
        held, near = np.sum((low <= true) & (true <= high)), np.sum(abs(np.log(said / true)) <= np.log(1.3))
        better, wrong = np.sum(high < 1), np.sum((high < 1) & (true > 1))
        print(f"| {name} | {len(group)} | {held} | {np.median(high / low):.2f} × | {near} | {better} | {wrong} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="?", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    trials = []
    for seed in range(options.first, options.first + options.plants):
        began = time.process_time()
        trials.append(each := trial(seed))
        figures = f"said {each.said:.3f} ({each.low:.3f} to {each.high:.3f}), true {each.true:.3f}"
        print(f"{seed:4} {each.shape:12}{each.log:10}{time.process_time() - began:5.1f} s  {figures}", flush=True)
    report(trials)


if __name__ == "__main__":
    main()
