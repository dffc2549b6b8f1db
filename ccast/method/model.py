"""C-CAST: a forecaster that finds a machine's regimes, and the transitions between them, in its data stream."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ccast import storage
from ccast.compiled import rollouts
from ccast.compiled.dispatch import direct
from ccast.compiled.lanes import padded
from ccast.forecaster import Forecast, Model
from ccast.identification import regression
from ccast.identification.review import Settings, review
from ccast.method import kernels, summary
from ccast.method.estimator import Estimator
from ccast.method.tables import CODE, START, Tables
from ccast.method.window import CAPACITY, NEWEST, tabulate
from ccast.planning import Batch, CompiledRollout, Plannable
from ccast.rows import Array, Codes, Run, whole

if TYPE_CHECKING:
    import torch

    from ccast.method.regime import Regime

_generate, _simulate, _response = map(direct, (kernels.generate, rollouts.simulate, rollouts.response))


class CCast(Model):
    """Learns a machine from its rows and forecasts it. Scaling, order, dead times and thresholds come from the data.

    `adjoint=False` stops at least squares. `transitions=False` follows changes of regime but never predicts one.
    `max_regimes` bounds the regimes; when they are used up, the one that has gone longest unused is retired.
    """

    _estimator: Estimator

    def __init__(self, *, adjoint: bool = True, transitions: bool = True, max_regimes: int = 32) -> None:
        self._settings = Settings(bool(adjoint), bool(transitions), whole("max_regimes", max_regimes, 1, 128))
        self.trains_inline = True
        self._missed: int | None = None  # rows since the lesson that is out was taken

    @property
    def regimes(self) -> "list[Regime]":
        """Copies of the regimes found so far, as torch modules. `Forecast.regime` indexes this list."""
        if not self.fitted:
            return []
        from ccast.method.regime import Latent, Regime

        latent = Latent(self._tables.lags)
        return [Regime(latent, weights, self.layout.inputs) for weights in self._tables.readouts.weights]

    def summary(
        self, *, outputs: Sequence[str] | None = None, inputs: Sequence[str] | None = None, dt: float = 1.0
    ) -> summary.Summary:
        """What was learned, in plant units and with times in the unit of `dt`. Print it to read it."""
        return summary.summarise(self._tables, self._estimator.window.rows, self.layout, outputs, inputs, dt)

    def simulate(self, u: NDArray[np.float32], sig: Any = None) -> Batch:
        """See `planning.Plannable`."""
        tables = self._tables
        _check_plans(u, 3, self.layout.inputs)
        plans, spare = u.shape[2], padded(u.shape[2]) - u.shape[2]
        u = np.ascontiguousarray(np.pad(u, ((0, 0), (0, 0), (0, spare))) if spare else u, np.float32)
        x = np.empty((len(u), self.layout.outputs, u.shape[2]), np.float32)
        regime = np.empty(x.shape[::2], np.int32)
        doubt = _simulate(tables, u, *self.layout.future_signal(sig, len(u)), x, regime)
        if spare:
            x, regime = x[:, :, :plans].copy(), regime[:, :plans].copy()
        return Batch(x, regime, doubt)

    def linearise(self, u: Array, sig: Any = None) -> tuple[Forecast, Array]:
        """See `planning.Plannable`."""
        tables = self._tables
        _check_plans(u, 2, self.layout.inputs)
        forecast = self._forecast(np.ascontiguousarray(u, np.float64), *self.layout.future_signal(sig, len(u)))
        return forecast, _response(tables.lags, tables.readouts.weights, forecast.regime, u.shape[1])

    def steerable(self) -> bool:
        """See `planning.Plannable`."""
        switcher, layout = self._tables.switcher, self.layout
        return rollouts.steerable(switcher.test, switcher.guard, layout.outputs + layout.inputs)

    def is_linear(self) -> bool:
        """See `planning.linear_in_plan`."""
        return not self.steerable()

    def compiled_rollout(self, horizon: int) -> CompiledRollout | None:
        """See `planning.Compiled`. A `simulate` that has been overridden is not bypassed."""
        if getattr(self.simulate, "__func__", None) is not CCast.simulate:
            return None
        return rollouts.Rollout(self._present, horizon)

    def _present(self, sig: Any, horizon: int) -> tuple[Tables, Codes, Array]:
        return self._tables, *self.layout.future_signal(sig, horizon)

    def excitation(self) -> Array:
        """See `planning.Plannable`."""
        return regression.clarity(self._tables.lags, self._tables.readouts, self.layout.inputs).max(axis=(0, 1))

    def take_lesson(self) -> Callable[[], Any] | None:
        """See `planning.Trainable`."""
        estimator = self._estimator
        if not estimator.review_due():
            return None
        estimator.postpone_review()
        self._missed = 0
        return functools.partial(review, estimator.window.rows.copy(), self.layout.outputs, self._settings)

    def adopt(self, result: Any) -> None:
        """See `planning.Trainable`. A result that comes too late to catch up is dropped."""
        missed, self._missed, old = self._missed, None, self._estimator
        if missed is not None and missed <= NEWEST:
            tables, rows = result
            self._estimator = Estimator(tables, rows, self._settings)
            self._catch_up(old.window.rows[old.window.count - missed :])
            self._tables.stream.clock["fresh"] = old.tables.stream.clock["fresh"]

    @property
    def _tables(self) -> Tables:
        _ = self.layout  # raises before a fit
        return self._estimator.tables

    def _fit(self, runs: list[Run]) -> None:
        rows, done = tabulate(runs), CAPACITY
        self._review(rows[:done])
        while done < len(rows):  # a long log is streamed, with a review at each doubling and one at its end
            self._catch_up(rows[done : 2 * done])
            self._review(self._estimator.window.rows)
            done *= 2

    def _review(self, rows: Array) -> None:
        self._estimator = Estimator(*review(rows, self.layout.outputs, self._settings), self._settings)
        self._missed = None

    def _catch_up(self, rows: Array) -> None:
        p, m = self.layout.outputs, self.layout.inputs
        for row in rows:
            if row[START]:
                self._restart()
            self._estimator.update(row[:p], row[p : p + m], int(row[CODE]), row[p + m : CODE])

    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        """One tick of the paper's Algorithm 1. The forecast is made when it is asked for."""
        estimator = self._estimator
        estimator.update(x, u, label, level)
        if self._missed is not None:
            self._missed += 1
        if self.trains_inline and estimator.review_due():
            try:
                self._review(estimator.window.rows)
            except np.linalg.LinAlgError:  # the regimes in hand go on serving until the next review
                estimator.postpone_review()

    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        return Forecast(*_generate(self._estimator.tables, u, label, level))

    def _rollout(self, u: "torch.Tensor", label: Codes, level: Array) -> "torch.Tensor":
        from ccast.method.generator import rollout

        return rollout(self._tables, u, label, level)

    def _restart(self) -> None:
        self._tables.stream.clock["fresh"] = 1

    def _state(self) -> storage.State:
        estimator = self._estimator
        counts = {name: getattr(estimator, name) for name in ("reviewed", "unreviewed", "newest")}
        rows, tables = estimator.window.rows, estimator.tables.state()
        return {"settings": asdict(self._settings), "tables": tables, "rows": rows, "counts": counts}

    def _restore(self, state: storage.State) -> None:
        self._settings = Settings(**state["settings"])
        tables, layout = Tables.from_state(state["tables"]), self.layout
        tables.check(layout.outputs, layout.outputs + layout.inputs + layout.levels, state["rows"])
        self._estimator = Estimator(tables, state["rows"], self._settings)
        for name in ("reviewed", "unreviewed", "newest"):
            setattr(self._estimator, name, int(state["counts"][name]))


def compilable(model: Plannable) -> bool:
    """Whether its `simulate` is C-CAST's own, so that a kernel can call `rollouts.foresee` and `roll` instead."""
    return getattr(model.simulate, "__func__", None) is CCast.simulate


def compiled_form(model: Any, sig: Any, ticks: int) -> tuple[Tables, Codes, Array]:
    """The arguments of `foresee` for such a model."""
    return model._tables, *model.layout.future_signal(sig, ticks)


def _check_plans(u: NDArray[Any], dimensions: int, inputs: int) -> None:
    """The kernels do not check bounds."""
    if u.ndim != dimensions or u.shape[1] != inputs or not len(u):
        raise ValueError(f"u has shape {u.shape}; it needs {dimensions} axes: ticks first, then the {inputs} inputs")
