"""What `rbf` and `bayes` see of the past: a long linear memory, and a short embedding for the network.

A window holds W rows z(t) = [x(t − 1), u(t), sig(t)], scaled, newest first. Its features are single lags, or means
over blocks of lags that widen with age, so that a dead time of 20 ticks costs a dozen weights and not 48.
"""

from dataclasses import dataclass

import numpy as np

from ccast.embedding import join, scan_dimensions
from ccast.lags import carry_forward, lag_table
from ccast.rows import Array

EDGES = (0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 22, 28, 36, 48)
MIN_ROWS = 12


@dataclass(frozen=True)
class Table:
    """A log as a regression, one row for each tick with a full window behind it."""

    basis: Array  # (W, c, F) window to features; the last feature is the constant 1 and has a zero column here
    linear: Array  # (F, p) the least-squares autoregression
    embedding: Array  # (F, d) features to the network's inputs
    dimension: int
    features: Array  # (n, F)
    target: Array  # (n, p) NaN where there is nothing to learn from
    sparse: bool  # whether gaps are so many that rows just after one had to be used


def tabulate(xs: list[Array], vs: list[Array], inputs: int, dimension: int | None) -> Table:
    """From scaled runs of outputs x (T, p) and of v (T, ·), the `inputs` columns of u followed by the signal."""
    p, x = xs[0].shape[1], np.concatenate(xs)
    age = np.concatenate([np.arange(len(run)) for run in xs])
    counts = np.isfinite(x[age > 0]).sum(axis=0)
    if counts.min() < MIN_ROWS:
        raise ValueError(
            f"column {counts.argmin()} of x has {counts.min()} measurements after the start of a run; "
            f"a network needs at least {MIN_ROWS}, so pass a longer log"
        )
    typical = np.median(np.concatenate([np.full(len(run), len(run)) for run in xs]))
    reach = int(np.clip(typical // 5, 1, EDGES[-1]))
    if dimension is None:
        # Generous on purpose: a network learns to ignore a lag, but a missing one spoils its iterated forecasts.
        series = [join([run[:, j] for run in xs], EDGES[-1]) for j in range(p)]
        best = 1 + max(scan_dimensions(each, lead)[0] for each in series for lead in (1, 5))
        dimension = min(max(2, min(best, 10 // p)), reach)
    reach = max(reach, dimension)
    while reach > dimension and np.isfinite(x[age >= reach]).sum(axis=0).min() < counts.min() / 2:
        reach -= 1
    if np.isfinite(x[age >= reach]).sum(axis=0).min() < MIN_ROWS // 2:
        raise ValueError(f"the runs are too short for dimension={dimension}; lower it, or pass longer runs")

    whole = np.concatenate([np.isfinite(lag_table(run, dimension, 1)).all(axis=(1, 2)) for run in xs])
    clean = np.where(whole[:, None], x, np.nan)
    sparse = bool((np.isfinite(clean[age >= reach]).sum(axis=0) < np.maximum(counts / 5, MIN_ROWS // 2)).any())
    target = x if sparse else clean

    # Gaps first hold their last value, then take the autoregression's own predictions, as they will in a stream.
    filled, tried = [carry_forward(run, carry_forward(run[::-1])[-1]) for run in xs], []
    groups = (p, inputs, vs[0].shape[1] - inputs)
    for _ in range(1 if np.isfinite(x).all() else 8 if sparse else 2):
        basis, linear = _autoregression(
            _windows(filled, vs, reach)[age >= reach], target[age >= reach], groups, dimension
        )
        filled = [_fill(*run, basis @ linear, linear[-1]) for run in zip(xs, filled, vs, strict=True)]
        features = featurise(_windows(filled, vs, len(basis))[age >= len(basis)], basis)
        wanted = target[age >= len(basis)]
        loss = np.log(np.nanmean((wanted - features @ linear) ** 2, axis=0) + 1e-16).sum()
        tried.append((loss, basis, linear, features, wanted))
    _, basis, linear, features, wanted = min(tried, key=lambda each: each[0])
    embedding = _embedding(basis, linear, features, inputs, dimension)
    return Table(basis, linear, embedding, dimension, features, wanted, sparse)


def featurise(windows: Array, basis: Array) -> Array:
    """(..., W, c) windows as (..., F) features."""
    features = windows.reshape(*windows.shape[:-2], -1) @ basis.reshape(-1, basis.shape[2])
    features[..., -1] = 1.0
    return features


def _windows(xs: list[Array], vs: list[Array], reach: int) -> Array:
    return np.concatenate(
        [np.dstack([lag_table(x, reach, 1), lag_table(v, reach)]) for x, v in zip(xs, vs, strict=True)]
    )


def _fill(x: Array, guess: Array, v: Array, kernel: Array, bias: Array) -> Array:
    """Replace the guesses at the gaps of x by one-step predictions, in time order."""
    filled, lags = guess.copy(), np.arange(len(kernel))
    for t in np.flatnonzero(np.isnan(x).any(axis=1)):
        if t >= len(kernel):
            window = np.hstack([filled[t - 1 - lags], v[t - lags]])
            predicted = (np.tensordot(window, kernel, 2) + bias).clip(-10, 10)
            filled[t] = np.where(np.isnan(x[t]), predicted, x[t])
    return filled


def _basis(memories: list[tuple[int, ...]], groups: tuple[int, ...], reach: int) -> Array:
    """One feature for each column and block, from the block edges of each group of columns."""
    edges = [memory for memory, size in zip(memories, groups, strict=True) for _ in range(size)]
    blocks = [(c, each[i], each[i + 1]) for c, each in enumerate(edges) for i in range(len(each) - 1)]
    basis = np.zeros((reach, len(edges), len(blocks) + 1))
    for feature, (column, start, stop) in enumerate(blocks):
        basis[start:stop, column, feature] = 1 / (stop - start)
    return basis


def _autoregression(windows: Array, target: Array, groups: tuple[int, ...], dimension: int) -> tuple[Array, Array]:
    """Choose the memories of x, u and sig in turn by AICc, among single lags and widening blocks, and fit them."""
    n, reach, _ = windows.shape
    flat = np.column_stack([windows.reshape(n, -1), np.ones(n)])
    known = np.isfinite(target)
    grams = {mask.tobytes(): mask for mask in known.T}
    grams = {key: flat[mask].T @ flat[mask] for key, mask in grams.items()}
    moments, energy = flat.T @ np.nan_to_num(target), np.nansum(target**2, axis=0)

    def fit(memories: list[tuple[int, ...]]) -> tuple[float, Array, Array]:
        basis = _basis(memories, groups, reach)
        size = basis.shape[2]
        lift = np.vstack([basis.reshape(-1, size), np.eye(size)[-1]])
        small = {key: lift.T @ gram @ lift for key, gram in grams.items()}
        score, weights = 0.0, np.empty((size, len(energy)))
        for j, mask in enumerate(known.T):
            gram, moment, rows, noise = small[mask.tobytes()], lift.T @ moments[:, j], mask.sum(), 0.01
            for _ in range(2):  # a weak prior, in proportion to the noise, steadies collinear columns
                w = weights[:, j] = np.linalg.solve(gram + (noise / 4 + 1e-11 * rows) * np.eye(size), moment)
                noise = max(energy[j] - 2 * w @ moment + w @ gram @ w, 0.0) / rows + 1e-10
            score += rows * np.log(noise) + 2 * size * rows / max(rows - size - 1, 1e-3)
        return score, basis, weights

    def choices(single: int) -> list[tuple[int, ...]]:
        lags = [tuple(range(edge + 1)) for edge in EDGES if single < edge <= reach]
        blocks = [(*range(single + 1), *(e for e in EDGES if single < e <= edge)) for edge in EDGES if edge <= reach]
        return sorted({*lags, *blocks})

    memories = [tuple(range(dimension + 1)), (0, 1), (0, 1)]
    for group in (1, 0, 2, 1, 0):
        if groups[group]:
            options = [[*memories[:group], each, *memories[group + 1 :]] for each in choices(1 if group else dimension)]
            memories = min(options, key=lambda option: fit(option)[0])
    _, basis, weights = fit(memories)
    return basis[: max(memory[-1] for memory in memories)], weights


def _embedding(basis: Array, linear: Array, features: Array, inputs: int, dimension: int) -> Array:
    """D lags of each output, the newest u and sig, and each input as delayed and smoothed by the autoregression."""
    p = linear.shape[1]
    columns = [basis[lag, j] for j in range(p) for lag in range(dimension)] + list(basis[0, p:])
    for own in basis[:, p : p + inputs].any(axis=0):
        drives = own[:, None] * linear
        spread = (features @ drives).std(axis=0)
        if own.sum() > 1 and spread.max() > 1e-6:
            columns.append(drives[:, spread.argmax()] / spread.max())
    return np.column_stack(columns)
