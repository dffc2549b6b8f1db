"""Neural regimes as an `Engine`. Each common label has a regime, and the filter adapts the one in force."""

import copy
from typing import TYPE_CHECKING

import numpy as np

from ccast.compiled import neural_rollouts
from ccast.compiled.dispatch import direct
from ccast.forecaster import Forecast
from ccast.method.estimator import LABEL_ROWS
from ccast.method.settings import Settings
from ccast.method.summary import CLEAR, Names, Summary
from ccast.method.window import REGIME, Window
from ccast.neural import generator, schema, summary, tick
from ccast.neural.dynamics import Network
from ccast.neural.tables import Fitted, NeuralTables, parts
from ccast.rows import Array, Codes, Layout
from ccast.storage import State

if TYPE_CHECKING:
    from torch import nn

ENOUGH = 64  # rows of a new regime that bring the next identification forward
NEW_VARIANCE = 0.25  # of a new regime's gains and offsets
MOST_REGIMES = 12  # further labels share the regime that they first come in

_take = direct(tick.take)
_generate = direct(generator.generate)
_response = direct(generator.response)


class NeuralEngine:
    """`newest` is the last regime created for a new label, or −1."""

    prepare = staticmethod(direct(neural_rollouts.prepare))

    def __init__(self, fitted: Fitted, rows: Array, settings: Settings, inputs: int) -> None:
        self.fitted = fitted
        self.window = Window(rows)
        self.newest = -1
        self._most_regimes = min(settings.max_regimes, MOST_REGIMES)
        self._inputs = inputs
        self._provisional = bool((fitted.excitation < CLEAR).any())

    @property
    def tables(self) -> NeuralTables:
        return self.fitted.tables

    def update(self, x: Array, u: Array, label: int, level: Array) -> bool:
        row = self.window.next_row()
        if label >= 0 and self.tables.ode.regime_of[label] < 0:
            self._meet(label)
        idle = _take(self.tables, row, x, u, label, level)
        self.window.count += 1
        return idle

    def _meet(self, label: int) -> None:
        """A new label gets a copy of the usual regime, whose gains and offsets the filter is free to change."""
        ode, noise, belief = self.tables
        relative = int(np.bincount(self.window.rows[-LABEL_ROWS:, REGIME].astype(np.int64)).argmax())
        count = len(ode.drift.linear)
        if count >= self._most_regimes:
            ode.regime_of[label] = relative
            return
        self.newest = ode.regime_of[label] = count
        mean = belief.mean if relative == belief.clock[0]["regime"] else belief.parked[relative, 0]
        parked = np.array([[mean, np.full(parts(ode).size, NEW_VARIANCE)]])
        ode = ode._replace(drift=_with_copy(ode.drift, relative), output=_with_copy(ode.output, relative))
        self.fitted = self.fitted._replace(
            tables=NeuralTables(ode, noise, belief._replace(parked=np.concatenate([belief.parked, parked]))),
            drift_draws=_with_copy(self.fitted.drift_draws, relative),
            output_draws=_with_copy(self.fitted.output_draws, relative),
        )

    def restart(self) -> None:
        self.tables.belief.clock["fresh"] = 1

    @property
    def fresh(self) -> bool:
        return bool(self.tables.belief.clock[0]["fresh"])

    def has_new_regime(self) -> bool:
        """A fit to a log that did not show an input's effect is as provisional as a new regime."""
        if self._provisional:
            return True
        return self.newest >= 0 and bool(np.count_nonzero(self.window.rows[:, REGIME] == self.newest) >= ENOUGH)

    def forget_new_regime(self) -> None:
        self.newest = -1

    def forecast(self, u: Array, label: Codes, level: Array, spread: int) -> Forecast:
        mean, std, regime, _, _ = _generate(self.tables, u, label, level, spread, False)
        return Forecast(mean, std, regime)

    def linearise(self, u: Array, label: Codes, level: Array, spread: int) -> tuple[Forecast, Array]:
        mean, std, regime, transition, observation = _generate(self.tables, u, label, level, spread, True)
        return Forecast(mean, std, regime), _response(self.tables, transition, observation, self._inputs)

    def workspace(self, horizon: int) -> neural_rollouts.NeuralWorkspace:
        return neural_rollouts.NeuralWorkspace.of(self.tables, horizon)

    def steerable(self) -> bool:
        """Plans meet the same regimes, but `linearise` is not exact for them all."""
        return True

    def excitation(self) -> Array:
        return self.fitted.excitation.copy()

    def modules(self) -> "list[nn.Module]":
        from ccast.neural.regime import NeuralRegime

        ode = copy.deepcopy(self.tables.ode)
        return [NeuralRegime(ode, regime, self._inputs) for regime in range(len(ode.drift.linear))]

    def summary(self, names: Names, dt: float, z: Array) -> Summary:
        return summary.summarise(self.fitted, self.window.rows, names, dt, z)

    def state(self) -> State:
        return {"neural": schema.dump(self.fitted), "counts": {"newest": self.newest}}

    @classmethod
    def from_state(cls, state: State, layout: Layout, settings: Settings) -> "NeuralEngine":
        channels = layout.outputs + layout.inputs + layout.levels
        fitted = schema.load(state["neural"], layout.outputs, channels, state["rows"])
        engine = cls(fitted, state["rows"], settings, layout.inputs)
        engine.newest = int(state["counts"]["newest"])
        return engine


def _with_copy(network: Network, regime: int) -> Network:
    """With one more regime, which is like this one."""
    return network._replace(linear=np.concatenate([network.linear, network.linear.take([regime], axis=-3)], axis=-3))
