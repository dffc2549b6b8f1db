"""The forecast that every other has to beat: nothing changes."""

import numpy as np

from ccast.forecaster import Forecast, Model
from ccast.lags import Scale
from ccast.rows import Array, Codes, RunRows
from ccast.schema import pack, restore, same
from ccast.storage import State

_REACH = 32  # ticks ahead for which the spread is measured; beyond them it grows as a random walk's
_MEMORY = 1000  # rows
_KEYS = same("squares", "counts", "last", "age", "recent", prefix="_")


class Persistence(Model):
    """Repeats each output's last measurement. The spread is the root mean square of past changes over as many ticks."""

    def _fit(self, runs: list[RunRows]) -> None:
        self._scale = Scale.of([run.x for run in runs])
        self._squares, self._counts = np.zeros((2, _REACH, self.layout.outputs))
        for run in runs:
            self._restart()
            for x in run.x[-3 * _MEMORY :]:
                self._take(x)

    def _restart(self) -> None:
        self._last = self._scale.centre.copy()
        self._age = np.full(self.layout.outputs, _REACH)  # rows since each output's last measurement
        self._recent = np.full((_REACH, self.layout.outputs), np.nan)

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        self._take(x)

    def _take(self, x: Array) -> None:
        change = x - self._recent
        known, missing = ~np.isnan(change), np.isnan(x)
        self._counts = np.minimum(self._counts + known, _MEMORY)
        self._squares += np.where(known, change**2 - self._squares, 0) / np.maximum(self._counts, 1)
        self._recent = np.vstack([x, self._recent[:-1]])
        self._last, self._age = np.where(missing, self._last, x), np.where(missing, self._age + 1, 0)

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        ahead = np.arange(1, len(u) + 1)[:, None] + self._age
        squares = np.where(self._counts > 0, self._squares, self._scale.spread**2)
        variance = np.take_along_axis(squares, np.minimum(ahead, _REACH) - 1, axis=0) * np.maximum(ahead / _REACH, 1)
        std = np.maximum(np.sqrt(variance), 1e-6 * self._scale.spread)
        return Forecast(np.tile(self._last, (len(u), 1)), std, np.zeros(len(u), np.int64))

    def _state(self) -> State:
        return pack(self, _KEYS) | {"scale": self._scale.state()}

    def _restore(self, state: State) -> None:
        restore(self, state, _KEYS)
        self._scale = Scale.from_state(state["scale"])
