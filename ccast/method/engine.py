"""The regimes with their transitions and the stream's state: the estimator, and the calls that read its tables."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from ccast.compiled.dispatch import direct
from ccast.forecaster import Forecast
from ccast.method import generator
from ccast.method.estimator import Estimator
from ccast.neural import generator as neural_generator
from ccast.planning import MIN_T_RATIO
from ccast.regimes import switcher
from ccast.regimes.assembly import Upsets
from ccast.regimes.ode import Training
from ccast.regimes.settings import Settings
from ccast.regimes.tables import Tables
from ccast.regimes.weights import t_ratios
from ccast.regimes.window import CODE, NEWEST_ROWS
from ccast.rollouts import linear_rollouts, neural_rollouts, responses
from ccast.rows import Array, Codes

if TYPE_CHECKING:
    from torch import nn

NOISE_CHANGE = 0.3  # in the log of a variance: about 15% of the error

_generate = direct(generator.generate)
_response = direct(responses.response)
_prepare = direct(linear_rollouts.prepare)
_generate_neural = direct(neural_generator.generate)
_response_neural = direct(neural_generator.response)
_prepare_neural = direct(neural_rollouts.prepare)


class Engine(Estimator):
    """Values are checked arrays in plant units. `tables` is a new object whenever a size changes.

    `upsets` describes each output's disturbance, and `training` is given where the regimes have a network.
    """

    def __init__(
        self,
        tables: Tables,
        rows: Array,
        settings: Settings,
        inputs: int,
        upsets: list[Upsets],
        training: Training | None = None,
    ) -> None:
        super().__init__(tables, rows, settings)
        self.inputs = inputs
        self.upsets = upsets
        self.training = training
        self.unclear = self.excitation() < MIN_T_RATIO  # (m,) the inputs whose effect the fit did not show

    def restart(self) -> None:
        """Let the next row start a run."""
        self.tables.stream.clock["fresh"] = 1

    @property
    def fresh(self) -> bool:
        """Whether the next row starts a run."""
        return bool(self.tables.stream.clock[0]["fresh"])

    @property
    def regimes(self) -> int:
        return len(self.tables.readouts.rows)

    def regime_rows(self) -> Codes:
        return self.tables.readouts.rows.copy()

    def is_curved(self) -> bool:
        return self.tables.ode is not None

    def has_forgotten(self) -> bool:
        """Whether the regimes have learned from rows that the window no longer holds."""
        return bool(self.tables.stream.clock[0]["tick"] > self.window.count)

    def has_changed(self) -> bool:
        """Whether the size of some output's one-step errors is no longer what it was in the fit."""
        return bool(np.abs(self._noise_growth()).max() > NOISE_CHANGE)

    def has_worsened(self) -> bool:
        """Whether it has grown."""
        return bool(self._noise_growth().max() > NOISE_CHANGE)

    def _noise_growth(self) -> Array:
        """(p,) in the log of each output's variance, over all regimes together."""
        readouts = self.tables.readouts
        return np.average(np.log(readouts.noise / readouts.fitted_noise), axis=0, weights=readouts.rows + 1)

    def has_new_regime(self) -> bool:
        return self.made_at >= 0

    def newest_age(self) -> int:
        """Ticks since the first regime that nothing announced was made, since the last identification."""
        return int(self.tables.stream.clock[0]["tick"]) - self.made_at

    def is_unclear(self) -> bool:
        """Whether an input whose effect the fit did not show has moved of late."""
        inputs = self.window.rows[-NEWEST_ROWS:, len(self.upsets) : CODE][:, : self.inputs]
        return bool(np.ptp(inputs[:, self.unclear], axis=0).any())

    def forecast(self, u: Array, label: Codes, level: Array, spread: int) -> Forecast:
        """With the spread of the first `spread` ticks, which is at most H, and NaN for the rest."""
        if self.tables.ode is None:
            return Forecast(*_generate(self.tables, u, label, level, spread))
        return Forecast(*_generate_neural(self.tables, u, label, level, spread, False)[:3])

    def linearise(self, u: Array, label: Codes, level: Array, spread: int) -> tuple[Forecast, Array]:
        """The forecast under u (H, m), and d mean / d u (H·p, H·m) along its regimes."""
        tables = self.tables
        if tables.ode is None:
            forecast = self.forecast(u, label, level, spread)
            return forecast, _response(tables.lags, tables.readouts.weights, forecast.regime, self.inputs)
        mean, std, regime, transition, observation = _generate_neural(tables, u, label, level, spread, True)
        return Forecast(mean, std, regime), _response_neural(tables.ode, transition, observation, self.inputs)

    def workspace(self, horizon: int) -> Any:
        """A new workspace for `rollouts.roll`, which serves while `tables` stays the same object."""
        if self.tables.ode is None:
            return linear_rollouts.LinearWorkspace.of(self.tables, horizon)
        return neural_rollouts.NeuralWorkspace.of(self.tables, horizon)

    def prepare(self, pair: tuple[Tables, Any], label: Codes, level: Array) -> None:
        """Bring the workspace of a pair (tables, workspace) up to the last row."""
        (_prepare if self.tables.ode is None else _prepare_neural)(pair, label, level)

    def steerable(self) -> bool:
        """Whether `linearise` can differ between plans, through their regimes or a network."""
        transitions = self.tables.switcher
        channels = len(self.upsets) + self.inputs
        return self.tables.ode is not None or switcher.steerable(transitions.test, len(transitions.guards), channels)

    def excitation(self) -> Array:
        """(m,) each input's clearest effect, in standard errors."""
        if self.training is not None:
            return self.training.excitation.copy()
        ratios = t_ratios(self.tables.lags, self.tables.readouts, self.inputs).max(axis=(0, 1))
        ratios[[each.input for each in self.settings.known if each.has_effect and each.fixes_gain]] = np.inf
        return ratios

    def modules(self) -> "list[nn.Module]":
        """Copies of the regimes."""
        from ccast.neural.regime import NeuralRegime
        from ccast.regimes.module import Latent, Regime

        lags, readouts, ode = self.tables.lags, self.tables.readouts, copy.deepcopy(self.tables.ode)
        if ode is not None:
            return [NeuralRegime(ode, regime, self.inputs) for regime in range(len(readouts.rows))]
        latent = Latent(lags)
        return [Regime(latent, weights, self.inputs) for weights in readouts.weights]
