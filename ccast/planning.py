"""The fast calls that a model may offer a controller, beyond `Forecaster`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ccast.forecaster import Forecast
from ccast.rows import Array, Codes

if TYPE_CHECKING:
    from ccast.rollouts.rollouts import Workspace

MIN_T_RATIO = 3.0  # standard errors; below this the sign of an effect is a guess


@dataclass(frozen=True, slots=True)
class Batch:
    """The rollouts of N plans in plant units, with the plans on the innermost axis."""

    x: NDArray[np.float32]  # (H, p, N)
    regime: NDArray[np.int32]  # (H, N)
    doubt: Array  # (regimes, p) the variance per tick that comes from having seen little of a regime


@dataclass(frozen=True, slots=True)
class LocalModel:
    """One regime and its disturbances as a linear system with a filter, in changes of plant units. Each tick,

        ξ ← A ξ + B v,  where v[k] is input `inputs[k]` from `delays[k]` ticks before
        ξ ← ξ + filter_gain·(x − C ξ)

    Dead times are not states, so a long one costs nothing. No input reaches the disturbances' states.
    """

    A: Array  # (N, N)
    B: Array  # (N, k)
    C: Array  # (p, N)
    inputs: Codes  # (k,)
    delays: Codes  # (k,)
    filter_gain: Array  # (N, p)
    noise: Array  # (p,) the standard deviation of x − C ξ
    rows: int  # that the regime has learned from
    draws: "tuple[LocalModel, ...]" = ()  # other plants that the log allows, from the posterior


@runtime_checkable
class Plannable(Protocol):
    """`sig` is as in `forecast`. None of these calls changes the model, and they do not check the plans."""

    def simulate(self, u: NDArray[np.float32], sig: Any = None) -> Batch:
        """Roll out C-contiguous plans u (H, m, N), each switching regime by itself. Releases the GIL."""

    def linearise(self, u: Array, sig: Any = None) -> tuple[Forecast, Array]:
        """The forecast under u (H, m) and d mean / d u, (H·p, H·m), along that forecast's regime sequence."""

    def steerable(self) -> bool:
        """Whether plans can differ in the regimes that they meet. If not, `linearise` is exact for every plan."""

    def excitation(self) -> Array:
        """(m,) for each input, its clearest step response in standard errors. Below about 3 the sign is a guess."""


class Predictor(Protocol):
    """The two calls by which a plan is judged, as `Forecaster` and `Plannable` have them."""

    def forecast(self, u: Array, sig: Any = None) -> Forecast: ...

    def linearise(self, u: Array, sig: Any = None) -> tuple[Forecast, Array]: ...


def briefly(model: Any) -> Predictor:
    """The model for this tick, for a caller that needs no spread beyond the first row, which can take most of the time.

    A model offers that saving with `brief()`.
    """
    offered = getattr(model, "brief", None)
    return model if offered is None else offered()


def forecast_mean(model: Any, u: Array, sig: Any, rows: int) -> Array:
    """The first rows, for a caller that needs no spread. What `brief()` returns may offer that with `mean`."""
    brief = briefly(model)
    offered = getattr(brief, "mean", None) if brief is not model else None
    return brief.forecast(u, sig).mean[:rows] if offered is None else offered(u, sig, rows)


def linear_in_plan(model: Plannable) -> bool:
    """Whether the forecast is affine in the plan, so that one `linearise` is exact for every plan.

    A model states this with `is_linear()`. One that lacks the call states it, as `Plannable` says, by `steerable()`.
    """
    stated = getattr(model, "is_linear", None)
    return not model.steerable() if stated is None else bool(stated())


def is_curved(model: object) -> bool:
    """Whether the model states, by `is_curved()`, that its forecast is smooth in the plan but not affine."""
    stated = getattr(model, "is_curved", None)
    return stated is not None and bool(stated())


class CompiledRollout(Protocol):
    """One thread's means to roll out plans from inside a kernel, by `ccast.rollouts.rollouts.roll`."""

    def workspace(self, sig: Any) -> "Workspace":
        """What `roll` takes, brought up to the model's last row. It is the same object until the model is rebuilt."""


@runtime_checkable
class Compiled(Protocol):
    """A `Plannable` that can hand over its `simulate` as a kernel."""

    def compiled_rollout(self, horizon: int) -> CompiledRollout | None:
        """A new rollout over so many ticks, or None if `simulate` must be called instead."""


@runtime_checkable
class Trainable(Protocol):
    """A model whose slow training can be moved out of `update` and onto a worker."""

    trains_inline: bool  # if False, `update` never trains and the owner calls `take_lesson`

    def take_lesson(self) -> Callable[[], Any] | None:
        """If training is due, a picklable job that shares nothing with the model."""

    def adopt(self, result: Any) -> bool | None:
        """Install what the job returned, catching up with the rows that arrived meanwhile. False if it is too late."""
