"""Who acts when MPC does not: a PID or a hold, with a test signal on top while the model has to learn."""

import math
from typing import Any

import numpy as np

from ccast.rows import Array
from ccast.storage import State
from mpc.pid import PID, Gains
from mpc.problem import Problem

HOLDS = (2, 60)  # ticks between the test signal's steps, log-uniform so as to reach fast and slow plants
STRETCH, PATIENCE = 2.5, 150  # a plant that takes many ticks to learn is slow, so the holds grow, up to this factor


class Fallback:
    """probe (m,): the test signal's size in plant units. `pid` is None while the input is simply held."""

    def __init__(self, problem: Problem, pid: PID | None, probe: Array, seed: int, u0: list[float]) -> None:
        self._problem, self.pid, self._probe = problem, pid, probe
        self._rng = np.random.default_rng([seed, 1])
        self._sign, self._due = self._rng.choice([-1.0, 1.0], len(u0)), np.zeros(len(u0), np.int64)
        self._centre = list(u0)  # the last action without the test signal
        self._probing = 0  # ticks for which the test signal has been on
        self._acting = False  # whether the last action was this one's
        self._before: tuple | None = None  # the reading and setpoint that the last action answered

    def retune(self, gains: Gains) -> None:
        self.pid, self._acting = PID(self._problem, gains), False

    def shadow(self, u: list[float], x: list[float], setpoint: Array, probed: list[float] | None) -> list[float]:
        """Note MPC's action, and return it with the test signal, so many times larger and quicker, where `probed`."""
        self._acting, self._before = False, (x, setpoint[0])
        if probed is None:
            self._centre, self._probing = u, 0
            return u
        self._centre = [old if mark else new for new, old, mark in zip(u, self._centre, probed, strict=True)]
        return np.where(probed, self._excite(max(probed)), u).tolist()

    def step(self, x: list[float], setpoint: Array, sig: Any, slip: list[float], probing: bool) -> list[float]:
        """`slip` (m,) is how far the actuator stands from the last action."""
        at = [centre + off for centre, off in zip(self._centre, slip, strict=True)]
        if self.pid is not None:
            if not self._acting:
                reading, target = self._before or (None, setpoint)
                self.pid.track(at, reading, target, sig)
            self._centre = self.pid.step(x, setpoint, sig, applied=at).u.tolist()
        self._acting, self._before = True, (x, setpoint[0])
        return self._excite().tolist() if probing else self._centre

    def _excite(self, urgency: float = 1.0) -> Array:
        """A random binary signal about the centre, moved inward where a limit would cut off one of its levels."""
        self._due -= round(urgency)
        self._probing += 1
        holds = np.log(HOLDS) + math.log(min(max(self._probing / PATIENCE, 1), STRETCH))
        for j in np.flatnonzero(self._due <= 0):
            self._sign[j], self._due[j] = -self._sign[j], round(math.exp(self._rng.uniform(*holds)))
        size = np.minimum(urgency * self._probe, np.maximum(self._probe, 0.2 * self._problem.u_range))
        return np.clip(self._centre, self._problem.u_min + size, self._problem.u_max - size) + self._sign * size

    def state(self) -> State:
        plain = {name: getattr(self, f"_{name}") for name in ("sign", "due", "probing", "centre", "acting", "before")}
        return plain | {"pid": self.pid and self.pid.state(), "rng": self._rng.bit_generator.state}

    def restore(self, state: State) -> None:
        self.pid = state["pid"] and PID.from_state(self._problem, state["pid"])
        self._rng.bit_generator.state = state["rng"]
        vars(self).update({f"_{name}": value for name, value in state.items() if name not in ("pid", "rng")})
