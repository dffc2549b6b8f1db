"""The plants of the speed benchmark, and a closed loop that times each call."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from ccast import CCast
from mpc import MPC, Problem

HORIZON = 20
NOISE = 0.01  # of the sensors; x_scale is 1 and the inputs lie in [-1, 1]
HOLD = 50  # ticks between setpoint changes
PACES = np.array([[1, 1, 1, 1], [1, 1, 3, 1], [1, 1, 1, 3], [1, 1, 3, 3]])  # the speed of each state in each regime

Decide = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # reading, setpoint, true state -> input


class Plant:
    """Two coupled lags in series per channel. With `switching`, the signs of the two inputs pick among 4 regimes."""

    def __init__(self, size: int = 2, switching: bool = False) -> None:
        self.size, self.switching = size, switching
        fast, slow = np.diag(1 / np.linspace(3, 5, size)), np.diag(1 / np.linspace(8, 6, size))
        coupling = 2 * np.eye(size) + 0.8 * np.eye(size, k=1) - 0.6 * np.eye(size, k=-1)
        self.a = np.eye(2 * size) + np.block([[-fast, 0 * fast], [slow, -slow]])
        self.b = np.vstack([fast @ coupling, 0 * fast])
        self.state = np.zeros(2 * size)

    def step(self, u: np.ndarray) -> np.ndarray:
        pace = PACES[int(u[0] > 0) + 2 * int(u[1] > 0)] if self.switching else 1
        self.state = self.state + pace * (self.a @ self.state + self.b @ u - self.state)
        return self.state[self.size :]

    def log(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Random steps, ending at rest."""
        rng = np.random.default_rng(0)
        steps = [np.repeat(rng.uniform(-0.8, 0.8, rows), rng.integers(2, 25, rows))[:rows] for _ in range(self.size)]
        u = np.transpose(steps)
        u[-80:] = 0
        return np.array([self.step(row) for row in u]) + NOISE * rng.standard_normal(u.shape), u


def problem_for(size: int = 2, horizon: int = HORIZON) -> Problem:
    return Problem(1.0, -np.ones(size), np.ones(size), np.ones(size), horizon=horizon)


def ours(model: CCast, horizon: int = HORIZON, **options: object) -> Decide:
    controller = MPC(CCast.from_state(model.state()), problem_for(model.layout.inputs, horizon), **options)
    return lambda x, setpoint, state: controller.step(x, setpoint).u


class Loop:
    """Every loop meets the same setpoints and noise."""

    def __init__(self, plant: Plant, decide: Decide) -> None:
        self.seconds: list[float] = []
        self.costs: list[float] = []
        self._ticks = self._run(plant, decide)

    def advance(self, ticks: int) -> None:
        for _ in range(ticks):
            next(self._ticks)

    def _run(self, plant: Plant, decide: Decide) -> Iterator[None]:
        rng, problem = np.random.default_rng(1), problem_for(plant.size)
        x = last = np.zeros(plant.size)
        while True:
            setpoint = rng.uniform(-1, 1, plant.size)
            for _ in range(HOLD):
                began = time.process_time()
                u = decide(x, setpoint, plant.state)
                self.seconds.append(time.process_time() - began)
                true = plant.step(u)
                self.costs.append(float(problem.cost(true, setpoint, u - last)))
                x, last = true + NOISE * rng.standard_normal(plant.size), u
                yield


def in_turn(loops: list[Loop], ticks: int) -> list[Loop]:
    """Alternate between the loops, so that a change in the machine's speed meets them all."""
    for _ in range(ticks // HOLD):
        for loop in loops:
            loop.advance(HOLD)
    return loops
