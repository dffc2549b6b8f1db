"""Each output's curves and disturbance from a whole log, in time that is linear in its rows."""

import itertools
from dataclasses import replace

import numpy as np

from ccast.filtering.disturbance import COLOUR, CYCLE, LEVEL, LOAD, START, Component, Disturbance
from ccast.identification.curves import posterior, scan
from ccast.identification.curves.likelihood import Piece, Structure, evaluate, refine
from ccast.identification.curves.search import search
from ccast.identification.samples import Samples
from ccast.method.assembly import Equation
from ccast.method.window import CAPACITY
from ccast.rows import Array, Codes

SEARCHED_ROWS = 2 * CAPACITY  # a longer log is searched in an excerpt and in block means, and refined on all its rows
PIECE_ROWS = 8 * CAPACITY  # are worked on at once


def piece_of(samples: Samples, i: int) -> Piece:
    return Piece(samples.x[:, i].copy(), samples.measured[:, i].copy(), samples.z.T.copy(), samples.run_start)


def felt_columns(samples: Samples, i: int) -> list[int]:
    """The inputs that move, and that output i may feel."""
    return np.flatnonzero(samples.z.any(axis=0) & samples.felt[i, samples.x.shape[1] :]).tolist()


def fit_output(samples: Samples, i: int, excerpt: Codes) -> tuple[Equation, Array]:
    """Output i's equation, and its squared innovations (T,). `excerpt` is the rows that show most."""
    rows, columns = len(samples.x), felt_columns(samples, i)
    edges = np.linspace(0, rows, 1 - (-rows // PIECE_ROWS)).astype(np.int64)
    pieces = [piece_of(samples.take(np.arange(*ends)), i) for ends in itertools.pairwise(edges)]
    if rows <= SEARCHED_ROWS:
        fit = search(pieces[0], columns)
    else:
        size = -(-rows // CAPACITY)
        near = search(piece_of(samples.take(excerpt), i), columns).structure
        far = _stretched(search(scan.block_means(piece_of(samples, i), size), columns).structure, size)
        fit = refine(evaluate(_in_pieces(near, pieces), pieces), pieces)
        other = refine(evaluate(_in_pieces(far, pieces), pieces), pieces, fit.score)
        fit = min(fit, other, key=lambda each: each.score)
    innovations = np.concatenate([fit.innovations(piece) for piece in pieces])
    return posterior.equation(fit, pieces, columns, samples.x.shape[1]), innovations**2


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
