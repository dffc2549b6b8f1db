"""Equations as a user would write them, and logs of plants whose constants are known, made without ccast."""

import copy
from functools import cache

import numpy as np
import torch
from torch import nn

from ccast import CCast

DT, NOISE = 2.0, 0.01
TRUE = {"inflow": 0.08, "outflow": 0.1}


def guess(value):
    return nn.Parameter(torch.tensor(float(value)))


class Tank(nn.Module):
    """A pump fills a tank through a lag that is not measured. The tank drains by Torricelli's law."""

    start = (1.0, 1.0)

    def __init__(self, inflow=0.04, outflow=0.2):
        super().__init__()
        self.inflow, self.outflow = guess(inflow), guess(outflow)
        self.lag = guess(4).requires_grad_(False)

    def forward(self, s, u):
        level = self.inflow * s[:, 0] - self.outflow * s[:, 1].clamp(min=1e-6).sqrt()
        return torch.stack([(u[:, 0] - s[:, 0]) / self.lag, level], 1)

    def output(self, s, u):
        return s[:, 1:]


class TruePlant:
    """`leak(level)` is an outflow that `Tank` does not know of."""

    def __init__(self, lag=4.0, leak=lambda level: 0.0):
        self.state, self.lag, self.leak, self.load, self.outflow = np.ones(2), lag, leak, 0.0, TRUE["outflow"]

    def step(self, u):
        """By the midpoint rule, with the pump's lag in closed form."""
        (flow, level), h, wanted = self.state.tolist(), DT / 10, float(u[0]) + self.load
        kept = np.exp(-h / self.lag)
        for _ in range(10):
            mean = wanted + (flow - wanted) * (1 - kept) * self.lag / h
            level += h * self._rise(mean, level + h / 2 * self._rise(mean, level))
            flow = wanted + (flow - wanted) * kept
        self.state = np.array([flow, level])
        return self.state[1:]

    def _rise(self, flow, level):
        return TRUE["inflow"] * flow - self.outflow * max(level, 0) ** 0.5 - self.leak(level)


def record(plant, rows=200, seed=0, low=1.0, high=2.0, delay=0):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(low, high, rows), rng.integers(4, 25, rows))[: rows + delay, None]
    x = np.array([plant.step(row) for row in u[:rows]])
    return x + NOISE * rng.standard_normal(x.shape), u[delay:]


def values(module):
    return {name: float(getattr(module, name).detach()) for name in TRUE}


@cache
def _learned():
    plant = TruePlant()
    return plant, CCast(equations=Tank(), dt=DT).fit(*record(plant))


def learned():
    """A plant, and the equations fitted to its log."""
    return copy.deepcopy(_learned())
