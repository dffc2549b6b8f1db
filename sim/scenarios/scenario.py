"""What an experiment consists of: a plant, a problem, a program to follow, sensors, and how the log is gathered."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccast.forecaster import Model
from ccast.rows import Array, Codes, numbers, whole
from mpc import signals
from mpc.arguments import MAX_HORIZON
from mpc.pid import PID, Gains
from mpc.problem import Problem
from mpc.schedules import Schedules
from sim.live.settings import Live
from sim.plants.base import Plant
from sim.scenarios.mistakes import at_key

MAX_TICKS = 10_000_000


@dataclass(frozen=True)
class Phase:
    """A stretch of the program in which nothing changes."""

    ticks: int
    setpoint: Any  # (p,) NaN or None where an output has only its limits
    signal: Any = None  # a label, or (q,) numbers
    load: Any = 0.0  # (m,) added to the inputs, unseen by the controller
    measured: Any = ()  # (problem.disturbances,) further inputs of the plant, seen by the controller
    x_min: Any = None  # (p,) this and the next three are in place of the problem's; a limit of NaN is none
    x_max: Any = None
    u_price: Any = None  # (m,)
    x_price: Any = None  # (p,)
    manual: Any = None  # (m,) where an operator holds each input; NaN or None for those left to the controller


@dataclass(frozen=True)
class Program:
    """Phases written out, one row per tick."""

    setpoint: Array  # (T, p)
    signal: list[Any] | None  # (T,)
    load: Array  # (T, m)
    measured: Array  # (T, d)
    schedules: dict[str, Array]  # (T, ·) those of x_min, x_max, u_price and x_price that some phase sets
    manual: Array | None  # (T, m) NaN for a free input; None if no phase holds one

    @classmethod
    def of(cls, phases: Sequence[Phase], problem: Problem, ticks: int | None = None, key: str = "phases") -> "Program":
        """Write out the phases, repeating or cutting them to fill `ticks`. Errors call them `key`."""
        if not phases:
            raise ValueError("there are no phases; give at least one, with its ticks and setpoint")
        lengths = [whole(f"{key}[{k}].ticks", phase.ticks) for k, phase in enumerate(phases)]
        if max(sum(lengths), ticks or 0) > MAX_TICKS:
            raise ValueError(f"the run is longer than {MAX_TICKS:,} ticks; shorten it")
        which = np.resize(np.repeat(np.arange(len(phases)), lengths), ticks or sum(lengths))

        def column(name: str, size: int) -> Array:
            rows = [
                per_channel(f"{key}[{k}].{name}", getattr(phase, name), size, blanks=name == "setpoint")
                for k, phase in enumerate(phases)
            ]
            return np.array(rows)[which]

        labels = [_signal(f"{key}[{k}].signal", phase.signal) for k, phase in enumerate(phases)]
        if len({None if sig is None else np.shape(sig) for sig in labels}) > 1:
            raise ValueError(f"the signals of {key} differ in kind; give each a label, or as many numbers, or none")
        manual = np.array([_manual(f"{key}[{k}]", phase.manual, problem) for k, phase in enumerate(phases)])
        return cls(
            column("setpoint", problem.outputs),
            None if labels[0] is None else [labels[k] for k in which],
            column("load", problem.inputs),
            column("measured", problem.disturbances),
            {name: rows[which] for name, rows in _schedules(phases, problem, key).items()},
            None if np.isnan(manual).all() else manual[which],
        )

    def extras(self, t: int, ahead: int) -> dict[str, Array]:
        """The keywords of `Controller.step` on tick t, for a controller that is shown so many ticks."""
        coming = slice(t, t + ahead)
        extras = {name: rows[coming] for name, rows in self.schedules.items()}
        if self.measured.size:
            extras["measured"] = self.measured[coming]
        if self.manual is not None:
            extras["manual"] = self.manual[t]
        return extras

    def rows(self, ticks: Codes) -> "Program":
        """The program of these ticks, in their order."""
        return Program(
            self.setpoint[ticks],
            self.signal and [self.signal[t] for t in ticks],
            self.load[ticks],
            self.measured[ticks],
            {name: table[ticks] for name, table in self.schedules.items()},
            None if self.manual is None else self.manual[ticks],
        )

    def __len__(self) -> int:
        return len(self.setpoint)


@dataclass(frozen=True, kw_only=True)
class Commissioning:
    """The test that gathers the log: random steps on every input, around `rest` or on top of a cautious loop."""

    ticks: int = 1200
    hold: Any = 40  # (m,) the longest step, in ticks
    size: Any = 0.3  # (m,) the largest step, as a share of the input's range
    settle: int = 60  # the log ends with this many ticks of the first phase and no test steps
    run_in: int = 0  # then each controller has so many ticks of that phase before it is scored
    loop: Gains | None = None  # a plant that drifts away when left alone needs one
    phases: Sequence[Phase] = ()  # what runs meanwhile; by default the scenario's, without their loads


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """One experiment. Values per channel may be one number for all channels.

    >>> from mpc import Problem
    >>> from sim import Phase, lag_plant
    >>> problem = Problem(dt=1, u_min=[-1], u_max=[1], x_scale=[0.5])
    >>> phases = [Phase(ticks=40, setpoint=[1.0]), Phase(ticks=60, setpoint=[1.0], load=0.2)]
    >>> len(Scenario(name="tank", plant=lag_plant([[2]], [[10]], dt=1), problem=problem, phases=phases).program())
    100
    """

    name: str
    plant: Callable[[int], Plant]  # seed -> a fresh plant
    problem: Problem
    phases: Sequence[Phase]
    outputs: Sequence[str] = ()  # names, with their units
    inputs: Sequence[str] = ()
    rest: Any = None  # (m,) the inputs at the start; mid-range by default
    noise: Any = 0.0  # (p,) standard deviation of each sensor
    gap_min: Any = 1  # (p,) ticks from one reading to the next, drawn evenly from gap_min to gap_max
    gap_max: Any = 1
    preview: bool = True  # whether controllers see the coming setpoints and signals
    commissioning: Commissioning = Commissioning()
    model: str | Model = "ccast"  # a name to fit on each seed's log, or a fitted model to start every run from
    controllers: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # settings, by controller name
    note: str = ""  # a caveat to show beside the results
    objective: str = ""  # the plant's counter that the verdict also speaks of; by default the bill, if there are prices
    live: Live = field(default_factory=Live)  # the tags and settings of `ccast run` and `ccast serve`

    def __post_init__(self) -> None:
        problem, test = self.problem, self.commissioning
        p, m = problem.outputs, problem.inputs
        if not callable(self.plant):
            raise ValueError("plant must be a function or class that makes a fresh plant from a seed")
        _check_horizon("problem.horizon", problem.horizon)
        for name, settings in self.controllers.items():
            if isinstance(settings, Mapping):
                _check_horizon(f"controllers.{name}.horizon", settings.get("horizon"))
        vars(self).update(
            outputs=_names("outputs", self.outputs, "x", p),
            inputs=_names("inputs", self.inputs, "u", m),
            rest=per_channel("rest", problem.u_min + problem.u_range / 2 if self.rest is None else self.rest, m),
            noise=per_channel("noise", self.noise, p, least=0),
            gap_min=per_channel("gap_min", self.gap_min, p, least=1).astype(int),
            gap_max=per_channel("gap_max", self.gap_max, p, least=1).astype(int),
        )
        if (self.gap_min > self.gap_max).any():
            raise ValueError(f"gap_min {self.gap_min.tolist()} is above gap_max {self.gap_max.tolist()}")
        if ((self.rest < problem.u_min) | (self.rest > problem.u_max)).any():
            raise ValueError(f"rest is {self.rest.tolist()}; it must lie between u_min and u_max")
        if max(self.gap_max.max(), per_channel("commissioning.hold", test.hold, m, least=2).max()) > MAX_TICKS:
            raise ValueError(f"gap_max and commissioning.hold are at most {MAX_TICKS:,} ticks")
        if whole("commissioning.ticks", test.ticks) < whole("commissioning.settle", test.settle):
            raise ValueError(f"commissioning.ticks is {test.ticks}; it must be at least settle, {test.settle}")
        if whole("commissioning.run_in", test.run_in, least=0) > MAX_TICKS:
            raise ValueError(f"commissioning.run_in is at most {MAX_TICKS:,} ticks")
        per_channel("commissioning.size", test.size, m, least=0)
        if test.loop is not None:
            with at_key("commissioning.loop"):
                PID(problem, test.loop)
        if np.shape(self.program().signal or ())[1:] != np.shape(self.test_program().signal or ())[1:] or (
            test.phases and (test.phases[0].signal is None) != (self.phases[0].signal is None)
        ):
            raise ValueError("commissioning.phases and phases must have the same kind of signal")
        if self.test_program().manual is not None:
            raise ValueError("commissioning.phases hold an input in manual; to test it no more, set its size to 0")

    def program(self) -> Program:
        """The scored run."""
        return Program.of(self.phases, self.problem)

    def test_program(self) -> Program:
        """What runs under the commissioning's test steps."""
        test = self.commissioning
        phases = test.phases or [replace(phase, load=0.0, manual=None) for phase in self.phases]
        return Program.of(phases, self.problem, max(test.ticks - test.settle, 1), "commissioning.phases")

    def calm_program(self, ticks: int) -> Program:
        """The first phase, with no load and no input in manual."""
        return Program.of([replace(self.phases[0], ticks=ticks, load=0.0, manual=None)], self.problem)

    def schedules(self) -> Schedules:
        """The limits and prices of the scored run, whether they are the phases' or the problem's."""
        return Schedules.of(self.problem, **self.program().schedules)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some settings changed."""
        return replace(self, **changes)


def per_channel(name: str, value: Any, size: int, *, least: float = -np.inf, blanks: bool = False) -> Array:
    """Check one number, or one per channel. With `blanks`, NaN and None pass."""
    vector = numbers(name, value)
    if vector.shape not in ((), (size,)):
        raise ValueError(f"{name} has shape {vector.shape}; give one number, or a list of {size}")
    if np.isinf(vector).any() or (vector < least).any() or (np.isnan(vector).any() and not blanks):
        bound = f" and at least {least:g}" if least > -np.inf else ""
        raise ValueError(f"{name} is {vector.tolist()}; each value must be finite{bound}")
    return np.full(size, vector)


def _schedules(phases: Sequence[Phase], problem: Problem, key: str) -> dict[str, Array]:
    """A row for each phase, of the limits and prices that any of them sets."""
    names = [name for name in Schedules._fields if any(getattr(phase, name) is not None for phase in phases)]
    rows = []
    for k, phase in enumerate(phases if names else ()):
        with at_key(f"{key}[{k}]"):
            given = {name: value for name in names if (value := getattr(phase, name)) is not None}
            rows.append(problem.replace(**given))
    return {name: np.array([getattr(row, name) for row in rows]) for name in names}


def _manual(key: str, value: Any, problem: Problem) -> Array:
    free = np.full(problem.inputs, np.nan)
    if value is None:
        return free
    held = per_channel(f"{key}.manual", value, problem.inputs, blanks=True)
    if ((held < problem.u_min) | (held > problem.u_max)).any():
        raise ValueError(f"{key}.manual is {held.tolist()}; each must lie between u_min and u_max, or be nan")
    with at_key(key):
        return np.array(signals.manual(held, problem) or free)


def _check_horizon(key: str, horizon: Any) -> None:
    """MPC would refuse it too, but only after the PID has been tuned."""
    if isinstance(horizon, int | float | np.number) and horizon > MAX_HORIZON:
        raise ValueError(f"{key} is {horizon:,} ticks and the most is {MAX_HORIZON:,}; shorten it, or use a longer dt")


def _signal(key: str, value: Any) -> Any:
    """None, a label, or a list of numbers."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple) and value:
        return per_channel(key, value, len(value)).tolist()
    if value is not None and not isinstance(value, str | int | float):
        raise ValueError(f"{key} is {value!r}; give a label or a list of numbers")
    return value


def _names(key: str, names: Sequence[str], letter: str, size: int) -> tuple[str, ...]:
    if isinstance(names, str) or len(names) not in (0, size):
        raise ValueError(f"{key} is {names!r}; give a list of {size} names, to match the problem")
    return tuple(map(str, names)) or tuple(f"{letter}{k + 1}" for k in range(size))
