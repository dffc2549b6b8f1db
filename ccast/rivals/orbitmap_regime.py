"""OrbitMap's regimes, ds/dt = p + Q s + A s² and e = u + V s, stepped once a tick, and how one is fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccast.lags import BOUND, lag_table
from ccast.rows import Array, carry_forward

FIT_HORIZON = 5
"""The ticks ahead on which regimes are refined and a threshold is judged."""

_EM_ROUNDS = 8
_FLOOR = 1e-10


def times(matrix: Array, vector: Array) -> Array:
    """Matrix times vector along the last axes."""
    return vector @ matrix.T if matrix.ndim == 2 else (matrix @ vector[..., None])[..., 0]


@dataclass(frozen=True)
class QuadraticRegime:
    """k latent states and n scaled outputs. With one more leading axis on every field, a stack of regimes."""

    p: Array  # (k,)
    Q: Array  # (k, k)
    A: Array  # (k, k) on the squares of the states
    u: Array  # (n,)
    V: Array  # (n, k)
    reach: Array  # (k,) the squares stop growing here, at the edge of the data, so that no orbit escapes in finite time
    process: Array  # (k, k) covariance
    noise: Array  # (n,) variances
    entry: Array  # (k, k) covariance of the state at the start of a segment

    def step(self, s: Array) -> Array:
        squares = np.minimum(s * s, self.reach)
        return (s + self.p + times(self.Q, s) + times(self.A, squares)).clip(-BOUND, BOUND)

    def estimate(self, s: Array) -> Array:
        return self.u + times(self.V, s)

    def track(self, s: Array, covariance: Array, x: Array) -> tuple[Array, Array]:
        """One row of the extended Kalman filter, for a stack. Each missing output is left out."""
        slope = np.eye(s.shape[1]) + self.Q + 2 * self.A * (s * (s * s < self.reach))[:, None]
        s, covariance = self.step(s), (slope @ covariance @ slope.mT + self.process).clip(-BOUND, BOUND)
        known = ~np.isnan(x)
        V = self.V * known[:, None]
        shared = V @ covariance
        gain: Any = np.linalg.solve(shared @ V.mT + self.noise[:, None] * np.eye(len(x)), shared).mT
        covariance = covariance - gain @ shared
        return s + times(gain, np.where(known, x - self.estimate(s), 0)), (covariance + covariance.mT) / 2


def stacked(regimes: list[QuadraticRegime]) -> QuadraticRegime:
    return QuadraticRegime(**{name: np.stack([vars(regime)[name] for regime in regimes]) for name in vars(regimes[0])})


def create(x: Array, step: float) -> tuple[QuadraticRegime, Array]:
    """Fit a segment x (T, n), whose outputs move by about `step` a tick. Returns the regime and its states (T, k).

    EM gives a linear system; Levenberg-Marquardt then refines its dynamics and adds the quadratic part.
    """
    filled = carry_forward(x, carry_forward(x[::-1])[-1])
    centre = filled.mean(axis=0)
    drift = filled - lag_table(filled, 4, 1).mean(axis=1)
    states = np.column_stack([filled - centre, drift @ np.linalg.eigh(drift.T @ drift)[1][:, -1]])
    size = states.shape[1]
    blur = np.tile(0.01 * np.diag(np.mean(np.diff(states, axis=0) ** 2, axis=0)), (len(x), 1, 1))
    regime = _maximise(filled, states, blur, np.zeros((len(x) - 1, size, size)), step)
    regime = replace(regime, noise=regime.noise + 0.2 * np.diag(regime.process)[:-1])
    for _ in range(_EM_ROUNDS):
        found = _expect(regime, x, states[0])
        states, covariances = found.smoothed_state.T, found.smoothed_state_cov.transpose(2, 0, 1)
        expected = np.where(np.isnan(x), regime.estimate(states), x)
        regime = _maximise(expected, states, covariances, found.smoothed_state_autocov.transpose(2, 0, 1)[:-1], step)
    found = _expect(regime, x, states[0])
    return _refine(regime, x, found.filtered_state.T, step), found.smoothed_state.T.copy()


def _expect(regime: QuadraticRegime, x: Array, first: Array) -> Any:
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    eye = np.eye(len(first))
    dynamics = {"transition": eye + regime.Q, "state_intercept": regime.p, "state_cov": regime.process}
    reading = {"design": regime.V, "obs_intercept": regime.u, "obs_cov": np.diag(regime.noise)}
    smoother = KalmanSmoother(x.shape[1], len(first), selection=eye, filter_univariate=True, **dynamics, **reading)
    smoother.bind(x.copy())
    smoother.initialize_known(first, regime.entry)
    return smoother.smooth()


def _maximise(x: Array, states: Array, covariances: Array, crossed: Array, step: float) -> QuadraticRegime:
    """EM's M-step. A prior worth a few rows holds the dynamics to standing still where a segment is short."""
    rows, size = states.shape
    lifted = np.column_stack([states, np.ones(rows)])
    moments = lifted[:, :, None] * lifted[:, None] + np.pad(covariances, ((0, 0), (0, 1), (0, 1)))
    prior = np.diag([*[(0.5 * step) ** 2] * size, 2.0]) + _FLOOR * np.eye(size + 1)
    still = np.diag([*[1.0] * (size - 1), 0.5, 0.0])[:size]
    before, after = moments[:-1].sum(axis=0), moments[1:, :size, :size].sum(axis=0)
    between = states[1:].T @ lifted[:-1] + np.pad(crossed.sum(axis=0), ((0, 0), (0, 1)))
    F = np.linalg.solve(before + prior, (between + still @ prior).T).T
    if (radius := np.abs(np.linalg.eigvals(F[:, :size])).max()) > 1:
        F[:, :size] /= radius
    process = (after - F @ between.T - between @ F.T + F @ before @ F.T) / (rows - 1)
    values, vectors = np.linalg.eigh(process)
    floor = (0.01 * step) ** 2 + _FLOOR + 1e-12 * values.max()
    V = np.linalg.solve(moments.sum(axis=0) + floor * np.eye(size + 1), lifted.T @ x).T
    noise = np.mean((x - lifted @ V.T) ** 2, axis=0) + np.diag(V[:, :size] @ covariances.mean(axis=0) @ V[:, :size].T)
    entry = moments[:, :size, :size].mean(axis=0) + np.diag([*[1.0] * (size - 1), floor])
    process = (vectors * np.maximum(values, floor)) @ vectors.T
    Q, reach = F[:, :size] - np.eye(size), (states**2).max(axis=0)
    parts = F[:, size], Q, np.zeros((size, size)), V[:, size], V[:, :size], reach, process, noise + floor, entry
    return QuadraticRegime(*(np.ascontiguousarray(part) for part in parts))


def _refine(regime: QuadraticRegime, x: Array, filtered: Array, step: float) -> QuadraticRegime:
    """Fit p, Q and A to the errors up to `FIT_HORIZON` ticks on from each filtered state, where the rows allow.

    Squares extrapolate badly, so A is held near zero unless setting it free lowers the error by a third.
    """
    from scipy.optimize import least_squares

    size, starts = len(regime.p), len(x) - FIT_HORIZON
    if starts < 10 * size:
        return regime
    reach = regime.reach + step**2
    sizes = np.r_[reach, np.sqrt(reach), 1] / step  # a unit moves the state by about a step

    def decode(point: Array) -> QuadraticRegime:
        A, Q, p = np.split(point.reshape(size, -1) / sizes, [size, 2 * size], axis=1)
        return replace(regime, A=A.copy(), Q=regime.Q + Q, p=regime.p + p[:, 0])

    def errors(point: Array, penalty: Array) -> Array:
        trial, s, parts = decode(point), filtered[:starts], [penalty * point]
        for ahead in range(1, FIT_HORIZON + 1):
            s = trial.step(s)
            parts.append(np.nan_to_num(x[ahead : ahead + starts] - trial.estimate(s)).ravel() / step)
        return np.concatenate(parts)

    def solve(on_squares: float) -> Any:
        penalty = np.tile(np.repeat([on_squares, 4.0], [size, size + 1]), size)
        return least_squares(errors, 0 * penalty, method="lm", x_scale=1.0, ftol=1e-2, args=(penalty,))

    held, free = solve(30.0), solve(2.0)
    return decode(free.x if free.cost < 2 / 3 * held.cost else held.x)
