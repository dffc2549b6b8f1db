"""A running model with equations. It answers the calls that `CCast` makes of `method.engine.Engine`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import nn

from ccast.equations import local
from ccast.equations.filtering import Filter, StatePath
from ccast.equations.modules import EquationRegime
from ccast.equations.plant import Slopes, propagate
from ccast.forecaster import Forecast
from ccast.method.engine import NOISE_CHANGE
from ccast.planning import MIN_T_RATIO, Batch, LocalModel
from ccast.regimes.dynamics import MAX_ESTIMATE
from ccast.regimes.settings import Settings
from ccast.regimes.window import CODE, NEWEST_ROWS, REGIME, TICKS, Window, write_row
from ccast.rows import Array, Codes


class Posterior(NamedTuple):
    """How well θ is known. A draw of it is θ + root·(standard normal numbers)."""

    root: Array  # (R, P, Q)
    share_of_prior: Array  # (R·P, R·P) the covariance that the log leaves, as a share of that before it
    explained: float  # the share of the equations' squared error that the remainder removes


class EquationEngine:
    """`regime_of` (MAX_LABELS,) is each label's regime, or −1 for one that the fit did not meet."""

    def __init__(
        self, running: Filter, rows: Array, settings: Settings, regime_of: Codes, posterior: Posterior
    ) -> None:
        self.filter, self.settings, self.regime_of, self.posterior = running, settings, regime_of, posterior
        self.field = running.fitted.plant.solver.field
        self.window = Window(rows, self.field.outputs)
        self.usual_regime = int(np.bincount(rows[:, REGIME].astype(np.int64)).argmax())
        self.field.hold(running.fitted.plant.theta[self.usual_regime])
        self.tick = len(rows)
        self.version = 0
        self.made_at = -1  # the tick at which a new label was first met, or −1
        self.fitted_size = running.size.copy()
        self.t_ratios = local.t_ratios(running.fitted, posterior.root, self.usual_regime)

    def regimes_of(self, label: Codes) -> Codes:
        """A new label has the usual regime until the next identification."""
        regime = np.where(label >= 0, self.regime_of[label], -1)
        return np.where(regime >= 0, regime, self.usual_regime)

    def update(self, x: Array, u: Array, label: int, level: Array) -> None:
        if label >= 0 and self.regime_of[label] < 0 and self.made_at < 0:
            self.made_at = self.tick
        self._take(x, u, label, level, learn=True)

    def observe(self, x: Array, u: Array, label: int, level: Array) -> None:
        self._take(x, u, label, level, learn=False)

    def _take(self, x: Array, u: Array, label: int, level: Array, learn: bool) -> None:
        """The row is kept even if the equations fail on it."""
        before, regime = self.window.rows[-1].copy(), int(self.regimes_of(np.array(label)))
        row = self.window.next_row()
        write_row(row, x, u, label, level, self.fresh)
        row[TICKS] = before[TICKS] + 1 if before[CODE] == label >= 0 and not self.fresh else 0
        row[REGIME] = regime
        self.window.count += 1
        self.tick += 1
        self.filter.take(x, np.append(u, level), regime, gated=True, learn=learn)
        self.filter.consult_module()

    def coast(self, u: Array, label: int, level: Array) -> Array:
        regime = self.regime_of[label] if label >= 0 else -1
        return self.filter.coast(np.concatenate([u, level]), self.usual_regime if regime < 0 else int(regime))

    def restart(self) -> None:
        self.filter.age = -1

    @property
    def fresh(self) -> bool:
        return self.filter.age < 0

    @property
    def regimes(self) -> int:
        return len(self.posterior.root)

    def is_curved(self) -> bool:
        return True

    def steerable(self) -> bool:
        return True

    def has_changed(self) -> bool:
        return bool(np.abs(np.log(self.filter.size / self.fitted_size)).max() > NOISE_CHANGE)

    def has_new_regime(self) -> bool:
        return self.made_at >= 0

    def newest_age(self) -> int:
        return self.tick - self.made_at

    def is_unclear(self) -> bool:
        inputs = self.window.rows[-NEWEST_ROWS:, self.field.outputs :][:, : self.field.inputs]
        return bool(np.ptp(inputs[:, self.t_ratios < MIN_T_RATIO], axis=0).any())

    def excitation(self) -> Array:
        return self.t_ratios.copy()

    def modules(self) -> list[nn.Module]:
        return [EquationRegime(self.filter.fitted, r) for r in range(self.regimes)]

    def regime_rows(self) -> Codes:
        return np.bincount(self.window.rows[:, REGIME].astype(np.int64), minlength=self.regimes)

    def local_model(self, regime: int, z: Array | None, draws: int) -> LocalModel:
        rows = int(self.regime_rows()[regime])
        return local.local_model(self.filter, self.posterior.root, regime, z, draws, rows)

    def forecast(self, u: Array, label: Codes, level: Array, spread: int) -> Forecast:
        """With the spread of the first `spread` ticks. Only after those may a plan that runs away give NaN."""
        regimes = self._regimes_ahead(label)
        path = self.filter.project(np.hstack([u, level])[:, :, None], regimes)
        self._require_finite(path, spread)
        first = StatePath(path.mean[:spread], path.states[: spread + 1], path.v[:spread], path.substeps)
        std = np.full(path.mean.shape[:2], np.nan)
        if spread:
            std[:spread] = self._spread(first, self.filter.slopes(first, regimes[:spread]), regimes[:spread])
        return Forecast(path.mean[:, :, 0], std, regimes)

    def linearise(self, u: Array, label: Codes, level: Array, spread: int) -> tuple[Forecast, Array]:
        regimes = self._regimes_ahead(label)
        path = self.filter.project(np.hstack([u, level])[:, :, None], regimes)
        self._require_finite(path, spread)
        slopes = self.filter.slopes(path, regimes)
        std = np.full(path.mean.shape[:2], np.nan)
        std[:spread] = self._spread(path, Slopes._make(each[:spread] for each in slopes), regimes[:spread])
        return Forecast(path.mean[:, :, 0], std, regimes), self._response(slopes)

    def simulate(self, u: NDArray[np.float32], label: Codes, level: Array) -> Batch:
        """Under plans u (H, m, N)."""
        regimes, lanes = self._regimes_ahead(label), u.shape[2]
        z = np.concatenate([u, np.repeat(level[:, :, None], lanes, axis=2)], axis=1, dtype=np.float64)
        with np.errstate(over="ignore"):
            x = self.filter.project(z, regimes).mean.astype(np.float32, order="C")
        variance = np.zeros((self.regimes, self.field.outputs))
        return Batch(x, np.repeat(regimes[:, None].astype(np.int32), lanes, axis=1), variance)

    def _regimes_ahead(self, label: Codes) -> Codes:
        return self.regimes_of(label) if self.settings.transitions else np.full(len(label), self.filter.regime)

    def _require_finite(self, path: StatePath, ticks: int) -> None:
        if not (finite := np.isfinite(path.mean[:ticks]).all(axis=(1, 2))).all():
            h = int(finite.argmin())
            method = "output" if np.isfinite(path.states[h + 1]).all() else "forward"
            raise self.filter.fitted.plant.solver.failure(method, path.states[h, :, 0], path.v[h, :, 0])

    def _spread(self, path: StatePath, slopes: Slopes, regimes: Codes) -> Array:
        """(H, p) from the filter's covariance and noise, and after the first tick from the parameters' too."""
        plant, scale, ticks = self.filter.fitted.plant, self.filter.fitted.scale, len(regimes)
        with np.errstate(all="ignore"):
            variance = scale**2 * self.filter.variances(slopes)
            if ticks > 1:
                states, v, n = path.states[: ticks + 1, :, 0].T, path.v[:ticks, :, 0].T, plant.states
                of_state, _ = plant.theta_slopes(regimes, states[:, :-1], states[:, 1:], v, path.substeps)
                pushes = of_state @ self.posterior.root[regimes]
                moved = propagate(slopes.transition[:, :, :n], pushes, np.zeros(pushes.shape[1:]))
                variance[1:] += ((slopes.observation[:, :, :n] @ moved) ** 2).sum(axis=2)[1:]
            return np.fmin(np.sqrt(variance), MAX_ESTIMATE * scale)

    def _response(self, slopes: Slopes) -> Array:
        """d mean / d u, (H·p, H·m)."""
        plant, m = self.filter.fitted.plant, self.field.inputs
        (horizon, p), n = slopes.estimate.shape, plant.states
        pushes, direct = np.zeros((horizon, n, horizon * m)), np.zeros((horizon, p, horizon * m))
        for j, delay in enumerate(plant.delay[:m]):
            arrived = np.arange(delay, horizon)
            pushes[arrived, :, (arrived - delay) * m + j] = slopes.transition[arrived, :, n + j]
            direct[arrived, :, (arrived - delay) * m + j] = slopes.observation[arrived, :, n + j]
        moved = propagate(slopes.transition[:, :, :n], pushes, np.zeros(pushes.shape[1:]))
        with np.errstate(all="ignore"):
            return (slopes.observation[:, :, :n] @ moved + direct).reshape(horizon * p, horizon * m)
