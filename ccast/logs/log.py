"""A log in the form that models take."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ccast.rows import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Log:
    """Evenly spaced ticks, run after run. Row t: the `u` and `sig` in force in an interval, the `x` at its end."""

    x: Array  # (T, p) NaN where there is no reading
    u: Array  # (T, m) without gaps; m can be 0
    sig: np.ndarray | None = None  # (T,) labels or (T, q) numbers
    setpoint: Array | None = None  # (T, p) from which each row's inputs were chosen; NaN for an output with none
    outputs: tuple[str, ...]
    inputs: tuple[str, ...] = ()  # the names of all columns of u
    disturbances: int = 0  # how many of them, at the end, are measured and not manipulated
    signals: tuple[str, ...] = ()
    starts: tuple[int, ...] = (0,)  # the first tick of each run
    dt: float | None = None  # seconds per tick, if known
    time: Array | None = None  # (T,) the log's own clock in seconds (since 1970 for dates); NaN on added ticks
    name: str = "log"
    rows: int = 0  # the data rows in the files, before any was merged or left out
    notes: tuple[str, ...] = ()  # what the reader did
    shifted: bool = False  # whether the inputs and the signal were moved one row later
    caution: str | None = None  # set when the inputs may have been computed from the same row's outputs
    periods: dict[str, float] = field(default_factory=dict)  # a full turn, for each column that was unwrapped

    def __len__(self) -> int:
        return len(self.x)

    @property
    def runs(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise((*self.starts, len(self)))]

    def by_run(self) -> tuple[list[Array], list[Array], list[np.ndarray] | None]:
        """x, u and sig as lists of separate runs, for `model.fit(*log.by_run())`."""
        sig = None if self.sig is None else [self.sig[run] for run in self.runs]
        return [self.x[run] for run in self.runs], [self.u[run] for run in self.runs], sig

    def head(self, ticks: int) -> "Log":
        """The first ticks, sharing memory with this log."""
        sig, starts = None if self.sig is None else self.sig[:ticks], tuple(t for t in self.starts if t < ticks)
        time = None if self.time is None else self.time[:ticks]
        setpoint = None if self.setpoint is None else self.setpoint[:ticks]
        return replace(self, x=self.x[:ticks], u=self.u[:ticks], sig=sig, setpoint=setpoint, time=time, starts=starts)
