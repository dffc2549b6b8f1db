"""What `CCast` asks of a set of regimes, whatever their form."""

from typing import TYPE_CHECKING, Any, Protocol

from ccast.forecaster import Forecast
from ccast.method.summary import Names, Summary
from ccast.method.window import Window
from ccast.rows import Array, Codes
from ccast.storage import State

if TYPE_CHECKING:
    from torch import nn


class Engine(Protocol):
    """Regimes with their transitions and the stream's state. Values are checked arrays in plant units."""

    window: Window

    @property
    def tables(self) -> Any:
        """What the kernels work on. It is a new object whenever a size changes."""

    def update(self, x: Array, u: Array, label: int, level: Array) -> bool:
        """Take one row into the window and the estimates. Returns whether it was idle."""

    def restart(self) -> None:
        """Let the next row start a run."""

    @property
    def fresh(self) -> bool:
        """Whether the next row starts a run."""

    def has_new_regime(self) -> bool:
        """Whether to identify early: a regime made online has enough rows, or the last fit left an input unclear."""

    def forget_new_regime(self) -> None:
        """Let it call for no further identification."""

    def forecast(self, u: Array, label: Codes, level: Array, spread: int) -> Forecast:
        """With the spread of the first `spread` ticks, which is at most H, and NaN for the rest."""

    def linearise(self, u: Array, label: Codes, level: Array, spread: int) -> tuple[Forecast, Array]:
        """As `Plannable.linearise`."""

    def workspace(self, horizon: int) -> Any:
        """A new workspace for `rollouts.roll`, which serves while `tables` stays the same object."""

    def prepare(self, pair: tuple[Any, Any], label: Codes, level: Array) -> None:
        """Bring the workspace of a pair (tables, workspace) up to the last row."""

    def steerable(self) -> bool:
        """As `Plannable.steerable`."""

    def excitation(self) -> Array:
        """As `Plannable.excitation`."""

    def modules(self) -> "list[nn.Module]":
        """Copies of the regimes."""

    def summary(self, names: Names, dt: float, z: Array) -> Summary:
        """About the operating point z, which is the inputs and then the numeric signal."""

    def state(self) -> State:
        """The stored form of everything but the window's rows."""
