"""What `rbf` and `bayes` see of the past: a long linear memory, and a short embedding for the network.

A window holds W rows z(t) = [x(t − 1), u(t), sig(t)], scaled, newest first. Its features are single lags, or means
over blocks of lags that widen with age, so that a dead time of 20 ticks costs a dozen weights and not 48.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ccast.lags import lag_table
from ccast.rows import Array, Codes, carry_forward
from ccast.series.embedding import join, scan_dimensions

EDGES = (0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 22, 28, 36, 48)
WIDE_EDGES = (0, 4, 8, 14, 22, 34, 48)  # for a slow plant under much noise, where single lags would fit the noise
POLES = 1 - 1 / np.geomspace(1, 1000, 16)
MIN_ROWS = 12

Memory = tuple[int, ...]
"""The edges of one column's blocks of lags; (0,) leaves the column out."""

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class LagTable:
    """A log as a regression, with one row for each tick that has a full window behind it.

    An output is sparse if most of its readings follow a gap. It has no delay vectors, so it keeps its linear model.
    """

    basis: Array  # (W, c, F) window to features; the last feature is the constant 1 and has a zero column here
    linear: Array  # (F, p) the least-squares autoregression
    variance: Array  # (p,) of its error in one tick
    embedding: Array  # (F, d) features to the network's inputs
    dimension: int
    features: Array  # (n, F)
    target: Array  # (n, p) NaN where there is nothing to learn from
    sparse: Mask  # (p,)
    common: Mask  # (F,) the features of the outputs that are not sparse


def tabulate(xs: list[Array], vs: list[Array], inputs: int, dimension: int | None) -> LagTable:
    """From scaled runs of outputs x (T, p) and of v (T, ·), the `inputs` columns of u followed by the signal."""
    x, age = np.concatenate(xs), np.concatenate([np.arange(len(run)) for run in xs])
    known, p = np.isfinite(x) & (age > 0)[:, None], x.shape[1]
    counts = known.sum(axis=0)
    if counts.min() < MIN_ROWS:
        raise ValueError(
            f"column {counts.argmin()} of x has {counts.min()} measurements after the first row of a run; "
            f"this model needs at least {MIN_ROWS}, so pass a longer log"
        )
    sparse = (known[1:] & np.isfinite(x[:-1])).sum(axis=0) < counts / 2
    reach = int(np.clip(np.median(age) * 0.4, 1, EDGES[-1]))
    while reach > 1 and (known[age >= reach].sum(axis=0) < counts / 2).any():
        reach -= 1
    dimension = dimension or min(_dimension([run[:, ~sparse] for run in xs]), reach)
    reach = max(reach, dimension)
    if known[age >= reach].sum(axis=0).min() < MIN_ROWS // 2:
        raise ValueError(f"the runs have too few rows for dimension={dimension}; lower it, or pass longer runs")

    # A gap holds its last value. The rows just after one are left out, unless that would leave too few.
    held = [lag_table(carry_forward(run, carry_forward(run[::-1])[-1]), reach, 1) for run in xs]
    windows = np.dstack([np.concatenate(held), np.concatenate([lag_table(v, reach) for v in vs])])
    target = np.where(sparse, np.nan, x)
    after_gap = np.concatenate([np.isnan(lag_table(run[:, ~sparse], dimension, 1)).any(axis=(1, 2)) for run in xs])
    if (known[(age >= reach) & ~after_gap].sum(axis=0) >= np.maximum(counts / 5, MIN_ROWS // 2))[~sparse].all():
        target[after_gap] = np.nan

    fits = [_autoregression(windows[age >= reach], target[age >= reach][:, ~sparse], sparse, inputs, dimension)]
    fits += [_bridge(windows, x[:, j], age, j, p, inputs) for j in range(p) if sparse[j]]
    bases, weights, variances = zip(*fits, strict=True)
    basis = np.dstack([*(each[..., :-1] for each in bases), bases[0][..., -1:]])
    basis = basis[: basis.any(axis=(1, 2)).sum()]
    order = np.argsort(np.argsort(sparse, kind="stable"))
    linear = np.vstack([block_diag(*(each[:-1] for each in weights)), np.hstack([each[-1] for each in weights])])[
        :, order
    ]
    common = np.append(np.arange(len(linear) - 1) < len(weights[0]) - 1, True)

    rows = age >= len(basis)
    features = featurise(windows[rows, : len(basis)], basis)
    embedding = _embedding(basis * common, linear, features, inputs, dimension)
    variance = np.concatenate(variances)[order]
    return LagTable(basis, linear, variance, embedding, dimension, features, target[rows], sparse, common)


def featurise(windows: Array, basis: Array) -> Array:
    """(..., W, c) windows as (..., F) features."""
    features = windows.reshape(*windows.shape[:-2], -1) @ basis.reshape(-1, basis.shape[2])
    features[..., -1] = 1.0
    return features


def ridge(gram: Array, moment: Array, energy: float, rows: int) -> tuple[Array, float, Array]:
    """Least squares from XᵀX, Xᵀy and yᵀy: the weights, the mean squared error and the matrix that was inverted.

    A weak prior, in proportion to the noise, steadies collinear columns.
    """
    noise = 0.01
    for _ in range(3):
        matrix = gram + (noise / 4 + 1e-11 * rows) * np.eye(len(gram))
        w = np.linalg.solve(matrix, moment).astype(np.float64)
        noise = max(float(energy - 2 * w @ moment + w @ gram @ w), 0.0) / rows + 1e-12
    return w, noise, matrix


def least_squares(terms: Array, x: Array) -> tuple[Array, float, Array]:
    """`ridge` for x (n,) on terms (n, k)."""
    return ridge(terms.T @ terms, x @ terms, float(x @ x), len(x))


def _aicc(noise: float, rows: int, size: int) -> float:
    return rows * np.log(noise + 1e-10) + 2 * size * rows / max(rows - size - 1, 1e-3)


def _dimension(xs: list[Array]) -> int:
    """Generous on purpose: a network learns to ignore a lag, but a missing one spoils its iterated forecasts."""
    series = [join([run[:, j] for run in xs], EDGES[-1]) for j in range(xs[0].shape[1])]
    best = max((scan_dimensions(each, lead)[0] for each in series for lead in (1, 5)), default=1)
    return max(2, min(best + 1, 10 // max(len(series), 1)))


def _basis(memories: list[Memory], reach: int) -> Array:
    """One feature for each column and block, and a last one for the constant."""
    blocks = [(column, *edges[i : i + 2]) for column, edges in enumerate(memories) for i in range(len(edges) - 1)]
    basis = np.zeros((reach, len(memories), len(blocks) + 1))
    for feature, (column, start, stop) in enumerate(blocks):
        basis[start:stop, column, feature] = 1 / (stop - start)
    return basis


def _memories(single: int, reach: int) -> list[Memory]:
    """Every length up to `reach`, as single lags or as blocks after `single` of them."""
    ladders = [range(EDGES[-1] + 1), sorted({*range(single), *EDGES}), sorted({*range(single + 1), *WIDE_EDGES})]
    ends = [end for end in (single, *EDGES, *WIDE_EDGES) if max(single, 1) <= end <= reach]
    return sorted({tuple(edge for edge in ladder if edge <= end) for ladder in ladders for end in ends} - {(0,)})


def _autoregression(windows: Array, target: Array, sparse: Mask, inputs: int, dimension: int) -> tuple[Array, ...]:
    """Choose the memories of x, u and sig in turn by AICc. Returns the basis, weights and noise variances."""
    n, reach, columns = windows.shape
    if sparse.all():
        return np.zeros((reach, columns, 1)), np.empty((1, 0)), np.empty(0)
    flat, known = np.column_stack([windows.reshape(n, -1), np.ones(n)]), np.isfinite(target).T
    grams = {key: flat[mask].T @ flat[mask] for key, mask in {mask.tobytes(): mask for mask in known}.items()}
    moments, energies = np.nan_to_num(target).T @ flat, np.nansum(target**2, axis=0)
    group = [3 if each else 0 for each in sparse] + [1] * inputs + [2] * (columns - len(sparse) - inputs)

    def fit(memories: list[Memory]) -> tuple[float, Array, Array, Array]:
        basis = _basis([memories[each] for each in group], reach)
        size = basis.shape[2]
        lift = np.vstack([basis.reshape(-1, size), np.eye(size)[-1]])
        small = {key: lift.T @ gram @ lift for key, gram in grams.items()}
        outputs = zip(known, moments @ lift, energies, strict=True)
        weights, noises, _ = zip(*(ridge(small[k.tobytes()], b, c, k.sum()) for k, b, c in outputs), strict=True)
        score = sum(_aicc(noise, k.sum(), size) for noise, k in zip(noises, known, strict=True))
        return score, basis, np.array(weights).T, np.array(noises)

    memories: list[Memory] = [tuple(range(dimension + 1)), (0, 1), (0, 1), (0,)]
    for turn in (1, 0, 2, 1, 0):
        if turn in group:
            options = [[*memories[:turn], m, *memories[turn + 1 :]] for m in _memories(0 if turn else dimension, reach)]
            memories = min(options, key=lambda option: fit(option)[0])
    return fit(memories)[1:]


def _bridge(windows: Array, x: Array, age: Codes, output: int, p: int, inputs: int) -> tuple[Array, ...]:
    """Fit a sparse output as x(t) = a·x(t − 1) + w·features(t), from each reading across the gap to the next.

    For a given pole a that is linear in w, so the pole and the inputs' memory are chosen together by AICc.
    """
    _, reach, columns = windows.shape
    times = np.flatnonzero(np.isfinite(x))
    joined = age[times[1:]] >= np.diff(times)
    start, end = times[:-1][joined], times[1:][joined]
    if len(end) < MIN_ROWS // 2:
        raise ValueError(f"column {output} of x has too few measurements that follow another in the same run")
    tried = []
    for memory in [(0, 1), *(WIDE_EDGES[: i + 1] for i, edge in enumerate(WIDE_EDGES) if 0 < edge <= reach)]:
        memories = [(0,)] * p + [memory] * inputs + [(0, 1)] * (columns - p - inputs)
        features = featurise(windows, _basis(memories, reach))
        memories[output] = (0, 1)
        for a in POLES:
            sums, left = lfilter([1], [1, -a], features, axis=0), a ** (end - start)
            spread = np.sqrt((1 - left**2) / (1 - a * a))  # of the noise that gathers across the gap
            terms, wanted = (
                (sums[end] - left[:, None] * sums[start]) / spread[:, None],
                (x[end] - left * x[start]) / spread,
            )
            w, noise, _ = ridge(terms.T @ terms, wanted @ terms, wanted @ wanted, len(end))
            score = _aicc(noise, len(end), len(w)) + 2 * np.log(spread).sum()
            tried.append((score, memories, np.append(a, w)[:, None], np.array([noise])))
    _, memories, weights, variance = min(tried, key=lambda each: each[0])
    return _basis(memories, reach), weights, variance


def _embedding(basis: Array, linear: Array, features: Array, inputs: int, dimension: int) -> Array:
    """Each input as delayed and smoothed by the autoregression, D lags of each output, and the newest u and sig.

    What never varied is left out: a network would answer it at random once it did.
    """
    p = linear.shape[1]
    newest = np.vstack([*basis[:dimension, :p], basis[0, p:]]) > 0
    columns = list(newest[newest.any(axis=1)])
    for own in basis[:, p : p + inputs].sum(axis=0) > 0:
        drives = own[:, None] * linear
        spread = (features @ drives).std(axis=0)
        if own.sum() > 1 and spread.max() > 1e-6:
            columns.insert(0, drives[:, spread.argmax()] / spread.max())
    embedding = np.array(columns, dtype=float).reshape(-1, len(linear)).T
    return embedding[:, (features @ embedding).std(axis=0) > 1e-6]
