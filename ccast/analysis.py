"""How predictable is a series, and is it chaos or self-similar noise? After Miyano et al., section 2."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ccast.lags import Scale, latest
from ccast.rows import Array, Layout
from ccast.series.embedding import WINDOW, Embedding, cross_predict, join, scan_dimensions, shifted

__all__ = ["Diagnosis", "Line", "diagnose"]

Kind = Literal["chaotic", "self-similar", "unclear"]

MIN_ROWS = 30
MAX_ROWS = 50_000  # of a longer series, the end is used
MAX_STEPS = 400
LINEAR_ORDER = 24
MAX_LINEAR_RATIO = 0.7  # the ratio of Sugihara-May's error to a linear predictor's that counts as a clear win


@dataclass(frozen=True, slots=True)
class Line:
    """A straight line through log(growth) from τ = `first` to `last`, against τ or against log τ."""

    slope: float
    intercept: float
    r: float  # the correlation coefficient
    first: int
    last: int


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """What `diagnose` found. Times are in ticks, and errors in standard deviations of the series."""

    kind: Kind
    reason: str
    model: str  # a forecaster to try first, as `make_model` names it
    dimension: int
    delay: int
    horizon: int  # the error stays within the tolerance up to here; len(error) means at least that far
    lyapunov: float | None  # per tick, if chaotic
    hurst: float | None  # if self-similar
    semilog: Line  # the fit of equation (5)
    loglog: Line  # the fit of equation (6)
    linear_ratio: float  # Sugihara-May's error over a linear predictor's, at the lead where that is least
    correlation: Array  # γ(1) for D = 1, 2, ...
    error: Array  # E(τ) for τ = 1, 2, ...
    growth: Array  # the typical miss at τ over that at τ = 1, which the lines are fitted to


def diagnose(x: Any, *, library: str = "window", delay: int | None = None, tolerance: float = 0.5) -> Diagnosis:
    """Diagnose one evenly sampled series (T,), or a list of separate runs (T, 1). NaN marks a gap.

    `library` is "window" (each point is predicted from all that is not near it in time) or "halves" (the first half
    predicts the second, as in the paper). `delay` is the embedding's step; by default it is 1, and longer only for a
    smooth nonlinear series that is unclear at 1. `tolerance` is the largest error E(τ) that still counts as usable.
    """
    if library not in ("window", "halves"):
        raise ValueError(f"unknown library {library!r}; choose window or halves")
    if delay is not None and not (isinstance(delay, int | np.integer) and delay >= 1):
        raise ValueError(f"delay is {delay!r}; it must be a whole number of ticks, at least 1")
    if not tolerance > 0:
        raise ValueError(f"tolerance is {tolerance!r}; it must be above 0, in standard deviations of the series")
    series, longest = _series(x)
    steps = int(np.clip(longest // 10, 3, MAX_STEPS))
    if delay is not None and delay >= steps:
        raise ValueError(f"delay is {delay}, too long for a run of {longest} rows; use at most {steps - 1}")
    found = _diagnose(series, steps, delay or 1, library == "halves", tolerance)
    if delay is None and found.kind == "unclear" and found.linear_ratio < MAX_LINEAR_RATIO:
        delay = _leading(_changes(series, steps // 10) ** 2 < 0.3)  # while the autocorrelation is above 0.85
        if delay > 1 and (wider := _diagnose(series, steps, delay, library == "halves", tolerance)).kind == "chaotic":
            return wider
    return found


def _series(x: Any) -> tuple[Array, int]:
    """The runs standardised and joined, and the length of the longest."""
    layout, runs = Layout.of(x, None, None)
    if layout.outputs != 1:
        raise ValueError(f"x has {layout.outputs} columns; diagnose one at a time, and pass separate runs as (T, 1)")
    tables = latest([run.x for run in runs], MAX_ROWS)
    values = np.concatenate(tables)
    values = values[np.isfinite(values)]
    if len(values) < MIN_ROWS:
        raise ValueError(f"the series has {len(values)} measurements; a diagnosis needs at least {MIN_ROWS}")
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise ValueError("the series is constant, so there is nothing to predict; choose one that varies")
    scale, longest = Scale.of(tables), max(map(len, tables))
    return join([scale.apply(table)[:, 0] for table in tables], min(longest, MAX_STEPS)), longest


def _diagnose(series: Array, steps: int, delay: int, halves: bool, tolerance: float) -> Diagnosis:
    dimension, trials = scan_dimensions(series, delay, delay=delay, halves=halves)
    trial = cross_predict(series, dimension, steps, delay=delay, halves=halves)
    if len(trial.times) < MIN_ROWS // 3:
        raise ValueError("too few measurements follow one another; resample the series to the rate it is measured at")
    miss = _typical_miss(trial, series)
    error = trial.rms()[: len(miss)]
    growth, rows = miss / miss[0], int(np.isfinite(series).sum())

    # Errors level off at the size of the attractor, so equation (5) holds only well below the plateau.
    last = max(_leading(miss <= 0.25 * min(miss.max(), 1.0)), delay + 2)
    semilog, rival = (_line(growth, delay, last, against) for against in (np.asarray, np.log))
    loglog = _line(growth, 1, int(np.clip(rows // 25, 3, WINDOW)), np.log)
    leads = {1, (semilog.last + 3) // 4, (semilog.last + 1) // 2, semilog.last}
    ratio = min(_linear_ratio(trial, series, lead, delay) for lead in leads)
    own = _line(_changes(series, loglog.last), 1, loglog.last, np.log)

    kind, reason = _verdict(growth, semilog, rival, loglog, own, ratio, rows)
    nonlinear = "rbf" if rows >= 500 else "bayes"
    return Diagnosis(
        kind=kind,
        reason=reason,
        model=nonlinear if ratio < MAX_LINEAR_RATIO else "arx",
        dimension=dimension,
        delay=delay,
        horizon=_leading(error <= tolerance),
        lyapunov=semilog.slope if kind == "chaotic" else None,
        hurst=loglog.slope if kind == "self-similar" else None,
        semilog=semilog,
        loglog=loglog,
        linear_ratio=ratio,
        correlation=np.array([each.correlation() for each in trials]),
        error=error,
        growth=growth,
    )


def _verdict(
    growth: Array, semilog: Line, rival: Line, loglog: Line, own: Line, ratio: float, rows: int
) -> tuple[Kind, str]:
    """`rival` is the log-log line over the semi-log line's range, and `own` that of the series' own changes.

    The thresholds are heuristics.
    """
    if rows < 100:
        return "unclear", "the series is too short to tell; the test needs 100 measurements, and likes 1,000"
    if growth.max() < 1.5:
        return "unclear", "the error hardly grows with the lead, as for white noise or a periodic signal"
    if ratio < MAX_LINEAR_RATIO:
        doubles = semilog.slope * (semilog.last - semilog.first) > np.log(2)
        if doubles and semilog.r > max(0.97, rival.r):
            return "chaotic", "the error grows exponentially, and neighbours predict far better than a linear model"
        return "unclear", "the series is nonlinear, but its error does not grow exponentially"
    if loglog.last < 10:
        return "unclear", "there is no sign of nonlinearity, and the series is too short to test for a power law"
    middle = round(loglog.last**0.5)
    bend = _line(growth, 1, middle, np.log).slope - _line(growth, middle, loglog.last, np.log).slope
    scales = own.r > 0.99 and abs(own.slope - loglog.slope) < 0.1
    if scales and loglog.r > 0.98 and abs(bend) < 0.15 and 0.1 < loglog.slope < 0.95:
        return "self-similar", "the error grows as a power of the lead, and a linear model predicts about as well"
    return "unclear", "there is no sign of nonlinearity, and the error follows no power law with 0 < H < 1"


def _leading(holds: NDArray[np.bool_]) -> int:
    """How many values are true before the first that is false."""
    return int(np.argmin(np.append(holds, False)))


def _typical_miss(trial: Embedding, series: Array) -> Array:
    """The geometric mean of the nearest neighbour's miss at each lead, as far as enough starting points reach.

    λ is a mean of logarithms; the root mean square follows the few fastest errors and overstates it. Points with no
    close neighbour are left out, and no miss counts as less than the rounding of the measurements.
    """
    rounding = max(np.diff(np.unique(series[np.isfinite(series)])).min() / 3, 1e-9)
    close = trial.distance <= 5 * np.median(trial.distance) + 3 * rounding
    logs = np.where(close[:, None], np.log(np.maximum(trial.miss, rounding)), np.nan)
    counts = np.isfinite(logs).sum(axis=0)
    return np.exp(trial.mean(logs))[: max(1, _leading(counts > counts[0] / 4))]


def _line(growth: Array, first: int, last: int, against: Any) -> Line:
    last = min(last, len(growth))
    a, b = against(np.arange(first, last + 1.0)), np.log(growth[first - 1 : last])
    if len(a) < 2 or np.ptp(b) < 1e-9:
        return Line(0.0, 0.0, 0.0, min(first, last), last)
    slope, intercept = np.polyfit(a, b, 1)
    return Line(float(slope), float(intercept), float(np.corrcoef(a, b)[0, 1]), first, last)


def _linear_ratio(trial: Embedding, series: Array, lead: int, delay: int) -> float:
    """Sugihara-May's error over that of a least-squares autoregression on the same starting points."""
    miss = (trial.predicted - trial.actual)[:, lead - 1]
    past = shifted(series, trial.times, -delay * np.arange(LINEAR_ORDER))
    complete = np.logical_and.accumulate(np.isfinite(past), axis=1) & np.isfinite(miss)[:, None]
    counts = complete.sum(axis=0)
    order = _leading(counts > np.maximum(counts[0] / 2, 5 * np.arange(1, LINEAR_ORDER + 1)))
    if order == 0:
        return 1.0
    rows = complete[:, order - 1]
    table, target = np.column_stack([past[rows, :order], np.ones(rows.sum())]), trial.actual[rows, lead - 1]
    residual = target - table @ np.linalg.lstsq(table, target)[0]
    linear = np.sqrt(residual @ residual / (len(target) - order - 1))
    return float((np.sqrt(np.mean(miss[rows] ** 2)) + 1e-6) / (linear + 1e-6))


def _changes(series: Array, longest: int) -> Array:
    """The root mean square of x(t + τ) − x(t) for τ = 1 to `longest`."""
    squares = [np.ma.masked_invalid((series[lag:] - series[:-lag]) ** 2) for lag in range(1, longest + 1)]
    return np.sqrt([each.mean() + 1e-18 if each.count() else 2.0 for each in squares])
