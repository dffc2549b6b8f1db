"""A stirred tank in which a base neutralises an acid and a carbonate buffer (Henson and Seborg, 1994)."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ccast.rows import Array

TICK = 15.0  # s
VOLUME = 2900.0  # ml
ACID, BUFFER = 16.6, 0.55  # ml/s
STREAMS = np.array([[3e-3, 0.0], [-3e-2, 3e-2], [-3.05e-3, 5e-5]])
"""The charge and the carbonate, in mol/l, of the acid, the buffer and the base. Reactions change neither."""
PK1, PK2, PKW = 6.35, 10.25, 14.0  # of carbonic acid and of water
NEUTRAL_FLOW = 15.6  # ml/s of base
WANDER, WANDER_TICKS = 0.01, 200  # the acid flow's standard deviation in ml/s, and its memory


class PhTank:
    """One input, the base flow in ml/s, and one output, the pH. Its gain varies more than tenfold."""

    def __init__(self, seed: int = 0) -> None:
        self._rng = np.random.default_rng(seed)
        self._extra_acid = 0.0
        flows = np.array([ACID, BUFFER, NEUTRAL_FLOW])
        self._contents = flows @ STREAMS / flows.sum()

    def step(self, u: Any, sig: Any = None) -> Array:
        """Hold the base flow for one tick. The mixing is linear, so it is solved exactly."""
        base = np.array(u, float)
        if base.shape != (1,) or not np.isfinite(base[0]):
            raise ValueError(f"u is {u!r}; the PhTank takes one finite number")
        kept = math.exp(-1 / WANDER_TICKS)
        self._extra_acid = kept * self._extra_acid + WANDER * math.sqrt(1 - kept**2) * self._rng.standard_normal()
        flows = np.array([ACID + self._extra_acid, BUFFER, max(base[0], 0.0)])
        mixed = flows @ STREAMS / flows.sum()
        self._contents = mixed + math.exp(-TICK * flows.sum() / VOLUME) * (self._contents - mixed)
        return np.array([brentq(_charge_balance, 0.0, PKW, args=tuple(self._contents))])


def _charge_balance(ph: float, charge: float, carbonate: float) -> float:
    second = 10 ** (ph - PK2)
    ions = (1 + 2 * second) / (1 + 10 ** (PK1 - ph) + second)
    return charge + 10 ** (ph - PKW) - 10**-ph + carbonate * ions
