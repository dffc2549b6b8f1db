"""The frozen results of a run and of a comparison, their metrics, and their file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ccast import storage
from ccast.rows import MAX_MAGNITUDE, Array, Codes
from ccast.schema import pack, same, unpack
from mpc.problem import Problem

_RUN_KEYS = {
    **same("seed", "x", "reading", "setpoint", "u", "du", "signal", "cost"),
    **same("source", "status", "detail", "regime", "expected", "spread", "seconds", "totals"),
}
_COMPARISON_KEYS = same(
    "scenario", "outputs", "inputs", "labels", "baseline", "reference", "failures", "settings", "versions", "note"
)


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
    totals: dict[str, float] = field(default_factory=dict)  # the plant's own counters, over this run


@dataclass(frozen=True)
class Interval:
    """A mean over seeds with its 95% interval, by Student's t. With one seed the ends are NaN."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Interval":
        from scipy.special import stdtrit

        with np.errstate(over="ignore", invalid="ignore"):
            n, mean = len(values), float(np.mean(values)) if len(values) else math.nan
            half = float(stdtrit(n - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(n)) if n > 1 else math.nan
        return cls(mean, mean - half, mean + half)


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
        return cls(
            cost=Interval.of([run.cost.mean() for run in runs]),
            tracking=_rms((x - joined("setpoint")) / problem.x_scale),
            movement=_rms(joined("du") / problem.u_range),
            violations=float(((x < problem.x_min) | (x > problem.x_max)).any(axis=1).mean()),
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

    def score(self, name: str) -> Score:
        return Score.of(self.runs[name], self.problem)

    def difference(self, name: str, other: str | None = None) -> Interval:
        """The cost of `name` minus that of `other` (the baseline), paired by seed. Below zero is better."""
        theirs = {run.seed: float(run.cost.mean()) for run in self.runs.get(other or self.baseline, [])}
        return Interval.of([float(run.cost.mean()) - theirs[run.seed] for run in self.runs[name] if run.seed in theirs])

    def rivals(self) -> list[str]:
        """The controllers other than the baseline and the references, the cheapest first."""
        names = [name for name in self.runs if name != self.baseline and name not in self.reference]
        return sorted(names, key=lambda name: np.mean([run.cost.mean() for run in self.runs[name]]))

    def verdict(self) -> list[str]:
        """One sentence for each rival against the baseline."""
        if self.baseline not in self.runs:
            return [f"No run of {self.baseline} finished, so there is nothing to measure against."]
        return [self._sentence(name) for name in self.rivals()]

    def _sentence(self, name: str) -> str:
        change, base = self.difference(name), self.score(self.baseline).cost.mean
        lost = [each for each in (name, self.baseline) if not math.isfinite(self.score(each).cost.mean)]
        if lost:
            return f"{name} against {self.baseline}: the plant's outputs ran away under {' and '.join(lost)}."
        if not base > 0:
            return f"{name} against {self.baseline}: cost {change.mean:+.3g}, where {self.baseline} costs nothing."
        if math.isnan(change.low):
            return f"{name} against {self.baseline}: cost {change.mean / base:+.0%}; an interval needs two seeds."
        outcome = "beats" if change.high < 0 else "loses to" if change.low > 0 else "is not clearly different from"
        interval = f"95% interval {change.low / base:+.0%} to {change.high / base:+.0%}"
        return f"{name} {outcome} {self.baseline}: cost {change.mean / base:+.0%} ({interval})."

    def save(self, path: storage.PathLike) -> None:
        """Write every run, in the versioned format of `ccast.storage`."""
        runs = {name: [pack(run, _RUN_KEYS) for run in each] for name, each in self.runs.items()}
        state = pack(self, _COMPARISON_KEYS) | {"problem": self.problem.state(), "runs": runs}
        storage.write(path, "comparison", state)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Comparison":
        state = storage.read(path, "comparison")
        try:
            runs = {name: [Run(**unpack(run, _RUN_KEYS)) for run in each] for name, each in state["runs"].items()}
            return cls(**unpack(state, _COMPARISON_KEYS), problem=Problem(**state["problem"]), runs=runs)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error!r}); run the comparison again") from error
