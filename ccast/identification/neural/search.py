"""Look for the neural ODE that forecasts held-back rows best: its order, its width, and the pieces to train it on."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccast.identification.neural import noise
from ccast.identification.neural.networks import Solution, confined
from ccast.identification.neural.record import TrainingSet
from ccast.identification.neural.subspace import Subspace, linear_parts
from ccast.identification.neural.training import NetworkSimulation, train
from ccast.identification.replay import replay
from ccast.identification.selection import Validation
from ccast.regimes.criteria import GROWTH_PRICE, MAX_ROUNDS, STATE_PRICE
from ccast.regimes.ode import Ode
from ccast.regimes.tables import Tables
from ccast.rows import Array

LONG_PIECE, SHORT_PIECE = 512, 16  # ticks in a piece; an unstable plant can only be simulated for a short while
LENGTH_FACTOR = 4
MOST_STATES = 10
TRIAL_STEPS, FURTHER_STEPS = 25, 40
FIRST_UNITS, MORE_UNITS = (10, 4), (6, 2)  # in N and in G
PATIENCE = 2  # further orders that are tried beyond the best
FINALISTS = 2
RUNAWAY_PRICE = 0.5  # in the score, for an unstable mode, which a spare state can have at no other cost
MAX_EXCESS = 0.1  # the most by which the best trial's score may exceed the linear regimes' for the search to go on
MAX_FIRST_EXCESS = 1.0  # the same, for the lowest orders
KEPT_POINTS = 128  # points

logger = logging.getLogger("ccast.training")


class Candidate(NamedTuple):
    record: TrainingSet
    solution: Solution
    length: int  # of its pieces
    log_errors: Array  # see `selection.Validation`
    unstable: bool  # whether it runs away once it has left the logged region

    @property
    def order(self) -> int:
        return self.solution.states.shape[1]

    @property
    def score(self) -> float:
        return score_of(self.log_errors)


Move = Callable[[Candidate], Candidate | None]
"""A change to a candidate, before it is trained again. None if there is no such change."""


def score_of(log_errors: Array) -> float:
    """Lower is better. One tick ahead says more of the noise than of the plant, so it is left out."""
    return float(np.nanmean(log_errors[1:]))


def tables_of(record: TrainingSet, solution: Solution, length: int, weight: Array, thorough: bool) -> Tables:
    """The solution, with its box set and its filter tuned, standing before the first row."""
    pieces = record.pieces(length)
    simulation = NetworkSimulation.of(solution.parameters, pieces, solution.states[pieces.begins])
    known = weight.any(axis=1)
    points = np.column_stack([simulation.after, record.v])[known]
    visited = points[np.linspace(0, len(points) - 1, KEPT_POINTS).astype(np.int64)]
    samples = record.samples
    delayed_inputs = record.channel, record.delay
    parked = np.zeros((record.regimes, 2, points.shape[1] + len(record.channel) + samples.x.shape[1]))
    ode = Ode(*confined(solution.parameters, points), *delayed_inputs, samples.centre, samples.scale, visited, parked)
    variance = (weight * simulation.errors**2).sum(axis=0) / np.maximum(weight.sum(axis=0), 1)
    return noise.tuned(ode, solution.speed, variance, record, thorough)


def ode_of(tables: Tables) -> Ode:
    assert tables.ode is not None
    return tables.ode


class NetworkSearch:
    def __init__(self, record: TrainingSet, validation: Validation) -> None:
        self._record = record
        self._validation = validation
        self._rng = np.random.default_rng(0)

    def best(self, rival: float) -> Candidate | None:
        """None if short trials come nowhere near the `rival`'s score."""
        trials = self._lowest_orders()
        if _best(trials).score > rival + MAX_FIRST_EXCESS:
            return None
        first = _best(trials)
        order = max(trial.order for trial in trials)
        while order < min(_best(trials).order + PATIENCE, MOST_STATES):
            order += 1
            trials.append(self._trial(first.record, order, first.length))
        if _best(trials).score > rival + MAX_EXCESS:
            return None
        finalists = sorted(trials, key=_priced)[:FINALISTS]
        further = [self.trained(each.record, each.solution, each.length, FURTHER_STEPS) for each in finalists]
        return self._widened(self._with_best_pieces(_best(finalists + further)))

    def _lowest_orders(self) -> list[Candidate]:
        """Trials of two orders, which also decide the pieces' length and the dead times."""
        choices = [self._record.delay_choices(delayed_input) for delayed_input in range(len(self._record.delay))]
        soonest = replace(self._record, delay=np.array([delays[0] for delays in choices]))
        order = max(soonest.x.shape[1], 2)
        trials = [self._trial(soonest, order, length) for length in (LONG_PIECE, SHORT_PIECE)]
        length = _best(trials).length
        trials.append(self._trial(soonest, order + 1, length))
        for delayed_input, delays in enumerate(choices):
            best = _best(trials)
            trials += [
                self._trial(best.record.with_delay(delayed_input, delay), best.order, length) for delay in delays[1:]
            ]
        if (best := _best(trials)).record is not soonest:  # the further state may have stood in for dead time
            trials.append(self._trial(best.record, order + (best.order == order), length))
        return trials

    def _with_best_pieces(self, best: Candidate) -> Candidate:
        moves: list[Move] = [partial(_recut, factor=factor) for factor in (LENGTH_FACTOR, 1 / LENGTH_FACTOR)]
        return self._climbed(best, moves, TRIAL_STEPS, price=0.0)

    def _widened(self, best: Candidate) -> Candidate:
        def widen(candidate: Candidate) -> Candidate:
            return candidate._replace(solution=candidate.solution.widened(*MORE_UNITS, self._rng))

        return self._climbed(best, [widen], FURTHER_STEPS)

    def _climbed(self, start: Candidate, moves: list[Move], steps: int, price: float = GROWTH_PRICE) -> Candidate:
        """Repeat the first move that pays its price after further training, for as long as it does."""
        best = start
        for move in moves:
            for _ in range(MAX_ROUNDS):
                moved = move(best)
                trial = moved and self.trained(moved.record, moved.solution, moved.length, steps)
                if trial is None or _priced(trial) >= _priced(best) - price:
                    break
                best = trial
            if best is not start:
                break
        return best

    def _trial(self, record: TrainingSet, order: int, length: int) -> Candidate:
        states = Subspace.of(record).states[:, :order].copy()
        linear = Solution.linear(*linear_parts(states, record), states, record.regimes)
        solution = linear.widened(*FIRST_UNITS, self._rng)
        return self.trained(record, solution, length, TRIAL_STEPS)

    def trained(self, record: TrainingSet, solution: Solution, length: int, steps: int) -> Candidate:
        """Trained further on the rows that are not held back, and scored on those that are."""
        weight = record.training_weight
        solution = train(solution, record.pieces(length), weight, steps, adjoint=False)
        tables = tables_of(record, solution, length, weight, thorough=False)
        filtered = replay(tables, record.rows, self._validation.reach())
        log_errors = self._validation.log_errors(filtered.errors)
        states = filtered.states[:, : len(solution.speed)]
        solution = replace(solution, states=np.where(record.held_back[:, None], states, solution.states))
        logger.info("Trained a neural ODE with %d states and %d units", solution.states.shape[1], solution.units)
        growth = np.linalg.eigvals(ode_of(tables).drift.linear[:, :, : len(solution.speed)]).real.max()
        return Candidate(record, solution, length, log_errors, unstable=bool(growth * LONG_PIECE > 1))


def _recut(candidate: Candidate, factor: float) -> Candidate | None:
    length = int(candidate.length * factor)
    longest_run = int(candidate.record.ticks_into_run.max()) + 1
    differs = min(length, candidate.length) < longest_run
    return candidate._replace(length=length) if length >= SHORT_PIECE and differs else None


def _priced(candidate: Candidate) -> float:
    states = candidate.order + int(candidate.record.delay.sum())
    return candidate.score + STATE_PRICE * states + RUNAWAY_PRICE * candidate.unstable


def _best(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=_priced)
