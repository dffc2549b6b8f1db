"""The frozen results of a run and of a comparison, their metrics, and their file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ccast import storage
from ccast.rows import MAX_MAGNITUDE, Array, Codes
from ccast.schema import pack, same, unpack
from mpc.problem import Problem
from mpc.schedules import Schedules, held
from sim.comparison import verdict
from sim.comparison.appraisal import Appraisal
from sim.comparison.intervals import Interval

BILL = "bill"  # among a run's totals: the sum of the cost's price term

_RUN_KEYS = {
    **same("seed", "x", "reading", "setpoint", "u", "du", "signal", "cost"),
    **same("source", "status", "detail", "regime", "expected", "spread", "seconds", "totals"),
    **same("schedules", "binding", "given_up"),
}
_COMPARISON_KEYS = {
    **same("scenario", "outputs", "inputs", "labels", "baseline", "reference", "failures"),
    **same("settings", "versions", "note", "objective"),
}


class Rows(NamedTuple):
    """A log as a model takes it: `model.fit(*log)`."""

    x: Array  # (T, p) readings, NaN where there was none
    u: Array  # (T, m + d) the inputs, then the measured disturbances
    sig: Array | None  # (T,) labels or (T, q) numbers


@dataclass(frozen=True, eq=False)
class Run:
    """One controller on one seed. Row t holds the input of a tick and the outputs at its end."""

    seed: int
    x: Array  # (T, p) before sensor noise; this is what is scored
    reading: Array  # (T, p) what the sensors gave, NaN where nothing
    setpoint: Array  # (T, p) NaN where there is none
    u: Array  # (T, m)
    du: Array  # (T, m)
    signal: list[Any] | None  # (T,)
    cost: Array  # (T,)
    source: list[str]  # (T,) who acted; this and the next five are the fields of each `mpc.Action`
    status: list[str]
    detail: list[str]
    regime: Codes  # (T,) -1 without a forecast
    expected: Array  # (T, p) the forecast of `reading`, one tick ahead; NaN without one
    spread: Array  # (T, p)
    seconds: Array  # (T,) the time that each `step` took
    totals: dict[str, float] = field(default_factory=dict)  # the plant's own counters over this run, and any bill
    schedules: dict[str, Array] = field(default_factory=dict)  # (T, ·) limits and prices in place of the problem's
    binding: list[str] = field(default_factory=list)  # (T,) each action's, with spaces between the names
    given_up: list[str] = field(default_factory=list)  # both are empty in a run from an earlier release

    def band(self, problem: Problem) -> tuple[Array, Array]:
        """(T, p) the lower and the upper limits of the outputs."""
        ahead = Schedules.of(problem, **self.schedules)
        return held(ahead.x_min, len(self.x)), held(ahead.x_max, len(self.x))


@dataclass(frozen=True)
class Score:
    """One controller over all its seeds."""

    cost: Interval  # per tick
    tracking: float  # root mean square error from the setpoint, in x_scale
    movement: float  # root mean square move per tick, as a share of the input's range
    violations: float  # share of the ticks with an output past a limit
    fallbacks: float  # share of the ticks on which MPC did not act
    forecast_error: float  # root mean square of reading − expected, in x_scale; NaN without forecasts
    forecast_coverage: float  # share of the readings inside the forecast's 90% band
    tick_ms: float  # median
    tick_ms_p99: float
    totals: dict[str, float]  # mean per run

    @classmethod
    def of(cls, runs: Sequence[Run], problem: Problem) -> "Score":
        def joined(name: str) -> Array:
            return np.concatenate([getattr(run, name) for run in runs])

        x, miss = joined("x"), joined("reading") - joined("expected")
        known, milliseconds = np.isfinite(miss), 1000 * joined("seconds")
        low, high = np.concatenate([run.band(problem) for run in runs], axis=1)
        return cls(
            cost=Interval.of([run.cost.mean() for run in runs]),
            tracking=_rms((x - joined("setpoint")) / problem.x_scale),
            movement=_rms(joined("du") / problem.u_range),
            violations=float(((x < low) | (x > high)).any(axis=1).mean()),
            fallbacks=float(((joined("status") != "ok") & (joined("source") != "mpc")).mean()),
            forecast_error=_rms(miss / problem.x_scale),
            forecast_coverage=float((abs(miss) <= 1.645 * joined("spread"))[known].mean()) if known.any() else math.nan,
            tick_ms=float(np.median(milliseconds)),
            tick_ms_p99=float(np.quantile(milliseconds, 0.99)),
            totals={name: float(np.mean([run.totals[name] for run in runs])) for name in runs[0].totals},
        )


def _rms(values: Array) -> float:
    known = values[np.isfinite(values)].clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
    return float(np.sqrt(np.mean(known**2))) if known.size else math.nan


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several controllers on the same seeds of one scenario."""

    scenario: str
    problem: Problem
    outputs: list[str]
    inputs: list[str]
    runs: dict[str, list[Run]]  # by controller, in the order of the seeds; never an empty list
    labels: dict[str, str]  # by controller, what it is in words
    baseline: str  # the controller that the others are measured against
    reference: list[str]  # the controllers that use the true model, and so take no part in the verdict
    failures: list[str]  # one line for each run that is missing
    settings: dict[str, Any]  # plain data: seeds, model, each controller's settings with the tuned gains
    versions: dict[str, str]
    note: str = ""  # a caveat to show beside the results
    objective: str = ""  # the total that the verdict also speaks of
    drawn: bool = False  # whether each seed is another plant that a log allows; the real one is then like one more seed
    appraisal: Appraisal | None = None  # what `ccast compare MODEL` finds beside the runs

    def score(self, name: str) -> Score:
        return Score.of(self.runs[name], self.problem)

    def difference(self, name: str, other: str | None = None) -> Interval:
        """The cost of `name` minus that of `other` (the baseline), paired by seed. Below zero is better."""
        differences = [ours - theirs for ours, theirs in zip(*self._paired(name, other), strict=True)]
        return Interval.of_another(differences) if self.drawn else Interval.of(differences)

    def change(self, name: str, other: str | None = None) -> Interval:
        """That difference as a share of the other's cost, so never below −1. NaN where a cost is negative."""
        return self._relative(*self._paired(name, other))

    def objective_change(self, name: str, other: str | None = None) -> Interval:
        """The relative change in the total that `objective` names, with its interval."""
        return self._relative(*self._paired(name, other, lambda run: run.totals[self.objective]))

    def _relative(self, values: list[float], bases: list[float]) -> Interval:
        return Interval.relative_of_another(values, bases) if self.drawn else Interval.relative(values, bases)

    def _paired(
        self, name: str, other: str | None, figure: Callable[[Run], float] = lambda run: run.cost.mean()
    ) -> tuple[list[float], list[float]]:
        """A figure of each of the two, on the seeds that both finished."""
        ours, theirs = (
            {run.seed: float(figure(run)) for run in runs}
            for runs in (self.runs[name], self.runs.get(other or self.baseline, []))
        )
        seeds = [seed for seed in ours if seed in theirs]
        return [ours[seed] for seed in seeds], [theirs[seed] for seed in seeds]

    def rivals(self) -> list[str]:
        """The controllers other than the baseline and the references, the cheapest first."""
        return [name for name in self._ranking() if name != self.baseline]

    def mpcs(self) -> list[str]:
        """Those that planned, or said why they did not, without the references. The cheapest is first."""

        def plans(run: Run) -> bool:
            return "mpc" in run.source or any(status != "ok" for status in run.status)

        return [name for name in self._ranking() if any(map(plans, self.runs[name]))]

    def best_rival(self) -> str:
        """The cheapest controller that is no MPC, or the baseline if there is none."""
        mpcs = self.mpcs()
        return next((name for name in self._ranking() if name not in mpcs), self.baseline)

    def _ranking(self) -> list[str]:
        """Without the references, the cheapest first. The baseline wins a tie."""
        costs = {name: np.mean([run.cost.mean() for run in runs]) for name, runs in self.runs.items()}
        names = [name for name in costs if name not in self.reference]
        return sorted(names, key=lambda name: (costs[name], name != self.baseline))

    def verdict(self) -> list[str]:
        """A line for each MPC against the best rival, then one for each other pair with the baseline."""
        return verdict.lines(self)

    def save(self, path: storage.PathLike) -> None:
        """Write every run, in the versioned format of `ccast.storage`."""
        runs = {name: [pack(run, _RUN_KEYS) for run in each] for name, each in self.runs.items()}
        state = pack(self, _COMPARISON_KEYS) | {"problem": self.problem.state(), "runs": runs}
        appraisal = self.appraisal and self.appraisal.state()
        storage.write(path, "comparison", state | {"drawn": self.drawn, "appraisal": appraisal})

    @classmethod
    def load(cls, path: storage.PathLike) -> "Comparison":
        state = storage.read(path, "comparison")
        try:
            runs = {name: [Run(**unpack(run, _RUN_KEYS)) for run in each] for name, each in state["runs"].items()}
            appraisal = state.get("appraisal") and Appraisal.from_state(state["appraisal"])  # earlier files lack both
            added: dict[str, Any] = {"drawn": state.get("drawn", False), "appraisal": appraisal}
            return cls(**unpack(state, _COMPARISON_KEYS), **added, problem=Problem(**state["problem"]), runs=runs)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error!r}); run the comparison again") from error
