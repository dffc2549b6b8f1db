"""A local model's responses, in x_scale and in shares of the inputs' ranges.

    x = G(z) u + H(z) ε

where ε is the filter's innovation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from ccast.planning import LocalModel
from ccast.rows import Array
from mpc.problem import Problem

Spectrum = NDArray[np.complex128]


class Impulses(NamedTuple):
    """Row n is the outputs n + 1 ticks later."""

    of_inputs: Array  # (ticks, p, m)
    of_innovations: Array  # (ticks, p, p)


def impulses(local: LocalModel, problem: Problem, ticks: int) -> Impulses:
    readout = local.C / problem.x_scale[:, None]
    correction = local.A @ local.filter_gain * problem.x_scale
    chosen = local.inputs < problem.inputs
    drive, inputs, delays = local.B[:, chosen], local.inputs[chosen], local.delays[chosen]
    of_inputs = np.zeros((ticks + delays.max(initial=0), problem.outputs, problem.inputs))
    of_innovations = np.empty((ticks, problem.outputs, problem.outputs))
    for tick in range(ticks):
        of_inputs[tick + delays, :, inputs] += (readout @ drive).T
        of_innovations[tick] = readout @ correction
        readout = readout @ local.A
    return Impulses(of_inputs[:ticks] * problem.u_range, of_innovations)


def spectra(local: LocalModel, problem: Problem, frequencies: Array) -> tuple[Spectrum, Spectrum]:
    """G (W, p, m) and H (W, p, p), at frequencies (W,) in radians per tick."""
    readout = _resolved(local, frequencies) / problem.x_scale[:, None]
    lateness = np.exp(-1j * np.outer(frequencies, local.delays))
    of_delayed = np.equal.outer(local.inputs, range(problem.inputs)) * problem.u_range
    plant = (readout @ local.B * lateness[:, None]) @ of_delayed
    noise = np.eye(problem.outputs) + readout @ (local.A @ local.filter_gain * problem.x_scale)
    return plant, noise


def _resolved(local: LocalModel, frequencies: Array) -> Spectrum:
    """(W, p, N) C (zI − A)⁻¹. A is sparse, so all frequencies go into one factorisation."""
    count, size = len(frequencies), len(local.A)
    shifts = sparse.diags_array(np.repeat(np.exp(1j * frequencies), size))
    pencil = shifts - sparse.kron(sparse.eye_array(count), sparse.csc_array(local.A.T), format="csc")
    solved = splu(pencil.tocsc(), permc_spec="NATURAL").solve(np.tile(local.C.T.astype(complex), (count, 1)))
    return solved.reshape(count, size, -1).mT


def step_responses(local: LocalModel, problem: Problem, ticks: int) -> Array:
    """(ticks, p, m) in plant units."""
    return impulses(local, problem, ticks).of_inputs.cumsum(axis=0) * problem.x_scale[:, None] / problem.u_range


def from_steps(steps: Array) -> LocalModel:
    """For a model that gives only step responses (ticks, p, m): the one that dynamic matrix control assumes.

    Each output follows its responses, and each error is taken to last.
    """
    ticks, p, m = steps.shape
    changes = np.diff(steps, n=2, axis=0, prepend=np.zeros((2, p, m)), append=steps[-1:])
    delays, inputs = np.divmod(np.arange((ticks + 1) * m), m)
    drive = changes.transpose(1, 0, 2).reshape(p, -1)
    return LocalModel(np.eye(p), drive, np.eye(p), inputs, delays, np.eye(p), np.zeros(p), rows=np.iinfo(int).max)
