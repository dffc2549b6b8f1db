"""Starting points for the likelihood: each input's best lag and dead time on a grid, by cross-correlation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.signal import lfilter

from ccast.identification.curves.likelihood import Piece, solve
from ccast.identification.curves.paths import InputPath
from ccast.known import Known
from ccast.regimes.criteria import MAX_ROUNDS
from ccast.rows import Array, Codes

Spectra = NDArray[np.complex128]

BLOCKS = 512  # at most, in a coarse view of the log
LONGEST_DEAD_TIME = 0.6  # of the log
LAG_SPACING = 2.5  # the factor between the grid's lags
PREWHITENING_ORDER = 20  # at most
SHIFT_PRICE = 0.1  # share of the error, for a shift of the whole log: a periodic input fits at many shifts


class Scan(NamedTuple):
    paths: tuple[InputPath, ...]  # the strongest first
    unexplained: float  # the share of the output's variance that they leave


def block_means(piece: Piece, size: int) -> Piece:
    """The piece in ticks that are `size` times as long."""
    edges = np.arange(0, len(piece.x), size)
    counts = np.add.reduceat(piece.seen.astype(float), edges)
    x = np.add.reduceat(piece.x * piece.seen, edges) / np.maximum(counts, 1)
    z = np.add.reduceat(piece.z, edges, axis=1) / np.diff(edges, append=len(piece.x))
    known = tuple(each.rescaled(size) for each in piece.known)
    return Piece(x, counts > 0, z, -(-piece.run_start[edges] // size), known)


def coarse(piece: Piece, columns: list[int], leading: int | None = None) -> Scan:
    """By the error of a simulation, on block means: it sees a plant that moves less in a tick than its noise does.

    The input `leading` gets a negative dead time: it is taken to follow the output.
    """
    size = -(-len(piece.x) // BLOCKS)
    blocks = block_means(piece, size)
    found = _scan(blocks.x, blocks.z - blocks.z[:, :1], blocks.seen.astype(float), columns, blocks.known, leading)
    return found._replace(paths=tuple(path.stretched(size) for path in found.paths))


def prewhitened(piece: Piece, columns: list[int], disturbance: Array) -> Scan:
    """After the autoregression that whitens `disturbance` (T,), so that no drift or feedback passes for a response.

    This is Box and Jenkins's method.
    """
    ticks = np.arange(len(piece.x))
    x, disturbance = (np.interp(ticks, ticks[piece.seen], each[piece.seen]) for each in (piece.x, disturbance))
    order = min(PREWHITENING_ORDER, len(x) // PREWHITENING_ORDER)
    history = np.lib.stride_tricks.sliding_window_view(disturbance - disturbance.mean(), order + 1)[:, ::-1]
    history = history[(ticks - piece.run_start)[order:] >= order]
    gram = history.T @ history
    whitener = np.r_[1.0, -solve(gram[1:, 1:], gram[1:, 0])]
    z = lfilter(whitener, 1.0, piece.z - piece.z[:, :1], axis=1)
    weight = piece.seen & (ticks - piece.run_start >= order)
    return _scan(lfilter(whitener, 1.0, x - x[0]), z, weight.astype(float), columns, piece.known, None)


def _scan(x: Array, z: Array, weight: Array, columns: list[int], known: tuple[Known, ...], leading: int | None) -> Scan:
    """Each input's curve is chosen in turn, beside those of the others."""
    reach = int(LONGEST_DEAD_TIME * len(x))
    weight = weight / max(weight.sum(), 1e-12)
    delays = [np.arange(0, -reach - 1, -1) if j == leading else np.arange(reach, -1, -1) for j in columns]
    stated = {each.input: each for each in known}
    banks = [_Bank(z[j], shifts, weight, stated.get(j)) for j, shifts in zip(columns, delays, strict=True)]
    chosen = [(len(bank.lags) // 3, int(np.abs(bank.delays).argmin())) for bank in banks]
    curves = np.column_stack([bank.curve(*pair) for bank, pair in zip(banks, chosen, strict=True)] + [np.ones(len(x))])

    def fitted_parts() -> Array:
        weighted = curves.T * weight
        return curves * solve(weighted @ curves, weighted @ x)

    for _ in range(MAX_ROUNDS if len(banks) > 1 else 1):
        before = chosen.copy()
        for j, bank in enumerate(banks):
            chosen[j] = bank.best(x - np.delete(fitted_parts(), j, axis=1).sum(axis=1))
            curves[:, j] = bank.curve(*chosen[j])
        if chosen == before:
            break
    parts = fitted_parts()
    strength = (weight @ (parts - weight @ parts) ** 2)[:-1]
    paths = [
        InputPath(j, float(bank.delays[shift]), float(bank.lags[lag]))
        for j, bank, (lag, shift) in zip(columns, banks, chosen, strict=True)
    ]
    unexplained = weight @ (x - parts.sum(axis=1)) ** 2 / (weight @ (x - weight @ x) ** 2 + 1e-12)
    return Scan(tuple(paths[k] for k in np.argsort(-strength, kind="stable")), float(unexplained))


class _Bank:
    """One input through each lag of the grid, from rest. The curve after `delays[k]` ticks begins at column k."""

    def __init__(self, z: Array, delays: Codes, weight: Array, known: Known | None) -> None:
        self._known = known
        self.delays = delays  # falling
        self.lags = 0.5 * LAG_SPACING ** np.arange(2 + np.log(2 * len(z)) // np.log(LAG_SPACING))
        padded = np.pad(z, (delays[0], -delays[-1]), mode="edge")
        self._lagged = np.array([lfilter([1 - decay], [1, -decay], padded) for decay in np.exp(-1 / self.lags)])
        self._length = fft.next_fast_len(len(padded), real=True)
        self._spectra = fft.rfft(self._lagged, self._length)
        self._weight = weight
        squares = self._products(fft.rfft(self._lagged**2, self._length), weight)
        variances = squares - self._products(self._spectra, weight) ** 2
        self._variances = np.maximum(variances, 0) + 1e-9 * squares.max(axis=1, keepdims=True) + 1e-14

    def curve(self, lag: int, shift: int) -> Array:
        return self._lagged[lag, shift:][: self._lagged.shape[1] - len(self.delays) + 1]

    def best(self, x: Array) -> tuple[int, int]:
        """The lag and shift of the curve that explains most of x (T,)."""
        x = x - self._weight @ x
        products = self._products(self._spectra, self._weight * x)
        if self._known is not None:
            products = _as_known(products, self.delays, self._known)
        errors = self._weight @ x**2 - products**2 / self._variances
        errors *= 1 + SHIFT_PRICE * np.abs(self.delays) / len(x)
        choices = 1 + np.abs(self.delays) / (1 + self.lags[:, None])  # see `InputPath.dead_time_choices`
        errors *= choices ** (2 / max(int(np.count_nonzero(self._weight)), 1))
        return divmod(int(errors.argmin()), len(self.delays))

    def _products(self, spectra: Spectra, values: Array) -> Array:
        """(lags, delays) the product of the values (T,) with each curve, by the correlation theorem."""
        return fft.irfft(spectra * fft.rfft(values, self._length).conj(), self._length)[:, : len(self.delays)]


def _as_known(products: Array, delays: Codes, known: Known) -> Array:
    """Zero where the sign or the dead time is ruled out."""
    least, most = known.gain
    early, late = known.dead_time or (0.0, np.inf)
    signed = products.clip(0.0 if least >= 0 else -np.inf, 0.0 if most <= 0 else np.inf)
    return signed * ((early - 1 < delays) & (delays < late + 1))
