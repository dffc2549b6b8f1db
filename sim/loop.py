"""The one closed loop, and the rig that gives every controller the same plant, noise and start."""

import time
from typing import Any

import numpy as np

from ccast.rows import Array
from mpc import PID, Action, Controller, Gains, Problem
from mpc.levels import Switches
from mpc.schedules import Schedules
from mpc.signals import Limiter
from sim.records import BILL, Rows, Run
from sim.scenarios.scenario import Program, Scenario, per_channel

PREVIEW = 200  # ticks of the program that a controller is shown


class Rig:
    """A scenario's plant with its sensors, commissioned and then settled at the first phase.

    `log` holds the rows so far. With `commission=False` the test steps are left out and only the settling is run.
    Two rigs with the same seed are the same in everything.
    """

    def __init__(self, scenario: Scenario, seed: int = 0, *, commission: bool = True) -> None:
        self.scenario, self.seed, self.plant = scenario, seed, scenario.plant(seed)
        problem, test = scenario.problem, scenario.commissioning
        self._noise, self._gaps, steps = map(np.random.default_rng, np.random.SeedSequence([seed, 1]).spawn(3))
        if not callable(getattr(self.plant, "step", None)):
            raise ValueError(f"the plant is a {type(self.plant).__name__}, which has no method step(u, sig)")
        self._due = np.zeros(problem.outputs, int)
        self.reading, self.u = np.full(problem.outputs, np.nan), scenario.rest.copy()

        programs = [scenario.calm_program(test.settle)]
        if commission and test.ticks > test.settle:
            programs.insert(0, scenario.test_program())
        operator = _Operator(scenario, test.ticks - test.settle if commission else 0, steps)
        try:
            _check_objective(scenario.objective, self.totals())
            runs = [closed_loop(self, operator, program) for program in programs]
            if not all(np.isfinite(run.cost).all() for run in runs):
                raise ValueError("the plant's outputs ran away in commissioning; give it a stabilising `loop`")
        except BaseException:
            self.close()
            raise
        self.log = Rows(
            np.concatenate([run.reading for run in runs]),
            np.concatenate([np.hstack([run.u, each.measured]) for run, each in zip(runs, programs, strict=True)]),
            None if programs[0].signal is None else _signal_array([s for each in programs for s in each.signal or ()]),
        )

    def sensor_errors(self, ticks: int) -> Array:
        """(ticks, p) what the sensors will add to the outputs: noise, or NaN on a tick with no reading."""
        scenario = self.scenario
        errors = scenario.noise * self._noise.standard_normal((ticks, len(scenario.noise)))
        for i in np.flatnonzero(scenario.gap_max > 1):
            gaps = self._gaps.integers(scenario.gap_min[i], scenario.gap_max[i], ticks, endpoint=True)
            times = self._due[i] + np.concatenate([[0], np.cumsum(gaps)])
            errors[~np.isin(np.arange(ticks), times), i] = np.nan
            self._due[i] = times[times >= ticks][0] - ticks
        return errors

    def advance(self, u: Array, program: Program, t: int, errors: Array) -> Array:
        """Hold u for tick t of the program. Returns the true outputs (p,); `reading` is them plus `errors`."""
        applied = u + program.load[t]
        if program.measured.size:
            applied = np.append(applied, program.measured[t])
        outputs = self.plant.step(applied, program.signal and program.signal[t])
        x = np.array(outputs, float).ravel()
        if outputs is None or len(x) != len(errors):
            raise ValueError(f"the plant returned {outputs!r}; x_scale says that it has {len(errors)} outputs")
        self.reading, self.u = x + errors, u
        return x

    def totals(self) -> dict[str, float]:
        return dict(self.plant.totals()) if hasattr(self.plant, "totals") else {}

    def close(self) -> None:
        if hasattr(self.plant, "close"):
            self.plant.close()

    def __enter__(self) -> "Rig":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def closed_loop(rig: Rig, controller: Controller, program: Program | None = None) -> Run:
    """Run the controller through the scenario's program, going on from where the rig stands."""
    scenario, problem = rig.scenario, rig.scenario.problem
    program = scenario.program() if program is None else program
    ticks, ahead, signal = len(program), PREVIEW if scenario.preview else 1, program.signal
    if isinstance(controller, PID | _Operator):
        ahead = 1  # they would not look further, and tuning runs them for a million ticks
    x, errors, seconds = np.empty((ticks, problem.outputs)), rig.sensor_errors(ticks), np.empty(ticks)
    actions, start, before = [], rig.u, rig.totals()
    for t in range(ticks):
        coming = slice(t, t + ahead)
        extras = program.extras(t, ahead)
        began = time.perf_counter()
        action = controller.step(rig.reading, program.setpoint[coming], signal and signal[coming], **extras)
        seconds[t] = time.perf_counter() - began
        actions.append(action)
        x[t] = rig.advance(action.u, program, t, errors[t])

    u, blank = np.array([action.u for action in actions], float), np.full(problem.outputs, np.nan)
    du = np.diff(u, axis=0, prepend=start[None])
    _check_inputs(controller, problem, u, du, program.manual)
    totals = {name: value - before.get(name, 0.0) for name, value in rig.totals().items()}
    with np.errstate(over="ignore", invalid="ignore"):
        terms = problem.terms(x, program.setpoint, du, u, **program.schedules)
        if Schedules.of(problem, **program.schedules).priced:
            totals[BILL] = float(np.sum(terms.prices))
    return Run(
        seed=rig.seed,
        x=x,
        reading=x + errors,
        setpoint=program.setpoint,
        u=u,
        du=du,
        signal=signal,
        cost=np.where(np.isfinite(x).all(axis=1), terms.total, np.inf),
        source=[action.source for action in actions],
        status=[action.status for action in actions],
        detail=[action.detail for action in actions],
        regime=np.array([action.regime for action in actions]),
        expected=np.array([blank if action.expected is None else action.expected for action in actions]),
        spread=np.array([blank if action.spread is None else action.spread for action in actions]),
        seconds=seconds,
        totals=totals,
        schedules=program.schedules,
        binding=[" ".join(action.binding) for action in actions],
        given_up=[" ".join(action.given_up) for action in actions],
    )


def scored_run(rig: Rig, controller: Controller, program: Program | None = None) -> Run:
    """`closed_loop` after the scenario's run-in, so that the jolt of taking over does not count."""
    if ticks := rig.scenario.commissioning.run_in:
        closed_loop(rig, controller, rig.scenario.calm_program(ticks))
    return closed_loop(rig, controller, program)


def _check_inputs(controller: Controller, problem: Problem, u: Array, du: Array, manual: Array | None) -> None:
    """A controller that breaks the inputs' rules gets no score. They do not bind an operator."""
    who = f"the {type(controller).__name__}"
    operated = np.zeros(u.shape, bool) if manual is None else ~np.isnan(manual)
    if manual is not None and (u != manual)[operated].any():
        raise ValueError(f"{who} moved an input that was in manual; let its action repeat the values in manual=")
    within = (problem.u_min <= u) & (u <= problem.u_max) & (abs(du) <= problem.du_max + 1e-9 * problem.u_range)
    if not (within | operated).all():
        raise ValueError(f"{who} broke the input or rate limits; start it from rig.u")
    for j, levels in enumerate(problem.u_levels):
        if levels is not None:
            switches = np.flatnonzero(du[:, j])
            early = (np.diff(switches) < problem.min_hold[j]) & ~operated[switches[1:], j]
            if early.any() or not np.isin(u[:, j], levels).all():
                raise ValueError(f"{who} broke u_levels[{j}] or min_hold[{j}]; keep each level for that many ticks")


class _Operator:
    """Commissions the plant: the cautious loop if there is one, plus a random step sequence on each input."""

    def __init__(self, scenario: Scenario, ticks: int, rng: np.random.Generator) -> None:
        problem, test, m = scenario.problem, scenario.commissioning, scenario.problem.inputs
        gains = test.loop or Gains(np.zeros(m), pairing=-1)
        self._pid = PID(problem.relaxed(), gains, u0=scenario.rest)
        self._limit, self._u = Limiter(problem), scenario.rest.tolist()
        holds = per_channel("hold", test.hold, m).astype(int)
        draws = [(rng.uniform(-1, 1, ticks), rng.integers(2, hold + 1, ticks)) for hold in holds]
        steps = [levels[np.searchsorted(lengths.cumsum(), np.arange(ticks), "right")] for levels, lengths in draws]
        self._steps = iter(np.transpose(steps) * test.size * problem.u_range)
        self._problem = problem
        self._switches = Switches(problem) if problem.stepped else None
        self._owed = np.zeros(m)  # the sum of what was wanted less what was sent

    def step(self, x: Any, setpoint: Any, sig: Any = None, *, x_min: Any = None, x_max: Any = None, **_: Any) -> Action:
        wanted = self._pid.step(x, setpoint, x_min=x_min, x_max=x_max).u + next(self._steps, 0.0)
        limited = self._limit(wanted.tolist(), self._u, self._u)
        self._u = limited if self._switches is None else self._modulated(self._switches, wanted, limited)
        return Action(np.array(self._u), "pid")

    def _modulated(self, switches: Switches, wanted: Array, limited: list[float]) -> list[float]:
        """Sigma-delta modulation: each stepped input switches so that its mean is what is wanted of it."""
        stepped = {j: levels for j, levels in enumerate(self._problem.u_levels) if levels is not None}
        for j, levels in stepped.items():
            limited[j] = float(np.clip(wanted[j], levels[0], levels[-1]) + self._owed[j])
        sent = switches(limited, self._u)
        self._owed = np.subtract(limited, sent)
        return sent


def _check_objective(objective: str, totals: dict[str, float]) -> None:
    if objective and objective not in totals:
        known = ", ".join(map(repr, totals)) or "none"
        raise ValueError(f"objective is {objective!r}; name a key of the plant's totals(), which has {known}")


def _signal_array(signal: list[Any]) -> Array:
    return np.array(signal, dtype=float if np.ndim(signal[0]) else object)
