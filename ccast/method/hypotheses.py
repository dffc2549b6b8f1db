"""What may have become of the plant since its errors grew: a load, a known regime, or a new one.

Given the filter's state before them, the latest rows are Gaussian under each, so each has an evidence in closed form.
"""

import math
from typing import NamedTuple

import numpy as np

from ccast.filtering.disturbance import System
from ccast.filtering.whitening import Whitened, whiten
from ccast.regimes.criteria import TAIL_FREEDOM
from ccast.regimes.tables import RECENT_ROWS, Tables
from ccast.regimes.weights import offspring_prior, posterior
from ccast.rows import Array

RESTLESSNESS = (0.0, 1e-4, 1e-2)  # a load that has jumped may go on moving by so much of a step's variance each tick


class Explanation(NamedTuple):
    """Of one output's latest rows."""

    cost: float  # −log evidence
    weights: Array  # (k,) on the lags that it reads
    cov: Array  # (k, k)
    noise: float  # the variance of its one-step error
    mean: Array  # (N,) the filter's state after those rows
    state_cov: Array  # (N, N)
    sensitivity: Array  # (N, k)


class Evidence:
    """Of the last `since` rows, output by output."""

    def __init__(self, tables: Tables, since: int) -> None:
        self._tables = tables
        stream = tables.stream
        clock = stream.clock[0]
        self._active = int(clock["regime"])
        self._rows = (clock["tick"] + np.arange(1 - since, 1)) % RECENT_ROWS
        oldest = (clock["tick"] + 1 - min(RECENT_ROWS, clock["dwell"])) % RECENT_ROWS
        self._absorbed = stream.recent_mean[self._rows[0], :, 0] - stream.recent_mean[oldest, :, 0]
        self._outputs = range(len(stream.output))
        self._changed = [self._filtered(i, tables.noise.unrest[i], 0.0) for i in self._outputs]

    def of_load(self) -> float:
        """The cost of the active regime, under a jump in the disturbance of whichever outputs need one."""
        noise, total = self._tables.noise, 0.0
        for i in self._outputs:
            jump = noise.load_step[i].copy()
            jump[0, 0] *= 2
            filtered = [self._filtered(i, 0 * jump, 0.0)]
            filtered += [self._filtered(i, jump + noise.unrest[i], size * jump) for size in RESTLESSNESS]
            total += min(self._explain(i, each, self._active).cost for each in filtered)
        return total

    def of_regime(self, regime: int) -> list[Explanation]:
        return [self._explain(i, self._changed[i], regime) for i in self._outputs]

    def of_offspring(self, relative: int) -> list[Explanation]:
        """A new regime, which starts from its relative and is free to move in the ways that regimes differ."""
        lags, readouts = self._tables.lags, self._tables.readouts
        priors = [offspring_prior(lags, readouts, relative, i) for i in self._outputs]
        return [self._explain(i, self._changed[i], relative, priors[i]) for i in self._outputs]

    def _filtered(self, i: int, at_onset: Array, process: Array | float) -> Whitened:
        """The lags that output i reads, and its readings, through the filter with this much more covariance."""
        noise, stream = self._tables.noise, self._tables.stream
        transition, observation = noise.transition[i], noise.observation[i]
        state = stream.recent_mean[self._rows[0], i]
        expected = np.empty(len(self._rows))
        for t in range(len(expected)):
            state = transition @ state if t else state
            expected[t] = observation @ state
        x = stream.recent_x[self._rows, i]
        table = np.column_stack([stream.recent_s[np.ix_(self._rows, self._tables.lags.reads[i])], x - expected])
        start = transition @ noise.steady[i] @ transition.T + noise.process[i] + at_onset
        start[0, 0] += self._absorbed[i] ** 2  # the change may have begun sooner, and passed for a load
        process = noise.process[i] + process
        system = System(
            transition,
            process,
            observation,
            noise.white[i],
            observation,
            observation,
            0.0,
            start,
            0 * start,
            0 * start,
            0,
        )
        found = whiten(system, np.nan_to_num(table), ~np.isnan(x), np.zeros(len(x), np.int64))
        found.mean[:, -1] += state
        return found

    def _explain(self, i: int, filtered: Whitened, regime: int, prior: Array | None = None) -> Explanation:
        readouts, usual = self._tables.readouts, self._tables.noise.usual[i]
        reads = self._tables.lags.reads[i]
        repeated = np.diff(reads, prepend=-1) == 0
        weights = readouts.weights[regime, i, reads] * ~repeated
        s, x = filtered.table[:, :-1], filtered.table[:, -1]
        residual = x - s @ weights
        factor = readouts.noise[regime, i] / usual
        prior = readouts.cov[regime, i] if prior is None else prior
        change, cov, log_evidence = posterior(prior, s.T @ s, s.T @ residual, factor)
        explained = change @ s.T @ residual / factor
        squares = max(residual @ residual / factor - explained, 0.0)
        count = np.count_nonzero(~np.isnan(self._tables.stream.recent_x[self._rows, i]))
        cost = 0.5 * (filtered.log_variances + count * math.log(factor) + explained) - log_evidence
        cost += 0.5 * (TAIL_FREEDOM + count) * math.log1p(squares / TAIL_FREEDOM)
        weights = weights + change
        noise = usual * factor * (TAIL_FREEDOM + squares) / (TAIL_FREEDOM + count)
        sensitivity = -filtered.mean[:, :-1]
        return Explanation(
            cost, weights, cov, noise, filtered.mean[:, -1] + sensitivity @ weights, filtered.cov, sensitivity
        )
