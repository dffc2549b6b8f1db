"""Caution under a label that the model has never met, where its forecasts are a guess from another regime."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

CAUTION = 10.0  # the factor on the move weight while such a label is in sight, and as it begins
ACQUAINTED = 10  # ticks under it over which that factor fades to 1


@dataclass
class Novelty:
    remaining: int = 0  # ticks of caution

    def detuning(self, sig: Any, known: Container[Any]) -> float:
        """The factor on the move weight for the coming tick. `sig` is its label, or a list of the labels ahead."""
        self.remaining = max(self.remaining - 1, 0)
        if any(label is not None and label not in known for label in (set(sig) if isinstance(sig, list) else [sig])):
            self.remaining = ACQUAINTED
        return CAUTION ** (self.remaining / ACQUAINTED)
