"""What the true zeros and signs are worth, on random sparse 4 × 4 plants with short logs.

python benchmarks/known.py [PLANTS]
"""

import sys
import warnings

import numpy as np

from ccast import CCast, Known
from mpc import MPC, Problem

SIZE = 4
LOG_ROWS, RUN_TICKS, CHECK_EVERY = 200, 400, 100
NOISE, LOAD = 0.05, 0.02  # the sensor's, and the step of a load that wanders
X_SCALE = 0.2


class Plant:
    """Each output feels its own input, and a third of the others, through a lag and a dead time."""

    def __init__(self, seed):
        rng, shape = np.random.default_rng(seed), (SIZE, SIZE)
        coupling = rng.uniform(0.2, 0.6, shape) * (rng.random(shape) < 1 / 3)
        self.gain = rng.choice([-1, 1], shape) * np.where(np.eye(SIZE), rng.uniform(1, 2, shape), coupling)
        self._pole, self._delay = np.exp(-1 / rng.uniform(4, 25, shape)), rng.integers(0, 6, shape)
        self._paths, self._past, self._load = np.zeros(shape), np.zeros((6, SIZE)), np.zeros(SIZE)
        self._rng = rng

    def step(self, u):
        self._past = np.vstack([u, self._past[:-1]])
        self._paths += (1 - self._pole) * (self.gain * self._past[self._delay, range(SIZE)] - self._paths)
        self._load = 0.99 * self._load + LOAD * self._rng.standard_normal(SIZE)
        return self._paths.sum(axis=1) + self._load + NOISE * self._rng.standard_normal(SIZE)


def statements(gain):
    signs = {0: 0, 1: (0, None), -1: (None, 0)}
    return [Known(i, j, gain=signs[np.sign(gain[i, j])]) for i, j in np.ndindex(gain.shape)]


def breaches(model, gain):
    """How many steady gains, in any regime, go against a true zero or sign."""
    found = np.array([regime.gain for regime in model.summary().regimes])
    return int(np.where(gain == 0, found != 0, np.sign(found) == -np.sign(gain)).sum())


def trial(seed, informed):
    """The mean cost of a run, and the breaches in the fit and at each check."""
    plant, rng = Plant(seed), np.random.default_rng([seed, 1])
    u = np.repeat(rng.uniform(-0.3, 0.3, (LOG_ROWS // 20, SIZE)), 20, axis=0)
    x = np.array([plant.step(row) for row in u])
    model = CCast(known=statements(plant.gain) if informed else ()).fit(x, u)
    problem = Problem(1, [-1] * SIZE, [1] * SIZE, [X_SCALE] * SIZE)
    controller, reading, before = MPC(model, problem, "qp"), x[-1], u[-1]
    setpoints = np.repeat(rng.uniform(-0.4, 0.4, (RUN_TICKS // 100, SIZE)) @ plant.gain.T, 100, axis=0)
    cost = broken = 0
    for t, setpoint in enumerate(setpoints):
        if t % CHECK_EVERY == 0:
            broken += breaches(model, plant.gain)
        action = controller.step(reading, setpoint).u
        reading = plant.step(action)
        cost += problem.cost(reading, setpoint, action - before)
        before = action
    return cost / RUN_TICKS, broken + breaches(model, plant.gain)


def main(count=100):
    warnings.simplefilter("ignore")
    results = np.array([[trial(seed, informed) for informed in (False, True)] for seed in range(int(count))])
    costs, broken = results[:, :, 0], results[:, :, 1]
    print("| Known | Median cost | 90th percentile | Plants on which a zero or sign was broken |\n|---|---|---|---|")
    for name, cost, count in zip(("Nothing", "Zeros and signs"), costs.T, broken.T, strict=True):
        print(f"| {name} | {np.median(cost):.2f} | {np.quantile(cost, 0.9):.2f} | {np.count_nonzero(count)} |")
    print(f"Knowing costs less on {np.sum(costs[:, 1] < costs[:, 0])} of {len(costs)}.")
    raise SystemExit(bool(np.median(costs[:, 1]) >= np.median(costs[:, 0]) or broken[:, 1].any()))


if __name__ == "__main__":
    main(*sys.argv[1:])
