"""The one definition of a neural regime's dynamics: its step, and that step's Jacobian.

    ds/dt = A s + B v + c + N(s, v)        e = C s + D v + d + G(s, v)

Each right-hand side is a `Network` of the point (s, v). The k values v are the scaled, delayed inputs. They
are held for a tick, which is one Runge-Kutta step. The regimes share N and G, and each has its own linear parts.
Every faster form is tested against these functions.
"""

import math
from typing import NamedTuple

import numpy as np

from ccast.compiled.compiling import allocating_part, part
from ccast.rows import Array

STAGES = 4
TABLEAU = np.array([[0, 0, 0, 0], [1 / 3, 0, 0, 0], [-1 / 3, 1, 0, 0], [1, -1, 1, 0]])
STAGE_WEIGHTS = np.array([1, 3, 3, 1]) / 8
"""Kutta's 3/8 rule, which is torchdiffeq's "rk4"."""

MAX_STATE = 1e6  # the state of a diverging simulation stops here


class Network(NamedTuple):
    """linear[r]·(point, 1) + skip·b + outer·σ(inner·(b, 1)), where b is the point clipped to the box (low, high).

    The box is the logged region. Beyond it the last two terms stop changing, which leaves the linear part.
    """

    linear: Array  # (R, outputs, n + k + 1)
    inner: Array  # (units, n + k + 1)
    outer: Array  # (outputs, units)
    skip: Array  # (outputs, n + k)
    low: Array  # (n + k,)
    high: Array  # (n + k,)


class Trace(NamedTuple):
    """What `evaluate` leaves behind, for each of several evaluations of a network."""

    point: Array  # (evaluations, n + k)
    unit: Array  # (evaluations, units) σ
    slope: Array  # (evaluations, units) σ′
    value: Array  # (evaluations, outputs)
    jacobian: Array  # (evaluations, outputs, n + k) from `differentiate`
    influence: Array  # (evaluations, outputs, outputs) from `step_jacobian`: d new state / d that stage's value


@allocating_part
def new_trace(network: Network, evaluations: int) -> Trace:
    outputs, width = network.skip.shape
    units = len(network.inner)
    return Trace(
        np.zeros((evaluations, width)),
        np.zeros((evaluations, units)),
        np.zeros((evaluations, units)),
        np.zeros((evaluations, outputs)),
        np.zeros((evaluations, outputs, width)),
        np.zeros((evaluations, outputs, outputs)),
    )


@part
def evaluate(network: Network, regime: int, trace: Trace, at: int) -> None:
    """The network's value at `trace.point[at]`.

    Even units saturate, with σ(a) = a / √(1 + a²). Odd ones bend, with σ(a) = √(1 + a²) − 1, which suits products
    and corners. Both are cheap in vector registers.
    """
    outputs, width = network.skip.shape
    units = len(network.inner)
    for j in range(units):
        trace.unit[at, j] = network.inner[j, width]
    for i in range(outputs):
        trace.value[at, i] = network.linear[regime, i, width]
    for k in range(width):
        x = trace.point[at, k]
        boxed = min(max(x, network.low[k]), network.high[k])
        for j in range(units):
            trace.unit[at, j] += network.inner[j, k] * boxed
        for i in range(outputs):
            trace.value[at, i] += network.linear[regime, i, k] * x + network.skip[i, k] * boxed
    for j in range(units):
        a = trace.unit[at, j]
        root = math.sqrt(1 + a * a)
        shrink = 1 / root
        trace.unit[at, j] = root - 1 if j % 2 else a * shrink
        trace.slope[at, j] = a * shrink if j % 2 else shrink * shrink * shrink
        for i in range(outputs):
            trace.value[at, i] += network.outer[i, j] * trace.unit[at, j]


@part
def differentiate(network: Network, regime: int, trace: Trace, at: int) -> None:
    """After `evaluate`: the value's derivative with respect to the point."""
    outputs, width = network.skip.shape
    for k in range(width):
        inside = network.low[k] <= trace.point[at, k] <= network.high[k]
        for i in range(outputs):
            total = network.linear[regime, i, k]
            if inside:
                total += network.skip[i, k]
                for j in range(len(network.inner)):
                    total += network.outer[i, j] * trace.slope[at, j] * network.inner[j, k]
            trace.jacobian[at, i, k] = total


@part
def beyond_box(network: Network, regime: int, i: int, point: Array) -> float:
    """The part of value i that comes from the point's excess over the box."""
    total = 0.0
    for k in range(len(point)):
        total += network.linear[regime, i, k] * (point[k] - min(max(point[k], network.low[k]), network.high[k]))
    return total


@part
def step(drift: Network, regime: int, point: Array, stages: Trace) -> None:
    """Move the state in point = (s, v) on by one tick."""
    n = len(drift.skip)
    for stage in range(STAGES):
        for k in range(len(point)):
            stages.point[stage, k] = point[k]
        for before in range(stage):
            for i in range(n):
                stages.point[stage, i] += TABLEAU[stage, before] * stages.value[before, i]
        evaluate(drift, regime, stages, stage)
    for i in range(n):
        for stage in range(STAGES):
            point[i] += STAGE_WEIGHTS[stage] * stages.value[stage, i]
        point[i] = min(max(point[i], -MAX_STATE), MAX_STATE)


@part
def step_jacobian(drift: Network, regime: int, stages: Trace, jacobian: Array) -> None:
    """After `step`: fill in (n, n + k), the new state's derivative with respect to the old point."""
    n, width = jacobian.shape
    for i in range(n):
        for k in range(width):
            jacobian[i, k] = 1.0 if i == k else 0.0
        for stage in range(STAGES):
            for j in range(n):
                stages.influence[stage, i, j] = STAGE_WEIGHTS[stage] if i == j else 0.0
    for stage in range(STAGES - 1, -1, -1):
        differentiate(drift, regime, stages, stage)
        for i in range(n):
            for k in range(width):
                total = 0.0
                for j in range(n):
                    total += stages.influence[stage, i, j] * stages.jacobian[stage, j, k]
                jacobian[i, k] += total
                for before in range(stage if k < n else 0):
                    stages.influence[before, i, k] += TABLEAU[stage, before] * total


@part
def read_out(output: Network, regime: int, point: Array, trace: Trace) -> None:
    """Put the estimates e at a point in `trace.value[0]`."""
    for k in range(len(point)):
        trace.point[0, k] = point[k]
    evaluate(output, regime, trace, 0)
