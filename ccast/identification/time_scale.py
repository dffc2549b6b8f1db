"""Find the plant's own time scale: read each output as a sum of first-order lags of the inputs, behind dead times.

One-step regression cannot see a response that takes hundreds of ticks, for each tick holds more noise than movement.
So this search works on means over blocks of rows, and on the error of a simulation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccast.identification.samples import Samples, scan
from ccast.rows import Array, Codes

Spectra = NDArray[np.complex128]

BLOCKS = 512  # at most
LONGEST_DEAD_TIME = 0.6  # of the log
LAGS = 0.5 * 2.0 ** np.arange(12)  # in blocks; the last is an integrator, as far as the log can tell
FIRST_LAG = 6  # the one of LAGS that each input starts from
SWEEPS = 3  # over the inputs, at most
SHIFT_PRICE = 0.1  # share of the error, for a shift of the whole log: a periodic input fits at many shifts


class Curves(NamedTuple):
    """Times are in ticks. Each array but the last is (p, m + q)."""

    dead_time: Array
    time_constant: Array
    share: Array  # of the output's variance, that the input's curve has
    unexplained: Array  # (p,) the share that no input explains


def block_size(rows: int, blocks: int = BLOCKS) -> int:
    return -(-rows // blocks)


def block_means(values: Array, weight: Array, size: int) -> tuple[Array, Array]:
    """The weighted means of values (T, n) over blocks of `size` rows, and the blocks' mean weights."""
    edges = np.arange(0, len(values), size)
    totals = np.add.reduceat(weight, edges)
    return np.add.reduceat(values * weight[:, None], edges) / np.maximum(totals, 1e-12)[:, None], totals / size


def survey(samples: Samples, leading: int | None = None) -> Curves:
    """The best curves on a grid. The input `leading` has a negative dead time: it is taken to follow the outputs."""
    size = block_size(len(samples.x))
    z, _ = block_means(samples.z, np.ones(len(samples.z)), size)
    reach = int(LONGEST_DEAD_TIME * len(z))
    delays = [np.arange(0, -reach - 1, -1) if j == leading else np.arange(reach, -1, -1) for j in range(z.shape[1])]
    banks = [Bank.of(column, shifts) for column, shifts in zip(z.T, delays, strict=True)]
    p = samples.x.shape[1]
    dead_time, share = np.zeros((2, p, len(banks)))
    time_constant, unexplained = np.ones((p, len(banks))), np.ones(p)
    for i, felt in enumerate(samples.felt[:, p:]):
        means, weights = block_means(samples.x[:, [i]], samples.weight[:, i], size)
        own = [banks[j] for j in np.flatnonzero(felt)]
        dead_time[i, felt], time_constant[i, felt], share[i, felt], unexplained[i] = _select(means[:, 0], weights, own)
    return Curves(size * dead_time, size * time_constant, share, unexplained)


class Bank(NamedTuple):
    """One input through each of LAGS from rest, in blocks."""

    delays: Codes  # (D,) falling
    lagged: Array  # (LAGS, D + blocks − 1) the curve after the dead time `delays[k]` begins at column k
    spectra: Spectra  # of those rows
    square_spectra: Spectra  # of their squares

    @classmethod
    def of(cls, z: Array, delays: Codes) -> "Bank":
        padded = np.pad(z - z[0], (delays[0], -delays[-1]), mode="edge")
        decay = np.exp(-1 / LAGS)
        lagged = scan(decay, np.outer(padded, 1 - decay), np.zeros(len(padded), bool)).T
        return cls(delays, lagged, _spectra(lagged, len(z)), _spectra(lagged**2, len(z)))

    def curve(self, lag: int, shift: int) -> Array:
        return self.lagged[lag, shift:][: self.lagged.shape[1] - len(self.delays) + 1]

    def best(self, x: Array, others: Array, weight: Array) -> tuple[int, int]:
        """The lag and shift of the curve that adds most to a weighted regression of x on the columns of `others`."""
        root = np.sqrt(weight)
        basis, sizes, _ = np.linalg.svd(root[:, None] * others, full_matrices=False)
        basis = basis[:, sizes > 1e-9].T
        left = root * x - basis @ (root * x) @ basis
        along, *shared = self._products(self.spectra, root * np.vstack([left, basis]))
        length = self._products(self.square_spectra, weight[None])[0] - np.sum(np.square(shared), axis=0)
        errors = left @ left - along**2 / (np.maximum(length, 0) + 1e-9)
        errors *= 1 + SHIFT_PRICE * np.abs(self.delays) / len(x)
        return divmod(int(errors.argmin()), len(self.delays))

    def _products(self, spectra: Spectra, rows: Array) -> Array:
        """(K, LAGS, D) the product of each of K rows with each curve, by the correlation theorem."""
        return np.fft.irfft(spectra * _spectra(rows, rows.shape[1]).conj()[:, None])[..., : len(self.delays)]


def _spectra(rows: Array, blocks: int) -> Spectra:
    return np.fft.rfft(rows, 2 << (blocks - 1).bit_length())


def _select(x: Array, weight: Array, banks: list[Bank]) -> tuple[Array, Array, Array, float]:
    """One output's row of `Curves`, in blocks. Each input's curve is chosen in turn, beside those of the others."""
    weight = weight / max(weight.sum(), 1e-12)
    chosen = [(FIRST_LAG, int(np.abs(bank.delays).argmin())) for bank in banks]
    curves = np.column_stack([bank.curve(*pair) for bank, pair in zip(banks, chosen, strict=True)] + [np.ones(len(x))])
    for _ in range(SWEEPS if len(banks) > 1 else 1):
        before = chosen.copy()
        for j, bank in enumerate(banks):
            chosen[j] = bank.best(x, np.delete(curves, j, axis=1), weight)
            curves[:, j] = bank.curve(*chosen[j])
        if chosen == before:
            break
    root = np.sqrt(weight)
    parts = curves * np.linalg.lstsq(root[:, None] * curves, root * x, rcond=1e-9)[0]
    total = weight @ (x - weight @ x) ** 2 + 1e-12
    dead_time = np.array([bank.delays[shift] for bank, (_, shift) in zip(banks, chosen, strict=True)])
    share = (weight @ (parts - weight @ parts) ** 2)[:-1] / total
    return dead_time, LAGS[[lag for lag, _ in chosen]], share, weight @ (x - parts.sum(axis=1)) ** 2 / total
