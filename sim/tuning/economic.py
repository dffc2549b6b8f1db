"""Tune a PID's setpoints, its spare inputs and its gains for the cost that it will be scored by."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ccast.rows import Array
from mpc import Gains, Problem
from mpc.rivals import EconomicPID
from mpc.rivals.economic_pid import base_setpoint
from sim.loop import Rig
from sim.scenarios.scenario import Scenario
from sim.tuning.compass import compass_search
from sim.tuning.pid import active_loops, scheduled_labels, starting_gains
from sim.tuning.trial import TUNING_SEED, Candidate, Trial, tuning_trials

GAIN_RANGE = 2.0  # kp and ti are searched within this many factors of e
OFFSET_RANGE = 4.0  # x_scale: how far a setpoint may move from the program's, or from a single limit
LABEL_RANGE = 0.25  # of an offset's range: how far a label's own may depart from the common one


@dataclass(frozen=True)
class OperatingPoint:
    """The arguments of `EconomicPID`."""

    gains: Gains
    offset: Array
    offsets: dict[Any, Array]
    parked: Array

    def candidate(self, problem: Problem) -> Candidate:
        return partial(EconomicPID, problem, self.gains, self.offset, offsets=self.offsets, parked=self.parked)


def tune_economic(scenario: Scenario, gains: Gains | None = None) -> OperatingPoint:
    """Starts from `gains`, or else from each pairing of a step test and from the commissioning's loop."""
    trial, further = tuning_trials(scenario)
    loop = scenario.commissioning.loop
    starts = [gains] if gains else [*starting_gains(scenario), *([loop] if loop else [])]
    low, high = _offset_bounds(scenario)

    def choose(points: list[OperatingPoint]) -> OperatingPoint:
        return min(points, key=lambda point: further.cost(point.candidate(scenario.problem)))

    common = choose([point for start in starts for point in _common_points(trial, start, low, high)])
    return choose([common, *_labelled_points(trial, common, LABEL_RANGE * (high - low))])


def _common_points(trial: Trial, start: Gains, low: Array, high: Array) -> list[OperatingPoint]:
    """The finalists of a search over the offsets, the spare inputs, and each loop's kp and ti."""
    problem, rest = trial.scenario.problem, trial.scenario.rest
    looped = np.isin(np.arange(problem.inputs), active_loops(start))
    controlled = np.isin(np.arange(problem.outputs), start.pairing[looped])
    start = start.replace(pairing=np.where(looped, start.pairing, -1))

    def point(theta: Array) -> OperatingPoint:
        offset, inputs = np.split(theta, [problem.outputs])
        parked, gain, reset = inputs.reshape(3, -1)
        return OperatingPoint(
            start.replace(kp=start.kp * np.exp(gain), ti=start.ti * np.exp(reset)), offset, {}, parked
        )

    free = np.tile(GAIN_RANGE * looped, 2)
    least = np.concatenate([low * controlled, np.where(looped, rest, problem.u_min), -free])
    most = np.concatenate([high * controlled, np.where(looped, rest, problem.u_max), free])
    found = compass_search(lambda theta: trial.cost(point(theta).candidate(problem)), (least + most) / 2, least, most)
    return [point(theta) for theta in found]


def _labelled_points(trial: Trial, common: OperatingPoint, reach: Array) -> list[OperatingPoint]:
    """The finalists of a search over each label's own offsets."""
    problem, labels = trial.scenario.problem, scheduled_labels(trial.scenario)
    if not labels:
        return []

    def point(theta: Array) -> OperatingPoint:
        offsets = dict(zip(labels, common.offset + theta.reshape(len(labels), -1), strict=True))
        return OperatingPoint(common.gains, common.offset, offsets, common.parked)

    most = np.tile(reach * np.isin(np.arange(problem.outputs), common.gains.pairing), len(labels))
    found = compass_search(lambda theta: trial.cost(point(theta).candidate(problem)), 0 * most, -most, most)
    return [point(theta) for theta in found]


def _offset_bounds(scenario: Scenario) -> tuple[Array, Array]:
    """(p,) twice: around a setpoint or a single limit, across a band, and otherwise over the readings in the log."""
    problem = scenario.problem
    with Rig(scenario, TUNING_SEED) as rig:
        logged = np.array([np.nanmin(rig.log.x, axis=0), np.nanmax(rig.log.x, axis=0)])
    limits = np.array([problem.x_min, problem.x_max])
    near = np.outer([-OFFSET_RANGE, OFFSET_RANGE], problem.x_scale)
    tracked = np.isfinite(scenario.program().setpoint).any(axis=0)
    cases = [tracked, np.isfinite(limits).all(axis=0), np.isfinite(limits).any(axis=0)]
    low, high = np.select(cases, [near, limits - base_setpoint(problem), near], logged)
    return low, high
