"""Each output's curves and disturbance from a whole log, in time that is linear in its rows."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccast.filtering.disturbance import COLOUR, CYCLE, LEVEL, LOAD, START, Component, Disturbance
from ccast.identification.curves import posterior, scan
from ccast.identification.curves.likelihood import CurveFit, Piece, Structure, evaluate, refine
from ccast.identification.curves.search import search
from ccast.identification.samples import Samples
from ccast.identification.screening import screened
from ccast.known import Known
from ccast.regimes.assembly import Equation
from ccast.regimes.window import CAPACITY, excerpt
from ccast.rows import Array, Codes
from ccast.stages import announce

SEARCHED_ROWS = 2 * CAPACITY  # a longer log is searched in an excerpt and in block means, and refined on all its rows
PIECE_ROWS = 8 * CAPACITY  # are worked on at once


class Curves(NamedTuple):
    """The curves of each output, and the log that they were fitted to."""

    rows: Array
    samples: Samples
    fits: list[CurveFit]
    misfit: Array  # (T, p) the squared innovations, each scaled to the white noise's variance

    @property
    def misfit_in_plant_units(self) -> Array:
        """(T, p) for the variance of the innovations, and not that of the white noise."""
        sizes = np.array([fit.innovation / fit.scale for fit in self.fits])
        return self.misfit * sizes * self.samples.scale[: len(self.fits)] ** 2

    def equations(self) -> list[Equation]:
        samples = self.samples
        return [
            posterior.equation(fit, pieces_of(samples, i), relevant_columns(samples, i), len(self.fits))
            for i, fit in enumerate(self.fits)
        ]


def fit_curves(rows: Array, outputs: int, known: tuple[Known, ...] = (), thorough: bool = True) -> Curves:
    """`known` is in ticks. See `search` for `thorough`."""
    samples, kept = Samples.of(rows, outputs), excerpt(rows, outputs)
    samples = knowing(replace(samples, relevant=screened(samples.take(kept)).relevant), known)
    fits = [fit_output(samples, i, kept, thorough) for i in range(outputs)]
    innovations = [np.concatenate(list(map(fit.innovations, pieces_of(samples, i)))) for i, fit in enumerate(fits)]
    return Curves(rows, samples, fits, np.transpose(innovations) ** 2)


def knowing(samples: Samples, known: tuple[Known, ...]) -> Samples:
    """An output of which something is known reads no other output, through which an input could get round that."""
    p, relevant = samples.x.shape[1], samples.relevant.copy()
    for each in known:
        relevant[each.output, :p] = np.arange(p) == each.output
        relevant[each.output, p + each.input] = not each.is_zero
    return replace(samples, relevant=relevant, known=known)


def piece_of(samples: Samples, i: int) -> Piece:
    return Piece(samples.x[:, i].copy(), samples.measured[:, i].copy(), samples.z.T.copy(), samples.run_start)


def relevant_columns(samples: Samples, i: int) -> list[int]:
    """The inputs that move, and that output i may feel."""
    return np.flatnonzero(samples.z.any(axis=0) & samples.relevant[i, samples.x.shape[1] :]).tolist()


def pieces_of(samples: Samples, i: int) -> list[Piece]:
    rows = len(samples.x)
    edges = np.linspace(0, rows, 1 - (-rows // PIECE_ROWS)).astype(np.int64)
    return [_known_piece(samples.take(np.arange(*ends)), i) for ends in itertools.pairwise(edges)]


def _known_piece(samples: Samples, i: int) -> Piece:
    units = samples.scale[i] / samples.scale[samples.x.shape[1] :]
    known = tuple(each.rescaled(1.0, units[each.input]) for each in samples.known if each.output == i)
    return piece_of(samples, i)._replace(known=known)


def fit_output(samples: Samples, i: int, kept: Codes, thorough: bool = True) -> CurveFit:
    """`kept` is the rows that show most."""
    announce("Fitting the curves of output %d of %d", i + 1, samples.x.shape[1])
    rows, columns, pieces = len(samples.x), relevant_columns(samples, i), pieces_of(samples, i)
    if rows <= SEARCHED_ROWS:
        return search(pieces[0], columns, thorough)
    size = -(-rows // CAPACITY)
    near = search(_known_piece(samples.take(kept), i), columns).structure
    far = _stretched(search(scan.block_means(_known_piece(samples, i), size), columns).structure, size)
    fit = refine(evaluate(_in_pieces(near, pieces), pieces), pieces)
    other = refine(evaluate(_in_pieces(far, pieces), pieces), pieces, fit.score)
    return min(fit, other, key=lambda each: each.score)


def _stretched(structure: Structure, size: int) -> Structure:
    """From block means to ticks, in which the white noise has `size` times the variance."""
    per_tick = {LEVEL: size**2, LOAD: size**2, COLOUR: size, CYCLE: size, START: size}
    components = [
        Component(kind, variance / per_tick[kind], size * time, size * rise)
        for kind, variance, time, rise in structure.disturbance.components
    ]
    return Structure(tuple(path.stretched(size) for path in structure.paths), Disturbance(1.0, tuple(components)))


def _in_pieces(structure: Structure, pieces: list[Piece]) -> Structure:
    """A piece after the first does not start at rest."""
    if len(pieces) == 1 or not structure.paths:
        return structure
    return replace(structure, disturbance=structure.disturbance.at_least(START, 100.0))
