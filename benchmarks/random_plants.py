"""The defaults on random plants and ordinary logs: is the user told whenever the loop is bad, and seldom otherwise?

python benchmarks/random_plants.py [PLANTS] [--first SEED] [--plot FILE]

Each plant is logged, fitted as `ccast fit` does it, and controlled by MPC through two setpoint steps and a load. The
rival is a PID that is tuned on the true plant and the same program, with other noise.
"""

import argparse
import logging
import time
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from numba import njit
from scipy.optimize import differential_evolution
from scipy.signal import lfilter

from ccast import read_log
from mpc import MPC, Problem
from sim import fit_log

BAD, WELL = 3.0, 1.5  # times the PID's cost
X_SCALE = 0.1  # of the gain; the input runs from -1 to 1
SHAPES = ("lags", "dead time", "inverse", "integrating", "unstable", "curved")
OPEN_LOGS, FEEDBACK_LOGS = ("one step", "steps", "few steps"), ("setpoints", "one setpoint", "test signal")


class Plant(NamedTuple):
    """A valve's curve, a dead time, a pole, a lag with a zero, and a sensor's curve. Times are in ticks."""

    gain: float
    lag: float
    leak: float  # 1 if stable, 0 if integrating, -1 if unstable
    second_lag: float
    zero: float  # its time constant; above 0 the response starts the wrong way
    dead_time: int
    valve: float  # 0 if straight
    sensor: float
    noise: float  # in x_scale
    wander: float  # the standard deviation of a slow load on the input

    @property
    def response(self):
        return self.lag + self.second_lag + self.zero + self.dead_time


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw(rng, shape):
    lag = log_uniform(rng, 2, 2000)
    plant = Plant(
        gain=float(rng.choice([-1, 1])) * log_uniform(rng, 0.3, 5),
        lag=lag,
        leak=1.0,
        second_lag=lag * float(rng.choice([0.01, rng.uniform(0.05, 0.5)])),
        zero=0.0,
        dead_time=int(lag * rng.uniform(0, 0.2)),
        valve=0.0,
        sensor=0.0,
        noise=log_uniform(rng, 0.01, 0.2),
        wander=float(rng.choice([0, log_uniform(rng, 0.003, 0.03)])),
    )
    bend = float(rng.choice([-1, 1])) * rng.uniform(0.6, 1.5)
    changes = {
        "dead time": {"dead_time": int(lag * rng.uniform(0.4, 1.5))},
        "inverse": {"second_lag": lag * rng.uniform(0.2, 0.5), "zero": lag * rng.uniform(0.1, 0.6)},
        "integrating": {"leak": 0.0},
        "unstable": {"leak": -1.0, "lag": lag + 8, "second_lag": plant.second_lag / 4},
        "curved": {str(rng.choice(["valve", "sensor"])): bend},
    }
    return plant._replace(**changes.get(shape, {}))


@njit(cache=True)
def bent(value, bend):
    return np.expm1(bend * value) / bend if bend else value


@njit(cache=True)
def advance(plant, state, felt, t):
    """The true output after tick t, given the inputs with their loads up to then."""
    late = bent(felt[t - plant.dead_time], plant.valve) if t >= plant.dead_time else 0.0
    rate = plant.leak / plant.lag
    state[0] += (late - plant.leak * state[0]) / plant.lag * (-np.expm1(-rate) / rate if rate else 1.0)
    state[0] = min(max(state[0], -100.0), 100.0)
    state[1] += -np.expm1(-1 / plant.second_lag) * (state[0] - state[1])
    return plant.gain * bent(state[1] - plant.zero / plant.second_lag * (state[0] - state[1]), plant.sensor)


class Script(NamedTuple):
    """What happens to a loop on each tick."""

    setpoint: np.ndarray
    load: np.ndarray
    noise: np.ndarray
    added: np.ndarray  # to the controller's action


@njit(cache=True)
def under_pid(plant, gains, script):
    """The true outputs and the inputs, from rest. The gains are kp, ti, td, a filter and a setpoint weight."""
    kp, ti, td, tf, weight = gains
    x, u, felt, state = np.zeros(len(script.load)), np.zeros(len(script.load)), script.load.copy(), np.zeros(2)
    reading = slow = integral = 0.0
    for t in range(len(x)):
        reading += ((x[t - 1] + script.noise[t - 1] if t else 0.0) - reading) / (1 + tf)
        slope = (reading - slow) / (1 + td / 10)
        slow += slope
        integral += kp * (script.setpoint[t] - reading) / ti
        wanted = kp * (weight * script.setpoint[t] - reading - td * slope) + integral + script.added[t]
        u[t] = min(max(wanted, -1.0), 1.0)
        integral += (u[t] - wanted) / (1 + ti)
        felt[t] += u[t]
        x[t] = advance(plant, state, felt, t)
    return x, u


def cautious_gains(plant):
    """Skogestad's PI rule, with a little derivative where the plant is unstable."""
    delay = plant.dead_time + plant.second_lag + 2 * plant.zero + 1
    reach = delay + max(delay, plant.lag / 3)
    if plant.leak < 0:
        return np.array([2.2 / plant.gain, 4 * plant.lag, delay / 2, delay / 10, 0.3])
    return np.array([plant.lag / (plant.gain * reach), plant.lag if plant.leak else 4 * reach, 0, 0, 1])


def levels(rng, rows, hold):
    holds = np.ceil(hold * rng.uniform(0.3, 2, int(4 * rows / hold) + 2)).astype(int)
    return np.repeat(np.r_[0, rng.uniform(-1, 1, len(holds) - 1)], holds)[:rows]


def script_for(rng, plant, setpoint, load=0.0, added=0.0):
    kept = np.exp(-1 / (2 * plant.response))
    wander = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(len(setpoint)))
    noise = plant.noise * X_SCALE * plant.gain * rng.standard_normal(len(setpoint))
    return Script(plant.gain * setpoint, load + plant.wander * wander, noise, added + 0 * setpoint)


def record(rng, plant, kind):
    """A log's readings and inputs."""
    responses = {"one step": rng.uniform(4, 7), "few steps": rng.uniform(5, 10)}.get(kind, rng.uniform(15, 40))
    rows = int(np.clip(responses * plant.response, 60 if responses <= 10 else 1000, 16_000))
    still, gains = np.zeros(rows), cautious_gains(plant)
    if kind in OPEN_LOGS:
        step = 0.5 * (np.arange(rows) >= rows * rng.uniform(0.02, 0.15))
        u = step if kind == "one step" else 0.8 * levels(rng, rows, plant.response)
        script = script_for(rng, plant, still, added=u / (1 if plant.leak else 4))
        gains[0] = 0
    elif kind == "one setpoint":
        script = script_for(rng, plant._replace(wander=0.03), still)
    elif kind == "setpoints":
        script = script_for(rng, plant, 0.3 * levels(rng, rows, min(4 * plant.response, rows / 4)))
    else:
        script = script_for(rng, plant, still, added=0.2 * levels(rng, rows, plant.response))
    x, u = under_pid(plant, gains, script)
    return x + script.noise, u


def program(rng, plant):
    ticks = int(max(2.5 * plant.response, 100))
    return script_for(rng, plant, np.repeat([0.25, 0.25, -0.15], ticks), np.repeat([0, 0.1, 0.1], ticks))


def cost(plant, script, x, u):
    return np.mean(((x - script.setpoint) / (X_SCALE * plant.gain)) ** 2 + (np.diff(u, prepend=0) / 2) ** 2)


def tuned_pid(plant, script):
    start = cautious_gains(plant)
    units = np.array([start[0], start[1], plant.response, plant.response, 1])

    def objective(logs):
        return cost(plant, script, *under_pid(plant, units * np.exp(logs), script))

    bounds = [(-2, 6), (-4, 3), (-8, 0), (-9, -1), (-3, 0.5)]
    best = differential_evolution(objective, bounds, maxiter=25, popsize=6, seed=0, polish=False, x0=[0, 0, -3, -5, 0])
    return units * np.exp(best.x)


def under_mpc(plant, model, script):
    """The true outputs, the inputs and the statuses, from rest."""
    model.restart()
    controller = MPC(model, Problem(1.0, [-1], [1], [X_SCALE * abs(plant.gain)]), u0=[0.0])
    x, u = np.zeros((2, len(script.load)))
    felt, state, reading, statuses = script.load.copy(), np.zeros(2), 0.0, []
    for t, setpoint in enumerate(script.setpoint):
        action = controller.step(reading, setpoint)
        u[t] = action.u[0]
        felt[t] += u[t]
        x[t] = advance(plant, state, felt, t)
        reading = x[t] + script.noise[t]
        statuses.append(action.status)
    return x, u, statuses


class Trial(NamedTuple):
    shape: str
    log: str
    plant: Plant
    ratio: float  # MPC's cost over the PID's
    doubts: list
    statuses: Counter  # other than ok
    paths: tuple  # the setpoint, and the outputs and inputs under MPC and under PID

    @property
    def told(self):
        return bool(self.doubts or self.statuses)


def trial(seed):
    rng = np.random.default_rng(seed)
    shape = SHAPES[seed % len(SHAPES)]
    plant = draw(rng, shape)
    kind = str(rng.choice(FEEDBACK_LOGS + (OPEN_LOGS if plant.leak >= 0 else ())))
    x, u = record(rng, plant, kind)
    fit = fit_log(read_log(pd.DataFrame({"PV": x, "CV": u}), outputs="PV", inputs="CV"))
    gains = tuned_pid(plant, program(rng, plant))
    script = program(rng, plant)
    rival = under_pid(plant, gains, script)
    *ours, statuses = under_mpc(plant, fit.model, script)
    ratio = cost(plant, script, *ours) / cost(plant, script, *rival)
    alarms = Counter(status for status in statuses if status != "ok")
    return Trial(shape, kind, plant, ratio, fit.origin.doubts, alarms, (script.setpoint, *ours, *rival))


def report(trials):
    print(f"| | Runs | Median cost / PID's | Over {BAD:g} × | of them, untold | Within {WELL:g} × | of them, warned |")
    print("|---|---|---|---|---|---|---|")
    for name in (*SHAPES, *OPEN_LOGS, *FEEDBACK_LOGS, "all"):
        group = [each for each in trials if name in (each.shape, each.log, "all")]
        bad = [not each.told for each in group if not each.ratio <= BAD]
        well = [each.told for each in group if each.ratio <= WELL]
        median = np.median([each.ratio for each in group])
        print(f"| {name} | {len(group)} | {median:.2f} | {len(bad)} | {sum(bad)} | {len(well)} | {sum(well)} |")


def plot(trials, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(len(trials), 2, figsize=(14, 1.8 * len(trials)), squeeze=False, layout="tight")
    for (outputs, inputs), each in zip(axes, trials, strict=True):
        setpoint, x, u, pid_x, pid_u = each.paths
        outputs.plot(setpoint, "k:", pid_x, "0.6", x)
        inputs.plot(pid_u, "0.6", u)
        outputs.set_title(f"{each.shape}, {each.log}: {each.ratio:.2f} × PID {dict(each.statuses)}", size=9)
    figure.savefig(path, dpi=70)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="?", type=int, default=500)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--plot", help="draws the 12 worst runs that came with no warning")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    trials = []
    for seed in range(options.first, options.first + options.plants):
        began = time.process_time()
        trials.append(each := trial(seed))
        print(
            f"{seed:4} {each.shape:12}{each.log:13}lag {each.plant.lag:5.0f}{time.process_time() - began:6.1f} s"
            f"{each.ratio:9.2f} x PID",
            *(doubt[:40] for doubt in each.doubts),
            dict(each.statuses) or "",
            flush=True,
        )
    report(trials)
    if options.plot:
        plot(sorted((each for each in trials if not each.told), key=lambda each: -each.ratio)[:12], options.plot)


if __name__ == "__main__":
    main()
