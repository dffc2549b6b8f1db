"""The PID loops under which a log was taken, read from how its inputs answered its outputs.

    Δu = −kp · (Δx + (x − setpoint) / ti + td · Δ²x)

One more difference leaves the setpoint only on the ticks where it changed, and a trimmed fit ignores those.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ccast.rows import MAD_TO_STD, Array, Mask
from mpc import Gains, Problem
from mpc.pid import FILTER_RATIO
from sim.learned.disturbance import FEWEST_ROWS
from sim.learned.operation import Operation

MAX_UNEXPLAINED = 0.1  # of the variance of an input's moves, for it to count as a PID's
RESOLUTION = 1e-3  # of that variance; among fits that near, the least filter wins, as a derivative can undo a filter
TRIM = 4.0  # standard deviations, beyond which a tick is left out
FILTERS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # ticks: the time constants tried for the filter on the reading
ROUNDS, PAIRING_ROUNDS = 40, 4  # of trimming and of finding the derivative's filter; a few tell the outputs apart
SETTLING_TICKS = 8  # ticks after a run's start or a missing reading


class _LoopFit(NamedTuple):
    unexplained: float
    output: int = -1
    kp: float = 0.0
    ti: float = math.inf  # these three in ticks
    td: float = 0.0
    tf: float = 0.0


def logged_gains(operation: Operation, problem: Problem) -> Gains | None:
    """None unless some input was under a PID on one output. The others are held."""
    readable = np.isfinite(operation.x)
    readable[operation.starts] = False
    settled = lfilter(np.ones(SETTLING_TICKS), 1, ~readable, axis=0) == 0
    x = _filled(operation.x)
    loops = [_best_loop(x, u, settled) for u in operation.u.T[: problem.inputs]]
    _, pairing, kp, ti, td, tf = np.transpose(loops)
    if (pairing < 0).all():
        return None
    return Gains(kp, ti * problem.dt, td * problem.dt, tf=tf * problem.dt, pairing=pairing)


def _filled(x: Array) -> Array:
    ticks = np.arange(len(x))
    return np.transpose([np.interp(ticks, ticks[np.isfinite(own)], own[np.isfinite(own)]) for own in x.T])


def _best_loop(x: Array, u: Array, settled: Mask) -> _LoopFit:
    free = lfilter(np.ones(3), 1, (u == u.min()) | (u == u.max())) == 0
    moving = np.diff(u, prepend=u[0]) != 0
    usable = settled & (free & moving)[:, None]
    outputs = np.flatnonzero(usable.sum(axis=0) >= max(FEWEST_ROWS, len(u) // 4)).tolist()
    plain = min((_fit(x[:, i], u, usable[:, i], i, 0.0, PAIRING_ROUNDS) for i in outputs), default=_LoopFit(math.inf))
    if (i := plain.output) < 0:
        return _LoopFit(math.inf)
    fits = [_fit(x[:, i], u, usable[:, i], i, tf, ROUNDS) for tf in FILTERS]
    best = next(fit for fit in fits if fit.unexplained <= min(fits).unexplained + RESOLUTION)
    sensible = best.ti > 0 and best.unexplained < MAX_UNEXPLAINED
    return best if sensible else _LoopFit(math.inf)


def _fit(x: Array, u: Array, usable: Mask, output: int, tf: float, rounds: int) -> _LoopFit:
    """The input of row t answers the reading of row t − 1."""
    kept = math.exp(-1 / tf) if tf else 0.0
    change = lfilter([0, 1 - kept], [1, -kept], np.diff(x, prepend=x[0]))
    bend = np.diff(change, prepend=0.0)
    moves, rows, td = np.diff(u, 2, prepend=[u[0], u[0]]), usable, 0.0
    for _ in range(rounds):
        lag = td / FILTER_RATIO
        terms = -np.column_stack([bend, change, lfilter([1, -1], [lag + 1, -lag], bend)])
        weights = np.linalg.lstsq(terms[rows], moves[rows])[0]
        errors = np.abs(moves - terms @ weights)
        rows = usable & (errors <= TRIM * MAD_TO_STD * np.median(errors[usable]))
        kp, ki, kd = weights.tolist()
        if not kp or not moves[rows].any():
            return _LoopFit(math.inf)
        td = max(kd / kp, 0.0)
    unexplained = float(np.sum(errors[rows] ** 2) / np.sum(moves[rows] ** 2))
    return _LoopFit(unexplained, int(output), kp, kp / ki if ki else math.inf, round(td, 2), tf)
