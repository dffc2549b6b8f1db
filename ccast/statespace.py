"""What `ar`, `level` and `structural` share: one Kalman filter per output, and smoothing of whole series."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ccast.forecaster import Forecast, Model
from ccast.lags import Scale, latest
from ccast.rows import Array, Codes, RunRows, numbers, refuse_infinite
from ccast.schema import pack, restore, same
from ccast.series.kalman import SeriesSystem
from ccast.storage import State

__all__ = ["Decomposition", "StateSpaceModel"]

FLOOR = 1e-10
"""The least noise variance of a scaled series. It keeps a constant column from dividing by zero."""

_MIN_MEASUREMENTS = 8
_KEYS = same("settings", "found", prefix="_")


@dataclass(frozen=True, slots=True)
class Decomposition:
    """A series without its measurement noise, gaps included, in plant units. Every array is (T, p)."""

    mean: Array
    std: Array
    components: dict[str, Array]  # they add up to `mean`; the first one carries the series' level
    component_std: dict[str, Array]


class StateSpaceModel(Model):
    """Each output by itself, with parameters fixed by `fit`. Inputs and signal are accepted and not used."""

    _ROWS: ClassVar[int]  # `fit` reads at most this many of the latest rows
    _settings: dict[str, Any]

    @abstractmethod
    def _estimate(self, series: list[Array]) -> dict[str, Any]:
        """The parameters of one scaled output, from its runs. The keys of variances end in "variance"."""

    @abstractmethod
    def _assemble(self, parameters: dict[str, Any]) -> tuple[SeriesSystem, dict[str, int]]:
        """The system, and the index in its state of each component."""

    @property
    def parameters(self) -> list[dict[str, Any]]:
        """What `fit` estimated for each output, with variances in plant units."""
        _ = self.layout
        return [
            {key: value * float(spread) ** 2 if key.endswith("variance") else value for key, value in found.items()}
            for found, spread in zip(copy.deepcopy(self._found), self._scale.spread, strict=True)
        ]

    def filter(self, x: Any) -> Decomposition:
        """Estimate each row of a series x (T, p) from the rows up to it. Changes nothing."""
        return self._decompose(x, SeriesSystem.filter)

    def smooth(self, x: Any) -> Decomposition:
        """Estimate each row from the whole series, later rows included. Changes nothing."""
        return self._decompose(x, SeriesSystem.smooth)

    def fill(self, x: Any) -> Array:
        """A copy of x with each NaN replaced by its smoothed estimate."""
        x = numbers("x", x)
        return np.where(np.isnan(x), self.smooth(x).mean.reshape(x.shape), x)

    def _decompose(self, x: Any, estimate: Callable[[SeriesSystem, Array], tuple[Array, Array]]) -> Decomposition:
        x, outputs = numbers("x", x), self.layout.outputs
        x = x[:, None] if x.ndim == 1 else x
        if x.ndim != 2 or x.shape[1] != outputs or not len(x):
            raise ValueError(f"x has shape {x.shape}; pass one run as (rows, {outputs})")
        refuse_infinite("x", x)
        layouts = [self._assemble(found)[1] for found in self._found]
        names = list(dict.fromkeys(name for places in layouts for name in places))
        means, variances = np.zeros((2, 1 + len(names), *x.shape))
        for i, (system, places, y) in enumerate(zip(self._systems, layouts, self._scale.apply(x).T, strict=True)):
            states, covariances = estimate(system, y)
            readers = np.array([system.h, *(np.arange(len(system.h)) == places.get(name) for name in names)])
            means[..., i] = readers @ states.T
            variances[..., i] = ((readers @ covariances) * readers).sum(axis=2).T
        means, stds = means * self._scale.spread, np.sqrt(np.maximum(variances, 0)) * self._scale.spread
        means[:2] += self._scale.centre
        parts, part_stds = (dict(zip(names, values[1:], strict=True)) for values in (means, stds))
        return Decomposition(means[0], stds[0], parts, part_stds)

    def _fit(self, runs: list[RunRows]) -> None:
        tables = latest([run.x for run in runs], self._ROWS)
        counts = np.isfinite(np.concatenate(tables)).sum(axis=0)
        if counts.min() < _MIN_MEASUREMENTS:
            raise ValueError(
                f"column {counts.argmin()} of x has {counts.min()} measurements in its last {self._ROWS} rows;"
                f" {type(self).__name__} needs at least {_MIN_MEASUREMENTS}"
            )
        self._scale = Scale.of(tables)
        tables = [self._scale.apply(table) for table in tables]
        self._found = [
            self._estimate([table[:, i] for table in tables if np.isfinite(table[:, i]).any()])
            for i in range(self.layout.outputs)
        ]
        self._systems = [self._assemble(found)[0] for found in self._found]
        self._restart()
        for row in tables[-1]:
            self._take(row)

    def _restart(self) -> None:
        self._next = [(np.zeros(len(system.h)), system.start) for system in self._systems]  # the coming row's state

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        self._take(self._scale.apply(x))

    def _take(self, row: Array) -> None:
        self._next = [
            system.predict(*system.correct(*state, y))
            for system, state, y in zip(self._systems, self._next, row, strict=True)
        ]

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        mean, variance = np.empty((2, len(u), len(self._systems)))
        for i, (system, state) in enumerate(zip(self._systems, self._next, strict=True)):
            for t in range(len(u)):
                mean[t, i], variance[t, i] = system.h @ state[0], system.h @ state[1] @ system.h + system.r
                state = system.predict(*state)
        std = np.sqrt(np.maximum(variance, FLOOR)) * self._scale.spread
        return Forecast(self._scale.undo(mean), std, np.zeros(len(u), np.int64))

    def _state(self) -> State:
        return pack(self, _KEYS) | {"scale": self._scale.state(), "next": self._next}

    def _restore(self, state: State) -> None:
        restore(self, state, _KEYS)
        self._scale = Scale.from_state(state["scale"])
        self._systems = [self._assemble(found)[0] for found in self._found]
        self._next = [(mean, covariance) for mean, covariance in state["next"]]
