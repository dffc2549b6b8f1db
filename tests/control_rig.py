"""Small plants with known answers, and a closed loop, for the controllers' tests."""

import copy
from functools import cache
from types import SimpleNamespace

import numpy as np

from ccast import CCast, Forecast
from mpc import Problem


class Linear:
    """s ← A·s + B·(u + load), and x is the first states."""

    def __init__(self, a, b, outputs=1):
        self.a, self.b, self.outputs = np.atleast_2d(a), np.atleast_2d(b), outputs
        self.state, self.load = np.zeros(len(self.a)), 0.0

    def step(self, u):
        self.state = self.a @ self.state + self.b @ (u + self.load)
        return self.state[: self.outputs]


PLANTS = {
    "lags": lambda: Linear([[0.85, 0.15], [0, 0.7]], [[0], [0.6]]),  # gain 2
    "integrator": lambda: Linear([[1, 0.05], [0, 0.7]], [[0], [0.3]]),
    "coupled": lambda: Linear([[0.9, 0], [0, 0.8]], [[0.2, 0.1], [-0.1, 0.3]], 2),
    "two inputs": lambda: Linear([[0.8]], [[0.3, 0.2]]),
}


class Exact:
    """A forecaster that knows a linear plant and its state, but not its load."""

    offset_free = True

    def __init__(self, plant):
        self.plant = plant

    def fit(self, x, u=None, sig=None):
        pass

    def update(self, x, u=None, sig=None):
        pass

    def rollout(self, u, sig=None):
        state, rows = self.plant.state, []
        for row in np.asarray(u).transpose(1, 0, 2):
            state = state @ self.plant.a.T + row @ self.plant.b.T
            rows.append(state[:, : self.plant.outputs])
        return np.stack(rows, axis=1)

    def forecast(self, u=None, sig=None):
        mean = self.rollout(u[None])[0]
        return Forecast(mean, np.zeros_like(mean), np.zeros(len(mean), int))


def problem_for(plant, **settings):
    m = plant.b.shape[1] - settings.get("disturbances", 0)
    return Problem(**{"dt": 1, "u_min": [-1] * m, "u_max": [1] * m, "x_scale": [0.5] * plant.outputs} | settings)


def record(plant, rows=500, noise=0.01, size=0.6):
    """A log of random steps that ends at rest."""
    rng = np.random.default_rng(0)
    u = np.transpose([np.repeat(rng.uniform(-1, 1, rows), rng.integers(2, 20, rows))[:rows] for _ in plant.b.T]) * size
    u[-40:] = 0
    x = np.array([plant.step(row) for row in u])
    return x + noise * rng.standard_normal(x.shape), u


@cache
def _learned(name, noise):
    plant = PLANTS[name]()
    return plant, CCast(adjoint=False).fit(*record(plant, noise=noise))


def learned(name="lags", noise=0.01):
    """A plant, and a C-CAST fitted to its log."""
    return copy.deepcopy(_learned(name, noise))


def run(controller, plant, setpoint, ticks, noise=0.0, seed=0, **extra):
    rng, actions, xs = np.random.default_rng(seed), [], [plant.state[: plant.outputs]]
    for _ in range(ticks):
        actions.append(controller.step(xs[-1] + noise * rng.standard_normal(plant.outputs), setpoint, **extra))
        xs.append(plant.step(actions[-1].u))
    fields = {name: [getattr(action, name) for action in actions] for name in ("source", "status", "detail")}
    return SimpleNamespace(x=np.array(xs[1:]), u=np.array([action.u for action in actions]), **fields)
