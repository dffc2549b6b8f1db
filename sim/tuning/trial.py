"""Try a controller on the scored program, on seeds that are kept for tuning."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ccast.rows import Array
from mpc import Controller
from mpc.cost import SumOfSquares, Trajectory, terms_of
from mpc.schedules import Schedules
from sim.loop import Rig, closed_loop
from sim.records import Run
from sim.scenarios.scenario import Program, Scenario

TUNING_SEED = 1_000_000  # scored seeds stay below this
TICKS_PER_TRY = 3000  # each controller is run on 2 to 4 seeds, for about this many ticks
WILD = 1e6  # residuals are capped here, so that an unstable try stays finite
RUNAWAY = 1e100  # stands for an output that is no longer finite

Candidate = Callable[..., Controller]
"""Makes a controller from the keyword `u0`, the input that it takes over from."""


@dataclass(frozen=True)
class Trial:
    """The scored program on some seeds."""

    scenario: Scenario
    program: Program
    rigs: Sequence[Callable[[], Rig]]  # for each seed, what makes a rig that is ready to run

    @classmethod
    def on(cls, scenario: Scenario, seeds: range) -> "Trial":
        program = scenario.program()
        return cls(scenario, program, [_rig_source(scenario, program, seed) for seed in seeds])

    def cost(self, candidate: Candidate) -> float:
        """The mean cost per tick, as it is scored."""
        runs = [self._run(source, candidate) for source in self.rigs]
        return float(np.mean([min(WILD**2, run.cost.mean()) if run else WILD**2 for run in runs]))

    def residuals(self, candidate: Candidate) -> Array:
        """Numbers whose squares sum to the mean cost per tick, but for its prices."""
        return self._residuals([self._trajectory(source, candidate) for source in self.rigs])

    def superposed(self, anchor: Candidate) -> Callable[[Candidate], Array]:
        """`residuals` at the price of one run, for candidates that have the anchor's feedback.

        A change of feed-forward has much the same effect on every seed, and on a linear plant exactly the same. So
        its effect on the first seed is added to the anchor's run on each.
        """
        anchored = [self._trajectory(source, anchor) for source in self.rigs]
        first = anchored[0]

        def residuals(candidate: Candidate) -> Array:
            run = self._trajectory(self.rigs[0], candidate)
            return self._residuals(
                [
                    Trajectory(each.x - first.x + run.x, each.du - first.du + run.du, each.u - first.u + run.u)
                    for each in anchored
                ]
            )

        return residuals

    def _run(self, source: Callable[[], Rig], candidate: Candidate) -> Run | None:
        with source() as rig, np.errstate(all="ignore"):
            try:
                return closed_loop(rig, candidate(u0=rig.u), self.program)
            except (ArithmeticError, ValueError):  # wild gains may drive a plant to where its equations fail
                return None

    def _trajectory(self, source: Callable[[], Rig], candidate: Candidate) -> Trajectory:
        problem, ticks = self.scenario.problem, len(self.program)
        if run := self._run(source, candidate):
            return Trajectory(np.clip(np.nan_to_num(run.x, nan=np.inf), -RUNAWAY, RUNAWAY), run.du, run.u)
        wild = np.full((ticks, problem.inputs), RUNAWAY)
        return Trajectory(np.full((ticks, problem.outputs), RUNAWAY), wild, wild)

    def _residuals(self, runs: list[Trajectory]) -> Array:
        batch = Trajectory(*map(np.array, zip(*runs, strict=True)))
        problem, program = self.scenario.problem, self.program
        terms = terms_of(problem, program.setpoint, Schedules.of(problem, **program.schedules))
        residuals = np.concatenate(
            [term.residuals(batch) for term in terms if isinstance(term, SumOfSquares)], axis=None
        )
        return np.clip(residuals, -WILD, WILD) / math.sqrt(len(runs) * len(self.program))


def tuning_trials(scenario: Scenario, sizes: Sequence[int] = (1, 2)) -> list[Trial]:
    """Trials on separate seeds, each `size` times as long as the shortest.

    By default, one that a search descends on, and one on twice as many further seeds to choose among its steps.
    """
    count = min(max(round(TICKS_PER_TRY / len(scenario.program())), 2), 4)
    ends = (TUNING_SEED + count * np.cumsum([0, *sizes])).tolist()
    return [Trial.on(scenario, range(first, end)) for first, end in pairwise(ends)]


def _rig_source(scenario: Scenario, program: Program, seed: int) -> Callable[[], Rig]:
    """The rig is commissioned once and then copied, if its plant can be copied."""
    with Rig(scenario, seed) as rig:

        def twin() -> Rig:
            return copy.deepcopy(rig, {id(rig.scenario): rig.scenario, id(rig.log): rig.log})

        def moved(other: Rig) -> Array:
            return other.advance(scenario.problem.u_max, program, 0, np.zeros_like(rig.reading))

        with suppress(Exception):  # it holds a resource, or its copies share their state
            if not hasattr(rig.plant, "close") and np.array_equal(moved(twin()), moved(twin())):
                return twin
    return partial(Rig, scenario, seed, commission=False)
