"""`generator.generate`'s mean for many plans at once. Plans lie on the innermost axis, a block of LANES at a time."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ccast.compiled.compiling import lean, part
from ccast.compiled.lanes import ALL, LANES, Single, Whole, above, aligned, clip, fill, load, store, where
from ccast.filtering import kalman
from ccast.regimes.dynamics import MAX_ESTIMATE
from ccast.regimes.switcher import AGE, LABEL, LEAF, signal_ahead, signal_goes_left
from ccast.regimes.tables import Tables
from ccast.rows import Array, Codes

NODE = np.dtype([("channel", "i8"), ("left", "i8"), ("active", "i8"), ("inside", "i8"), ("reaching", "i8")])
"""A node of the switcher. `inside` is the set of lanes that are in its cell, and `reaching` those that come to it."""

OCCUPANCY = np.dtype([("inside", "i8"), ("entering", "i8")])
"""The sets of lanes that are in a regime, and that enter it on this tick."""


class LinearWorkspace(NamedTuple):
    """What all plans share over the coming H ticks, and room to roll out one block of them.

    The latent state is linear in the channels, so its free response, which comes from the past, is the same for every
    plan. Only the rest is rolled out, from zero and in units of `drive`. A state joins in when its dead time is over.
    """

    free: Single  # (H, R, p) each regime's free response, with its constant and the disturbance
    joined: Codes  # (H,) how many states have joined; they are ordered by dead time
    source: Codes  # (n,) where in v a state's channel stands on tick 0
    decay: Single  # (n,)
    weights: Single  # (R, p, n)
    nodes: NDArray[Any]  # (K,) of NODE
    level: Single  # (H, K) infinite where the label or its age decides for all plans
    guards: NDArray[Any]
    clock: NDArray[Any]
    centre: Array
    scale: Array
    parameter_variance: Array  # (R, p) in plant units
    free_state: Array  # (n + 1,)
    disturbance: Array  # (p + 1, N) the filter's mean, and room to move it on
    s: Single  # (n, LANES) flat
    v: Single  # (H + 1, c, LANES) flat
    regimes: NDArray[Any]  # (R,) of OCCUPANCY

    @classmethod
    def of(cls, tables: Tables, horizon: int) -> "LinearWorkspace":
        """One for `prepare` to fill in. It serves for as long as these tables do."""
        lags, readouts, switcher, stream = tables.lags, tables.readouts, tables.switcher, tables.stream
        regimes, p = readouts.noise.shape
        n, nodes = len(lags.decay), len(switcher.test)
        return cls(
            free=np.empty((horizon, regimes, p), np.float32),
            joined=np.empty(horizon, np.int64),
            source=np.empty(n, np.int64),
            decay=np.empty(n, np.float32),
            weights=np.empty((regimes, p, n), np.float32),
            nodes=np.empty(nodes, NODE),
            level=np.empty((horizon, nodes), np.float32),
            guards=switcher.guards,
            clock=stream.clock,
            centre=lags.centre,
            scale=lags.scale,
            parameter_variance=np.empty((regimes, p)),
            free_state=np.empty(n + 1),
            disturbance=np.empty((p + 1, tables.belief.mean.shape[1])),
            s=aligned(n * LANES),
            v=aligned((horizon + 1) * len(lags.scale) * LANES),
            regimes=np.empty(regimes, OCCUPANCY),
        )


@lean
def prepare(pair: tuple[Tables, LinearWorkspace], label: Codes, level: Array) -> None:
    """Bring a workspace up to its tables' last row, under the signal label (H,) and level (H, q)."""
    tables, work = pair
    lags, readouts, stream = tables.lags, tables.readouts, tables.stream
    horizon, q = level.shape
    channels = len(lags.scale)
    _free_response(tables, work)
    _copy_switcher(tables, label, work)
    for h in range(horizon):
        for j in range(channels - q, channels):
            store(work.v, (h * channels + j) * LANES, (level[h, j - channels] - lags.centre[j]) / lags.scale[j])
    for i in range(len(stream.output)):
        store(work.v, i * LANES, stream.output[i].fed_back)
        for r in range(len(readouts.noise)):
            work.parameter_variance[r, i] = readouts.parameter_variance[r, i] * lags.scale[i] ** 2


@part
def _free_response(tables: Tables, work: LinearWorkspace) -> None:
    lags, readouts, stream = tables.lags, tables.readouts, tables.stream
    horizon, regimes, p = work.free.shape
    s = work.free_state
    for k in range(len(s)):
        s[k] = stream.s[k]
    for i in range(p):
        for j in range(work.disturbance.shape[1]):
            work.disturbance[i, j] = tables.belief.mean[i, j]
    joined = 0
    for h in range(horizon):
        for k in range(len(lags.decay)):
            late = lags.delay[k] - h
            s[k] *= lags.decay[k]
            if late > 0:
                s[k] += lags.drive[k] * stream.past[late - 1, lags.channel[k]]
            elif late == 0:
                work.source[joined] = (lags.channel[k] - h * len(lags.scale)) * LANES
                work.decay[joined] = lags.decay[k]
                for r in range(regimes):
                    for i in range(p):
                        work.weights[r, i, joined] = readouts.weights[r, i, k] * lags.drive[k]
                joined += 1
        work.joined[h] = joined
        for i in range(p):
            kalman.predict_mean(tables.noise.transition[i], work.disturbance[i], 0, work.disturbance[p])
            expected = kalman.dot(tables.noise.observation[i], work.disturbance[i])
            for r in range(regimes):
                work.free[h, r, i] = kalman.dot(readouts.weights[r, i], s) + expected


@part
def _copy_switcher(tables: Tables, label: Codes, work: LinearWorkspace) -> None:
    """A test of the label or its age becomes a test of channel 0 that every plan passes, or none."""
    switcher, clock = tables.switcher, tables.stream.clock[0]
    for k in range(len(work.nodes)):
        node = work.nodes[k]
        node.channel = LEAF if switcher.test[k] == LEAF else max(switcher.test[k], 0)
        node.left = switcher.left[k]
        node.active = switcher.active[k]
    code, age = clock.label, clock.age
    for h in range(len(label)):
        code, age = signal_ahead(switcher, code, age, label[h])
        for k in range(len(work.nodes)):
            work.level[h, k] = switcher.level[k]
            if switcher.test[k] in (LABEL, AGE):
                work.level[h, k] = np.inf if signal_goes_left(switcher, k, code, age) else -np.inf


@njit(inline="always")
def _switch(work: LinearWorkspace, h: int) -> None:
    """`switcher.switch` on sets of lanes."""
    nodes, regimes = work.nodes, work.regimes
    now = h * len(work.scale)
    staying = 0
    nodes[0].reaching = ALL
    for k in range(len(nodes)):
        node = nodes[k]
        if node.channel == LEAF:
            staying |= node.reaching & node.inside
            regimes[node.active].entering |= node.reaching & ~node.inside
            node.inside = node.reaching
        else:
            right = above(load(work.v, (now + node.channel) * LANES), work.level[h, k])
            nodes[node.left].reaching = node.reaching & ~right
            nodes[node.left + 1].reaching = node.reaching & right
    for g in range(len(work.guards)):
        guard = work.guards[g]
        beyond = above(guard.side * load(work.v, (now + guard.channel) * LANES), guard.side * guard.level)
        fired = beyond & staying & regimes[guard.source].inside
        regimes[guard.target].entering |= fired
        staying &= ~fired
    for r in range(len(regimes)):
        regimes[r].inside = regimes[r].entering | regimes[r].inside & staying
        regimes[r].entering = 0


@njit(inline="always")
def _step(work: LinearWorkspace, h: int) -> None:
    """`dynamics.step` on lanes. Each state is loaded once for two outputs, and the first such pass also moves it on."""
    s, v, weights = work.s, work.v, work.weights
    _, regimes, p = work.free.shape
    now = h * len(work.scale) * LANES
    after = now + len(work.scale) * LANES
    moved = False
    for r in range(regimes):
        lanes = work.regimes[r].inside
        for i in range(0, p if lanes else 0, 2):
            j = min(i + 1, p - 1)
            e, f = fill(work.free[h, r, i]), fill(work.free[h, r, j])
            for k in range(work.joined[h]):
                state = load(s, k * LANES)
                if not moved:
                    state = work.decay[k] * state + load(v, work.source[k] + now)
                    store(s, k * LANES, state)
                e, f = e + weights[r, i, k] * state, f + weights[r, j, k] * state
            moved = True
            store(v, after + i * LANES, where(lanes, clip(e, -MAX_ESTIMATE, MAX_ESTIMATE), load(v, after + i * LANES)))
            store(v, after + j * LANES, where(lanes, clip(f, -MAX_ESTIMATE, MAX_ESTIMATE), load(v, after + j * LANES)))


@lean
def roll(work: LinearWorkspace, u: Single, x: Single, regime: Whole) -> None:
    """Write the outputs and regimes of every plan, under linear regimes."""
    horizon, m, plans = u.shape
    p, channels = x.shape[1], len(work.scale)
    for first in range(0, plans, LANES):
        for k in range(len(work.decay)):
            store(work.s, k * LANES, 0)
        for k in range(len(work.nodes)):
            work.nodes[k].inside = ALL if k == work.clock[0].cell else 0
        for r in range(len(work.regimes)):
            work.regimes[r].inside = ALL if r == work.clock[0].regime else 0
            work.regimes[r].entering = 0
        for h in range(horizon):
            for j in range(p, p + m):
                value = load(u, (h * m + j - p) * plans + first)
                store(work.v, (h * channels + j) * LANES, (value - work.centre[j]) * (1 / work.scale[j]))
        for h in range(horizon):
            _switch(work, h)
            _step(work, h)
            taken = fill(0)
            for r in range(1, len(work.regimes)):
                taken = where(work.regimes[r].inside, r, taken)
            store(regime, h * plans + first, taken)
            for i in range(p):
                value = work.centre[i] + work.scale[i] * load(work.v, ((h + 1) * channels + i) * LANES)
                store(x, (h * p + i) * plans + first, value)
