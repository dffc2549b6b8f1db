"""Tell a logger's interval from the steps between its rows, among gaps, jitter and extra rows for events."""

from dataclasses import dataclass

import numpy as np

from ccast.rows import Array

JITTER = 0.35  # of a step; rows this close to their ticks count as on them
STEP_TOLERANCE = 0.005  # steps that differ by no more than this share are one interval
MIN_WHOLE_SHARE = 0.9  # the share of the steps that are whole intervals in a regular log
MIN_TIMER_SHARE = 0.5  # the share of the time in steps of just one interval, where a timer wrote the rows
MAJORITY = 0.55  # an interval with this share of the steps is the usual one; rows with an event each give 0.5
MIN_INTERVAL_SHARE = 0.25  # the share of the steps that makes an interval common
EVENT = 0.2  # of an interval; a common step that is shorter leads to an event, and a longer one is an interval itself
MAX_LOST = 0.02  # the share of the time that counting steps may lose or add
MAX_COUNTED = 5  # intervals; how many a longer gap spans is too uncertain to count
RESOLUTIONS = (60.0, 1.0, 0.1, 0.01, 0.001)  # seconds to which clocks are written


@dataclass(frozen=True)
class Pace:
    step: float  # seconds
    regular: bool  # whether nearly every row is a whole number of steps after the last, or an event
    exact: bool  # whether a timer wrote the rows, so that those off its beat are events

    def count(self, steps: Array) -> Array:
        """Ticks from row to row. Counting steps keeps a slow clock from opening gaps."""
        return _count_pieces(steps / self.step) if self.exact else np.round(steps / self.step)


def _count_pieces(sizes: Array) -> Array:
    """The pieces into which events cut an interval are added up before they are rounded, so that none is lost."""
    piece = sizes < 1 - JITTER
    opens = ~(piece & np.roll(piece, 1))
    opens[0] = True
    total = np.cumsum(sizes * piece)
    since_opening = total - (total - sizes * piece)[opens][np.cumsum(opens) - 1]
    passed = np.floor(since_opening + JITTER)
    return np.where(piece, np.where(opens, passed, np.diff(passed, prepend=0)), sizes.round())


def is_newest_first(times: Array) -> bool:
    steps = np.diff(times)
    return bool((steps < 0).sum() > 2 * (steps > 0).sum())


def usual_step(steps: Array) -> float:
    """The median of the steps forward, unless events cut so many intervals short that it is one of the pieces."""
    forward = np.sort(steps[steps > 0])
    median = float(np.median(forward))
    sample = forward[:: len(forward) // 1000 + 1]
    alike = np.searchsorted(forward, sample * (1 + STEP_TOLERANCE), "right") - np.searchsorted(
        forward, sample * (1 - STEP_TOLERANCE)
    )
    common = sample[alike >= max(MIN_INTERVAL_SHARE * len(forward), 3)]
    if not len(common) or common[-1] <= median * (1 + STEP_TOLERANCE) or alike.max() > MAJORITY * len(forward):
        return median
    longest = float(common[-1])
    return median if ((common > EVENT * longest) & (common < (1 - EVENT) * longest)).any() else longest


def find_pace(steps: Array, usual: float) -> Pace:
    """Refine the `usual` step on the steps within runs, which are in order and not negative.

    The step is the time that passed over the intervals that were counted. Where that strays from the usual step, the
    intervals that an event cut short, and their neighbours, are left out.
    """
    sizes = steps / usual
    counted = sizes < MAX_COUNTED
    slack = STEP_TOLERANCE + _resolution(steps, usual) / usual
    coarse = _has_lone_halves(sizes)
    exact = not coarse and bool(sizes[np.abs(sizes - 1) <= slack].sum() > MIN_TIMER_SHARE * sizes[counted].sum())
    whole = np.abs(sizes - np.maximum(sizes.round(), 1)) < JITTER
    counts = _count_pieces(sizes) if exact else np.maximum(sizes.round(), coarse * (sizes > 0))
    adds_up = exact and abs(counts[counted].sum() / sizes[counted].sum() - 1) < MAX_LOST
    if not (adds_up or whole.sum() > MIN_WHOLE_SHARE * (sizes >= JITTER).sum()):
        return Pace(usual, regular=False, exact=False)
    shortest_uncut = JITTER if coarse else 0.5
    if exact and _is_round(usual):
        shortest_uncut = 1 - slack
    cut = sizes < shortest_uncut
    undisturbed = counted & ~cut & ~np.roll(cut, 1) & ~np.roll(cut, -1)
    step = steps[counted].sum() / counts[counted].sum() if counts[counted].any() else usual
    if (
        abs(step / usual - 1) > STEP_TOLERANCE
        and undisturbed.sum() > EVENT * counted.sum()
        and counts[undisturbed].any()
    ):
        step = steps[undisturbed].sum() / counts[undisturbed].sum()
    return Pace(float(step), regular=True, exact=exact)


def _has_lone_halves(sizes: Array) -> bool:
    """A clock that counts in half intervals shows some intervals as one half. An event would leave two."""
    piece = (sizes > 0) & (sizes < 1 - JITTER)
    return bool(
        piece.any()
        and np.allclose(sizes[piece], 0.5, atol=0.05)
        and np.roll(piece, 1)[piece].mean() < MIN_INTERVAL_SHARE
    )


def _resolution(steps: Array, usual: float) -> float:
    fine = (unit for unit in RESOLUTIONS if unit < JITTER * usual)
    return next((unit for unit in fine if np.allclose(steps / unit, (steps / unit).round(), rtol=0, atol=0.01)), 0.0)


def _is_round(step: float) -> bool:
    """Whether someone would set a timer to it."""
    return any(
        abs(float(f"{value:.1g}") / value - 1) <= STEP_TOLERANCE for value in (step, 2 * step, step / 60, step / 30)
    )


def rounded(step: float) -> float:
    """The roundest number of seconds within half a percent."""
    minutes = 60.0 * round(step / 60)
    if abs(minutes - step) < STEP_TOLERANCE * step and abs(minutes - step) <= abs(float(f"{step:.2g}") - step):
        return minutes
    return next(near for digits in (1, 2, 3) if abs((near := float(f"{step:.{digits}g}")) / step - 1) <= STEP_TOLERANCE)
