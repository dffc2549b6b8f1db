"""The fast calls of `ccast.planning`, as C-CAST answers them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccast.compiled.lanes import padded
from ccast.forecaster import Forecast, Model
from ccast.method.engine import Engine
from ccast.planning import Batch, CompiledRollout, Predictor
from ccast.rollouts import rollouts
from ccast.rows import Array, Codes, Layout


class PlanningCalls(Model):
    _engine: Any  # an `Engine`, or what stands in for one with a user's equations

    @property
    def _fitted_engine(self) -> Any:
        _ = self.layout  # raises before a fit
        return self._engine

    def simulate(self, u: NDArray[np.float32], sig: Any = None) -> Batch:
        """Roll out C-contiguous plans u (H, m, N), each switching regime by itself."""
        _check_plans(u, 3, self.layout.inputs)
        horizon, _, plans = u.shape
        if not isinstance(self._engine, Engine):
            return self._engine.simulate(u, *self.layout.future_signal(sig, horizon))
        spare = padded(plans) - plans
        u = np.ascontiguousarray(np.pad(u, ((0, 0), (0, 0), (0, spare))) if spare else u, np.float32)
        x = np.empty((horizon, self.layout.outputs, plans + spare), np.float32)
        regime = np.empty((horizon, plans + spare), np.int32)
        workspace = _Rollout(self, horizon).workspace(sig)
        rollouts.roll(workspace, u, x, regime)
        if spare:
            x, regime = x[:, :, :plans].copy(), regime[:, :plans].copy()
        return Batch(x, regime, workspace.parameter_variance)

    def linearise(self, u: Array, sig: Any = None) -> tuple[Forecast, Array]:
        """The forecast under u (H, m) and d mean / d u, (H·p, H·m), along that forecast's regimes."""
        return self._fitted_engine.linearise(*_ahead(self.layout, u, sig), len(u))

    def brief(self) -> Predictor:
        """The model with no spread beyond the first tick, unless `forecast` or `linearise` has been overridden."""
        own = _is_own(self.forecast, Model.forecast) and _is_own(self.linearise, PlanningCalls.linearise)
        return _Brief(self.layout, self._engine) if own else self

    def steerable(self) -> bool:
        """Whether plans can differ in the regimes that they meet."""
        return self._fitted_engine.steerable()

    def is_linear(self) -> bool:
        """Whether one `linearise` is exact for every plan."""
        return not self.steerable()

    def is_curved(self) -> bool:
        """Whether the regimes are neural ODEs or equations. See `planning.is_curved`."""
        return self._fitted_engine.is_curved()

    def excitation(self) -> Array:
        """(m,) each input's clearest step response, in standard errors. Below about 3 its sign is a guess."""
        return self._fitted_engine.excitation()

    def regime_rows(self) -> Codes:
        """(regimes,) the rows that each has learned from."""
        return self._fitted_engine.regime_rows()

    def compiled_rollout(self, horizon: int) -> CompiledRollout | None:
        """`simulate` as a kernel, unless it has been overridden."""
        compiled = isinstance(self._fitted_engine, Engine) and _is_own(self.simulate, PlanningCalls.simulate)
        return _Rollout(self, horizon) if compiled else None


class _Brief:
    """A `planning.Predictor` that gives the spread of the first tick alone."""

    __slots__ = ("_engine", "_layout")

    def __init__(self, layout: Layout, engine: Any) -> None:
        self._layout = layout
        self._engine = engine

    def forecast(self, u: Array, sig: Any = None) -> Forecast:
        return self._engine.forecast(*_ahead(self._layout, u, sig), 1)

    def mean(self, u: Array, sig: Any, rows: int) -> Array:
        u, label, level = _ahead(self._layout, u, sig)
        return self._engine.forecast(u[:rows], label[:rows], level[:rows], 0).mean

    def linearise(self, u: Array, sig: Any = None) -> tuple[Forecast, Array]:
        return self._engine.linearise(*_ahead(self._layout, u, sig), 1)


class _Rollout:
    """A `planning.CompiledRollout`."""

    def __init__(self, model: PlanningCalls, horizon: int) -> None:
        self._model = model
        self._horizon = horizon
        self._pair: tuple[Any, Any] = (None, None)  # the tables, and a workspace that serves while they do

    def workspace(self, sig: Any) -> rollouts.Workspace:
        label, level = self._model.layout.future_signal(sig, self._horizon)
        engine: Any = self._model._engine
        if engine.tables is not self._pair[0]:
            self._pair = engine.tables, engine.workspace(self._horizon)
        engine.prepare(self._pair, label, level)
        return self._pair[1]


def _is_own(method: Any, function: Any) -> bool:
    return getattr(method, "__func__", None) is function


def _ahead(layout: Layout, u: Array, sig: Any) -> tuple[Array, Codes, Array]:
    """A plan and its signal, as an engine takes them."""
    _check_plans(u, 2, layout.inputs)
    return np.ascontiguousarray(u, np.float64), *layout.future_signal(sig, len(u))


def _check_plans(u: NDArray[Any], dimensions: int, inputs: int) -> None:
    """The kernels do not check bounds."""
    if u.ndim != dimensions or u.shape[1] != inputs or not len(u):
        raise ValueError(f"u has shape {u.shape}; it needs {dimensions} axes: ticks first, then the {inputs} inputs")
