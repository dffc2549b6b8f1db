"""Pair and tune a PID on the simulated plant, against the cost that it will be scored by, on seeds of its own.

The cost is a sum of squares, so the gains are found by Gauss-Newton on whole closed-loop runs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from ccast.rows import Array
from mpc import PID, Gains, gains_from_steps
from sim.loop import Rig, closed_loop
from sim.scenario import Scenario

TUNING_SEED = 1_000_000  # scored seeds stay below this
TICKS_PER_TRY = 2000  # each set of gains is run on enough seeds for about this many ticks
MAX_LABELS = 8  # only the commonest labels get gains of their own
NUDGE = 0.02  # the finite difference in each parameter
WILD = 1e6  # residuals are capped here, so that an unstable try stays finite
RIDGE = 0.001  # share of the cost charged per squared unit that a label's parameter departs from the common one

# A loop's parameters: log(kp / its start), the start's ti over ti, td over a tenth of the start's ti, and the weight.
LOWER, UPPER = np.array([-7.0, 0.0, 0.0, 0.0]), np.array([5.0, 50.0, 20.0, 2.0])

Schedule = dict[Any, Gains]


def tune_pid(scenario: Scenario) -> Gains:
    """Try the relative-gain pairing and one that also puts the spare inputs to work, and tune the better."""
    seeds, tries = tuning_seeds(scenario), []
    for start in starting_gains(scenario):
        residuals = _objective(scenario, start, seeds)
        origins = [pack(start, start, scale) for scale in (0.1, 0.3, 1.0, 3.0)]
        best = min(origins, key=lambda theta: np.sum(residuals(theta) ** 2))
        tries.append((*_descend(residuals, best, rounds=3), start))
    _, theta, start = min(tries, key=lambda each: each[0])
    return unpack(_descend(_objective(scenario, start, seeds), theta, rounds=10)[1], start)


def tune_schedule(scenario: Scenario, gains: Gains) -> Schedule:
    """Gains for each label, starting from the common `gains`. Further seeds decide how much of the change to keep."""
    labels, seeds = scheduled_labels(scenario), tuning_seeds(scenario)
    start = gains.replace(ti=np.where(np.isinf(gains.ti), _slow(scenario), gains.ti))
    common = np.tile(pack(gains, start), len(labels))
    if not common.size:
        return {}

    def schedule(theta: Array) -> Schedule:
        return {label: unpack(part, start) for label, part in zip(labels, np.split(theta, len(labels)), strict=True)}

    def residuals(theta: Array) -> Array:
        return np.concatenate([_residuals(scenario, gains, schedule(theta), seeds), ridge * (theta - common)])

    ridge = math.sqrt(RIDGE * np.sum(_residuals(scenario, gains, {}, seeds) ** 2))
    change = _descend(residuals, common, rounds=5)[1] - common
    others = range(seeds.stop, seeds.stop + 2 * len(seeds))
    options = [schedule(common + share * change) for share in (0.0, 0.5, 1.0)]
    return min(options, key=lambda option: np.sum(_residuals(scenario, gains, option, others) ** 2))


def tuning_seeds(scenario: Scenario) -> range:
    return range(TUNING_SEED, TUNING_SEED + min(max(round(TICKS_PER_TRY / len(scenario.program())), 2), 4))


def scheduled_labels(scenario: Scenario) -> list[Any]:
    """The labels worth scheduling on: none if the signal is numeric or never changes."""
    signal = scenario.program().signal
    labels = list(dict.fromkeys(signal)) if signal and np.ndim(signal[0]) == 0 else []
    return sorted(labels, key=signal.count, reverse=True)[:MAX_LABELS] if signal and len(labels) > 1 else []


def starting_gains(scenario: Scenario) -> list[Gains]:
    """Rule-based gains for each pairing worth trying, from a step test."""
    problem, steps = scenario.problem, _step_test(scenario)
    tracked = np.isfinite(scenario.program().setpoint).any(axis=0)
    wanted = tracked | np.isfinite(problem.x_min) | np.isfinite(problem.x_max)
    steps = steps * wanted[:, None]
    first = gains_from_steps(steps, problem, tracked=tracked)
    effect = abs(steps).mean(axis=0) * (tracked / problem.x_scale)[:, None]
    spare = ((first.pairing < 0) | ~tracked[first.pairing]) & effect.any(axis=0)
    if not spare.any():
        return [first]
    shared = gains_from_steps(steps, problem, pairing=np.where(spare, effect.argmax(axis=0), first.pairing))
    return [first, shared.replace(ti=np.where(spare, 5 * shared.ti, shared.ti))]


def _step_test(scenario: Scenario) -> Array:
    """(ticks, p, m) unit step responses, as the difference between twins that meet the same noise."""
    problem, program = scenario.problem, scenario.program()

    def response(move: Array) -> Array:
        with Rig(scenario, TUNING_SEED, commission=False) as rig:
            u = np.append(np.clip(rig.u, problem.u_min + sizes, problem.u_max - sizes) + move, program.measured[0])
            sig, ticks = program.signal and program.signal[0], max(scenario.commissioning.settle, 20)
            return np.array([np.array(rig.plant.step(u.copy(), sig), float).ravel() for _ in range(ticks)])

    sizes = 0.05 * problem.u_range
    steps = np.stack([response(move) - response(-move) for move in np.diag(sizes)], axis=2) / (2 * sizes)
    if not np.isfinite(steps).all():
        raise ValueError("the plant's outputs stop being finite in a step test; give commissioning a stabilising loop")
    return steps


def pack(gains: Gains, start: Gains, scale: float = 1.0) -> Array:
    """The parameters of each active loop, relative to `start`, with kp multiplied by `scale`."""
    on = _active(start)
    columns = np.log(scale * gains.kp[on] / start.kp[on]), start.ti[on] / gains.ti[on], 10 * gains.td[on] / start.ti[on]
    return np.clip(np.column_stack([*columns, gains.weight[on]]), LOWER, UPPER).ravel()


def unpack(theta: Array, start: Gains) -> Gains:
    """The inverse of `pack`."""
    on, (gain, reset, rate, share) = _active(start), theta.reshape(-1, 4).T
    kp, ti, td, weight = start.kp.copy(), start.ti.copy(), start.td.copy(), start.weight.copy()
    kp[on], td[on], weight[on] = kp[on] * np.exp(gain), rate * ti[on] / 10, share
    ti[on] /= np.maximum(reset, 1e-3)
    return Gains(kp, ti, td, weight=weight, pairing=start.pairing)


def _active(gains: Gains) -> Array:
    return (gains.pairing >= 0) & (gains.kp != 0)


def _slow(scenario: Scenario) -> float:
    return scenario.commissioning.settle * scenario.problem.dt


def _objective(scenario: Scenario, start: Gains, seeds: Sequence[int]) -> Callable[[Array], Array]:
    return lambda theta: _residuals(scenario, unpack(theta, start), {}, seeds)


def _residuals(scenario: Scenario, gains: Gains, schedule: Schedule, seeds: Sequence[int]) -> Array:
    """Numbers whose squares sum to the mean cost per tick."""
    problem, program, parts = scenario.problem, scenario.program(), []
    for seed in seeds:
        with Rig(scenario, seed, commission=False) as rig:
            run = closed_loop(rig, PID(problem, gains, schedule=schedule, u0=rig.u), program)
        x = np.clip(np.nan_to_num(run.x, nan=np.inf), -1e100, 1e100)
        parts += [
            np.nan_to_num(x - run.setpoint) / problem.x_scale,
            math.sqrt(problem.move_weight) * run.du / problem.u_range,
            math.sqrt(problem.limit_weight) * (x - np.clip(x, problem.x_min, problem.x_max)) / problem.x_scale,
        ]
    return np.clip(np.concatenate(parts, axis=None), -WILD, WILD) / math.sqrt(len(seeds) * len(program))


def _descend(residuals: Callable[[Array], Array], theta: Array, rounds: int) -> tuple[float, Array]:
    """Levenberg-Marquardt within bounds. A Jacobian costs a run per parameter, so each is tried at several dampings."""
    lower, upper, now = np.resize(LOWER, theta.size), np.resize(UPPER, theta.size), residuals(theta)
    for _ in range(rounds if theta.size else 0):
        jacobian = np.column_stack([residuals(theta + nudge) - now for nudge in NUDGE * np.eye(theta.size)]) / NUDGE
        tries = []
        for damping in (1e-4, 2e-3, 4e-2, 1.0):
            matrix = np.vstack([jacobian, math.sqrt(damping * (now @ now) + 1e-30) * np.eye(theta.size)])
            step = lsq_linear(matrix, -np.pad(now, (0, theta.size)), (lower - theta, upper - theta), method="bvls").x
            moved = np.clip(theta + step, lower, upper)
            tries.append((residuals(moved), moved))
        best, moved = min(tries, key=lambda each: each[0] @ each[0])
        gained = now @ now - best @ best
        if gained > 0:
            now, theta = best, moved
        if gained <= 0.003 * (now @ now):
            break
    return float(now @ now), theta
