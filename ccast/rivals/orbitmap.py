"""OrbitMap (Matsubara and Sakurai, 2019), the method that C-CAST extends: regimes and transitions without inputs."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from ccast.forecaster import Forecast, Model
from ccast.lags import Scale, latest, pushed
from ccast.rivals.orbitmap_regime import FIT_HORIZON, QuadraticRegime, create, stacked
from ccast.rows import Array, Codes, RunRows, carry_forward
from ccast.schema import pack, restore, same, unpack
from ccast.storage import State

_THRESHOLDS = (0.1, 0.4, 0.9, 1.5, 2.5, math.inf)  # in typical steps of the training data
_RADII = 2.0 ** np.arange(-7, 1)  # in typical steps
_WINDOW = 24  # rows over which a regime is judged, and from which a new one is made
_KEPT = 1024  # rows of the current segment
_TRAINING_ROWS = 5000
_MAX_REGIMES, _MAX_TRANSITIONS = 16, 64

_KEYS = {
    **same("given", "threshold", "step", "rows", "used", "current", "tick", "squares", "states", prefix="_"),
    **same("covariances", "pending", "left", "segment", "losses", "path", "entries", "settled", prefix="_"),
}
_REGIME_KEYS = same("p", "Q", "A", "u", "V", "reach", "process", "noise", "entry")
_TRANSITION_KEYS = same("source", "target", "out", "into", "gain")


@dataclass
class _Transition:
    """When regime `source` passes near the state `out`, regime `target` goes on from the state `into`."""

    source: int
    target: int
    out: Array
    into: Array
    gain: Array  # for each of the radii, the squared error that firing within it would have saved so far


class OrbitMap(Model):
    """Forecasts from the outputs alone. Inputs and signal are accepted and not used.

    A segment ends when the root mean square of its regime's recent one-step errors passes `threshold`, in standard
    deviations of the outputs. Unless it is given, the threshold that forecasts the training data best is taken.
    """

    def __init__(self, *, threshold: float | None = None) -> None:
        if threshold is not None and not threshold > 0:
            raise ValueError(f"threshold is {threshold!r}; pass a positive number, or None to choose it")
        self._given = threshold

    @property
    def threshold(self) -> float:
        """The threshold in use."""
        _ = self.layout
        return self._threshold

    def _fit(self, runs: list[RunRows]) -> None:
        self._scale = Scale.of([run.x for run in runs])
        xs = [self._scale.apply(x) for x in latest([run.x for run in runs], _TRAINING_ROWS)]
        if (longest := max(map(len, xs))) < _WINDOW:
            raise ValueError(f"the longest run of x has {longest} rows; OrbitMap needs {_WINDOW}")
        steps = np.concatenate([np.diff(carry_forward(x), axis=0) for x in xs])
        self._step = max(float(np.sqrt(np.mean(steps**2))), 1e-4)
        first = create(next(x for x in xs if len(x) >= _WINDOW)[:_WINDOW], self._step)[0]
        thresholds = [self._given] if self._given else [self._step * size for size in _THRESHOLDS]
        trials = [copy.copy(self) for _ in thresholds]
        scores = [trial._replay(xs, first, float(size)) for trial, size in zip(trials, thresholds, strict=True)]
        vars(self).update(vars(trials[int(np.argmin(scores))]))

    def _replay(self, xs: list[Array], first: QuadraticRegime, threshold: float) -> float:
        """Stream the training data from scratch, and return the summed squared error `FIT_HORIZON` ticks on."""
        self._threshold, self._regimes, self._stack = threshold, [first], stacked([first])
        self._transitions: list[_Transition] = []
        self._rows, self._used, self._current, self._tick = [_WINDOW], [0], 0, 0  # per regime: fitted on, last in use
        self._squares = (
            np.full((FIT_HORIZON, self.layout.outputs), self._step**2) * np.arange(1, FIT_HORIZON + 1)[:, None]
        )
        score = 0.0
        for x in xs:
            self._restart()
            for row in x:
                score += np.nansum((row - self._pending[-1, -1]) ** 2)
                self._take(row)
        return score

    def _restart(self) -> None:
        self._states = np.zeros_like(self._stack.p)
        self._pending = np.full(
            (FIT_HORIZON, FIT_HORIZON, self.layout.outputs), np.nan
        )  # the latest forecasts, newest first
        self._left: list | None = None  # the regime before this segment, its last states and the rows that followed
        self._open_segment()

    def _open_segment(self) -> None:
        self._segment, self._losses = np.empty((0, self.layout.outputs)), np.empty((0, len(self._regimes)))
        self._path = np.empty((0, self._states.shape[1]))  # the current regime's state before each recent row
        self._covariances, self._entries, self._settled = self._stack.entry, self._states, False

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        self._take(self._scale.apply(x).clip(-1e3, 1e3))

    def _take(self, x: Array) -> None:
        """Follow one row with every regime, then keep the current one, find a better one or create one."""
        ahead = np.arange(FIT_HORIZON)
        self._squares = self._squares + np.nan_to_num((x - self._pending[ahead, ahead]) ** 2 - self._squares) / 200
        losses = _loss(x, self._stack.estimate(self._stack.step(self._states)))
        self._path = np.vstack([self._path, self._states[self._current]])[-_KEPT:]
        self._segment = np.vstack([self._segment, x])[-_KEPT:]
        for transition in self._transitions:
            if self._settled and transition.source == self._current:
                transition.gain = transition.gain + self._gain(transition, self._path[-1:], x[None])
        recent = np.append(self._losses[1 - _WINDOW :, self._current], losses[self._current])
        if self._settled and recent.mean() > self._threshold**2:
            self._left = [self._current, self._path, self._segment]
            self._open_segment()
            self._path, self._segment = self._left[1][-1:], x[None]
        self._states, self._covariances = self._stack.track(self._states, self._covariances, x)
        if len(self._segment) == 1:
            self._entries = self._states
        else:
            self._losses = np.vstack([self._losses, losses])[-_WINDOW:]
        self._tick += 1
        if self._settled:
            self._refit()
        elif len(self._losses) >= 3:
            self._settle()
        self._used[self._current] = self._tick
        self._pending = pushed(self._pending, self._generate(FIT_HORIZON)[0])

    def _settle(self) -> None:
        """Early in a segment, follow the best regime. Keep it if it is good enough, or else make a new one."""
        losses = self._losses.mean(axis=0)
        self._current = int(losses.argmin())
        if len(self._segment) < (_WINDOW // 3 if losses.min() <= self._threshold**2 else _WINDOW):
            return
        if losses.min() > self._threshold**2:
            self._current = len(self._regimes) if len(self._regimes) < _MAX_REGIMES else int(np.argmin(self._used))
            self._install()
        self._settled = True
        if self._left is not None:
            source, path, rows = self._left
            new = _Transition(source, self._current, path[-1], self._entries[self._current], np.zeros(len(_RADII)))
            new.gain = self._gain(new, path, rows)
            self._transitions, self._left = [*self._transitions, new][-_MAX_TRANSITIONS:], None

    def _refit(self) -> None:
        """Fit the current regime again when its segment has half as many rows again, and then now and then."""
        rows, fitted = len(self._segment), self._rows[self._current]
        if rows >= min(1.5 * fitted, _KEPT) and (fitted < _KEPT or self._tick % (_KEPT // 2) == 0):
            self._install()

    def _install(self) -> None:
        """Make the current regime from the current segment, carrying its transitions over to the new coordinates."""
        at, (regime, states) = self._current, create(self._segment, self._step)
        if at == len(self._regimes):
            self._regimes, self._rows, self._used = [*self._regimes, regime], [*self._rows, 0], [*self._used, 0]
            self._states, self._entries, self._covariances = (
                np.concatenate([part, part[:1]]) for part in (self._states, self._entries, self._covariances)
            )
            self._losses = np.column_stack([self._losses, self._losses[:, 0]])
        elif self._settled:
            old = np.column_stack([self._path, np.ones(len(self._path))])[-len(states) // 2 :]
            change = np.linalg.lstsq(old, states[-len(old) - 1 : -1], rcond=1e-6)[0]
            for transition in self._transitions:
                if transition.source == at:
                    transition.out = np.append(transition.out, 1) @ change
                if transition.target == at:
                    transition.into = np.append(transition.into, 1) @ change
        else:  # the regime that was unused for longest gives way
            self._transitions = [each for each in self._transitions if at not in (each.source, each.target)]
            self._left = None if self._left is None or self._left[0] == at else self._left
        self._regimes[at], self._rows[at] = regime, len(states)
        self._stack, self._path = stacked(self._regimes), np.vstack([states[:1], states[:-1]])
        self._states, self._entries, self._covariances = map(np.copy, (self._states, self._entries, self._covariances))
        self._states[at], self._entries[at], self._covariances[at] = states[-1], states[0], regime.process
        self._losses[:, at] = 0

    def _distance(self, transition: _Transition, states: Array) -> Array:
        return np.sqrt(((states - transition.out) ** 2).sum(axis=-1) / self.layout.outputs) / self._step

    def _gain(self, transition: _Transition, states: Array, rows: Array) -> Array:
        """For each radius, the error saved by firing from those `states` (T, k) within it, given the next `rows`."""
        near = self._distance(transition, states) < _RADII[:, None]
        if not near.any():
            return np.zeros(len(_RADII))
        source, target = self._regimes[transition.source], self._regimes[transition.target]
        return near @ (
            _loss(rows, source.estimate(source.step(states))) - _loss(rows, target.estimate(transition.into))
        )

    def _generate(self, horizon: int) -> tuple[Array, Codes]:
        """Run the current regime on, through each transition that has paid so far and comes within its radius."""
        at, s = self._current, self._states[self._current]
        paying = sorted((each for each in self._transitions if each.gain.max() > 0), key=lambda each: -each.gain.max())
        means, regimes = np.empty((horizon, self.layout.outputs)), np.empty(horizon, np.int64)
        for t in range(horizon):
            for transition in paying:
                if transition.source == at and self._distance(transition, s) < _RADII[_widest(transition.gain)]:
                    at, s = transition.target, transition.into
                    break
            else:
                s = self._regimes[at].step(s)
            means[t], regimes[t] = self._regimes[at].estimate(s), at
        return means, regimes

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        means, regimes = self._generate(len(u))
        ahead = np.arange(1, len(u) + 1)
        variance = self._squares[np.minimum(ahead, FIT_HORIZON) - 1] * np.maximum(ahead / FIT_HORIZON, 1)[:, None]
        std = np.sqrt(variance + (not len(self._segment)) + 1e-12) * self._scale.spread
        return Forecast(self._scale.undo(means), std, regimes)

    def _state(self) -> State:
        return pack(self, _KEYS) | {
            "scale": self._scale.state(),
            "regimes": [pack(regime, _REGIME_KEYS) for regime in self._regimes],
            "transitions": [pack(transition, _TRANSITION_KEYS) for transition in self._transitions],
        }

    def _restore(self, state: State) -> None:
        restore(self, state, _KEYS)
        self._scale = Scale.from_state(state["scale"])
        self._regimes = [QuadraticRegime(**unpack(stored, _REGIME_KEYS)) for stored in state["regimes"]]
        self._stack = stacked(self._regimes)
        self._transitions = [_Transition(**unpack(stored, _TRANSITION_KEYS)) for stored in state["transitions"]]


def _widest(gain: Array) -> int:
    """The index of the widest radius among those with the most gain."""
    return len(gain) - 1 - int(gain[::-1].argmax())


def _loss(x: Array, estimate: Array) -> Array:
    """The mean squared error over the outputs, in which a missing one counts as no error."""
    return np.fmax((x - estimate) ** 2, 0).mean(axis=-1)
