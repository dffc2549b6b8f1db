"""Tune a thermostat's band, offset, lead and anticipation against the cost that it will be scored by."""

from functools import partial

import numpy as np

from ccast.rows import Array
from mpc import Gains
from mpc.rivals import Switching, Thermostat
from sim.scenarios.scenario import Scenario
from sim.tuning.compass import compass_search
from sim.tuning.pid import loop_models, starting_gains
from sim.tuning.trial import Candidate, tuning_trials

LONGEST_LEAD = 2.0  # in the dead time and lag of the input, but no more than the step test
MAX_BAND = 3.0  # x_scale: the most band and offset, if a whole hold does not move the output further


def tune_thermostat(scenario: Scenario, gains: Gains | None = None) -> Switching:
    """`gains` are as in `Thermostat`. A step test gives the pairing and the signs."""
    problem = scenario.problem
    loops = starting_gains(scenario)[-1]
    sign = np.sign(loops.kp) * [own is not None for own in problem.u_levels]
    switched = np.flatnonzero(sign)
    model = loop_models(scenario, loops)
    time = np.minimum(LONGEST_LEAD * (model.delay + model.lag), scenario.commissioning.settle * problem.dt)
    blind = model.delay + np.maximum(problem.min_hold, 1) * problem.dt
    overshoot = abs(model.gain) * problem.u_range * -np.expm1(-blind / model.lag.clip(problem.dt))
    reach = np.maximum(MAX_BAND * problem.x_scale[loops.pairing], overshoot)
    low = np.array([0 * reach, -reach, 0 * time, 0 * time])[:, switched].ravel()
    high = np.array([reach, reach, time * scenario.preview, time / 2])[:, switched].ravel()

    def switching(theta: Array) -> Switching:
        values = np.zeros((4, problem.inputs))
        values[:, switched] = theta.reshape(4, -1)
        band, offset, lead, anticipation = values
        return Switching(sign, band, offset=offset, lead=lead, anticipation=anticipation, pairing=loops.pairing)

    def candidate(theta: Array) -> Candidate:
        return partial(Thermostat, problem, switching(theta), gains=gains)

    if not switched.size:
        raise ValueError("no stepped input moves a controlled output in a step test; raise commissioning.settle")
    trial, further = tuning_trials(scenario)
    finalists = compass_search(lambda theta: trial.cost(candidate(theta)), 0 * low, low, high)
    return switching(min(finalists, key=lambda theta: further.cost(candidate(theta))))
