"""A first linear model and its state sequence, by subspace identification (Van Overschee and De Moor, 1994).

The outputs of the coming ticks are regressed on the past and on the coming inputs. The part that the past explains has
few dimensions, and those are the states.
"""

from dataclasses import dataclass

import numpy as np

from ccast.identification.neural.record import TrainingSet
from ccast.identification.samples import scan
from ccast.rows import Array, Mask

LAGS = 8  # of each channel
AVERAGING_RATES = (0.2, 0.06, 0.02)  # per tick, of the averages that stand for the further past
FUTURE_TICKS = 12
RIDGE = 1e-7  # per row
MIN_POLE = 0.35  # the least pole. One Runge-Kutta step gives no real pole below 0.27


@dataclass(frozen=True)
class Subspace:
    states: Array  # (T, ·) before each row: of unit variance, and the strongest first
    coming: Array  # (T, FUTURE_TICKS, k) the delayed inputs
    estimate: Array  # (T, FUTURE_TICKS, p) the regression's
    error: Array  # (T, FUTURE_TICKS, p) its error; NaN where there is nothing to learn from

    @classmethod
    def of(cls, record: TrainingSet, only: Mask | None = None) -> "Subspace":
        """Fitted to `only` (T,) some rows, or to all."""
        samples, v = record.samples, record.v
        regime_columns = np.eye(record.regimes)[record.regime]
        rows, p = samples.x.shape
        ticks, first = np.arange(rows)[:, None], samples.run_start[:, None]
        channels = np.column_stack([samples.x, v])
        recent = channels[np.maximum(ticks - np.arange(1, LAGS + 1), first)]
        averages = [
            scan(np.full(channels.shape[1], 1 - rate), np.where(ticks == first, 1, rate) * recent[:, 0], samples.start)
            for rate in AVERAGING_RATES
        ]
        past = np.column_stack([recent.reshape(rows, -1), *averages])
        later = np.minimum(ticks + np.arange(FUTURE_TICKS), rows - 1)
        usable = (samples.run_start[later[:, -1]] <= ticks[:, 0] - 2) & (ticks[:, 0] + FUTURE_TICKS <= rows)
        usable &= record.weight[later].any(axis=(1, 2))
        usable &= True if only is None else only
        design = np.column_stack([past, v[later].reshape(rows, -1), regime_columns])
        future = samples.x[later].reshape(rows, -1)
        weights = regress(design[usable], future[usable])
        free = past @ weights[: past.shape[1]]
        free -= free[usable].sum(axis=0) / max(usable.sum(), 1)
        variance, directions = np.linalg.eigh(free[usable].T @ free[usable] / max(usable.sum(), 1))
        strength = np.sqrt(np.maximum(variance[::-1], 1e-20))
        estimate = (design @ weights).reshape(rows, FUTURE_TICKS, p)
        error = np.where(usable[:, None, None] & (record.weight[later] > 0), samples.x[later] - estimate, np.nan)
        return cls(free @ directions[:, ::-1] / strength, v[later], estimate, error)


def linear_parts(states: Array, record: TrainingSet) -> tuple[Array, Array, Array]:
    """[A B c] (n, n + k + 1) and [C D d] (p, n + k + 1) for states (T, n), and each state's usual |ds/dt| (n,)."""
    samples, v, n = record.samples, record.v, states.shape[1]
    rows = np.flatnonzero(record.ticks_into_run[1:] > 2)
    ones = np.ones(len(rows))
    before, after = states[rows], states[rows + 1]
    discrete = regress(np.column_stack([before, v[rows], ones]), after).T
    output = regress(np.column_stack([after, v[rows], ones]), samples.x[rows]).T

    poles, modes = np.linalg.eig(discrete[:, :n])
    tame = np.where(poles.imag == 0, np.abs(poles), poles).astype(complex)
    rates = np.log(np.clip(np.abs(tame), MIN_POLE, 1.0)) + 1j * np.clip(np.angle(tame), -2.0, 2.0)
    moving = np.abs(poles - 1) > 1e-9
    steady = np.where(moving & (np.abs(rates) > 0), rates / np.where(moving, poles - 1, 1), 1)  # keeps steady gains
    inverse = np.linalg.pinv(modes)
    drift = np.column_stack([(modes * rates) @ inverse, (modes * steady) @ inverse @ discrete[:, n:]]).real
    return drift, output, (after - before).std(axis=0) + 1e-6


def regress(design: Array, target: Array, ridge: float = RIDGE) -> Array:
    gram = design.T @ design
    gram += ridge * max(len(design), 1) * np.eye(len(gram))
    return np.asarray(np.linalg.solve(gram, design.T @ target), np.float64)
