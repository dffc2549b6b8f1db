"""One output's unmeasured disturbance, as a structural time-series model (Harvey, 1989), and its state-space form.

    disturbance = level + load + colour + cycles + white noise

Variances are in the output's scaled units, and times in ticks.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ccast.rows import Array

LEVEL = "level"  # a random walk at the output
LOAD = "load"  # a random walk through a lag of `time`, as one at the input would be: a slope that fades
COLOUR = "colour"  # white noise through a lag of `time`, and one of `rise` if that is above zero
CYCLE = "cycle"  # white noise through an oscillator, whose period is `time` and which keeps its phase for `rise`
START = "start"  # the plant's distance from rest as a run begins


class Component(NamedTuple):
    kind: str
    variance: float  # per tick for a level or a load
    time: float = 0.0
    rise: float = 0.0


class Shape(NamedTuple):
    """How the plant passes on a step in its load, and comes to rest."""

    lag: float  # infinite if it integrates
    second_lag: float = 0.0
    dead_time: int = 0


class System(NamedTuple):
    """z ← transition·z + noise of covariance `process`, and disturbance = observation·z + white noise.

    State 0 is the level.
    """

    transition: Array  # (N, N)
    process: Array  # (N, N)
    observation: Array  # (N,)
    white: float
    load_step: Array  # (N,) what a unit step in the load adds to z
    lasting: Array  # (N,) 1 for the states that go on from one run to the next, else 0
    drift: float  # the variance that the level gains per tick, in the long run
    stationary: Array  # (N, N) the covariance of the states that fade, in the long run
    unrest: Array  # (N, N) the covariance that a run's unknown past adds
    inflow: Array  # (N, N) and that the inputs of that past add on each tick
    dead_time: int  # for so many ticks


@dataclass(frozen=True)
class Disturbance:
    white: float
    components: tuple[Component, ...] = ()

    def variance_of(self, kind: str) -> float:
        return sum(each.variance for each in self.components if each.kind == kind)

    def plus(self, component: Component) -> "Disturbance":
        return replace(self, components=(*self.components, component))

    def without(self, kind: str) -> "Disturbance":
        return replace(self, components=tuple(each for each in self.components if each.kind != kind))

    def at_least(self, kind: str, variance: float) -> "Disturbance":
        return self.without(kind).plus(Component(kind, max(variance, self.variance_of(kind))))

    def times(self, factor: float) -> "Disturbance":
        """With every variance multiplied."""
        scaled = tuple(each._replace(variance=factor * each.variance) for each in self.components)
        return Disturbance(factor * self.white, scaled)

    def system(self, shape: Shape | None) -> System:
        """Without a shape there are no states for a start, nor for a step in the load."""
        plant = _plant_states(shape)
        passing = [_passing_states(each) for each in self.components if each.kind in (LOAD, COLOUR, CYCLE)]
        first = len(plant.observation)
        size = first + sum(len(block.transition) for block in passing)
        transition, process, stationary, unrest, inflow = np.zeros((5, size, size))
        observation, load_step, lasting = np.zeros((3, size))

        transition[:first, :first] = plant.transition
        observation[:first] = plant.observation
        load_step[:first] = plant.load_step
        lasting[:first] = plant.lasting
        unrest[:first, :first] = self.variance_of(START) * np.diag(plant.unrest)
        dead_time = 0 if shape is None else shape.dead_time
        passed = 1 - np.diag(plant.transition)  # of a lag's input, each tick
        inflow[:first, :first] = unrest[:first, :first] * np.where(passed, passed**2 * dead_time, 1 / max(dead_time, 1))
        process[0, 0] = self.variance_of(LEVEL)
        for block in passing:
            last = first + len(block.transition)
            transition[first:last, first:last] = block.transition
            stationary[first:last, first:last] = block.stationary
            process[last - 1, last - 1] = block.shock
            if block.is_slope:
                transition[0, first] = 1.0
            else:
                observation[first] = 1.0
            first = last
        drift = self.variance_of(LEVEL) + self.variance_of(LOAD)
        return System(
            transition,
            process,
            observation,
            self.white,
            load_step,
            lasting,
            drift,
            stationary,
            unrest,
            inflow,
            dead_time,
        )


class _PlantStates(NamedTuple):
    transition: list[list[float]]
    observation: list[float]
    load_step: list[float]
    lasting: list[float]
    unrest: list[float]


def _plant_states(shape: Shape | None) -> _PlantStates:
    """The level, and the plant's distance from the steady state that the load will bring."""
    if shape is None:
        return _PlantStates([[1]], [1], [1], [1], [0])
    fast = math.exp(-1 / shape.second_lag) if shape.second_lag else 0.0
    if math.isinf(shape.lag):  # the level, its slope, and the part of that slope which has yet to come
        transition: list[list[float]] = [[1, 1, fast], [0, 1, 0], [0, 0, fast]]
        return _PlantStates(transition, [1, 0, 0], [1 - fast, 1, -fast], [0, 1, 0], [1, 0, (1 - fast) ** 2])
    slow = math.exp(-1 / shape.lag)
    if not fast:
        return _PlantStates([[1, 0], [0, slow]], [1, 1], [1, -slow], [1, 0], [0, 1])
    passed = (1 - slow) * fast
    transition = [[1, 0, 0], [0, slow, passed], [0, 0, fast]]
    return _PlantStates(transition, [1, 1, 0], [1, -slow - passed, -fast], [1, 0, 0], [0, 1, 1])


class _PassingStates(NamedTuple):
    """The first state is seen, or else adds to the level. White noise of variance `shock` drives the last."""

    transition: Array
    stationary: Array
    shock: float
    is_slope: bool = False


def _passing_states(component: Component) -> _PassingStates:
    if component.kind == LOAD:
        kept = math.exp(-1 / component.time)
        shock = component.variance * (1 - kept) ** 2
        return _PassingStates(np.array([[kept]]), np.array([[shock / (1 - kept**2)]]), shock, is_slope=True)
    if component.kind == CYCLE:
        kept, angle = math.exp(-1 / component.rise), 2 * math.pi / component.time
        cos, sin = kept * math.cos(angle), kept * math.sin(angle)
        transition, unit = np.array([[cos, sin], [-sin, cos]]), np.eye(2) / (2 * (1 - kept**2))
    elif component.rise:
        slow, fast = math.exp(-1 / component.time), math.exp(-1 / component.rise)
        driver = 1 / (1 - slow**2)
        shared = (1 - fast) * slow * driver / (1 - fast * slow)
        seen = ((1 - fast) ** 2 * driver + 2 * fast * (1 - fast) * shared) / (1 - fast**2)
        transition, unit = np.array([[fast, 1 - fast], [0, slow]]), np.array([[seen, shared], [shared, driver]])
    else:
        slow = math.exp(-1 / component.time)
        transition, unit = np.array([[slow]]), np.array([[1 / (1 - slow**2)]])
    shock = component.variance / unit[0, 0]
    return _PassingStates(transition, shock * unit, shock)
