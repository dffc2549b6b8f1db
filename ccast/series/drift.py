"""Online learning for `rbf` and `bayes`: recursive least squares on the weights that enter linearly."""

from dataclasses import dataclass

import numpy as np

from ccast.rows import Array
from ccast.schema import pack, same, unpack
from ccast.series.regressors import Mask, least_squares
from ccast.storage import State

WORTH = 100  # left alone, the weights become as uncertain as if they had been fitted to this many rows
RELAXATION = 1e-4  # per tick; where the stream excites them, the weights then remember about 1,000 ticks
NOISE_MEMORY = 200  # ticks

_KEYS = same("covariance", "resting", "variance")


@dataclass
class Drift:
    """The covariance relaxes toward a fixed one instead of growing, so a long hold cannot wind it up."""

    covariance: Array  # (p, k, k) of each output's weights, in units of its noise variance
    resting: Array  # (p, k, k)
    variance: Array  # (p,) of the noise in one tick

    @classmethod
    def of(cls, terms: Array, target: Array, free: Mask, variance: Array) -> "Drift":
        """After a fit of target (n, p) on terms (n, k). `free` (p, k) marks the weights that may move."""
        covariance, known = np.zeros((*free.shape, free.shape[1])), np.isfinite(target).T
        for j in np.flatnonzero(free.any(axis=1)):
            matrix = least_squares(terms[np.ix_(known[j], free[j])], target[known[j], j])[2]
            root = np.linalg.inv(np.linalg.cholesky(matrix))
            covariance[j][np.ix_(free[j], free[j])] = root.T @ root
        return cls(covariance, covariance * np.maximum(1.0, known.sum(axis=1) / WORTH)[:, None, None], variance)

    def step(self, terms: Array, error: Array) -> Array:
        """(k, p) the change in the weights, from one row's terms (k,) and errors (p,), NaN where there is none."""
        known, error, gain = np.isfinite(error), np.nan_to_num(error), self.covariance @ terms
        doubt = 1 + gain @ terms
        surprise = error**2 / (self.variance * doubt)
        share = known / (doubt * np.maximum(1.0, surprise / 16))  # an error beyond four deviations counts for less
        self.covariance = self.covariance - gain[:, :, None] * gain[:, None, :] * share[:, None, None]
        self.covariance += (self.resting - self.covariance) * RELAXATION
        self.variance = self.variance * (1 + known * (np.minimum(surprise, 50) - 1) / NOISE_MEMORY) + 1e-16
        return gain.T * (share * error)

    def state(self) -> State:
        return pack(self, _KEYS)

    @classmethod
    def from_state(cls, state: State) -> "Drift":
        return cls(**unpack(state, _KEYS))
