"""All the checks on what `step` is told about the plant."""

import math

import numpy as np

from ccast.rows import Array, Layout
from ccast.storage import State
from mpc.angles import nearest_turn
from mpc.problem import Problem
from mpc.supervision.readback import Readback
from mpc.supervision.repeats import Repeats
from mpc.supervision.sensors import LeapGate


class Screen:
    """Holds back readings, readbacks and measured disturbances that are not to be believed."""

    def __init__(self, problem: Problem, layout: Layout | None, logged: Array | None = None) -> None:
        """`logged` (p, 2) is the least and greatest reading that the model has seen of each output."""
        p, m, d = problem.outputs, problem.inputs, problem.disturbances
        last_x = layout.last_x.tolist() if layout else [math.nan] * p
        last_measured = layout.last_u[m:].tolist() if layout else [math.nan] * d
        self._gate = LeapGate([], last_x, [0.0] * p, [0] * p)
        self._measured_gate = LeapGate([math.inf] * d, last_measured, [0.0] * d, [0] * d)
        self._repeats = [Repeats() for _ in range(p)]
        for sensor, (least, greatest) in zip(self._repeats, [] if logged is None else logged.tolist(), strict=False):
            sensor.least, sensor.greatest = least, greatest
        self._readbacks = [Readback() for _ in range(m)]
        self._expected = [math.nan] * p
        self.set_problem(problem)

    def set_problem(self, problem: Problem) -> None:
        self._gate.scale = problem.x_scale.tolist()
        self._spans = problem.u_range.tolist()
        self._rates = problem.du_max.tolist()
        self._periods = problem.x_period if problem.wraps else None

    @property
    def last(self) -> list[float]:
        """The last reading of each output that was let through."""
        return self._gate.last

    def expect(self, x: Array | None) -> None:
        """Note the forecast of the next reading."""
        self._expected = [math.nan] * len(self._repeats) if x is None else x.tolist()

    def readings(self, x: list[float]) -> list[float]:
        """x with its angles unwrapped, and NaN for each value that is stale or wild."""
        if self._periods is not None:
            x = nearest_turn(np.array(x), np.array(self.last), self._periods).tolist()
        return self._gate(list(map(Repeats.screen, self._repeats, x, self._expected, self._gate.scale)))

    def frozen(self, setpoint: Array, inputs: list[float], horizon: int) -> str | None:
        """Judge each sensor that repeats itself. Returns in words what is wrong with one that has stopped."""
        found = None
        for i, sensor in enumerate(self._repeats):
            if sensor.repeats:
                sensor.judge(setpoint.item(0, i), self._gate.scale[i], inputs, self._spans, horizon)
                found = _stopped(i, sensor.pinned) if sensor.frozen else found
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


def _stopped(output: int, pinned: int) -> str:
    if not pinned:
        return f"the reading of output {output} has stopped changing, so MPC goes by its model"
    end, bound = ("top", "least") if pinned > 0 else ("bottom", "most")
    return f"the reading of output {output} is at the {end} of its range, so MPC takes it as at {bound} that"
