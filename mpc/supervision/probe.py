"""The test signal, which shows the model what the inputs do."""

import math

import numpy as np

from ccast.rows import Array
from ccast.storage import State
from mpc.problem import Problem

HOLDS = (2, 60)  # ticks between steps, log-uniform so as to reach fast and slow plants
STRETCH, PATIENCE = 2.5, 150  # a plant that takes many ticks to learn is slow, so the holds grow, up to this factor
MOST_URGENT = 0.2  # of the range; urgency does not enlarge the signal beyond this
STREAM = 1  # keeps these random numbers apart from the sampler's, which have the same seed


class Probe:
    """A random binary signal. share: its amplitude over each input's range."""

    def __init__(self, problem: Problem, share: Array, seed: int) -> None:
        self.problem = problem
        self._share = share
        self._rng = np.random.default_rng([seed, STREAM])
        self._sign = self._rng.choice([-1.0, 1.0], problem.inputs)
        self._due = np.zeros(problem.inputs, np.int64)  # ticks until each input's next step
        self._ticks = 0  # for which it has been on

    def about(self, centre: list[float], urgency: float = 1.0) -> Array:
        """The next inputs, moved inward where a limit would cut off a level. Urgency makes it larger and quicker."""
        problem = self.problem
        self._due -= round(urgency)
        self._ticks += 1
        log_holds = np.log(HOLDS) + math.log(min(max(self._ticks / PATIENCE, 1), STRETCH))
        for j in np.flatnonzero(self._due <= 0):
            self._sign[j] = -self._sign[j]
            self._due[j] = round(math.exp(self._rng.uniform(*log_holds)))
        size = np.minimum(urgency * self._share, np.maximum(self._share, MOST_URGENT)) * problem.u_range
        u = np.clip(centre, problem.u_min + size, problem.u_max - size) + self._sign * size
        for i, levels in enumerate(problem.u_levels):
            if levels is not None and size[i]:  # the least that it can do is to switch between two neighbours
                pair = np.sort(levels[np.argsort(np.abs(levels - centre[i]), kind="stable")[:2]])
                u[i] = pair[-1] if self._sign[i] > 0 else pair[0]
        return u

    def stop(self) -> None:
        self._ticks = 0

    def state(self) -> State:
        return {"sign": self._sign, "due": self._due, "probing": self._ticks, "rng": self._rng.bit_generator.state}

    def restore(self, state: State) -> None:
        self._sign = state["sign"]
        self._due = state["due"]
        self._ticks = state["probing"]
        self._rng.bit_generator.state = state["rng"]
