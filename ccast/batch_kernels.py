"""Compiled rollouts for controllers. Plans lie on the innermost axis, so that one instruction serves many."""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ccast.kernels import DAMPING, LIMIT
from ccast.lanes import LANES, aligned, clip, fill, holds, if_above, if_equal, load, store
from ccast.rows import Array, Codes
from ccast.tables import AGE, LABEL, LEAF, Lags, Switcher, Tables

Single = NDArray[np.float32]
Whole = NDArray[np.int32]

kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath=True)


@njit(inline="always")
def switch_lanes(
    switcher: Switcher, v: Single, now: int, label: int, age: int, regime: Any, cell: Any
) -> tuple[Any, Any]:
    """`kernels.switch` in every lane. Channel j of this tick is row `now` + j of v."""
    target = regime
    for g in range(len(switcher.guard) - 1, -1, -1):  # backwards, so that the first guard that fires wins
        side, value = switcher.guard[g, 3], load(v, (now + switcher.guard[g, 2]) * LANES)
        fired = if_above(side * value, side * switcher.guard_level[g], switcher.guard[g, 1], target)
        target = if_equal(regime, switcher.guard[g, 0], fired, target)
    node = fill(0)
    for k in range(len(switcher.test)):
        test, level, left = switcher.test[k], switcher.level[k], switcher.left[k]
        if test == LEAF:
            target = if_equal(node, k, if_equal(cell, k, target, switcher.holder[k]), target)
        elif test in (LABEL, AGE):
            matches = (
                label >= 0 and (switcher.alias[label] == level or label == level) if test == LABEL else age <= level
            )
            node = if_equal(node, k, left if matches else left + 1, node)
        else:
            node = if_equal(node, k, if_above(load(v, (now + test) * LANES), level, left + 1, left), node)
    return target, node


@kernel
def simulate(tables: Tables, u: Single, label: Codes, level: Array) -> tuple[Single, Whole, Array]:
    """The fields of `planning.Batch` under the plans u (H, m, N), in plant units. LANES divides N."""
    lags, readouts, switcher, stream = tables
    (horizon, m, plans), (count, p, _), n, c = u.shape, readouts.weights.shape, len(lags.decay), len(lags.scale)
    x, regimes, clock = aligned(horizon * p * plans), aligned(horizon * plans).view(np.int32), stream.clock[0]
    weights = readouts.weights.astype(np.float32)
    decay, drive = lags.decay.astype(np.float32), lags.drive.astype(np.float32)
    s, v = aligned(n * LANES), aligned((horizon + 1) * c * LANES)
    for first in range(0, plans, LANES):
        regime, cell, code, age, ramp = fill(clock.regime), fill(clock.cell), clock.label, clock.age, 0.0
        for k in range(n):
            store(s, k * LANES, stream.s[k])
        for i in range(p):
            store(v, i * LANES, stream.output[i].feed)
        for h in range(horizon):
            for j in range(p, c):
                value = load(u, (h * m + j - p) * plans + first) if j < p + m else fill(level[h, j - p - m])
                store(v, (h * c + j) * LANES, (value - lags.centre[j]) * (1 / lags.scale[j]))
            known = label[h] if label[h] >= 0 and switcher.alias[label[h]] >= 0 else code
            age, code, ramp = age + 1 if known == code and code >= 0 else 0, known, DAMPING * (ramp + 1)
            if count > 1:
                regime, cell = switch_lanes(switcher, v, h * c, code, age, regime, cell)
            store(regimes, h * plans + first, regime)
            for k in range(n):
                when, j = h - lags.delay[k], lags.channel[k]
                push = load(v, (when * c + j) * LANES) if when >= 0 else fill(stream.past[-when - 1, j])
                store(s, k * LANES, decay[k] * load(s, k * LANES) + drive[k] * push)
            for r in range(count):
                for i in range(p if holds(regime, r) else 0):
                    e = fill(readouts.weights[r, i, n] + stream.output[i].offset + ramp * stream.output[i].slope)
                    for k in range(n):
                        e = e + weights[r, i, k] * load(s, k * LANES)
                    place = ((h + 1) * c + i) * LANES
                    store(v, place, if_equal(regime, r, e, load(v, place)))
            for i in range(p):
                e = clip(load(v, ((h + 1) * c + i) * LANES), -LIMIT, LIMIT)
                store(v, ((h + 1) * c + i) * LANES, e)
                store(x, (h * p + i) * plans + first, lags.centre[i] + lags.scale[i] * e)
    return x.reshape(horizon, p, plans), regimes.reshape(horizon, plans), readouts.doubt * lags.scale[:p] ** 2


@kernel
def steerable(test: Codes, guard: Codes, channels: int) -> bool:
    """Whether a transition depends on one of the first `channels`, which are the outputs and inputs."""
    for channel in test:
        if 0 <= channel < channels:
            return True
    return len(guard) > 0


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
