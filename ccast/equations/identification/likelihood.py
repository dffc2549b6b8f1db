"""The likeliest `EquationNoise`. A simulation's errors are the output of a linear system, which `whiten` filters."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccast.equations.identification.shooting import EquationPieces, EquationSimulation, PieceJacobians
from ccast.equations.noise import EquationNoise, visible_variances
from ccast.filtering.disturbance import Disturbance, System
from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.filtering.whitening import whiten
from ccast.identification.curves.likelihood import Piece
from ccast.identification.curves.search import SIZES, search_disturbance
from ccast.rows import Array, Mask

FACTORS = (10.0, 2.0)  # by which a variance is raised and lowered, for as long as that pays


class Scored(NamedTuple):
    score: float  # −log L, and ½ log n for each parameter
    noise: EquationNoise


class Likelihood:
    """Of a simulation's errors, with the equations at their mean slopes. The outputs count as independent."""

    def __init__(self, now: EquationSimulation, pieces: EquationPieces) -> None:
        local, real = PieceJacobians.of(now, pieces), pieces.real
        self._n = n = now.plant.states
        self._scale = now.plant.scale
        self._transition = np.eye(len(self._scale))
        self._transition[:n] = local.transition[real].mean(axis=0)
        self._observation = local.observation[real].mean(axis=0)
        self._errors, self._seen = now.errors[real].T.copy(), pieces.seen[real].T.copy()
        lengths = real.sum(axis=1)
        self._piece_start = np.repeat(lengths.cumsum() - lengths, lengths)
        self._readings = max(int(self._seen.sum()), 1)

    def best(self) -> EquationNoise:
        """It starts from the outputs' own disturbances, and from none, since each part can stand in for another."""
        own, white = [], []
        for errors, seen in zip(self._errors, self._seen, strict=True):
            fit = search_disturbance(Piece(errors, seen, np.empty((0, len(errors))), self._piece_start))
            own.append(fit.structure.disturbance.times(fit.scale))
            white.append(Disturbance(fit.innovation))
        starts = (EquationNoise(tuple(each), np.zeros(len(self._scale))) for each in (own, white))
        return min(map(self._climb, starts), key=lambda each: each.score).noise

    def whitener(self, noise: EquationNoise, i: int, seen: Mask) -> Array:
        """(L, L) the matrix that turns a piece's errors in output i into independent ones of unit variance."""
        system = self._system(noise, i, known_start=True)
        return whiten(system, np.eye(len(seen)), seen.copy(), np.zeros(len(seen), np.int64)).table

    def _system(self, noise: EquationNoise, i: int, known_start: bool) -> System:
        """As a piece begins, levels and loads may have wandered as far as they do in the whole log."""
        own, rows = noise.disturbances[i].system(None), len(self._piece_start)
        unrest = rows * noise.shakes
        unrest[: self._n] = 0.0 if known_start else self._scale[: self._n] ** 2
        own.unrest[0, 0] = rows * own.drift
        joint = np.zeros((3, len(own.observation) + len(unrest), len(own.observation) + len(unrest)))
        first, rest = slice(len(own.observation)), slice(len(own.observation), None)
        joint[:, first, first] = own.transition, own.process, own.stationary + own.unrest
        joint[:, rest, rest] = self._transition, np.diag(noise.shakes), np.diag(unrest)
        return own._replace(
            transition=joint[0],
            process=joint[1],
            unrest=joint[2],
            stationary=0 * joint[2],
            observation=np.append(own.observation, self._observation[i]),
            drift=0.0,
        )

    def _assess(self, noise: EquationNoise) -> Scored:
        """With all the variances scaled so that the innovations have unit variance."""
        squares = log_variances = 0.0
        for i, (errors, seen) in enumerate(zip(self._errors, self._seen, strict=True)):
            found = whiten(self._system(noise, i, known_start=False), errors[:, None].copy(), seen, self._piece_start)
            squares += float((found.table**2).sum())
            log_variances += found.log_variances
        least = NOISE_FLOOR / min(each.white for each in noise.disturbances)
        size = max(squares / self._readings, least)
        cost = 0.5 * (squares / size + self._readings * math.log(size) + log_variances)
        score = cost + 0.5 * noise.parameters * math.log(self._readings)
        return Scored(score, noise.times(size)) if math.isfinite(score) else Scored(math.inf, noise)

    def _climb(self, noise: EquationNoise) -> Scored:
        best = self._assess(noise)
        for factor in FACTORS:
            while True:
                trial = min(map(self._assess, self._neighbours(best.noise, factor)), key=lambda each: each.score)
                if not trial.score < best.score - 0.5:
                    break
                best = trial
        return best

    def _neighbours(self, noise: EquationNoise, factor: float) -> Iterator[EquationNoise]:
        """With one variance raised, lowered or dropped, or with one more."""
        for i, own in enumerate(noise.disturbances):
            others = [replace(own, white=change * own.white) for change in (factor, 1 / factor)]
            for k, part in enumerate(own.components):
                rest = replace(own, components=own.components[:k] + own.components[k + 1 :])
                others += [rest, *(rest.plus(part._replace(variance=c * part.variance)) for c in (factor, 1 / factor))]
            for other in others:
                yield replace(noise, disturbances=(*noise.disturbances[:i], other, *noise.disturbances[i + 1 :]))
        white = np.array([own.white for own in noise.disturbances])
        units = visible_variances(self._transition, self._observation, white)
        for j, now in enumerate(noise.shakes):
            for variance in (0.0, now * factor, now / factor) if now else np.multiply(SIZES, units[j]):
                yield replace(noise, shakes=np.where(np.arange(len(units)) == j, variance, noise.shakes))
