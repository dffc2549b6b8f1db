"""Compiled rollouts for controllers. Plans lie on the innermost axis, so that one instruction serves many."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ccast.compiled.compiling import allocating_part, kernel, lean
from ccast.compiled.dispatch import direct
from ccast.compiled.lanes import ALL, LANES, above, aligned, clip, fill, load, store, where
from ccast.method.kernels import DAMPING, LIMIT, dot, impulse, signal_ahead, signal_goes_left
from ccast.method.tables import AGE, LABEL, LEAF, Lags, Tables
from ccast.rows import Array, Codes

Single = NDArray[np.float32]
Whole = NDArray[np.int32]


class Workspace(NamedTuple):
    """What all plans share over the coming H ticks, and room to roll out one block of them.

    The latent state is linear in the channels, so the part that comes from the past is the same for every plan. Only
    the rest is rolled out, from zero and in units of `drive`. A state joins in when its dead time has passed.
    """

    free: Single  # (H, R, p) each regime's estimate from the past alone, with its constant and the disturbance
    live: Codes  # (H,) how many states have joined; they are ordered by dead time
    source: Codes  # (n,) where in v a state's channel stands on tick 0
    decay: Single  # (n,)
    weights: Single  # (R, p, n)
    tree: Codes  # (K, 3) each node's channel or LEAF, its left child, and its holder
    level: Single  # (H, K) infinite where the label or its age decides for all plans
    guard: Codes
    guard_level: Array
    clock: NDArray[Any]
    centre: Array
    scale: Array
    parameter_variance: Array  # (R, p) in plant units
    fading: Array  # (n + 1,) the state's part from the past
    s: Single  # (n, LANES) flat
    v: Single  # (H + 1, c, LANES) flat
    cells: Codes  # (2, K) the lanes in each cell, and those that reach each node
    regimes: Codes  # (2, R) the lanes in each regime, and those that enter it


@kernel
def blank(tables: Tables, horizon: int) -> Workspace:
    """A prospect for `foresee` to fill in. It serves for as long as these tables do."""
    lags, readouts, switcher, stream = tables
    (count, p), n, nodes = readouts.noise.shape, len(lags.decay), len(switcher.test)
    return Workspace(
        free=np.empty((horizon, count, p), np.float32),
        live=np.empty(horizon, np.int64),
        source=np.empty(n, np.int64),
        decay=np.empty(n, np.float32),
        weights=np.empty((count, p, n), np.float32),
        tree=np.empty((nodes, 3), np.int64),
        level=np.empty((horizon, nodes), np.float32),
        guard=switcher.guard,
        guard_level=switcher.guard_level,
        clock=stream.clock,
        centre=lags.centre,
        scale=lags.scale,
        parameter_variance=np.empty((count, p)),
        fading=np.empty(n + 1),
        s=aligned(n * LANES),
        v=aligned((horizon + 1) * len(lags.scale) * LANES),
        cells=np.empty((2, nodes), np.int64),
        regimes=np.empty((2, count), np.int64),
    )


@lean
def foresee(tables: Tables, label: Codes, level: Array, ahead: Workspace) -> None:
    """Fill in the prospect under the signal label (H,) and level (H, q)."""
    lags, readouts, switcher, stream = tables
    (horizon, q), (count, p), n, c = level.shape, readouts.noise.shape, len(lags.decay), len(lags.scale)
    free, live, source, decay, weights, tree, levels = ahead[:7]
    s, v, nodes, clock = ahead.fading, ahead.v, len(tree), stream.clock[0]
    for k in range(n + 1):
        s[k] = stream.s[k]
    joined, code, age, ramp = 0, clock.label, clock.age, 0.0
    for h in range(horizon):
        for k in range(n):
            late, j = lags.delay[k] - h, lags.channel[k]
            s[k] = lags.decay[k] * s[k] + (lags.drive[k] * stream.past[late - 1, j] if late > 0 else 0.0)
            if late == 0:
                source[joined], decay[joined] = (j - h * c) * LANES, lags.decay[k]
                for r in range(count):
                    for i in range(p):
                        weights[r, i, joined] = readouts.weights[r, i, k] * lags.drive[k]
                joined += 1
        live[h], ramp = joined, DAMPING * (ramp + 1)
        for r in range(count):
            for i in range(p):
                out = stream.output[i]
                free[h, r, i] = dot(readouts.weights[r, i], s) + out.offset + ramp * out.slope
        for j in range(c - q, c):
            store(v, (h * c + j) * LANES, (level[h, j - c] - lags.centre[j]) / lags.scale[j])
        code, age = signal_ahead(switcher, code, age, label[h])
        for k in range(nodes):
            levels[h, k] = switcher.level[k]
            if switcher.test[k] in (LABEL, AGE):
                levels[h, k] = np.inf if signal_goes_left(switcher, k, code, age) else -np.inf
    for k in range(nodes):
        tree[k, 0] = LEAF if switcher.test[k] == LEAF else max(switcher.test[k], 0)
        tree[k, 1], tree[k, 2] = switcher.left[k], switcher.holder[k]
    for i in range(p):
        store(v, i * LANES, stream.output[i].feed)
        for r in range(count):
            ahead.parameter_variance[r, i] = readouts.doubt[r, i] * lags.scale[i] ** 2


@njit(inline="always")
def _switch(ahead: Workspace, h: int) -> None:
    """`kernels.switch` on sets of lanes."""
    tree, guard, v, cells, regimes = ahead.tree, ahead.guard, ahead.v, ahead.cells, ahead.regimes
    now, stay, cells[1, 0] = h * len(ahead.scale), 0, ALL
    for k in range(len(tree)):
        here = cells[1, k]
        if tree[k, 0] == LEAF:
            stay |= here & cells[0, k]
            regimes[1, tree[k, 2]] |= here & ~cells[0, k]
            cells[0, k] = here
        else:
            right = above(load(v, (now + tree[k, 0]) * LANES), ahead.level[h, k])
            cells[1, tree[k, 1]], cells[1, tree[k, 1] + 1] = here & ~right, here & right
    for g in range(len(guard)):
        beyond = above(guard[g, 3] * load(v, (now + guard[g, 2]) * LANES), guard[g, 3] * ahead.guard_level[g])
        fired = beyond & stay & regimes[0, guard[g, 0]]
        regimes[1, guard[g, 1]] |= fired
        stay &= ~fired
    for r in range(regimes.shape[1]):
        regimes[0, r], regimes[1, r] = regimes[1, r] | regimes[0, r] & stay, 0


@njit(inline="always")
def _estimate(ahead: Workspace, h: int) -> None:
    """Move the states on, and put each lane's estimates in v.

    Each state is loaded once for two outputs, and the first such pass also moves it on.
    """
    s, v, weights, (_, count, p), c, moved = ahead.s, ahead.v, ahead.weights, ahead.free.shape, len(ahead.scale), False
    for r in range(count):
        lanes = ahead.regimes[0, r]
        for i in range(0, p if lanes else 0, 2):
            j = min(i + 1, p - 1)
            e, f = fill(ahead.free[h, r, i]), fill(ahead.free[h, r, j])
            for k in range(ahead.live[h]):
                state = load(s, k * LANES)
                if not moved:
                    state = ahead.decay[k] * state + load(v, ahead.source[k] + h * c * LANES)
                    store(s, k * LANES, state)
                e, f = e + weights[r, i, k] * state, f + weights[r, j, k] * state
            at_e, at_f, moved = ((h + 1) * c + i) * LANES, ((h + 1) * c + j) * LANES, True
            store(v, at_e, where(lanes, clip(e, -LIMIT, LIMIT), load(v, at_e)))
            store(v, at_f, where(lanes, clip(f, -LIMIT, LIMIT), load(v, at_f)))


@lean
def roll(ahead: Workspace, u: Single, x: Single, regime: Whole) -> None:
    """Fill in x (H, p, N) and regime (H, N) under the plans u (H, m, N), in plant units. LANES divides N."""
    (horizon, m, plans), p, c, v = u.shape, x.shape[1], len(ahead.scale), ahead.v
    for first in range(0, plans, LANES):
        for k in range(len(ahead.decay)):
            store(ahead.s, k * LANES, 0)
        for k in range(len(ahead.tree)):
            ahead.cells[0, k] = ALL if k == ahead.clock[0].cell else 0
        for r in range(len(ahead.weights)):
            ahead.regimes[0, r], ahead.regimes[1, r] = ALL if r == ahead.clock[0].regime else 0, 0
        for h in range(horizon):
            for j in range(p, p + m):
                value = load(u, (h * m + j - p) * plans + first)
                store(v, (h * c + j) * LANES, (value - ahead.centre[j]) * (1 / ahead.scale[j]))
        for h in range(horizon):
            _switch(ahead, h)
            _estimate(ahead, h)
            taken = fill(0)
            for r in range(1, len(ahead.weights)):
                taken = where(ahead.regimes[0, r], r, taken)
            store(regime, h * plans + first, taken)
            for i in range(p):
                value = ahead.centre[i] + ahead.scale[i] * load(v, ((h + 1) * c + i) * LANES)
                store(x, (h * p + i) * plans + first, value)


@kernel
def simulate(tables: Tables, u: Single, label: Codes, level: Array, x: Single, regime: Whole) -> Array:
    """`roll`, from the tables. Returns the regimes' doubt."""
    ahead = blank(tables, len(u))
    foresee(tables, label, level, ahead)
    roll(ahead, u, x, regime)
    return ahead.parameter_variance


@lean
def steerable(test: Codes, guard: Codes, channels: int) -> bool:
    """Whether a transition depends on one of the first `channels`, which are the outputs and inputs."""
    for channel in test:
        if 0 <= channel < channels:
            return True
    return len(guard) > 0


@kernel
def response(lags: Lags, weights: Array, regimes: Codes, m: int) -> Array:
    """d mean / d u, (H·p, H·m) in plant units, along the given regimes (H,)."""
    horizon, p = len(regimes), weights.shape[1]
    result, steady = np.zeros((horizon * p, horizon * m)), True
    for regime in regimes:
        steady &= regime == regimes[0]
    if steady:
        _steady_response(lags, weights, regimes, m, result)
    else:
        _changing_response(lags, weights, regimes, m, result)
    return result


@allocating_part
def _steady_response(lags: Lags, weights: Array, regimes: Codes, m: int, result: Array) -> None:
    """In one regime, each tick's columns are the first tick's, shifted down."""
    horizon, p, n = len(regimes), weights.shape[1], len(lags.decay)
    s, v = np.empty(n + 1), np.empty((horizon + 1 + lags.delay.max() if n else horizon + 1, len(lags.scale)))
    for j in range(m):
        impulse(lags, weights, regimes, 0, p + j, s, v)
        for i in range(p):
            for lag in range(horizon):
                slope = v[horizon - lag - 1, i] * lags.scale[i] / lags.scale[p + j]
                for then in range(horizon - lag):
                    result[(then + lag) * p + i, then * m + j] = slope


@allocating_part
def _changing_response(lags: Lags, weights: Array, regimes: Codes, m: int, result: Array) -> None:
    """All columns at once."""
    horizon, p, n = len(regimes), weights.shape[1], len(lags.decay)
    s = np.zeros((n, horizon * m))
    for h in range(horizon):
        live = (h + 1) * m
        for k in range(n):
            decay, when, j = lags.decay[k], h - lags.delay[k], lags.channel[k]
            drive = lags.drive[k] / lags.scale[j]
            if j < p and when > 0:
                for b in range(live):
                    s[k, b] = decay * s[k, b] + drive * result[(when - 1) * p + j, b]
            else:
                for b in range(live):
                    s[k, b] *= decay
                if p <= j < p + m and when >= 0:
                    s[k, when * m + j - p] += drive
            for i in range(p):
                weight = weights[regimes[h], i, k] * lags.scale[i]
                for b in range(live):
                    result[h * p + i, b] += weight * s[k, b]


class Rollout:
    """A `planning.CompiledRollout`. `present(sig, horizon)` gives the model's tables, labels and numeric signal."""

    def __init__(self, present: Any, horizon: int) -> None:
        self._present, self._horizon = present, horizon
        self._tables: Tables | None = None
        self._fill = direct(_fill)

    def workspace(self, sig: Any) -> Workspace:
        tables, label, level = self._present(sig, self._horizon)
        if tables is not self._tables:
            self._tables = tables
            self._pair = tables, blank(tables, self._horizon)
        self._fill(self._pair, label, level)
        return self._pair[1]


@lean
def _fill(pair: tuple[Tables, Workspace], label: Codes, level: Array) -> None:
    foresee(pair[0], label, level, pair[1])
