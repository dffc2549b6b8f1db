"""All the checks on what `step` is told about the plant."""

import math

import numpy as np

from ccast.rows import Array, Layout
from ccast.storage import State
from mpc.problem import Problem
from mpc.supervision.readback import Readback
from mpc.supervision.repeats import Repeats
from mpc.supervision.sensors import LeapGate


class Screen:
    """Holds back readings, readbacks and measured disturbances that are not to be believed."""

    def __init__(self, problem: Problem, layout: Layout | None) -> None:
        p, m, d = problem.outputs, problem.inputs, problem.disturbances
        last_x = layout.last_x.tolist() if layout else [math.nan] * p
        last_measured = layout.last_u[m:].tolist() if layout else [math.nan] * d
        self._gate = LeapGate([], last_x, [0.0] * p, [0] * p)
        self._measured_gate = LeapGate([math.inf] * d, last_measured, [0.0] * d, [0] * d)
        self._repeats = [Repeats() for _ in range(p)]
        self._readbacks = [Readback() for _ in range(m)]
        self._expected = [math.nan] * p
        self.set_problem(problem)

    def set_problem(self, problem: Problem) -> None:
        self._gate.scale = problem.x_scale.tolist()
        self._spans = problem.u_range.tolist()
        self._rates = problem.du_max.tolist()

    def expect(self, x: Array | None) -> None:
        """Note the forecast of the next reading."""
        self._expected = [math.nan] * len(self._repeats) if x is None else x.tolist()

    def readings(self, x: list[float]) -> list[float]:
        """x with NaN for each value that is stale or wild."""
        return self._gate(list(map(Repeats.screen, self._repeats, x, self._expected, self._gate.scale)))

    def frozen(self, setpoint: Array, inputs: list[float], horizon: int) -> int | None:
        """Judge each sensor that repeats itself. Returns an output whose sensor has frozen."""
        found = None
        for i, sensor in enumerate(self._repeats):
            if sensor.repeats:
                sensor.judge(setpoint.item(0, i), self._gate.scale[i], inputs, self._spans, horizon)
                found = i if sensor.frozen else found
        return found

    def positions(self, reported: list[float], commanded: list[float]) -> list[float]:
        """Where the actuators are."""
        return list(map(Readback.position, self._readbacks, reported, commanded, self._spans, self._rates))

    def disturbances(self, schedule: Array, last: list[float], scale: list[float]) -> Array:
        """The schedule (n, d), with `last` in place of a wild value for the coming tick."""
        if not last:
            return schedule
        self._measured_gate.scale = scale
        wild = np.isnan(self._measured_gate(schedule[0].tolist()))
        return np.where(wild & (schedule == schedule[0]), last, schedule) if wild.any() else schedule

    def state(self) -> State:
        return {
            "gate": self._gate.state(),
            "screen": {
                "measured": self._measured_gate.state(),
                "repeats": [sensor.state() for sensor in self._repeats],
                "readbacks": [actuator.state() for actuator in self._readbacks],
                "expected": self._expected,
            },
        }

    def restore(self, state: State) -> None:
        self._gate = LeapGate.from_state(state["gate"])
        saved = state["screen"]
        self._measured_gate = LeapGate.from_state(saved["measured"])
        self._repeats = [Repeats.from_state(sensor) for sensor in saved["repeats"]]
        self._readbacks = [Readback.from_state(actuator) for actuator in saved["readbacks"]]
        self._expected = saved["expected"]
