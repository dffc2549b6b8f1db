"""Place a log's rows on evenly spaced ticks, in separate runs. Nothing is interpolated, so no reading leaks back."""

from dataclasses import dataclass

import numpy as np

from ccast.logs.limits import MIN_STEP, check_size
from ccast.logs.spelling import say
from ccast.logs.timing.pace import JITTER, find_pace, is_newest_first, rounded, usual_step
from ccast.rows import Array, Codes

MAX_GAP = 20  # steps; a longer pause starts a new run
MAX_DISORDER = 3  # steps; a time that goes further back starts a new run
SNAP = 0.01  # a tick this close to the step of a regular log is that step


@dataclass(frozen=True)
class Ticks:
    """Where each row goes. Several rows can share a tick, and a tick can have none."""

    rows: Codes  # (N,) the rows that are used, in order of time
    tick: Codes  # (N,) not decreasing
    starts: Codes  # (runs,) the first tick of each run
    dt: float | None  # seconds
    brief: np.ndarray  # (N,) whether a row repeats the time of the one before, or is an event between ticks
    step: float | None = None  # seconds between the log's own rows, if it has times
    ends: Array | None = None  # (ticks,) the time at which each ends, if the log has times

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
        """The mean in each tick, or NaN. A brief row has been in force for little or none of it."""
        known = ~np.isnan(values) & ~self.brief
        total, number = (np.bincount(self.tick[known], weights, len(self)) for weights in (values[known], None))
        return np.divide(total, number, out=np.full(len(self), np.nan), where=number > 0)


def place(name: str, times: Array | None, fresh: np.ndarray, dt: float | None, notes: list[str]) -> Ticks:
    """`fresh` (rows,) marks the rows known to start a run. Without times, each row is one tick of `dt`."""
    if times is None:
        notes.append("No time column is used, so each row is one tick.")
        return Ticks(np.arange(len(fresh)), np.arange(len(fresh)), np.flatnonzero(fresh), dt, np.zeros_like(fresh))
    rows, run = np.flatnonzero(~np.isnan(times)), np.cumsum(fresh)
    say(notes, "Left out {} with no time.", len(times) - len(rows), "row")
    if is_newest_first(times[rows]):
        notes.append("The newest row comes first, so the order was reversed.")
        rows = rows[::-1]
    fresh = np.diff(run[rows], prepend=-1) != 0
    times = spread_coarse_stamps(times[rows], fresh, notes)
    steps = np.diff(times)[~fresh[1:]]
    if not (steps > MIN_STEP).any():
        raise ValueError(f"{name}: the time never advances; give another time column, or 'none'")
    step = usual_step(steps[steps > MIN_STEP])
    order, fresh = _split_runs(times, fresh, step, max(step, dt or 0), notes)
    if not len(order):
        raise ValueError(f"{name}: every row is a run of its own; check the time and run columns")
    return _onto_grid(name, rows[order], times[order], fresh, step, dt, notes)


def spread_coarse_stamps(times: Array, fresh: np.ndarray, notes: list[str]) -> Array:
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
    say(notes, "The time goes back at {}; a new run starts at each.", back.sum(), "row")
    say(notes, f"Started a new run after {{}} longer than {MAX_GAP} ticks.", pause.sum(), "pause")
    say(notes, "Moved {} into order of time.", ((steps < 0) & ~back).sum(), "row")
    run = np.cumsum(fresh | back | pause)
    order = np.lexsort((times, run))
    alone = np.bincount(run)[run] == 1
    say(notes, "Left out {} of a single row.", alone.sum(), "run")
    return order[~alone], np.diff(run[~alone], prepend=-1) != 0


def _onto_grid(
    name: str, rows: Codes, times: Array, fresh: np.ndarray, step: float, dt: float | None, notes: list[str]
) -> Ticks:
    steps = np.where(fresh, 0, np.diff(times, prepend=times[0]))
    pace = find_pace(steps[~fresh], step)
    dt = dt or rounded(pace.step)
    run = np.cumsum(fresh) - 1
    if snapped := pace.regular and abs(dt / pace.step - 1) < SNAP:
        advance = pace.count(steps)
    else:
        since = times - times[fresh][run]
        advance = np.diff(np.ceil((since - JITTER * min(pace.step, dt)) / dt), prepend=0)
    advance[fresh] = 1
    check_size(f"{name}, at ticks of {dt:g} s,", rows=int(min(advance.sum(), 1e18)))
    tick = np.cumsum(advance).astype(np.int64) - 1
    starts, every = tick[fresh], np.arange(tick[-1] + 1)
    if snapped:
        ends = np.interp(every, tick[advance > 0], times[advance > 0])
    else:
        tick_run = np.searchsorted(starts, every, "right") - 1
        ends = times[fresh][tick_run] + dt * (every - starts[tick_run])
        low, high = np.percentile(steps[~fresh], [5, 95])
        notes.append(
            f"Resampled from steps of {low:.4g} to {high:.4g} s onto ticks of {dt:g} s; with the time 'none' each row "
            "would be one tick."
        )
    event = (advance == 0) & (steps > 0) & (snapped and pace.exact)  # in the interval that ends at the next tick
    run_ends = np.append(starts[1:], len(every)) - 1
    placed = np.maximum.accumulate(np.minimum(tick + event, run_ends[run]))
    merged = "between ticks into the next" if event.any() else "into the tick before"
    say(notes, f"Merged {{}} {merged}, keeping the last reading.", (advance == 0).sum(), "row")
    say(notes, "Added {} where the log has no row, with the outputs missing.", (advance - 1).clip(0).sum(), "tick")
    return Ticks(rows, placed, starts, dt, event | ((steps == 0) & ~fresh), pace.step, ends)
