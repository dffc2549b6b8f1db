"""Delay embedding and Sugihara-May prediction of one series, shared by `simplex` and the diagnosis."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ccast.rows import Array, Codes

MAX_DIMENSION = 10
MAX_QUERIES = 2000
WINDOW = 32  # ticks on each side of a starting point that are no part of its library


def join(runs: list[Array], gap: int) -> Array:
    """Separate runs as one series, `gap` NaNs apart, so that no shorter lag or lead crosses a join."""
    return np.concatenate([part for run in runs for part in (np.full(gap, np.nan), run)][1:])


def shifted(series: Array, times: Codes, offsets: Codes) -> Array:
    """series[t + offset] for each pair, on a new last axis; NaN beyond either end."""
    index = times[..., None] + offsets
    return np.where((index >= 0) & (index < len(series)), series.take(index, mode="clip"), np.nan)


def closeness(distance: Array) -> Array:
    """Sugihara and May's weights exp(−d / d_min), for distances sorted along the last axis."""
    return np.exp(-np.minimum(distance / np.maximum(distance[..., :1], 1e-12), 30.0))


def _nearest(points: Array, times: Codes, queries: Array, asked: Codes, count: int, window: int) -> tuple[Array, Codes]:
    """Distances and times of each query's `count` nearest points that lie more than `window` ticks from it."""
    tree = KDTree(points)
    distance, found = np.full((len(asked), count), np.inf), np.zeros((len(asked), count), np.int64)
    waiting, reach = np.arange(len(asked)), count
    while len(waiting):
        reach = min(3 * reach, len(points))
        near, index = tree.query(queries[waiting], k=np.arange(1, reach + 1))
        near[np.abs(times[index] - asked[waiting, None]) <= window] = np.inf
        best = np.argsort(near, axis=1, kind="stable")[:, :count]
        distance[waiting] = np.take_along_axis(near, best, axis=1)
        found[waiting] = times[np.take_along_axis(index, best, axis=1)]
        waiting = waiting[np.isinf(distance[waiting, -1]) & (reach < len(points))]
    return distance, found


@dataclass(frozen=True)
class Embedding:
    """Out-of-sample predictions from Q starting points, 1 to T ticks ahead. NaN where there is none."""

    times: Codes  # (Q,)
    predicted: Array  # (Q, T)
    actual: Array  # (Q, T)
    distance: Array  # (Q,) to the nearest delay vector
    miss: Array  # (Q, T) how far the nearest vector's own future lies from the actual one

    def mean(self, values: Array) -> Array:
        """(T,) the mean of (Q, T) values over the starting points that have one."""
        known = np.isfinite(values)
        return np.where(known, values, 0.0).sum(axis=0) / np.where(known.any(axis=0), known.sum(axis=0), np.nan)

    def rms(self) -> Array:
        return np.sqrt(self.mean((self.predicted - self.actual) ** 2))

    def correlation(self) -> float:
        """The paper's γ(1), between predicted and actual values one tick ahead."""
        a, b = self.predicted[:, 0], self.actual[:, 0]
        return float(np.corrcoef(a, b)[0, 1]) if len(a) > 2 and a.std() > 1e-12 and b.std() > 1e-12 else 0.0


def cross_predict(series: Array, dimension: int, steps: int, *, delay: int = 1, halves: bool = False) -> Embedding:
    """Predict the series from itself by equation (3): the weighted futures of the D + 1 nearest delay vectors.

    The library is all but a window around the starting point or, with `halves`, the first half of the series.
    """
    times, ahead, count = np.arange(len(series)), np.arange(1, steps + 1), dimension + 1
    vectors = shifted(series, times, -delay * np.arange(dimension))
    library = asked = times[np.isfinite(vectors).all(axis=1) & np.isfinite(np.append(series[1:], np.nan))]
    window, known = max(min(WINDOW, len(library) // 10), dimension * delay), series
    if halves and len(library):
        middle = library[len(library) // 2]
        library, asked, window, known = library[library < middle - 1], library[library >= middle], 0, series[:middle]
    if len(library) <= count:
        return Embedding(times[:0], np.empty((0, steps)), np.empty((0, steps)), np.empty(0), np.empty((0, steps)))
    if len(asked) > MAX_QUERIES:  # drawn at random: a stride could fall in step with a period
        asked = np.sort(np.random.default_rng(0).choice(asked, MAX_QUERIES, replace=False))
    distance, found = _nearest(vectors[library], library, vectors[asked], asked, count, window)
    enough = np.isfinite(distance[:, -1])
    asked, distance, found = asked[enough], distance[enough], found[enough]

    def future(neighbour: Codes) -> Array:
        """Left out from the step at which the neighbour's path would overlap the one to be predicted."""
        return np.where(np.abs(neighbour - asked)[:, None] > ahead, shifted(known, neighbour, ahead), np.nan)

    total, weighted = np.zeros((2, len(asked), steps))
    for weight, values in zip(closeness(distance).T, map(future, found.T), strict=True):
        total += weight[:, None] * np.isfinite(values)
        weighted += weight[:, None] * np.nan_to_num(values)
    actual = shifted(series, asked, ahead)
    predicted = weighted / np.where(total > 0, total, np.nan)
    return Embedding(asked, predicted, actual, distance[:, 0], np.abs(future(found[:, 0]) - actual))


def scan_dimensions(
    series: Array, lead: int = 1, *, delay: int = 1, halves: bool = False
) -> tuple[int, list[Embedding]]:
    """The smallest D whose error `lead` ticks ahead is within 5% of the least, and the trials of D = 1, 2, ...

    The scan stops where gaps or a short series leave too few delay vectors for a fair comparison.
    """
    trials = [cross_predict(series, 1, lead, halves=halves)]
    while len(trials) < MAX_DIMENSION:
        trial = cross_predict(series, len(trials) + 1, lead, delay=delay, halves=halves)
        if len(trial.times) < max(len(trials[0].times) / 4, 5 * len(trials)):
            break
        trials.append(trial)
    errors = np.nan_to_num([trial.rms()[-1] for trial in trials], nan=np.inf)
    return int(np.argmax(errors <= 1.05 * errors.min() + 1e-9)) + 1, trials
