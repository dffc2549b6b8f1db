"""Pair and tune a PID on the simulated plant, against the cost that it will be scored by, on seeds of its own.

The cost is a sum of squares, so the gains are found by Gauss-Newton on whole closed-loop runs.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ccast.rows import Array, Codes
from mpc import PID, Gains, Problem, gains_from_steps
from mpc.pid_rules import first_order
from mpc.planning.records import Mask
from mpc.rivals import DeadTime
from sim.loop import Rig
from sim.scenarios.scenario import Scenario
from sim.tuning.descent import descend
from sim.tuning.trial import TUNING_SEED, Trial, tuning_trials

MAX_LABELS = 8  # only the commonest labels get gains of their own
STEP_TEST = 0.05  # of each input's range
SHORTEST_STEP_TEST = 20  # ticks
SPARE_RESET = 5  # a spare input integrates so many times more slowly, so that two loops do not fight over one output
GAIN_STARTS = (0.1, 0.3, 1, 3)  # times the rule's kp
# (td, tf) for one descent with no derivative and one with. The first seldom finds one, as a td and a tf cancel.
SHAPE_STARTS = (((0, 0), (0, 0.5)), ((2, 0.5), (10, 0.5)))
DETUNING, MOST_DETUNINGS = 0.7, 4  # the factor on a tuned kp that further seeds are offered, and how often
LABEL_RANGE = 5.0  # the most by which a label's parameter departs from the common one
RIDGE = 0.001  # share of the cost charged per squared unit that a label's parameter departs from the common one

# A loop's parameters: the logs of kp and 1 / ti over their starts, td and tf in tenths of the start's ti, the weight.
LOWER, UPPER = np.array([-7.0, -6.0, 0.0, 0.0, 0.0]), np.array([5.0, 4.0, 20.0, 20.0, 2.0])

Schedule = dict[Any, Gains]


def tune_pid(scenario: Scenario) -> Gains:
    """Try the relative-gain pairing and one that also puts the spare inputs to work, and tune the best start.

    Further seeds choose among the steps of the descent, whose last ones may only fit the luck of its own seeds.
    """
    tries = []
    trial, others = tuning_trials(scenario)

    def cost(runs: Trial, gains: Gains) -> float:
        return runs.cost(partial(PID, scenario.problem, gains))

    def residuals(start: Gains, theta: Array) -> Array:
        return trial.residuals(partial(PID, scenario.problem, _gains(theta, start)))

    for start, shapes in product(starting_gains(scenario), SHAPE_STARTS):
        rows = [[math.log(scale), 0, *shape, 1] for scale in GAIN_STARTS for shape in shapes]
        origins = np.tile(rows, len(active_loops(start)))
        origin = origins[np.argmin([cost(trial, _gains(theta, start)) for theta in origins])]
        tries.append((descend(partial(residuals, start), origin, LOWER, UPPER, range(2)), start))
    path, start = min(tries, key=lambda each: cost(trial, _gains(each[0][-1], each[1])))
    path += descend(partial(residuals, start), path[-1], LOWER, UPPER, range(1, 7))[1:]
    best = _detuned(
        [_gains(theta, start) for theta in path], lambda gains: cost(trial, gains) + 2 * cost(others, gains)
    )
    steady = scenario.commissioning.run_in and not np.ptp(np.nan_to_num(scenario.program().setpoint), axis=0).any()
    return best.replace(weight=1.0) if steady else best  # no scored tick then shows the weight, so it has only strayed


def _detuned(candidates: list[Gains], cost: Callable[[Gains], float]) -> Gains:
    """The cheapest, with each loop's gain then lowered while that pays. A few lucky seeds favour too high a gain."""
    costs = list(map(cost, candidates))
    best, least = candidates[int(np.argmin(costs))], min(costs)
    for loop in active_loops(best):
        factors = np.where(np.arange(len(best.kp)) == loop, DETUNING, 1.0)
        for _ in range(MOST_DETUNINGS):
            softer = best.replace(kp=factors * best.kp)
            if not (paid := cost(softer)) < least:
                break
            best, least = softer, paid
    return best


def tune_schedule(scenario: Scenario, gains: Gains) -> Schedule:
    """Gains for each label, starting from the common `gains`. Further seeds decide how much of the change to keep."""
    labels = scheduled_labels(scenario)
    loops = active_loops(gains)
    if not (labels and loops.size):
        return {}
    trial, others = tuning_trials(scenario)
    pid = partial(PID, scenario.problem, gains)
    brief = gains.ti.clip(max=scenario.commissioning.settle * scenario.problem.dt) / 10

    def schedule(theta: Array) -> Schedule:
        changes = np.zeros((len(labels), 4, len(gains.kp)))
        changes[..., loops] = theta.reshape(len(labels), 4, -1)
        return {
            label: gains.replace(
                kp=gains.kp * np.exp(gain),
                ti=gains.ti * np.exp(-reset),
                td=(gains.td + rate * brief).clip(0),
                weight=(gains.weight + share).clip(0),
            )
            for label, (gain, reset, rate, share) in zip(labels, changes, strict=True)
        }

    def residuals(theta: Array) -> Array:
        return np.concatenate([trial.residuals(partial(pid, schedule=schedule(theta))), ridge * theta])

    ridge = math.sqrt(RIDGE * trial.cost(pid))
    least = np.vstack([np.full((2, len(brief)), -LABEL_RANGE), -gains.td / brief, -gains.weight])[:, loops]
    path = descend(residuals, np.zeros(len(labels) * least.size), least, LABEL_RANGE, range(1, 5))
    options = [schedule(share * theta) for theta in path[1:] for share in (0.5, 1.0)]
    return min([schedule(path[0]), *options], key=lambda each: others.cost(partial(pid, schedule=each)))


def scheduled_labels(scenario: Scenario) -> list[Any]:
    """The labels worth scheduling on: none if the signal is numeric or never changes."""
    signal = scenario.program().signal
    labels = list(dict.fromkeys(signal)) if signal and np.ndim(signal[0]) == 0 else []
    return sorted(labels, key=signal.count, reverse=True)[:MAX_LABELS] if signal and len(labels) > 1 else []


def starting_gains(scenario: Scenario) -> list[Gains]:
    """Rule-based gains for each pairing worth trying, from a step test."""
    problem = scenario.problem
    steps = _step_test(scenario)
    tracked, wanted = _controlled_outputs(scenario)
    steps = steps * wanted[:, None]
    first = gains_from_steps(steps, problem, tracked=tracked)
    if not active_loops(first).size:
        raise ValueError("no input moves a controlled output in a step test; raise commissioning.settle, its length")
    effect = abs(steps).mean(axis=0) * (tracked / problem.x_scale)[:, None]
    spare = ((first.pairing < 0) | ~tracked[first.pairing]) & np.any(effect, axis=0)
    if not spare.any():
        return [first]
    shared = gains_from_steps(steps, problem, pairing=np.where(spare, effect.argmax(axis=0), first.pairing))
    return [first, shared.replace(ti=np.where(spare, SPARE_RESET * shared.ti, shared.ti))]


def single_loops(scenario: Scenario) -> list[Gains]:
    """With several limits and no setpoint, any one of them may be the one to ride: a loop on each, by itself."""
    tracked, wanted = _controlled_outputs(scenario)
    if tracked.any() or wanted.sum() < 2:
        return []
    steps, alone = _step_test(scenario), np.eye(len(wanted))[wanted]
    return [gains_from_steps(steps * only[:, None], scenario.problem) for only in alone]


def _controlled_outputs(scenario: Scenario) -> tuple[Mask, Mask]:
    """(p,) those with a setpoint, and those with a setpoint or a limit; if there are none, with a price."""
    ahead = scenario.schedules()
    tracked = np.isfinite(scenario.program().setpoint).sum(axis=0) > 0
    wanted = tracked | np.isfinite(np.vstack([ahead.x_min, ahead.x_max])).any(axis=0)
    return tracked, wanted if wanted.any() else np.count_nonzero(ahead.x_price, axis=0) > 0


def loop_models(scenario: Scenario, gains: Gains) -> DeadTime:
    """The gain, lag and dead time from each input to the output that it controls, from a step test."""
    steps, dt = _step_test(scenario), scenario.problem.dt
    fits = np.zeros((len(gains.kp), 3))
    for j in active_loops(gains):
        fits[j] = first_order(steps[:, gains.pairing[j], j])
    gain, lag, delay = fits.T
    return DeadTime(gain, lag * dt, np.floor(delay) * dt)  # without the half tick that the fit adds for sampling


def _step_test(scenario: Scenario) -> Array:
    """(ticks, p, m) unit step responses, as the difference between twins that meet the same noise."""
    problem, program = scenario.problem, scenario.program()

    def response(u: Array) -> Array:
        with Rig(scenario, TUNING_SEED, commission=False) as rig:
            ticks = max(scenario.commissioning.settle, SHORTEST_STEP_TEST)
            return np.array([rig.advance(u, program, 0, np.zeros(problem.outputs)) for _ in range(ticks)])

    with Rig(scenario, TUNING_SEED, commission=False) as rig:
        centre, below, above = _test_levels(problem, rig.u)
    moved = np.eye(problem.inputs, dtype=bool)
    rises = [response(np.where(one, above, centre)) - response(np.where(one, below, centre)) for one in moved]
    steps = np.stack(rises, axis=2) / np.where(above > below, above - below, np.inf)
    if not np.isfinite(steps).all():
        raise ValueError("the plant's outputs run away in a step test; shorten commissioning.settle, or give gains")
    return steps


def _test_levels(problem: Problem, u: Array) -> tuple[Array, Array, Array]:
    """(m,) where the inputs stand in a step test, and each one's lower and upper step. Levels are kept."""
    sizes = STEP_TEST * problem.u_range
    centre = np.clip(u, problem.u_min + sizes, problem.u_max - sizes)
    below, above = centre - sizes, centre + sizes
    for j, levels in enumerate(problem.u_levels):
        if levels is not None:
            nearest = levels[np.argsort(abs(levels - u[j]))[:2]]
            centre[j], below[j], above[j] = nearest[0], nearest.min(), nearest.max()
    return centre, below, above


def _gains(theta: Array, start: Gains) -> Gains:
    loops = active_loops(start)
    gain, reset, rate, smoothing, share = theta.reshape(-1, len(LOWER)).T
    kp, ti, td, tf, weight = (np.array(each) for each in (start.kp, start.ti, start.td, start.tf, start.weight))
    td[loops], tf[loops], weight[loops] = rate * ti[loops] / 10, smoothing * ti[loops] / 10, share
    kp[loops] *= np.exp(gain)
    ti[loops] *= np.exp(-reset)
    return Gains(kp, ti, td, tf=tf, weight=weight, pairing=start.pairing)


def active_loops(gains: Gains) -> Codes:
    return np.flatnonzero((gains.pairing >= 0) & (gains.kp != 0))
