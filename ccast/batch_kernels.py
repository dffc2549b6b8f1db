"""Compiled rollouts for controllers. Plans lie on the innermost axis, so that one instruction serves many."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ccast.kernels import DAMPING, LIMIT
from ccast.rows import Array, Codes
from ccast.tables import AGE, LABEL, LEAF, Lags, Tables

Single = NDArray[np.float32]
Whole = NDArray[np.int32]

LANES = 128  # plans rolled out together; their states fit in the first-level cache

kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath=True)


@kernel
def switch_lanes(tables: Tables, v: Single, label: int, age: int, regime: Whole, cell: Whole, work: Whole) -> None:
    """`kernels.switch` for every lane of the channels v (c, LANES)."""
    switcher, node, target = tables.switcher, work[0], work[1]
    for b in range(LANES):
        node[b], target[b] = 0, regime[b]
    for g in range(len(switcher.guard) - 1, -1, -1):  # backwards, so that the first guard that fires wins
        source, to, row = np.int32(switcher.guard[g, 0]), np.int32(switcher.guard[g, 1]), v[switcher.guard[g, 2]]
        side, level = np.float32(switcher.guard[g, 3]), np.float32(switcher.guard_level[g])
        for b in range(LANES):
            target[b] = to if (regime[b] == source) & (side * (row[b] - level) > 0) else target[b]
    for k in range(len(switcher.test)):
        test, here, left, right = (
            switcher.test[k],
            np.int32(k),
            np.int32(switcher.left[k]),
            np.int32(switcher.left[k] + 1),
        )
        if test == LEAF:
            holder = np.int32(switcher.holder[k])
            for b in range(LANES):
                target[b] = holder if (node[b] == here) & (cell[b] != here) else target[b]
        elif test in (LABEL, AGE):
            matches = label >= 0 and switcher.alias[label] == switcher.level[k]
            child = left if (matches if test == LABEL else age <= switcher.level[k]) else right
            for b in range(LANES):
                node[b] = child if node[b] == here else node[b]
        else:
            row, level = v[test], np.float32(switcher.level[k])
            for b in range(LANES):
                child = left if row[b] <= level else right
                node[b] = child if node[b] == here else node[b]
    for b in range(LANES):
        regime[b], cell[b] = target[b], node[b]


@kernel
def combine(weights: Single, s: Single, bias: float, e: Single) -> None:
    """e = weights·s + bias in every lane. The rows of s come in fours, which saves passes over e."""
    for b in range(LANES):
        e[b] = bias
    for k in range(0, len(s), 4):
        w0, w1, w2, w3 = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for b in range(LANES):
            e[b] += w0 * s[k, b] + w1 * s[k + 1, b] + w2 * s[k + 2, b] + w3 * s[k + 3, b]


@kernel
def simulate(tables: Tables, u: Single, label: Codes, level: Array) -> tuple[Single, Whole]:
    """The outputs (H, p, N) and regimes (H, N) under the plans u (H, m, N), in plant units."""
    lags, readouts, switcher, stream = tables
    (horizon, m, plans), (count, p, _), n, c = u.shape, readouts.weights.shape, len(lags.decay), len(lags.scale)
    x, regimes, clock = np.empty((horizon, p, plans), np.float32), np.empty((horizon, plans), np.int32), stream.clock[0]
    padded, limit = (n + 3) // 4 * 4, np.float32(LIMIT)
    weights, s = np.zeros((count, p, padded), np.float32), np.zeros((padded, LANES), np.float32)
    for r in range(count):
        for i in range(p):
            for k in range(n):
                weights[r, i, k] = readouts.weights[r, i, k]
    v, e = np.zeros((horizon + 1, c, LANES), np.float32), np.empty(LANES, np.float32)
    regime, cell, work = np.empty(LANES, np.int32), np.empty(LANES, np.int32), np.empty((2, LANES), np.int32)
    for first in range(0, plans, LANES):
        width, code, age, ramp = min(LANES, plans - first), clock.label, clock.age, 0.0
        regime[:], cell[:] = clock.regime, clock.cell
        for k in range(n):
            s[k] = stream.s[k]
        for i in range(p):
            v[0, i] = stream.output[i].feed
        for h in range(horizon):
            for j in range(p, p + m):
                plan, row = u[h, j - p, first:], v[h, j]
                centre, inverse = np.float32(lags.centre[j]), np.float32(1 / lags.scale[j])
                for b in range(width):
                    row[b] = (plan[b] - centre) * inverse
            for j in range(p + m, c):
                v[h, j] = (level[h, j - p - m] - lags.centre[j]) / lags.scale[j]
            known = label[h] if label[h] >= 0 and switcher.alias[label[h]] >= 0 else code
            age, code, ramp = age + 1 if known == code and code >= 0 else 0, known, DAMPING * (ramp + 1)
            if count > 1:
                switch_lanes(tables, v[h], code, age, regime, cell, work)
            for k in range(n):
                decay, drive, when, j = (
                    np.float32(lags.decay[k]),
                    np.float32(lags.drive[k]),
                    h - lags.delay[k],
                    lags.channel[k],
                )
                if when >= 0:
                    for b in range(LANES):
                        s[k, b] = decay * s[k, b] + drive * v[when, j, b]
                else:
                    push = drive * np.float32(stream.past[-when - 1, j])
                    for b in range(LANES):
                        s[k, b] = decay * s[k, b] + push
            for r in range(count):
                this, present = np.int32(r), False
                for b in range(LANES):
                    present |= regime[b] == this
                for i in range(p if present else 0):
                    out, row = stream.output[i], v[h + 1, i]
                    combine(weights[r, i], s, np.float32(readouts.weights[r, i, n] + out.offset + ramp * out.slope), e)
                    for b in range(LANES):
                        row[b] = min(max(e[b], -limit), limit) if regime[b] == this else row[b]
            for i in range(p):
                result, row, centre, scale = (
                    x[h, i, first:],
                    v[h + 1, i],
                    np.float32(lags.centre[i]),
                    np.float32(lags.scale[i]),
                )
                for b in range(width):
                    result[b] = centre + scale * row[b]
            taken = regimes[h, first:]
            for b in range(width):
                taken[b] = regime[b]
    return x, regimes


@kernel
def response(lags: Lags, weights: Array, regimes: Codes, m: int) -> Array:
    """d mean / d u, (H·p, H·m) in plant units, along the given regimes (H,)."""
    horizon, p, n = len(regimes), weights.shape[1], len(lags.decay)
    steady = (regimes == regimes[0]).all()  # then each tick's columns are the first tick's, shifted down
    columns = m if steady else horizon * m
    s, e, result = np.zeros((n, columns)), np.zeros((horizon, p, columns)), np.zeros((horizon * p, horizon * m))
    for h in range(horizon):
        live = min((h + 1) * m, columns)
        for k in range(n):
            decay, drive, when, j = lags.decay[k], lags.drive[k], h - lags.delay[k], lags.channel[k]
            if j < p and when > 0:
                for b in range(live):
                    s[k, b] = decay * s[k, b] + drive * e[when - 1, j, b]
            else:
                for b in range(live):
                    s[k, b] *= decay
                if p <= j < p + m and 0 <= when * m < columns:
                    s[k, when * m + j - p] += drive / lags.scale[j]
            for i in range(p):
                weight = weights[regimes[h], i, k]
                for b in range(live):
                    e[h, i, b] += weight * s[k, b]
        for i in range(p):
            for then in range(h + 1):
                for j in range(m):
                    value = e[h - then, i, j] if steady else e[h, i, then * m + j]
                    result[h * p + i, then * m + j] = lags.scale[i] * value
    return result
