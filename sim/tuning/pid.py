"""Pair and tune a PID on the simulated plant, against the cost that it will be scored by, on seeds of its own.

The cost is a sum of squares, so the gains are found by Gauss-Newton on whole closed-loop runs.
"""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from ccast.rows import Array, Codes
from mpc import PID, Gains, gains_from_steps
from mpc.cost import Trajectory, terms_of
from sim.loop import Rig, closed_loop
from sim.scenarios.scenario import Scenario

TUNING_SEED = 1_000_000  # scored seeds stay below this
TICKS_PER_TRY = 3000  # each set of gains is run on 2 to 4 seeds, for about this many ticks
MAX_LABELS = 8  # only the commonest labels get gains of their own
NUDGE = 0.1  # the first finite difference; it is wide, to see past saturation and quantised readings
WILD = 1e6  # residuals are capped here, so that an unstable try stays finite
RUNAWAY = 1e100  # stands for an output that is no longer finite
STEP_TEST = 0.05  # of each input's range
SHORTEST_STEP_TEST = 20  # ticks
SPARE_RESET = 5  # a spare input integrates so many times more slowly, so that two loops do not fight over one output
GAIN_STARTS, FILTER_STARTS = (
    (0.1, 0.3, 1, 3),
    (0, 0.5),
)  # the descent begins at the best of these, about the rule's gains
LABEL_RANGE = 5.0  # the most by which a label's parameter departs from the common one
DAMPINGS = (1e-3, 3e-2, 1.0)  # of Levenberg-Marquardt, as shares of the cost; each round tries them all
STRETCH = 1.8  # a step that helped is lengthened by this factor for as long as that helps
STALLED = 0.997  # the descent ends with a round that leaves this share of the cost
RIDGE = 0.001  # share of the cost charged per squared unit that a label's parameter departs from the common one

# A loop's parameters: the logs of kp and 1 / ti over their starts, td and tf in tenths of the start's ti, the weight.
LOWER, UPPER = np.array([-7.0, -6.0, 0.0, 0.0, 0.0]), np.array([5.0, 4.0, 20.0, 20.0, 2.0])

Schedule = dict[Any, Gains]


def tune_pid(scenario: Scenario) -> Gains:
    """Try the relative-gain pairing and one that also puts the spare inputs to work, and tune the better.

    Further seeds choose among the steps of the descent, whose last ones may only fit the luck of its own seeds.
    """
    seeds = _seeds(scenario)
    tries = []
    trial, others = _Trial(scenario, seeds), _Trial(scenario, _further(seeds))

    def residuals(start: Gains, theta: Array) -> Array:
        return trial.residuals(_gains(theta, start))

    for start in starting_gains(scenario):
        rows = [[math.log(scale), 0, 0, smoothing, 1] for scale in GAIN_STARTS for smoothing in FILTER_STARTS]
        origins = np.tile(rows, len(_active(start)))
        origin = origins[np.argmin([trial.cost(_gains(theta, start)) for theta in origins])]
        tries.append((_descend(partial(residuals, start), origin, LOWER, UPPER, range(2)), start))
    path, start = min(tries, key=lambda each: trial.cost(_gains(each[0][-1], each[1])))
    path += _descend(partial(residuals, start), path[-1], LOWER, UPPER, range(1, 7))[1:]
    return min((_gains(theta, start) for theta in path), key=lambda gains: trial.cost(gains) + 2 * others.cost(gains))


def tune_schedule(scenario: Scenario, gains: Gains) -> Schedule:
    """Gains for each label, starting from the common `gains`. Further seeds decide how much of the change to keep."""
    labels = scheduled_labels(scenario)
    seeds = _seeds(scenario)
    loops = _active(gains)
    if not (labels and loops.size):
        return {}
    trial = _Trial(scenario, seeds)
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
        return np.concatenate([trial.residuals(gains, schedule(theta)), ridge * theta])

    ridge = math.sqrt(RIDGE * trial.cost(gains))
    least = np.vstack([np.full((2, len(brief)), -LABEL_RANGE), -gains.td / brief, -gains.weight])[:, loops]
    path = _descend(residuals, np.zeros(len(labels) * least.size), least, LABEL_RANGE, range(1, 5))
    options = [schedule(share * theta) for theta in path[1:] for share in (0.5, 1.0)]
    return min([schedule(path[0]), *options], key=partial(_Trial(scenario, _further(seeds)).cost, gains))


def scheduled_labels(scenario: Scenario) -> list[Any]:
    """The labels worth scheduling on: none if the signal is numeric or never changes."""
    signal = scenario.program().signal
    labels = list(dict.fromkeys(signal)) if signal and np.ndim(signal[0]) == 0 else []
    return sorted(labels, key=signal.count, reverse=True)[:MAX_LABELS] if signal and len(labels) > 1 else []


def starting_gains(scenario: Scenario) -> list[Gains]:
    """Rule-based gains for each pairing worth trying, from a step test."""
    problem = scenario.problem
    steps = _step_test(scenario)
    tracked = np.isfinite(scenario.program().setpoint).sum(axis=0) > 0
    wanted = tracked | np.isfinite(problem.x_min) | np.isfinite(problem.x_max)
    steps = steps * wanted[:, None]
    first = gains_from_steps(steps, problem, tracked=tracked)
    if not _active(first).size:
        raise ValueError("no input moves a controlled output in a step test; raise commissioning.settle, its length")
    effect = abs(steps).mean(axis=0) * (tracked / problem.x_scale)[:, None]
    spare = ((first.pairing < 0) | ~tracked[first.pairing]) & np.any(effect, axis=0)
    if not spare.any():
        return [first]
    shared = gains_from_steps(steps, problem, pairing=np.where(spare, effect.argmax(axis=0), first.pairing))
    return [first, shared.replace(ti=np.where(spare, SPARE_RESET * shared.ti, shared.ti))]


def _seeds(scenario: Scenario) -> range:
    return range(TUNING_SEED, TUNING_SEED + min(max(round(TICKS_PER_TRY / len(scenario.program())), 2), 4))


def _further(seeds: range) -> range:
    return range(seeds.stop, seeds.stop + 2 * len(seeds))


def _step_test(scenario: Scenario) -> Array:
    """(ticks, p, m) unit step responses, as the difference between twins that meet the same noise."""
    problem, program = scenario.problem, scenario.program()

    def response(move: Array) -> Array:
        with Rig(scenario, TUNING_SEED, commission=False) as rig:
            u = np.clip(rig.u, problem.u_min + sizes, problem.u_max - sizes) + move
            ticks = max(scenario.commissioning.settle, SHORTEST_STEP_TEST)
            return np.array([rig.advance(u, program, 0, np.zeros(problem.outputs)) for _ in range(ticks)])

    sizes = STEP_TEST * problem.u_range
    steps = np.stack([response(move) - response(-move) for move in np.diag(sizes)], axis=2) / (2 * sizes)
    if not np.isfinite(steps).all():
        raise ValueError("the plant's outputs run away in a step test; shorten commissioning.settle, or give gains")
    return steps


def _gains(theta: Array, start: Gains) -> Gains:
    loops = _active(start)
    gain, reset, rate, smoothing, share = theta.reshape(-1, len(LOWER)).T
    kp, ti, td, tf, weight = (np.array(each) for each in (start.kp, start.ti, start.td, start.tf, start.weight))
    td[loops], tf[loops], weight[loops] = rate * ti[loops] / 10, smoothing * ti[loops] / 10, share
    kp[loops] *= np.exp(gain)
    ti[loops] *= np.exp(-reset)
    return Gains(kp, ti, td, tf=tf, weight=weight, pairing=start.pairing)


def _active(gains: Gains) -> Codes:
    return np.flatnonzero((gains.pairing >= 0) & (gains.kp != 0))


class _Trial:
    """The scored program on some seeds. Each is commissioned once and then copied, if its plant can be copied."""

    def __init__(self, scenario: Scenario, seeds: range) -> None:
        self._scenario, self._program = scenario, scenario.program()
        self._rigs = [self._source(seed) for seed in seeds]

    def _source(self, seed: int) -> Callable[[], Rig]:
        with Rig(self._scenario, seed) as rig:

            def twin() -> Rig:
                return copy.deepcopy(rig, {id(rig.scenario): rig.scenario, id(rig.log): rig.log})

            def moved(other: Rig) -> Array:
                return other.advance(self._scenario.problem.u_max, self._program, 0, np.zeros_like(rig.reading))

            with suppress(Exception):  # it holds a resource, or its copies share their state
                if not hasattr(rig.plant, "close") and np.array_equal(moved(twin()), moved(twin())):
                    return twin
        return partial(Rig, self._scenario, seed, commission=False)

    def cost(self, gains: Gains, schedule: Schedule | None = None) -> float:
        return float(np.sum(self.residuals(gains, schedule) ** 2))

    def residuals(self, gains: Gains, schedule: Schedule | None = None) -> Array:
        """Numbers whose squares sum to the mean cost per tick."""
        runs = [self._run_residuals(source, gains, schedule) for source in self._rigs]
        return np.clip(np.concatenate(runs), -WILD, WILD) / math.sqrt(len(runs) * len(self._program))

    def _run_residuals(self, source: Callable[[], Rig], gains: Gains, schedule: Schedule | None) -> Array:
        problem, program = self._scenario.problem, self._program
        with source() as rig, np.errstate(all="ignore"):
            try:
                run = closed_loop(rig, PID(problem, gains, schedule=schedule, u0=rig.u), program)
            except (ArithmeticError, ValueError):  # wild gains may drive a plant to where its equations fail
                still = Trajectory(np.zeros((len(program), problem.outputs)), np.zeros((len(program), problem.inputs)))
                return np.full_like(self._cost_residuals(still), WILD)
        x = np.clip(np.nan_to_num(run.x, nan=np.inf), -RUNAWAY, RUNAWAY)
        return self._cost_residuals(Trajectory(x, run.du))

    def _cost_residuals(self, trajectory: Trajectory) -> Array:
        terms = terms_of(self._scenario.problem, self._program.setpoint)
        return np.concatenate([term.residuals(trajectory) for term in terms], axis=None)


def _descend(residuals: Callable[[Array], Array], theta: Array, low: Any, high: Any, rounds: range) -> list[Array]:
    """The path of Levenberg-Marquardt within bounds. A Jacobian costs a run per parameter, so it serves many steps."""
    lower, upper = np.resize(low, theta.size), np.resize(high, theta.size)
    now = residuals(theta)
    path = [theta]

    def attempt(step: Array) -> tuple[float, Array, Array]:
        moved = np.clip(theta + step, lower, upper)
        after = residuals(moved)
        return float(after @ after), moved, after

    for turn in rounds:
        nudge = NUDGE / min(1 + turn, 4)
        jacobian = np.column_stack([residuals(theta + each) - now for each in nudge * np.eye(theta.size)]) / nudge
        cost = float(now @ now)
        tries = []
        for damping in DAMPINGS:
            matrix = np.vstack([jacobian, math.sqrt(damping * cost + 1e-30) * np.eye(theta.size)])
            step = lsq_linear(matrix, -np.pad(now, (0, theta.size)), (lower - theta, upper - theta), method="bvls").x
            tries.append(attempt(step))
        best = min(tries, key=lambda each: each[0])
        while best[0] < cost and (further := attempt(STRETCH * (best[1] - theta)))[0] < best[0]:
            best = further  # noise in the Jacobian reads as curvature, which makes steps too short
        if best[0] < cost:
            _, theta, now = best
            path.append(theta)
        if turn and best[0] >= STALLED * cost:
            break
    return path
