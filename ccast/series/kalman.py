"""The Kalman filter and smoother of s[t] = F s[t-1] + v, y[t] = h·s[t] + w, for one series with gaps."""

import math
from dataclasses import dataclass

import numba
import numpy as np

from ccast.compiled.compiling import strict
from ccast.rows import Array, Codes

DIFFUSE_VARIANCE = 1e6
"""The starting variance of a state about which nothing is known, for a series scaled to unit variance."""

_MAX_KEPT = 10**8  # numbers in the covariances of a whole series


@dataclass(frozen=True)
class SeriesSystem:
    """k states, with v ~ N(0, Q), w ~ N(0, r), and s ~ N(0, start) at the first row."""

    F: Array  # (k, k)
    Q: Array  # (k, k)
    h: Array  # (k,)
    r: float
    start: Array  # (k, k)

    def predict(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The state one row later."""
        return self.F @ mean, self.F @ covariance @ self.F.T + self.Q

    def correct(self, mean: Array, covariance: Array, y: float) -> tuple[Array, Array]:
        """The state once its own row's y is known. NaN changes nothing."""
        if math.isnan(y):
            return mean, covariance
        shared = covariance @ self.h
        gain = shared / (self.h @ shared + self.r)
        covariance = covariance - np.outer(gain, shared)
        return mean + gain * (y - self.h @ mean), (covariance + covariance.T) / 2

    def filter(self, y: Array) -> tuple[Array, Array]:
        """Means (T, k) and covariances (T, k, k) of each state, given the rows up to its own."""
        if len(y) * self.F.size > _MAX_KEPT:
            raise ValueError(f"x has {len(y)} rows; with {len(self.h)} states pass at most {_MAX_KEPT // self.F.size}")
        means, covariances = np.empty((len(y), len(self.h))), np.empty((len(y), *self.F.shape))
        state = np.zeros(len(self.h)), self.start
        for t, value in enumerate(y):
            means[t], covariances[t] = state = self.correct(*state, value)
            state = self.predict(*state)
        return means, covariances

    def smooth(self, y: Array) -> tuple[Array, Array]:
        """The same given all rows (Rauch, Tung and Striebel)."""
        means, covariances = self.filter(y)
        for t in range(len(y) - 2, -1, -1):
            mean, covariance = self.predict(means[t], covariances[t])
            # Least squares, as the covariance is singular where a past value is known exactly.
            gain = np.linalg.lstsq(covariance, self.F @ covariances[t], rcond=1e-14)[0].T
            means[t] += gain @ (means[t + 1] - mean)
            covariances[t] += gain @ (covariances[t + 1] - covariance) @ gain.T
        return means, covariances

    def innovations(self, y: Array) -> tuple[Array, Array]:
        """The one-step errors of the measured rows and their variances, which give the likelihood."""
        rows, columns = map(np.ascontiguousarray, np.nonzero(self.F))
        F, Q, h, P, y = (np.array(part, order="C") for part in (self.F[rows, columns], self.Q, self.h, self.start, y))
        errors, variances = _innovations(rows, columns, F, Q, h, P, y, self.r)[:, ~np.isnan(y)]
        return errors, variances


@strict
def _innovations(rows: Codes, columns: Codes, F: Array, Q: Array, h: Array, P: Array, y: Array, r: float) -> Array:
    """The filter on the nonzero entries of F. A season has about 2k of them, so a row costs k² and not k³."""
    size = len(h)
    out, mean, shared, FP = np.zeros((2, len(y))), np.zeros(size), np.zeros(size), np.zeros((size, size))
    for t in range(len(y)):
        if not math.isnan(y[t]):
            error, variance = y[t], r
            shared[:] = 0
            for i in range(size):
                if h[i]:
                    error -= h[i] * mean[i]
                    for j in range(size):
                        shared[j] += h[i] * P[i, j]
            for i in range(size):
                variance += h[i] * shared[i]
            out[0, t], out[1, t] = error, variance
            weight = 1 / variance if variance > 0 else 0.0
            for i in range(size):
                mean[i] += shared[i] * weight * error
                for j in range(size):
                    P[i, j] -= shared[i] * shared[j] * weight
        before = mean.copy()
        mean[:], FP[:] = 0, 0
        for n in range(len(F)):
            mean[rows[n]] += F[n] * before[columns[n]]
            _add(FP[rows[n]], F[n], P[columns[n]])
        for i in range(size):
            for j in range(size):
                P[i, j] = Q[i, j]
        for n in range(len(F)):
            _add(P[rows[n]], F[n], FP[:, columns[n]])
    return out


@numba.njit(inline="always")
def _add(total: Array, factor: float, values: Array) -> None:
    for j in range(len(total)):
        total[j] += factor * values[j]


def companion(coefficients: Array, variance: float, stationary: bool) -> SeriesSystem:
    """y[t] = Σ coefficients[i]·y[t-1-i] + v, as a state of the latest values, measured without noise."""
    from scipy.linalg import solve_discrete_lyapunov

    size = len(coefficients)
    F, h = np.vstack([coefficients, np.eye(size - 1, size)]), np.eye(size)[0]
    Q = variance * np.outer(h, h)
    return SeriesSystem(F, Q, h, 0.0, solve_discrete_lyapunov(F, Q) if stationary else DIFFUSE_VARIANCE * np.eye(size))


def summed(parts: list[SeriesSystem], noise: float) -> SeriesSystem:
    """The sum of independent components, measured with the variance `noise`."""
    from scipy.linalg import block_diag

    F, Q, start = (block_diag(*(getattr(part, name) for part in parts)) for name in ("F", "Q", "start"))
    return SeriesSystem(F, Q, np.concatenate([part.h for part in parts]), noise, start)
