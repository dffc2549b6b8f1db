"""What the user chose when making a C-CAST."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    adjoint: bool
    transitions: bool
    max_regimes: int
    nonlinear: bool
