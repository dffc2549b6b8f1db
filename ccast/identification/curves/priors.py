"""What is `Known` of an output, as bounds on its paths and their gains. Here it is in ticks and scaled units."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq, lsq_linear

from ccast.identification.curves.paths import InputPath
from ccast.known import ANY, Known, Range
from ccast.rows import Array

SHORTEST_LAG = 0.125  # ticks
DEFAULT_LAG = 10.0  # ticks, where nothing shows the plant's time scale


def of_path(known: Sequence[Known], path: InputPath) -> Known | None:
    return next((each for each in known if each.input == path.column), None)


def conforming(paths: tuple[InputPath, ...], known: Sequence[Known], rows: int) -> tuple[InputPath, ...]:
    """The nearest paths that keep to the statements."""
    present = {path.column for path in paths}
    missing = [each for each in known if (each.has_effect or each.states_times) and each.input not in present]
    paths += tuple(map(_middle_path, missing))
    stated = [(path, of_path(known, path)) for path in paths]
    return tuple(path if each is None else _nearest(path, each, rows) for path, each in stated if not _bars(each))


def _bars(known: Known | None) -> bool:
    return known is not None and known.is_zero


def _middle_path(known: Known) -> InputPath:
    lag, dead_time = max(_middle(known.time_constant, DEFAULT_LAG), SHORTEST_LAG), _middle(known.dead_time, 0.0)
    return InputPath(known.input, dead_time, lag, lag if known.integrating and known.time_constant else 0.0)


def _middle(ends: Range | None, default: float) -> float:
    return default if ends is None or math.isinf(ends[1]) else sum(ends) / 2


def _nearest(path: InputPath, known: Known, rows: int) -> InputPath:
    if known.integrating:
        path = path._replace(lag=math.inf)
    elif known.settles and path.integrates:
        path = path._replace(lag=float(rows))
    if known.dead_time or known.time_constant:
        path = path._replace(has_zero=False)
    if known.time_constant:
        least, most = lag_range(path, known)
        if path.integrates:
            path = path._replace(second_lag=_clipped(path.second_lag, (least, most)))
        else:
            factor = _clipped(path.lag, (least, most)) / path.lag
            path = path._replace(lag=factor * path.lag, second_lag=factor * path.second_lag)
    if known.dead_time:
        if apparent(path)[1] > known.dead_time[1]:
            return _nearest(path._replace(second_lag=0.0), known, rows)
        path = path._replace(dead_time=_clipped(path.dead_time, dead_time_range(path, known)))
    return path


def apparent(path: InputPath) -> tuple[float, float]:
    """The time constant of the one lag that a path's lags look like, and the dead time that they seem to add.

    This is Smith's two-point method, by which `summary` reads a response too.
    """
    if path.integrates or not path.second_lag:
        return path.second_lag if path.integrates else path.lag, 0.0
    slow, fast = path.lags

    def left_after(t: float, share: float) -> float:
        return (slow * math.exp(-t / slow) - fast * math.exp(-t / fast)) / (slow - fast) - share

    early, late = (brentq(left_after, 0, 3 * slow, args=(math.exp(-lags),)) for lags in (1 / 3, 1))
    return 1.5 * (late - early), max(late - 1.5 * (late - early), 0.0)


def lag_range(path: InputPath, known: Known) -> Range:
    """Of the path's slower lag, or of an integrator's."""
    ratio = 1.0 if path.integrates else path.lag / apparent(path)[0]
    least, most = known.time_constant or (0.0, math.inf)
    return max(ratio * least, SHORTEST_LAG), max(ratio * most, SHORTEST_LAG)


def dead_time_range(path: InputPath, known: Known) -> Range:
    least, most = known.dead_time or (0.0, math.inf)
    added = apparent(path)[1]
    return max(least - added, 0.0), max(most - added, 0.0)


def _clipped(value: float, ends: Range) -> float:
    return min(max(value, ends[0]), ends[1])


def gain_bounds(paths: Sequence[InputPath], known: Sequence[Known], weights: int) -> tuple[Array, Array]:
    """The matrix that puts each path's gain in place of its first weight, and the bounds (weights, 2) after it."""
    to_gains, bounds = np.eye(weights), np.tile(ANY, (weights, 1))
    first = 0
    for path in paths:
        if path.has_zero and not path.integrates:
            to_gains[first, first + 1] = 1.0
        if each := of_path(known, path):
            bounds[first] = each.gain_range(path.integrates)
        first += 1 + path.has_zero
    return to_gains, bounds


def bounded_solve(gram: Array, free: Array, to_gains: Array, bounds: Array) -> tuple[Array, Array]:
    """The least-squares weights within `gain_bounds`, from the `free` ones, and the ways (weights, ·) left to move."""
    gains = to_gains @ free
    from_gains = 2 * np.eye(len(free)) - to_gains  # its inverse
    low, high = bounds.T
    if ((low < gains) & (gains < high)).all() or not np.isfinite(gram).all():
        return free, from_gains
    curvatures, directions = np.linalg.eigh(from_gains.T @ gram @ from_gains)
    root = np.sqrt(curvatures.clip(0) + 1e-12 * curvatures.max() + 1e-30)[:, None] * directions.T
    best = lsq_linear(root, root @ gains, (low, np.nextafter(high, np.inf)), method="bvls").x.clip(low, high)
    at_bound = np.isclose(best, low, atol=1e-12) | np.isclose(best, high, atol=1e-12)
    return from_gains @ best, from_gains[:, ~at_bound]
