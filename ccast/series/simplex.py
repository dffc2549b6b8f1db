"""Sugihara-May prediction as a forecaster: what followed the most similar moments of the past will follow again."""

import numpy as np

from ccast.forecaster import Forecast, Model
from ccast.lags import Scale
from ccast.rows import Array, Codes, RunRows, carry_forward, whole
from ccast.schema import pack, restore, same
from ccast.series.embedding import closeness, cross_predict, scan_dimensions, shifted
from ccast.storage import State

__all__ = ["Simplex"]

CANDIDATES = 200  # the nearest vectors, among which each lead finds D + 1 with a measured future
MEASURED_LEADS = 32
GAP = 2 * MEASURED_LEADS  # empty rows between runs: no delay vector or measured lead reaches across


class Simplex(Model):
    """Equation (3) of Miyano et al., for each output by itself. Inputs and the signal are ignored.

    `dimension` is the embedding dimension D, by default the one that predicts best. The library is the last `rows`
    rows, and every update adds to it.
    """

    def __init__(self, *, dimension: int | None = None, rows: int = 10_000) -> None:
        self.dimension = None if dimension is None else whole("dimension", dimension, 1, GAP)
        self.rows = whole("rows", rows, 4 * GAP, 10**7)

    def _fit(self, runs: list[RunRows]) -> None:
        self._scale = Scale.of([run.x for run in runs])
        self._x = self._held = np.empty((0, self.layout.outputs))  # as measured, and with gaps holding their value
        self._run = np.empty(0, np.int64)
        for run in runs:
            self._restart()
            self._append(self._scale.apply(run.x))
        self.dimensions = [self.dimension or scan_dimensions(series)[0] for series in self._x.T]
        trials = [cross_predict(x, d, MEASURED_LEADS) for x, d in zip(self._x.T, self.dimensions, strict=True)]
        self._variance = carry_forward(np.column_stack([trial.rms() ** 2 for trial in trials]), 1.0)

    def _append(self, x: Array, *, joined: bool = True) -> None:
        held = carry_forward(x, self._held[-1]) if joined else x
        run = (self._run[-1] if len(self._run) else 0) + (not joined)
        self._x, self._held = np.vstack([self._x, x])[-self.rows :], np.vstack([self._held, held])[-self.rows :]
        self._run = np.append(self._run, np.full(len(x), run))[-self.rows :]

    def _restart(self) -> None:
        self._append(np.full((GAP, self.layout.outputs), np.nan), joined=False)

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        self._append(self._scale.apply(x)[None])

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        mean, variance = np.stack([self._predict(output, len(u)) for output in range(self.layout.outputs)], axis=2)
        std = np.sqrt(variance + 1e-12) * self._scale.spread
        return Forecast(self._scale.undo(mean), std, np.zeros(len(u), np.int64))

    def _predict(self, output: int, horizon: int) -> Array:
        """(2, H) mean and variance, from the latest measurement. With nothing to go on, those of the fitted log."""
        x, held, dimension = self._x[:, output], self._held[:, output], self.dimensions[output]
        measured = np.flatnonzero(np.isfinite(x))
        if len(measured) < 2 or self._run[measured[-1]] != self._run[-1]:
            return np.array([np.zeros(horizon), np.ones(horizon)])
        now = measured[-1]
        leads = len(x) - now + np.arange(horizon)
        squared = np.where(np.isfinite(x[:now]), 0.0, np.nan)
        for lag in range(min(dimension, now)):
            if np.isfinite(held[now - lag]):
                squared[lag:] += (held[: now - lag] - held[now - lag]) ** 2
                squared[:lag] = np.nan
        near = np.argpartition(squared, min(CANDIDATES, now) - 1)[:CANDIDATES]
        near = near[np.argsort(squared[near])]

        futures = shifted(x, near, leads).T  # (H, candidates)
        same_run = self._run.take(near + leads[:, None], mode="clip") == self._run[near]
        valid = np.isfinite(futures + squared[near]) & same_run
        first = np.argsort(~valid, axis=1, kind="stable")[:, : dimension + 1]
        valid = np.take_along_axis(valid, first, axis=1)
        futures = np.where(valid, np.take_along_axis(futures, first, axis=1), 0.0)
        weights = valid * closeness(np.sqrt(np.where(valid, squared[near][first], 0.0)))
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        mean = (weights * futures).sum(axis=1)

        # Half the spread is the error measured at this lead, half the neighbours' disagreement here and now.
        usual = self._variance[np.minimum(leads, MEASURED_LEADS) - 1, output]
        local = (valid * (futures - mean[:, None]) ** 2).sum(axis=1) / np.maximum(valid.sum(axis=1) - 1, 1)
        return np.array([mean, np.where(valid.any(axis=1), (usual + local) / 2, 1.0)])

    def _state(self) -> State:
        return pack(self, _KEYS) | {"scale": self._scale.state()}

    def _restore(self, state: State) -> None:
        restore(self, state, _KEYS)
        self._scale = Scale.from_state(state["scale"])


_KEYS = same("dimension", "rows", "dimensions") | same("x", "held", "run", "variance", prefix="_")
