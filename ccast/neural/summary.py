"""What neural regimes have learned, in an engineer's terms: gains at an operating point, and how they vary."""

import numpy as np

from ccast.method.summary import Names, RegimeSummary, Summary, Transition, read_step, step_response
from ccast.method.window import CODE, REGIME, START
from ccast.neural.dynamics import Network
from ccast.neural.operating_point import OperatingPoint
from ccast.neural.tables import DRAW_SHARE, Fitted, Ode
from ccast.rows import Array

TICKS = 5000  # a step response that has not settled by then counts as integrating or unstable
QUANTILES = np.linspace(0.05, 0.95, 7)  # of each input, at which the gains are compared


def summarise(fitted: Fitted, rows: Array, names: Names, dt: float, z: Array) -> Summary:
    """About the inputs and numeric signal z."""
    ode, noise, _ = fitted.tables
    p, m = len(names.outputs), len(names.inputs)
    regime = rows[:, REGIME].astype(np.int64)
    regimes = []
    for r in range(len(ode.drift.linear)):
        point = OperatingPoint.of(ode, r, z)
        gain, lag, dead = _read_steps(ode, point, m)
        labels = [names.labels[code] for code in np.flatnonzero(ode.regime_of == r)]
        regimes.append(
            RegimeSummary(
                share=float(np.mean(regime == r)),
                when=tuple(f"sig is {label!r}" for label in labels) if len(ode.drift.linear) > 1 else (),
                gain=gain,
                gain_error=_gain_error(fitted, r, point, m),
                time_constant=lag * dt,
                dead_time=dead * dt,
                noise=np.sqrt(noise.measurement) * ode.scale[:p],
                at=z[:m],
                gain_range=_gain_range(ode, r, z, rows[:, p:CODE], m),
            )
        )
    changes = np.column_stack([regime[:-1], regime[1:]])[(regime[:-1] != regime[1:]) & (rows[1:, START] == 0)]
    pairs, counts = np.unique(changes, axis=0, return_counts=True)
    transitions = tuple(
        Transition(source, target, count, " or ".join(regimes[target].when))
        for (source, target), count in zip(pairs.tolist(), counts.tolist(), strict=True)
    )
    return Summary(names.outputs, names.inputs, tuple(regimes), transitions)


def _read_steps(ode: Ode, point: OperatingPoint, inputs: int) -> Array:
    """(3, p, m) gains in plant units, and time constants and dead times in ticks."""
    p = len(point.estimate)
    units = ode.scale[:p, None] / ode.scale[p : p + inputs]
    curves = step_response(*point.state_space(ode, inputs), TICKS) / units
    readings = np.zeros((3, p, inputs))
    for i, j in np.ndindex(p, inputs):
        readings[:, i, j] = read_step(curves[:, i, j])
    readings[0] *= units
    return readings


def _gain_error(fitted: Fitted, regime: int, point: OperatingPoint, inputs: int) -> Array:
    """(p, m) to first order in the weights, from their posterior draws."""
    ode = fitted.tables.ode
    gains = []
    for k in range(len(fitted.drift_draws.linear)):
        drift, output = (Network._make(part[k] for part in net) for net in (fitted.drift_draws, fitted.output_draws))
        gains.append(OperatingPoint.near(drift, output, regime, point.point).gains(ode, inputs))
    return np.sqrt(np.mean((gains - point.gains(ode, inputs)) ** 2, axis=0)) / DRAW_SHARE


def _gain_range(ode: Ode, regime: int, z: Array, logged: Array, inputs: int) -> Array:
    """(2, p, m) the least and the greatest gains, as each input in turn moves over its logged range."""
    gains = []
    for j in range(inputs):
        for value in [z[j], *np.quantile(logged[:, j], QUANTILES)]:
            moved = np.where(np.arange(len(z)) == j, value, z)
            gains.append(OperatingPoint.of(ode, regime, moved).gains(ode, inputs))
    return np.array([np.min(gains, axis=0), np.max(gains, axis=0)]) if gains else np.empty((2, len(ode.output.skip), 0))
