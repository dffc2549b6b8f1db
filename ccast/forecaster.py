"""The `Forecaster` protocol, its records, and the base that gives every built-in model the same checks and files."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

import numpy as np

from ccast import catalogue, storage
from ccast.rows import Array, Codes, Layout, RunRows

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True, slots=True)
class Forecast:
    """The next H rows, in plant units."""

    mean: Array  # (H, p)
    std: Array  # (H, p) of the coming measurement
    regime: Codes  # (H,) zeros for a model without regimes


@runtime_checkable
class Forecaster(Protocol):
    """All that a replay or a controller asks of a model.

    Row t holds the `u` and `sig` in force during an interval and the `x` measured at its end.
    """

    def fit(self, x: Any, u: Any = None, sig: Any = None) -> Any:
        """Learn from a log: x (T, p), u (T, m), sig (T,) labels or (T, q) numbers."""

    def update(self, x: Any, u: Any = None, sig: Any = None) -> None:
        """Take one more row; NaN marks a missing measurement."""

    def forecast(self, u: Any = None, sig: Any = None) -> Forecast:
        """Forecast one row for each row of the planned inputs u (H, m). Changes nothing."""


class Model(ABC):
    """Base of the built-in forecasters. It checks the user's values; a subclass sees only clean arrays."""

    _layout: Layout | None = None

    @property
    def layout(self) -> Layout:
        """The numbers of outputs and inputs, the labels met so far, and the last row."""
        if self._layout is None:
            raise RuntimeError(f"this {type(self).__name__} has not been fitted; call fit(x, u, sig) first")
        return self._layout

    @property
    def fitted(self) -> bool:
        return self._layout is not None

    def fit(self, x: Any, u: Any = None, sig: Any = None) -> Self:
        """Learn from scratch. Lists of 2-D arrays are separate runs; forecasts go on from the end of the last.

        NaN in x is a missing measurement. NaN in u or sig repeats the value before it.
        """
        layout, runs = Layout.of(x, u, sig)
        fresh = copy.copy(self)  # a failure leaves self as it was
        fresh._layout = layout
        fresh._fit(runs)
        vars(self).update(vars(fresh))
        return self

    def update(self, x: Any, u: Any = None, sig: Any = None) -> None:
        """Take one more row: x (p,), u (m,), and a label or (q,) numbers; sig=None repeats the last signal."""
        row = self.layout
        row.accept(x, u, sig)
        self._update(row.last_x, row.last_u, row.last_label, row.last_level)

    def forecast(self, u: Any = None, sig: Any = None, *, horizon: int | None = None) -> Forecast:
        """Forecast under the planned inputs u (H, m), or for `horizon` ticks with the last input held.

        `sig` is a schedule of H rows, one value for them all, or None for the last signal.
        """
        layout = self.layout
        u = layout.future_inputs(u, sig, horizon)
        return self._forecast(u, *layout.future_signal(sig, len(u)))

    def rollout(self, u: "torch.Tensor", sig: Any = None) -> "torch.Tensor":
        """The forecast means (N, H, p) for a batch of plans u (N, H, m), as a tensor."""
        import torch

        u, layout = torch.as_tensor(u, dtype=torch.float64), self.layout
        if u.ndim != 3 or u.shape[2] != layout.inputs or 0 in u.shape[:2]:
            raise ValueError(f"u has shape {tuple(u.shape)}; pass (plans, ticks, {layout.inputs})")
        if not torch.isfinite(u).all():
            raise ValueError("u holds NaN or an infinite value; planned inputs must be finite numbers")
        return self._rollout(u, *layout.future_signal(sig, u.shape[1]))

    def restart(self) -> None:
        """Begin a separate run: keep what was learned, and do not join the next row to the last."""
        self.layout.last_x = np.full(self.layout.outputs, np.nan)
        self._restart()

    def save(self, path: storage.PathLike) -> None:
        """Write the model atomically. Loaded again, it goes on exactly as this one would."""
        storage.write(path, "model", self.state())

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Open a saved model. `Model.load` opens one of any kind."""
        state = storage.read(path, "model")
        try:
            return cls.from_state(state)
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(f"{path} is damaged ({error!r}); save the model again") from error

    def state(self) -> storage.State:
        """The model as plain data that shares no memory with it."""
        name = catalogue.name_of(type(self))
        return copy.deepcopy({"model": name, "layout": self.layout.state(), "learned": self._state()})

    @classmethod
    def from_state(cls, state: storage.State) -> Self:
        kind = catalogue.model_class(state["model"])
        if not issubclass(kind, cls):
            raise ValueError(
                f"this is a saved {kind.__name__}, not a {cls.__name__}; open it with {kind.__name__}.load"
            )
        model, state = kind(), copy.deepcopy(state)
        try:
            model._layout = Layout.from_state(state["layout"])
            model._restore(state["learned"])
        except (ArithmeticError, AttributeError, MemoryError, ValueError) as error:
            raise ValueError(f"the saved {kind.__name__} is damaged ({error}); save it again") from error
        return model

    @abstractmethod
    def _fit(self, runs: list[RunRows]) -> None:
        """Learn from scratch, binding new objects to attributes and changing none in place."""

    @abstractmethod
    def _update(self, x: Array, u: Array, label: int, level: Array) -> None:
        """Take the row x (p,), u (m,), level (q,), leaving those arrays unchanged."""

    @abstractmethod
    def _forecast(self, u: Array, label: Codes, level: Array) -> Forecast:
        """Forecast under u (H, m), label (H,) and level (H, q)."""

    def _rollout(self, u: "torch.Tensor", label: Codes, level: Array) -> "torch.Tensor":
        """One forecast per plan, without gradients. Models that drive a controller batch this in torch."""
        import torch

        plans = np.ascontiguousarray(u.detach().numpy())
        return torch.from_numpy(np.stack([self._forecast(plan, label, level).mean for plan in plans]))

    @abstractmethod
    def _restart(self) -> None: ...

    @abstractmethod
    def _state(self) -> storage.State:
        """Everything needed to go on exactly, the constructor's settings included."""

    @abstractmethod
    def _restore(self, state: storage.State) -> None:
        """Load `_state` into a model that was built with no arguments and has its layout."""
