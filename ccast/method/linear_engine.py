"""Linear regimes as an `Engine`."""

from typing import TYPE_CHECKING

from ccast.compiled import linear_rollouts, responses
from ccast.compiled.dispatch import direct
from ccast.forecaster import Forecast
from ccast.identification import causality, regression
from ccast.method import generator, schema, summary, switcher
from ccast.method.estimator import Estimator
from ccast.method.settings import Settings
from ccast.method.tables import Tables
from ccast.rows import Array, Codes, Layout
from ccast.storage import State

if TYPE_CHECKING:
    from torch import nn

ENOUGH = 64  # rows of a new regime that bring the next identification forward

_generate = direct(generator.generate)
_response = direct(responses.response)


class LinearEngine(Estimator):
    """The estimator, with the calls that read its tables."""

    prepare = staticmethod(direct(linear_rollouts.prepare))

    def __init__(self, tables: Tables, rows: Array, settings: Settings, inputs: int) -> None:
        super().__init__(tables, rows, settings)
        self._inputs = inputs
        self._provisional = bool((tables.readouts.independence[:, :inputs] < causality.INDEPENDENT).any())

    def restart(self) -> None:
        self.tables.stream.clock["fresh"] = 1

    @property
    def fresh(self) -> bool:
        return bool(self.tables.stream.clock[0]["fresh"])

    def has_new_regime(self) -> bool:
        """A fit to a log that did not show an input's effect is as provisional as a new regime."""
        readouts = self.tables.readouts
        return self._provisional or (self.newest >= 0 and bool(readouts.rows[self.newest] >= ENOUGH))

    def forget_new_regime(self) -> None:
        self.newest = -1

    def forecast(self, u: Array, label: Codes, level: Array, spread: int) -> Forecast:
        return Forecast(*_generate(self.tables, u, label, level, spread))

    def linearise(self, u: Array, label: Codes, level: Array, spread: int) -> tuple[Forecast, Array]:
        forecast = self.forecast(u, label, level, spread)
        return forecast, _response(self.tables.lags, self.tables.readouts.weights, forecast.regime, self._inputs)

    def workspace(self, horizon: int) -> linear_rollouts.LinearWorkspace:
        return linear_rollouts.LinearWorkspace.of(self.tables, horizon)

    def steerable(self) -> bool:
        transitions = self.tables.switcher
        return switcher.steerable(
            transitions.test, len(transitions.guards), len(self.tables.stream.output) + self._inputs
        )

    def excitation(self) -> Array:
        return regression.t_ratios(self.tables.lags, self.tables.readouts, self._inputs).max(axis=(0, 1))

    def modules(self) -> "list[nn.Module]":
        from ccast.method.regime import Latent, Regime

        latent = Latent(self.tables.lags)
        return [Regime(latent, weights, self._inputs) for weights in self.tables.readouts.weights]

    def summary(self, names: summary.Names, dt: float, z: Array) -> summary.Summary:
        return summary.summarise(self.tables, self.window.rows, names, dt)

    def state(self) -> State:
        return {"tables": schema.dump(self.tables), "counts": {"newest": self.newest}}

    @classmethod
    def from_state(cls, state: State, layout: Layout, settings: Settings) -> "LinearEngine":
        channels = layout.outputs + layout.inputs + layout.levels
        tables = schema.load(state["tables"], layout.outputs, channels, state["rows"])
        engine = cls(tables, state["rows"], settings, layout.inputs)
        engine.newest = int(state["counts"]["newest"])
        return engine
