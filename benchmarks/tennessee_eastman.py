"""MPC on its defaults above Ricker's PI layer on the Tennessee Eastman process, from one 240 h step test.

pip install tep-studio==0.2.0
python benchmarks/tennessee_eastman.py [PLOT.png]

The process is Downs and Vogel's (1993), as revised by Bathelt, Ricker and Jelali (2015). The layer's own ramps on
production and grade are off: the problem's rate limits take their place, with MPC and without.
"""

import copy
import sys
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from tep_studio import RickerMultiLoopController, TennesseeEastmanProcess
from tep_studio.control.registry import RICKER_MODE1

from ccast import CCast
from mpc import MPC, Problem

TICK, LAYER_TICK = 0.1, 0.0005  # hours
SETTLING_TICKS, LOG_TICKS, RUN_TICKS, ONSET = 600, 2400, 500, 10
INPUTS = ("production_rate", "pct_g", "reactor_pressure", "reactor_level", "reactor_temperature", "ya")
OUTPUTS = ("production", "% G", "reactor pressure", "reactor level", "separator level", "purge valve")
PRODUCTION, GRADE, PRESSURE, LEVEL, SEPARATOR, PURGE = 16, 39, 6, 7, 11, 5  # among the measurements, and the valves
NOMINAL = np.array([22.95, 53.8, 2705, 65, 120.4, 63.1])
STEP_SIZES = np.array([0.8, 2.5, 23, 3, 0.7, 2])
PROBLEM = Problem(
    dt=3600 * TICK,
    u_min=[20, 45, 2630, 58, 119, 59],
    u_max=[26, 63, 2780, 72, 122, 67],
    du_max=[0.1, 0.4, 5, 0.5, 0.1, 0.3],
    x_scale=[0.2, 0.5, 30, 3, 10, 10],
    x_min=[None, None, 2600, 55, 30, 5],
    x_max=[None, None, 2800, 75, 70, 90],
    move_weight=10,
    limit_weight=10,
)


class Case(NamedTuple):
    disturbance: int | None  # its number in the paper
    target: tuple[float, float]  # production and grade, from the onset
    bar: float  # on the production's RMS error, in the PI layer's


CASES = {
    "IDV 8": Case(8, (22.95, 53.8), 0.5),
    "IDV 1": Case(1, (22.95, 53.8), 1.0),
    "IDV 13": Case(13, (22.95, 53.8), 1.0),
    "Rate and grade": Case(None, (21.5, 58.0), 1.0),
}


class Plant:
    """The process under its PI layer. A reading is the mean over a tick; the analyser's is NaN unless it is new."""

    def __init__(self, seed, start=None):
        """`start` is a state of the process with its layer and measurements; by default the paper's base case."""
        state, layer, measured = start or (None, None, None)
        self._process = TennesseeEastmanProcess()
        self._measured, _ = self._process.reset(mode="mode1", initial_state=state, seed=float(1000 + seed))
        if start:
            self._layer, self._measured, self._clock = copy.deepcopy(layer), measured, SETTLING_TICKS * TICK
            return
        nominal = replace(RICKER_MODE1.nominal, production_sp_rate_limit=1e9, pct_g_sp_rate_limit=1e9)
        self._layer, self._clock = RickerMultiLoopController(registry=replace(RICKER_MODE1, nominal=nominal)), 0.0
        self._layer.reset(self._measured)

    @staticmethod
    @cache
    def settled():
        plant = Plant(0)
        for _ in range(SETTLING_TICKS):
            plant.step(NOMINAL)
        return plant._process.state.copy(), plant._layer, plant._measured

    def step(self, u, disturbance=None):
        active = np.arange(1, 29) == disturbance
        self._layer.setpoints = replace(self._layer.setpoints, **dict(zip(INPUTS, u.tolist(), strict=True)))
        grade, readings = self._measured[GRADE], []
        for _ in range(round(TICK / LAYER_TICK)):
            valves, _ = self._layer.compute_action(self._measured, time=self._clock + self._process.time)
            result = self._process.advance(valves, control_interval=LAYER_TICK, disturbances=active)
            if result.shutdown_status["terminated"]:
                raise RuntimeError(f"the process tripped after {self._process.time:.1f} h")
            self._measured = result.measurements
            readings.append([*self._measured[[PRODUCTION, GRADE, PRESSURE, LEVEL, SEPARATOR]], valves[PURGE]])
        x = np.mean(readings, axis=0)
        x[1] = np.nan if self._measured[GRADE] == grade else self._measured[GRADE]
        return x


def step_test(seed=0):
    """All six setpoints step at once, each after 2 to 16 hours."""
    rng, plant = np.random.default_rng(seed), Plant(seed, Plant.settled())
    levels = [np.repeat(np.r_[0, rng.uniform(-1, 1, 200)], rng.integers(20, 160, 201))[:LOG_TICKS] for _ in INPUTS]
    u = NOMINAL + STEP_SIZES * np.transpose(levels)
    return np.array([plant.step(row) for row in u]), u


def run(case, model=None, seed=1):
    """Under MPC, or else under the layer alone. Returns the readings, inputs, setpoints and statuses."""
    plant, setpoints = Plant(seed, Plant.settled()), np.full((RUN_TICKS, len(OUTPUTS)), np.nan)
    setpoints[:, :2] = np.where(np.arange(RUN_TICKS)[:, None] < ONSET, NOMINAL[:2], case.target)
    if model is not None:
        model = copy.deepcopy(model)
        model.restart()
        controller = MPC(model, PROBLEM, "qp", u0=NOMINAL)
    x, u, statuses = [plant.step(NOMINAL)], [NOMINAL], []
    for t, setpoint in enumerate(setpoints):
        action = model and controller.step(x[-1], setpoint)
        wanted = action.u if action else np.r_[setpoint[:2], NOMINAL[2:]]
        u.append(wanted.clip(u[-1] - PROBLEM.du_max, u[-1] + PROBLEM.du_max))
        statuses.append(action.status if action else "ok")
        x.append(plant.step(u[-1], case.disturbance if t >= ONSET else None))
    return np.array(x[1:]), np.array(u[1:]), setpoints, statuses


def errors(x, _, setpoints, __):
    """The RMS errors of production and grade."""
    return np.sqrt(np.nanmean((x - setpoints)[:, :2] ** 2, axis=0))


def broken(x, *_):
    beyond = ((x < PROBLEM.x_min) | (x > PROBLEM.x_max)).any(axis=0)
    return {name for name, each in zip(OUTPUTS, beyond, strict=True) if each}


def report(name, layer, ours):
    """Print a row, and return whether its bars hold."""
    travel = (np.abs(np.diff(ours[1], axis=0)).sum(axis=0) / PROBLEM.u_range)[2:].max()
    newly_broken = broken(*ours) - broken(*layer)
    cells = [f"{a:.3f} / {b:.3f}" for a, b in zip(errors(*ours), errors(*layer), strict=True)]
    cells += [", ".join(sorted(newly_broken)) or "none", f"{travel:.1f}", f"{np.mean(np.array(ours[3]) != 'ok'):.0%}"]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return errors(*ours)[0] <= CASES[name].bar * errors(*layer)[0] and not newly_broken and travel <= 2


def plot(runs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(runs), 16), layout="constrained")
    for axes, (name, pair) in zip(figure.subplots(12, len(runs), squeeze=False).T, runs.items(), strict=True):
        axes[0].set_title(f"{name}: the PI layer in grey, MPC in blue")
        for (x, u, *_), colour in zip(pair, ("0.6", "C0"), strict=True):
            for axis, label, values in zip(axes, OUTPUTS + INPUTS, np.hstack([x, u]).T, strict=True):
                axis.plot(TICK * np.flatnonzero(~np.isnan(values)), values[~np.isnan(values)], c=colour, lw=0.8)
                axis.set_ylabel(label)
    figure.savefig(path, dpi=80)


def main(path=None):
    model = CCast().fit(*step_test())
    runs = {name: (run(case), run(case, model)) for name, case in CASES.items()}
    print("| Case | Production, MPC / PI | % G, MPC / PI | Limits that only MPC breaks | Most travel | Warned |")
    print("|---|---|---|---|---|---|")
    held = [report(name, *pair) for name, pair in runs.items()]
    if path:
        plot(runs, path)
    raise SystemExit(not all(held))


if __name__ == "__main__":
    main(*sys.argv[1:])
