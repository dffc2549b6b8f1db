"""Any scenario as a Gymnasium environment. Importing this module registers the built-in ones."""

from typing import Any, ClassVar

import gymnasium
import numpy as np

from ccast.files import PathLike
from ccast.rows import MAX_MAGNITUDE, Array
from mpc.levels import Switches
from mpc.signals import Limiter, filled
from sim.loop import Rig
from sim.scenarios.reading import load_scenario
from sim.scenarios.scenario import Scenario, per_channel


class ScenarioEnv(gymnasium.Env):
    """One episode is the scenario's scored run, and the reward is minus each tick's cost.

    The action is the inputs, scaled from −1 to 1; rate limits, levels, holds and manual values are applied to it.
    The observation is, in plant units: the latest readings, the coming setpoints (0 where none), the inputs in force,
    the measured disturbances, the coming signal (a label as one-hot over `labels`), and the limits and prices that
    the phases set (0 where none). `info` holds `u` and `signal`.
    `reset(seed=s)` meets the same plant and noise as seed s of `compare`.
    Nothing is drawn: `render_mode` is accepted because training libraries pass it, and `render` returns None.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": []}  # type: ignore[misc]

    def __init__(self, scenario: Scenario | PathLike = "edm", render_mode: str | None = None) -> None:
        self.scenario = load_scenario(scenario)
        self._program, problem = self.scenario.program(), self.scenario.problem
        signal, self._limit = self._program.signal, Limiter(problem)
        self.labels = list(dict.fromkeys(signal)) if signal and not np.ndim(signal[0]) else []
        coded = [[sig == label for label in self.labels] for sig in signal or ()] if self.labels else signal
        self._signal = np.array(coded, float) if coded else np.empty((len(self._program), 0))
        size = 2 * problem.outputs + problem.inputs + problem.disturbances + self._signal.shape[1]
        size += sum(rows.shape[1] for rows in self._program.schedules.values())
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (problem.inputs,), np.float64)
        self.observation_space = gymnasium.spaces.Box(-MAX_MAGNITUDE, MAX_MAGNITUDE, (size,), np.float64)
        self._rig: Rig | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.close()
        self._rig = rig = Rig(self.scenario, int(self.np_random.integers(2**31)) if seed is None else seed)
        self._tick, self._errors = 0, rig.sensor_errors(len(self._program))
        self._switches = Switches(self.scenario.problem)
        self._known = [np.append(0.0, column[np.isfinite(column)])[-1] for column in rig.log.x.T]
        return self._observe(rig)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        rig, problem, program = self._rig, self.scenario.problem, self._program
        if rig is None or self._tick == len(program):
            raise gymnasium.error.ResetNeeded("there is no episode running; call reset first")
        wanted = problem.u_min + (per_channel("action", action, problem.inputs) + 1) / 2 * problem.u_range
        before, t = rig.u, self._tick
        u = self._admitted(wanted.tolist(), before.tolist())
        scheduled = {name: rows[t] for name, rows in program.schedules.items()}
        x = rig.advance(u, program, t, self._errors[t])
        self._tick, lost = t + 1, not (abs(x) < MAX_MAGNITUDE).all()
        reward = -np.inf if lost else -float(problem.cost(x, program.setpoint[t], u - before, u, **scheduled))
        observation, info = self._observe(rig)
        return observation, reward, lost, self._tick == len(program), info

    def _admitted(self, wanted: list[float], before: list[float]) -> Array:
        u = self._limit(wanted, before, before)
        manual = None if self._program.manual is None else self._program.manual[self._tick].tolist()
        return np.array(self._switches(u if manual is None else filled(manual, u), before, manual))

    def render(self) -> None:
        return None

    def close(self) -> None:
        if self._rig is not None:
            self._rig.close()
        self._rig = None

    def _observe(self, rig: Rig) -> tuple[Array, dict[str, Any]]:
        program, t = self._program, min(self._tick, len(self._program) - 1)
        self._known = filled(rig.reading.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE).tolist(), self._known)
        parts = self._known, np.nan_to_num(program.setpoint[t]), rig.u, program.measured[t], self._signal[t]
        scheduled = [np.nan_to_num(rows[t], posinf=0, neginf=0) for rows in program.schedules.values()]
        return np.concatenate([*parts, *scheduled]), {"u": rig.u.copy(), "signal": program.signal and program.signal[t]}


_TITLES = {
    "edm": "EDM",
    "edm-removal": "EDMRemoval",
    "furnace": "Furnace",
    "furnace-fuel": "FurnaceFuel",
    "furnace-taps": "FurnaceTaps",
    "ph": "PhTank",
}
for _name, _title in _TITLES.items():
    gymnasium.register(f"ccast/{_title}-v0", "sim.environments:ScenarioEnv", kwargs={"scenario": _name})
