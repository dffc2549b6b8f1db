"""Levenberg-Marquardt within bounds, for residuals that each cost whole closed-loop runs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from ccast.rows import Array

NUDGE = 0.1  # the first finite difference; it is wide, to see past saturation and quantised readings
DAMPINGS = (1e-3, 3e-2, 1.0)  # as shares of the cost; each round tries them all
STRETCH = 1.8  # a step that helped is lengthened by this factor for as long as that helps
MAX_COST_SHARE = 0.997  # the descent ends with a round that leaves this share of the cost


def descend(residuals: Callable[[Array], Array], theta: Array, low: Any, high: Any, rounds: range) -> list[Array]:
    """The path from `theta`. A Jacobian costs a run per parameter, so it serves many steps."""
    lower, upper = np.resize(low, theta.size), np.resize(high, theta.size)
    now = residuals(theta)
    path = [theta]

    def attempt(step: Array) -> tuple[float, Array, Array]:
        moved = np.clip(theta + step, lower, upper)
        after = residuals(moved)
        return float(after @ after), moved, after

    for turn in rounds:
        nudge = NUDGE / min(1 + turn, 4)
        slopes = np.column_stack([residuals(theta + each) - now for each in nudge * np.eye(theta.size)]) / nudge
        factor = np.asarray(np.linalg.qr(np.column_stack([slopes, now]), mode="r"))  # the same problem in a few rows
        cost = float(now @ now)
        tries = []
        for damping in DAMPINGS:
            matrix = np.vstack([factor[:, :-1], math.sqrt(damping * cost + 1e-30) * np.eye(theta.size)])
            target = -np.pad(factor[:, -1], (0, theta.size))
            tries.append(attempt(lsq_linear(matrix, target, (lower - theta, upper - theta), method="bvls").x))
        best = min(tries, key=lambda each: each[0])
        while best[0] < cost and (further := attempt(STRETCH * (best[1] - theta)))[0] < best[0]:
            best = further  # noise in the Jacobian reads as curvature, which makes steps too short
        if best[0] < cost:
            _, theta, now = best
            path.append(theta)
        if turn and best[0] >= MAX_COST_SHARE * cost:
            break
    return path
