"""The plants of the speed benchmark, and a closed loop that times each call."""

import copy
import runpy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ccast import CCast
from mpc import MPC, Problem

HORIZON = 20
HOLD = 50  # ticks between setpoint changes
PACES = np.array([[1, 1, 1, 1], [1, 1, 3, 1], [1, 1, 1, 3], [1, 1, 3, 3]])  # the speed of each state in each regime
EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples/reactor.py"))

Decide = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # reading, setpoint, true state -> input


def random_steps(rows: int, inputs: int, size: float) -> np.ndarray:
    """They end at rest."""
    rng = np.random.default_rng(0)
    u = np.transpose(
        [np.repeat(rng.uniform(-size, size, rows), rng.integers(2, 25, rows))[:rows] for _ in range(inputs)]
    )
    u[-80:] = 0
    return u


class Plant:
    """What the plants share. Unless one says otherwise, inputs and setpoints lie in [-1, 1] and x_scale is 1."""

    size: int  # inputs, and outputs
    state: np.ndarray
    u_max, x_scale, noise, setpoints, logged = 1.0, 1.0, 0.01, (-1.0, 1.0), 0.8
    spreads = (0.1, 0.2, 0.4)  # of the inputs, that pytorch_mppi is tried with

    @property
    def u_min(self) -> float:
        return -self.u_max

    def beginning(self) -> tuple[np.ndarray, np.ndarray]:
        """The reading and the input as a loop starts."""
        return np.zeros(self.size), np.zeros(self.size)

    def step(self, u: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        u = random_steps(rows, self.size, self.logged)
        noise = self.noise * np.random.default_rng(2).standard_normal(u.shape)
        return np.array([self.step(row) for row in u]) + noise, u

    def problem(self, horizon: int = HORIZON) -> Problem:
        ones = np.ones(self.size)
        return Problem(1.0, self.u_min * ones, self.u_max * ones, self.x_scale * ones, horizon=horizon)


class Linear(Plant):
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


class Pendulum(Plant):
    """A damped arm under gravity, from torque to angle. Its state is the angle's rate, and the angle."""

    size = 1
    u_max, x_scale, noise, setpoints, logged = 1.1, 0.2, 0.004, (-0.4, 1.15), 0.73

    def __init__(self) -> None:
        self.state = np.zeros(2)

    @staticmethod
    def after(rate: Any, angle: Any, u: Any, sin: Callable) -> tuple[Any, Any]:
        """A tick of 0.08 s, as two midpoint steps, in whichever library `sin` is from."""
        h = 0.04
        for _ in range(2):
            half_rate = rate + h / 2 * (9.81 * (u - sin(angle)) - 1.5 * rate)
            half_angle = angle + h / 2 * rate
            rate, angle = rate + h * (9.81 * (u - sin(half_angle)) - 1.5 * half_rate), angle + h * half_rate
        return rate, angle

    def step(self, u: np.ndarray) -> np.ndarray:
        self.state = np.array(self.after(*self.state, u[0], np.sin))
        return self.state[1:]


class Reactor(Plant):
    """That of examples/reactor.py, from jacket to tank in K. It is logged cool, and run up to 65 K hotter."""

    size, dt = 1, 4.0
    u_min, u_max, x_scale, noise, setpoints, spreads = 250.0, 350.0, 3.0, 0.06, (315.0, 375.0), (5.0, 10.0, 20.0)

    def __init__(self) -> None:
        self.state = np.array([0.95, 305.0])
        for _ in range(200):
            self.step(np.array([300.0]))

    @staticmethod
    def slope(s: Any, u: Any, exp: Callable = np.exp, join: Callable = np.array) -> Any:
        """The example's equations with their true constants, in whichever library `exp` and `join` are from."""
        rate, activation, heat, cooling = EXAMPLE["TRUE"].values()
        reacted = rate * s[0] * exp(activation / 330 - activation / s[1])
        return join([(1 - s[0]) / 60 - reacted, heat * reacted + cooling * (u[0] - s[1]) + (320 - s[1]) / 60])

    def step(self, u: np.ndarray) -> np.ndarray:
        for _ in range(4):
            self.state = runge_kutta(self.slope, self.state, u, self.dt / 4)
        return self.state[1:]

    def beginning(self) -> tuple[np.ndarray, np.ndarray]:
        return self.state[1:], np.array([300.0])

    def log(self, rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.uniform(270, 305, rows), rng.integers(2, 25, rows))[:rows, None]
        u[-60:] = 300
        return np.array([self.step(row) for row in u]) + self.noise * rng.standard_normal(u.shape), u


def runge_kutta(slope: Callable, s: Any, u: Any, h: float) -> Any:
    k1 = slope(s, u)
    k2 = slope(s + h / 2 * k1, u)
    k3 = slope(s + h / 2 * k2, u)
    return s + h / 6 * (k1 + 2 * (k2 + k3) + slope(s + h * k3, u))


class Unit(Plant):
    """A process unit. Each output feels its own input and three others, each through a dead time and a lag."""

    FELT, LONGEST_DEAD_TIME = 4, 4

    def __init__(self, size: int) -> None:
        rng = np.random.default_rng(size)
        shape = size, self.FELT
        others = [1 + rng.choice(size - 1, self.FELT - 1, replace=False) for _ in range(size)]
        self.size = size
        self.relevant = (np.arange(size)[:, None] + np.column_stack([np.zeros(size, int), others])) % size
        self.gain = np.column_stack([np.full(size, 2.0), rng.choice([-1, 1], shape)[:, 1:]])
        self.gain[:, 1:] *= rng.uniform(0.3, 0.8, shape)[:, 1:]
        self.kept = np.exp(-1 / rng.uniform(3, 15, shape))
        self.dead_time = rng.integers(self.LONGEST_DEAD_TIME + 1, size=shape)
        self.state = np.zeros(shape)
        self.past = np.zeros((self.LONGEST_DEAD_TIME + 1, size))

    def step(self, u: np.ndarray) -> np.ndarray:
        self.past = np.vstack([u, self.past[:-1]])
        self.state = self.kept * self.state + (1 - self.kept) * self.gain * self.past[self.dead_time, self.relevant]
        return self.state.sum(axis=1)

    def gains(self) -> np.ndarray:
        gains = np.zeros((self.size, self.size))
        np.put_along_axis(gains, self.relevant, self.gain, axis=1)
        return gains


def ours(model: CCast, problem: Problem, **options: object) -> Decide:
    controller = MPC(copy.deepcopy(model), problem, **options)
    return lambda x, setpoint, state: controller.step(x, setpoint).u


class Loop:
    """Every loop on one kind of plant meets the same setpoints and noise."""

    def __init__(self, plant: Plant, decide: Decide) -> None:
        self.seconds: list[float] = []
        self.costs: list[float] = []
        self._ticks = self._run(plant, decide)

    def advance(self, ticks: int) -> None:
        for _ in range(ticks):
            next(self._ticks)

    def _run(self, plant: Plant, decide: Decide) -> Iterator[None]:
        rng, problem = np.random.default_rng(1), plant.problem()
        x, last = plant.beginning()
        while True:
            setpoint = rng.uniform(*plant.setpoints, plant.size)
            for _ in range(HOLD):
                began = time.process_time()
                u = decide(x, setpoint, plant.state)
                self.seconds.append(time.process_time() - began)
                true = plant.step(u)
                self.costs.append(float(problem.cost(true, setpoint, u - last)))
                x, last = true + plant.noise * rng.standard_normal(plant.size), u
                yield


def in_turn(loops: list[Loop], ticks: int) -> list[Loop]:
    """Alternate between the loops, so that a change in the machine's speed meets them all."""
    for _ in range(ticks // HOLD):
        for loop in loops:
            loop.advance(HOLD)
    return loops
