"""A pairing and starting PI gains, by rule, from step responses."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.forecaster import Forecaster
from ccast.rows import Array, Codes
from mpc.pid import Gains
from mpc.problem import Problem
from mpc.responses import normalised, step_responses

DELAY_MARGIN = 1.5  # the closed loop's lag over the dead time; SIMC's 1 leaves little room for a wrong model
MIN_CLOSED_LOOP_LAG = 2.0  # ticks, of the closed loop's lag
SIMC_RESET = 4  # ti is at most so many times the closed loop's lag and the dead time
LEAST_RELATIVE_GAIN = 1e-6  # stands in for a negative one, which is the last resort
MIN_GAIN_SHARE = 0.01  # of an input's strongest gain; it is held rather than paired through a weaker one
SHORTEST_LAG, LONGEST_LAG = 0.3, 50  # in ticks, and in lengths of the response: the longest is as good as an integrator
LAGS, DELAYS = 60, 40  # first-order responses tried


def suggest_gains(
    model: Forecaster, problem: Problem, sig: Any = None, *, tracked: Any = None, pairing: Any = None
) -> Gains:
    """A pairing and cautious PI gains from the model's step responses, as a fallback or a start for tuning."""
    return gains_from_steps(step_responses(model, problem, sig), problem, tracked=tracked, pairing=pairing)


def gains_from_steps(steps: Array, problem: Problem, *, tracked: Any = None, pairing: Any = None) -> Gains:
    """Pair by relative gain and tune by Skogestad's SIMC rule, from step responses (ticks, p, m).

    tracked (p,): whether each output has a setpoint. Those that do get their inputs first.
    pairing (m,): use this pairing instead.
    """
    scaled = normalised(steps, problem)
    if pairing is None:
        pairing = _pair(scaled, np.ones(problem.outputs, bool) if tracked is None else np.asarray(tracked, bool))
    kp, ti = np.zeros(problem.inputs), np.full(problem.inputs, math.inf)
    for j, i in enumerate(pairing):
        if i < 0 or not scaled[:, i, j].any():
            continue
        gain, lag, delay = first_order(scaled[:, i, j])
        # No faster than the dead time allows, nor than moves are worth under the cost.
        closed = max(
            DELAY_MARGIN * delay,
            MIN_CLOSED_LOOP_LAG,
            min(lag, math.sqrt(lag * math.sqrt(problem.move_weight) / abs(gain))),
        )
        kp[j] = lag / (gain * (closed + delay)) * problem.u_range[j] / problem.x_scale[i]
        ti[j] = min(lag, SIMC_RESET * (closed + delay)) * problem.dt
    return Gains(kp, ti, pairing=pairing)


def _pair(scaled: Array, tracked: NDArray[np.bool_]) -> Codes:
    from scipy.optimize import linear_sum_assignment

    gain = scaled.mean(axis=0)
    pairing = np.full(scaled.shape[2], -1)
    for outputs in (np.flatnonzero(tracked), np.flatnonzero(~tracked)):
        free = np.flatnonzero(pairing < 0)
        block = gain[np.ix_(outputs, free)]
        if block.any():
            relative = block * np.linalg.pinv(block).T
            distance = np.abs(np.log(np.maximum(relative, LEAST_RELATIVE_GAIN)))
            rows, columns = linear_sum_assignment(distance)
            useful = np.abs(block[rows, columns]) > MIN_GAIN_SHARE * np.abs(gain).max(axis=0)[free[columns]]
            pairing[free[columns[useful]]] = outputs[rows[useful]]
    return pairing


def first_order(step: Array) -> tuple[float, float, float]:
    """Gain, lag and dead time (ticks) of the nearest first-order response. An integrator gets a very long lag."""
    ticks = np.arange(1.0, len(step) + 1)
    lags = np.geomspace(SHORTEST_LAG, LONGEST_LAG * len(step), LAGS)
    delays = np.unique(np.geomspace(1, len(step), DELAYS).astype(int)) - 1
    shapes = -np.expm1(-np.maximum(ticks - delays[:, None, None], 0) / lags[:, None]) / np.sqrt(ticks)
    overlap = shapes @ (step / np.sqrt(ticks))  # early ticks count for more
    energy = (shapes**2).sum(axis=2)
    d, k = np.unravel_index(np.argmax(overlap**2 / energy), energy.shape)
    return float(overlap[d, k] / energy[d, k]), float(lags[k]), float(delays[d]) + 0.5  # sampling adds half a tick
