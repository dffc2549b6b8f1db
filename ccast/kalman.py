"""The Kalman filter and smoother of s[t] = F s[t-1] + v, y[t] = h·s[t] + w, for one series with gaps."""

import math
from dataclasses import dataclass

import numpy as np

from ccast.rows import Array

DIFFUSE = 1e6
"""The starting variance of a state about which nothing is known, for a series scaled to unit variance."""

_MAX_KEPT = 10**8  # numbers in the covariances of a whole series


@dataclass(frozen=True)
class System:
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
        """The one-step errors of the measured rows and their variances, from statsmodels' compiled filter."""
        from statsmodels.tsa.statespace import kalman_filter

        size = len(self.h)
        matrices = {"design": self.h[None], "obs_cov": [[self.r]], "transition": self.F, "state_cov": self.Q}
        compiled = kalman_filter.KalmanFilter(1, size, selection=np.eye(size), **matrices)
        compiled.bind(y.copy())
        compiled.initialize_known(np.zeros(size), self.start)
        compiled.set_conserve_memory(
            memory_no_predicted=True, memory_no_filtered=True, memory_no_gain=True, memory_no_smoothing=True
        )
        result, known = compiled.filter(), ~np.isnan(y)
        return result.forecasts_error[0, known], result.forecasts_error_cov[0, 0, known]


def companion(coefficients: Array, variance: float, stationary: bool) -> System:
    """y[t] = Σ coefficients[i]·y[t-1-i] + v, as a state of the latest values, measured without noise."""
    from scipy.linalg import solve_discrete_lyapunov

    size = len(coefficients)
    F, h = np.vstack([coefficients, np.eye(size - 1, size)]), np.eye(size)[0]
    Q = variance * np.outer(h, h)
    return System(F, Q, h, 0.0, solve_discrete_lyapunov(F, Q) if stationary else DIFFUSE * np.eye(size))


def summed(parts: list[System], noise: float) -> System:
    """The sum of independent components, measured with the variance `noise`."""
    from scipy.linalg import block_diag

    F, Q, start = (block_diag(*(getattr(part, name) for part in parts)) for name in ("F", "Q", "start"))
    return System(F, Q, np.concatenate([part.h for part in parts]), noise, start)
