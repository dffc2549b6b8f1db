"""What the closed loop asks of a plant, and the base of the plants that are written from their physics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from ccast.rows import Array, Codes


@runtime_checkable
class Plant(Protocol):
    """A machine. It may also offer `totals() -> dict[str, float]`, which runs report, and `close()`."""

    def step(self, u: Array, sig: Any) -> Any:
        """Hold the inputs u (m,) and the signal for one tick; return the outputs (p,) before any sensor noise."""


class Physics(ABC):
    """A seeded plant whose whole state is one array, advanced by a compiled function.

    Each tick uses the same number of random draws whatever the inputs, so all controllers meet the same luck.
    """

    labels: ClassVar[tuple[str, ...]]  # the values of the signal; None stands for the first
    draws: ClassVar[int]  # standard normal numbers per tick
    outputs = 2

    def __init__(self, state: Array, rng: np.random.Generator) -> None:
        self.state, self._rng = state, rng
        self._modes = {label: np.array([code]) for code, label in enumerate(self.labels)}

    def step(self, u: Any, sig: Any = None) -> Array:
        """Hold the two inputs and the signal for one tick, and return the outputs."""
        held, x = np.array(u, float), np.empty((1, self.outputs))
        if held.shape != (2,) or not abs(held[0]) + abs(held[1]) < np.inf:
            raise ValueError(f"u is {u!r}; the {type(self).__name__} takes two finite numbers")
        self._advance(self.state, held[None], self._mode(sig), self._rng.standard_normal((1, self.draws)), x)
        return x[0]

    def predict(self, plans: Array, signal: Sequence[Any]) -> Array:
        """The outputs (N, H, p) under plans (N, H, m), from the true state and with no new noise."""
        modes = np.concatenate([self._mode(sig) for sig in signal])
        calm, x = np.zeros((len(modes), self.draws)), np.empty((len(plans), len(modes), self.outputs))
        if plans.shape != (*x.shape[:2], 2):
            raise ValueError(f"plans has shape {plans.shape}; pass (plans, {len(modes)}, 2), one row per signal")
        for plan, outputs in zip(np.ascontiguousarray(plans, float), x, strict=True):
            self._advance(self.state.copy(), plan, modes, calm, outputs)
        return x

    def _mode(self, sig: Any) -> Codes:
        try:
            return self._modes[self.labels[0] if sig is None else sig]
        except (KeyError, TypeError):
            raise ValueError(f"the {type(self).__name__} has no signal {sig!r}; use one of {self.labels}") from None

    @staticmethod
    @abstractmethod
    def _advance(s: Array, u: Array, mode: Codes, normal: Array, x: Array) -> None:
        """Run the state s for H ticks under u (H, m), mode (H,) and normal (H, draws), writing the outputs x (H, p)."""
