"""Place a log's rows on evenly spaced ticks, in separate runs. Nothing is interpolated, so no reading leaks back."""

from dataclasses import dataclass

import numpy as np

from ccast.logs.limits import check_size
from ccast.logs.spelling import count
from ccast.rows import Array, Codes

MAX_GAP = 20  # steps; a longer pause starts a new run
MAX_DISORDER = 3  # steps; a time that goes further back starts a new run
JITTER = 0.35  # of a step; rows this close to their ticks count as on them


@dataclass(frozen=True)
class Ticks:
    """Where each row goes. Several rows can share a tick, and a tick can have none."""

    rows: Codes  # (N,) the rows that are used, in order of time
    tick: Codes  # (N,) not decreasing
    starts: Codes  # (runs,) the first tick of each run
    dt: float | None  # seconds
    repeat: np.ndarray  # (N,) whether a row has the same time as the one before

    def __len__(self) -> int:
        return int(self.tick[-1]) + 1

    def run_of(self, tick: Codes) -> Codes:
        return np.searchsorted(self.starts, tick, side="right") - 1

    def last(self, values: Array) -> Array:
        """The last reading in each tick, or NaN, from values (N,)."""
        known = np.flatnonzero(~np.isnan(values))
        known = known[np.diff(self.tick[known], append=-1) != 0]
        placed = np.full(len(self), np.nan)
        placed[self.tick[known]] = values[known]
        return placed

    def mean(self, values: Array) -> Array:
        """The mean in each tick, or NaN. A row that repeats a time has been in force for none of it."""
        known = ~np.isnan(values) & ~self.repeat
        total, number = (np.bincount(self.tick[known], weights, len(self)) for weights in (values[known], None))
        return np.divide(total, number, out=np.full(len(self), np.nan), where=number > 0)


def place(name: str, times: Array | None, fresh: np.ndarray, dt: float | None, notes: list[str]) -> Ticks:
    """`fresh` (rows,) marks the rows known to start a run. Without times, each row is one tick of `dt`."""
    if times is None:
        notes.append("No time column is used, so each row is one tick.")
        return Ticks(np.arange(len(fresh)), np.arange(len(fresh)), np.flatnonzero(fresh), dt, np.zeros_like(fresh))
    rows, run = np.flatnonzero(~np.isnan(times)), np.cumsum(fresh)
    _say(notes, "Left out {} with no time.", len(times) - len(rows), "row")
    if np.mean(np.diff(times[rows]) < 0) > 2 * np.mean(np.diff(times[rows]) > 0):
        notes.append("The newest row comes first, so the order was reversed.")
        rows = rows[::-1]
    fresh = np.diff(run[rows], prepend=-1) != 0
    times = _spread_coarse_stamps(times[rows], fresh, notes)
    steps = np.diff(times)[~fresh[1:]]
    if not (steps > 0).any():
        raise ValueError(f"{name}: the time never advances; give another time column, or 'none'")
    step = float(np.median(steps[steps > 0]))
    order, fresh = _split_runs(times, fresh, step, max(step, dt or 0), notes)
    if not len(order):
        raise ValueError(f"{name}: every row is a run of its own; check the time and run columns")
    return _onto_grid(name, rows[order], times[order], fresh, step, dt, notes)


def _say(notes: list[str], sentence: str, number: int, noun: str) -> None:
    if number:
        notes.append(sentence.format(count(int(number), noun)))


def _spread_coarse_stamps(times: Array, fresh: np.ndarray, notes: list[str]) -> Array:
    """Where rows come faster than their clock counts, as at 10 Hz with whole seconds, space them evenly."""
    first = np.flatnonzero((np.diff(times, prepend=np.nan) != 0) | fresh)
    if len(first) > 0.7 * len(times) or len(first) < 3:
        return times
    sizes, resolution = np.diff(first, append=len(times)), np.median(np.abs(np.diff(times[first])))
    usual = np.median(sizes)
    notes.append(f"About {len(times) / len(first):.3g} rows share each time, so they were spaced evenly within it.")
    group = np.repeat(np.arange(len(first)), sizes)
    opening = np.diff(times[first], prepend=-np.inf) > 1.5 * resolution
    closing = np.append(opening[1:], True)
    slots = np.where(opening | closing, np.maximum(sizes, usual), sizes)  # a run's first and last stamps are not full
    position = np.arange(len(times)) - first[group] + np.where(opening, slots - sizes, 0)[group]
    return times + resolution * position / slots[group]


def _split_runs(
    times: Array, fresh: np.ndarray, step: float, tick: float, notes: list[str]
) -> tuple[Codes, np.ndarray]:
    """The rows in order of run and time, without runs of one row, and which of them start a run."""
    steps = np.where(fresh, step, np.diff(times, prepend=times[0]))
    back, pause = steps < -MAX_DISORDER * step, steps > MAX_GAP * tick
    _say(notes, "The time goes back at {}; a new run starts at each.", back.sum(), "row")
    _say(notes, f"Started a new run after {{}} longer than {MAX_GAP} ticks.", pause.sum(), "pause")
    _say(notes, "Moved {} into order of time.", ((steps < 0) & ~back).sum(), "row")
    run = np.cumsum(fresh | back | pause)
    order = np.lexsort((times, run))
    alone = np.bincount(run)[run] == 1
    _say(notes, "Left out {} of a single row.", alone.sum(), "run")
    return order[~alone], np.diff(run[~alone], prepend=-1) != 0


def _onto_grid(
    name: str, rows: Codes, times: Array, fresh: np.ndarray, step: float, dt: float | None, notes: list[str]
) -> Ticks:
    steps = np.diff(times, prepend=times[0])
    inner = steps[~fresh & (steps > 0)] / step
    regular = np.mean(np.abs(inner - np.maximum(inner.round(), 1)) < JITTER) > 0.9
    if regular:
        step *= float(inner[inner < 5].sum() / np.maximum(inner[inner < 5].round(), 1).sum())
    dt = dt or _rounded(step)
    if snapped := regular and abs(dt / step - 1) < 0.01:  # counting steps keeps a slow clock from opening gaps
        advance = np.round(steps / step)
    else:
        since = times - times[np.flatnonzero(fresh)][np.cumsum(fresh) - 1]
        advance = np.diff(np.ceil((since - JITTER * min(step, dt)) / dt), prepend=0)
    advance[fresh] = 1
    check_size(f"{name}, at ticks of {dt:g} s,", rows=int(advance.sum()))
    tick = np.cumsum(advance).astype(np.int64) - 1
    if not snapped:
        low, high = np.percentile(steps[~fresh], [5, 95])
        notes.append(
            f"Resampled from steps of {low:.4g} to {high:.4g} s onto ticks of {dt:g} s; with the time 'none' each row "
            "would be one tick."
        )
    _say(notes, "Merged {} into the tick before, keeping the last reading.", (advance == 0).sum(), "row")
    _say(notes, "Added {} where the log has no row, with the outputs missing.", (advance - 1).clip(0).sum(), "tick")
    return Ticks(rows, tick, tick[fresh], dt, (steps == 0) & ~fresh)


def _rounded(step: float) -> float:
    """The roundest number of seconds within half a percent."""
    if step > 30 and abs(step / (60 * round(step / 60)) - 1) < 0.005:
        return 60.0 * round(step / 60)
    return next(near for digits in (1, 2, 3) if abs((near := float(f"{step:.{digits}g}")) / step - 1) <= 0.005)
