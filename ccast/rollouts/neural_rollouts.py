"""A neural regime's forecast mean for many plans at once: `neural.dynamics.step` on a block of LANES plans."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ccast.compiled.compiling import kernel, lean
from ccast.compiled.lanes import LANES, Single, Whole, aligned, clip, fill, load, sqrt, store
from ccast.neural.generator import adaptation_under, delayed_ahead, regimes_ahead
from ccast.regimes.network import MAX_STATE, STAGE_WEIGHTS, STAGES, TABLEAU, Network
from ccast.regimes.ode import parts
from ccast.regimes.tables import Tables
from ccast.rows import Array, Codes


class NeuralWorkspace(NamedTuple):
    """What all plans share over the coming H ticks, and room to roll out one block of them."""

    drift: Network  # in single precision
    output: Network
    start: Single  # (n,)
    regimes: Codes  # (H,)
    channel: Codes  # (k,)
    delay: Codes  # (k,)
    delayed_slope: (
        Single  # (H, k) a delayed input is delayed_base + delayed_slope · its input in plant units, after the dead time
    )
    delayed_base: Single  # (H, k)
    output_base: Single  # (H, p) an output is output_base + scale · e
    scale: Single  # (p,)
    parameter_variance: Array  # (R, p) zeros: every plan meets the same regimes
    point: Single  # (n + k, LANES) flat, as are the rest
    stage: Single  # (n + k, LANES)
    boxed: Single  # (n + k, LANES)
    units: Single  # (units, LANES)
    values: Single  # (STAGES·n or p, LANES)

    @classmethod
    def of(cls, tables: Tables, horizon: int) -> "NeuralWorkspace":
        """One for `prepare` to fill in. It serves for as long as these tables do."""
        ode: Any = tables.ode
        drift, output = (Network._make(part.astype(np.float32) for part in net) for net in (ode.drift, ode.output))
        (n, width), p = drift.skip.shape, len(output.skip)
        return cls(
            drift=drift,
            output=output,
            start=np.empty(n, np.float32),
            regimes=np.empty(horizon, np.int64),
            channel=ode.channel,
            delay=ode.delay,
            delayed_slope=np.empty((horizon, width - n), np.float32),
            delayed_base=np.empty((horizon, width - n), np.float32),
            output_base=np.empty((horizon, p), np.float32),
            scale=ode.scale[:p].astype(np.float32),
            parameter_variance=np.zeros((len(drift.linear), p)),
            point=aligned(width * LANES),
            stage=aligned(width * LANES),
            boxed=aligned(width * LANES),
            units=aligned(max(len(drift.inner), len(output.inner)) * LANES),
            values=aligned(max(STAGES * n, p) * LANES),
        )


@kernel
def prepare(pair: tuple[Tables, NeuralWorkspace], label: Codes, level: Array) -> None:
    """Bring a workspace up to its tables' last row, under the signal label (H,) and level (H, q)."""
    tables, work = pair
    ode: Any = tables.ode
    at = parts(ode)
    horizon, p = work.output_base.shape
    m = len(ode.scale) - p - level.shape[1]
    delayed_inputs = delayed_ahead(ode, tables.stream.past, np.zeros((horizon, m)), level)
    regimes = regimes_ahead(tables.switcher, tables.stream, label)
    adaptation = np.empty(at.size)
    for i in range(at.load):
        work.start[i] = tables.belief.mean[0, i]
    for h in range(horizon):
        work.regimes[h] = regimes[h]
        adaptation_under(ode, tables.belief.mean[0], tables.stream.clock[0].regime, regimes[h], adaptation)
        for j in range(len(ode.channel)):
            gain = 1 + adaptation[at.gain + j]
            planned = ode.channel[j] < m and h >= ode.delay[j]
            work.delayed_slope[h, j] = gain / ode.scale[p + ode.channel[j]] if planned else 0.0
            work.delayed_base[h, j] = gain * delayed_inputs[h, j] + adaptation[at.load + j]
        for i in range(p):
            work.output_base[h, i] = ode.centre[i] + ode.scale[i] * adaptation[at.offset + i]


@njit(inline="always")
def _evaluate(network: Network, regime: int, point: Single, work: NeuralWorkspace, first: int) -> None:
    """`dynamics.evaluate`, into the rows of `work.values` from `first` on."""
    outputs, width = network.skip.shape
    for k in range(width):
        store(work.boxed, k * LANES, clip(load(point, k * LANES), network.low[k], network.high[k]))
    for even in range(0, len(network.inner), 2):  # each argument is loaded once for two units
        odd = min(even + 1, len(network.inner) - 1)
        a = fill(network.inner[even, width])
        b = fill(network.inner[odd, width])
        for k in range(width):
            boxed = load(work.boxed, k * LANES)
            a = a + network.inner[even, k] * boxed
            b = b + network.inner[odd, k] * boxed
        store(work.units, odd * LANES, sqrt(1 + b * b) - 1)
        store(work.units, even * LANES, a / sqrt(1 + a * a))
    for i in range(outputs):
        value = fill(network.linear[regime, i, width])
        for k in range(width):
            value = value + network.linear[regime, i, k] * load(point, k * LANES)
            value = value + network.skip[i, k] * load(work.boxed, k * LANES)
        for j in range(len(network.inner)):
            value = value + network.outer[i, j] * load(work.units, j * LANES)
        store(work.values, (first + i) * LANES, value)


@njit(inline="always")
def _step(work: NeuralWorkspace, regime: int) -> None:
    """`dynamics.step`. The delayed inputs must stand in both `point` and `stage`."""
    n = len(work.start)
    for stage in range(STAGES):
        for i in range(n):
            s = load(work.point, i * LANES)
            for before in range(stage):
                s = s + TABLEAU[stage, before] * load(work.values, (before * n + i) * LANES)
            store(work.stage, i * LANES, s)
        _evaluate(work.drift, regime, work.stage, work, stage * n)
    for i in range(n):
        s = load(work.point, i * LANES)
        for stage in range(STAGES):
            s = s + STAGE_WEIGHTS[stage] * load(work.values, (stage * n + i) * LANES)
        store(work.point, i * LANES, clip(s, -MAX_STATE, MAX_STATE))


@lean
def roll(work: NeuralWorkspace, u: Single, x: Single, regime: Whole) -> None:
    """Write the outputs and regimes of every plan, under a network."""
    horizon, m, plans = u.shape
    n, p = len(work.start), len(work.scale)
    for first in range(0, plans, LANES):
        for i in range(n):
            store(work.point, i * LANES, work.start[i])
        for h in range(horizon):
            for j in range(len(work.channel)):
                delayed_input = fill(work.delayed_base[h, j])
                if work.delayed_slope[h, j] != 0:
                    planned = load(u, ((h - work.delay[j]) * m + work.channel[j]) * plans + first)
                    delayed_input = delayed_input + work.delayed_slope[h, j] * planned
                store(work.point, (n + j) * LANES, delayed_input)
                store(work.stage, (n + j) * LANES, delayed_input)
            _step(work, work.regimes[h])
            _evaluate(work.output, work.regimes[h], work.point, work, 0)
            store(regime, h * plans + first, work.regimes[h])
            for i in range(p):
                value = work.output_base[h, i] + work.scale[i] * load(work.values, i * LANES)
                store(x, (h * p + i) * plans + first, value)
