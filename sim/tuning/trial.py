"""Try a controller on seeds that are kept for tuning. With no preview, the programs are kept for tuning too."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np

from ccast.rows import Array
from mpc import Controller
from mpc.cost import SumOfSquares, Trajectory, terms_of
from mpc.schedules import Schedules
from sim.loop import Rig, scored_run
from sim.records import Run
from sim.scenarios.scenario import Program, Scenario

TUNING_SEED = 1_000_000  # scored seeds stay below this
TICKS_PER_TRY = 3000  # each controller is run on 2 to 4 seeds, for about this many ticks
SETTLINGS_PER_RUN = 6  # a run on a slow plant is at least so many times `commissioning.settle`
PROGRAMS = 2  # in a trial with no preview
HELD_SHARE = 0.25  # of `commissioning.settle`: a setpoint or signal that changes sooner is on a ramp, and not a step
MAX_RESIDUAL = 1e6  # residuals are capped here, so that an unstable try stays finite
RUNAWAY = 1e100  # stands for an output that is no longer finite

Candidate = Callable[..., Controller]
"""Makes a controller from the keyword `u0`, the input that it takes over from."""


class Case(NamedTuple):
    rig: Callable[[], Rig]  # makes one seed's rig, ready to run
    program: Program


@dataclass(frozen=True)
class Trial:
    """Some seeds, each with its program."""

    scenario: Scenario
    cases: Sequence[Case]

    @classmethod
    def on(cls, scenario: Scenario, seeds: range) -> "Trial":
        """A controller with preview knows the scored program, and so may be tuned on it. Others must not learn it."""
        programs = [scenario.program()]
        if not scenario.preview:
            programs = [_reordered(programs[0], scenario, seed) for seed in seeds[:PROGRAMS]]
        pairs = zip(seeds, cycle(programs))
        return cls(scenario, [Case(_rig_source(scenario, program, seed), program) for seed, program in pairs])

    def cost(self, candidate: Candidate) -> float:
        """The mean cost per tick, as it is scored."""
        runs = [self._run(case, candidate) for case in self.cases]
        return float(np.mean([min(MAX_RESIDUAL**2, run.cost.mean()) if run else MAX_RESIDUAL**2 for run in runs]))

    def residuals(self, candidate: Candidate) -> Array:
        """Numbers whose squares sum to the mean cost per tick, but for its prices."""
        return self._residuals([self._trajectory(case, candidate) for case in self.cases])

    def superposed(self, anchor: Candidate) -> Callable[[Candidate], Array]:
        """`residuals` at the price of one run for each program, for candidates that have the anchor's feedback.

        A change of feed-forward has much the same effect on every seed, and on a linear plant exactly the same. So
        its effect on a program's first seed is added to the anchor's run on each.
        """
        anchored = [self._trajectory(case, anchor) for case in self.cases]
        programs = [id(case.program) for case in self.cases]
        firsts = [programs.index(program) for program in programs]

        def residuals(candidate: Candidate) -> Array:
            runs = {k: self._trajectory(self.cases[k], candidate) for k in set(firsts)}
            parts = [zip(own, anchored[k], runs[k], strict=True) for own, k in zip(anchored, firsts, strict=True)]
            return self._residuals([Trajectory(*(own - old + new for own, old, new in each)) for each in parts])

        return residuals

    def _run(self, case: Case, candidate: Candidate) -> Run | None:
        with case.rig() as rig, np.errstate(all="ignore"):
            try:
                return scored_run(rig, candidate(u0=rig.u), case.program)
            except (ArithmeticError, ValueError):  # wild gains may drive a plant to where its equations fail
                return None

    def _trajectory(self, case: Case, candidate: Candidate) -> Trajectory:
        problem, ticks = self.scenario.problem, len(case.program)
        if run := self._run(case, candidate):
            return Trajectory(np.clip(np.nan_to_num(run.x, nan=np.inf), -RUNAWAY, RUNAWAY), run.du, run.u)
        wild = np.full((ticks, problem.inputs), RUNAWAY)
        return Trajectory(np.full((ticks, problem.outputs), RUNAWAY), wild, wild)

    def _residuals(self, runs: list[Trajectory]) -> Array:
        problem, parts = self.scenario.problem, []
        for (_, program), run in zip(self.cases, runs, strict=True):
            terms = terms_of(problem, program.setpoint, Schedules.of(problem, **program.schedules))
            parts += [term.residuals(run) for term in terms if isinstance(term, SumOfSquares)]
        return np.clip(np.concatenate(parts, axis=None), -MAX_RESIDUAL, MAX_RESIDUAL) / math.sqrt(
            sum(len(run.x) for run in runs)
        )


def tuning_trials(scenario: Scenario, sizes: Sequence[int] = (1, 2)) -> list[Trial]:
    """Trials on separate seeds, each `size` times as long as the shortest.

    By default, one that a search descends on, and one on twice as many further seeds to choose among its steps.
    """
    count = min(max(round(TICKS_PER_TRY / len(scenario.program())), 2), 4)
    ends = (TUNING_SEED + count * np.cumsum([0, *sizes])).tolist()
    return [Trial.on(scenario, range(first, end)) for first, end in pairwise(ends)]


def longest_try(scenario: Scenario) -> int:
    """The ticks of a long program that are enough to judge a controller by."""
    return max(TICKS_PER_TRY // 2, SETTLINGS_PER_RUN * scenario.commissioning.settle)


def _reordered(program: Program, scenario: Scenario, seed: int) -> Program:
    """Another program of the same kind: the stretches between its steps, after the first, in a random order.

    A long one is cut to what a try needs.
    """
    settle = scenario.commissioning.settle
    setpoint, signal = np.nan_to_num(program.setpoint, nan=np.inf), program.signal or [None] * len(program)
    changed = (setpoint[1:] != setpoint[:-1]).any(axis=1) | [old != new for old, new in pairwise(signal)]
    changes = 1 + np.flatnonzero(changed)
    steps = changes[np.diff(changes, prepend=0) >= HELD_SHARE * settle]
    first, *rest = np.split(np.arange(len(program)), steps)
    order = np.random.default_rng(seed).permutation(len(rest))
    rows = np.concatenate([first[:settle], *(rest[k] for k in order), first[settle:]])
    return program.rows(rows[: longest_try(scenario)])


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
