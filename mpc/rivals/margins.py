"""The margins of any linear controller around a model, by the measures that MPC is held to."""

from collections.abc import Callable

import numpy as np

from ccast.planning import LocalModel
from ccast.rows import Array
from mpc import responses
from mpc.action import Controller
from mpc.problem import Problem
from mpc.robustness import margins, softening
from mpc.robustness.loop import frequencies_for
from mpc.robustness.spectra import Spectrum, spectra, step_responses

PULSE = 1e-6  # in x_scale: too small to reach a limit
FREQUENCIES = 512  # on each of a logarithmic and a linear grid


def loop_margins(
    make: Callable[[], Controller], local: LocalModel, problem: Problem, ticks: int
) -> tuple[margins.Margins, bool]:
    """The margins, and whether every loop keeps MPC's bound on sensitivity.

    They hold for a loop that is stable. `make` gives a fresh controller that is clear of its input limits, and whose
    answer to a pulse must end within `ticks`.
    """
    frequencies = np.union1d(frequencies_for(ticks, FREQUENCIES), np.linspace(0, np.pi, FREQUENCIES)[1:])
    loop = _law(make, problem, frequencies, ticks) @ spectra(local, problem, frequencies)[0]
    differences = 1 / np.linalg.inv(np.eye(problem.inputs) + loop).diagonal(axis1=1, axis2=2).astype(complex)
    gain, phase, delay = np.transpose([margins._margins(frequencies, each - 1) for each in differences.T])
    found = margins.Margins(gain, phase, delay * problem.dt, 1 / np.abs(differences).min(axis=0))

    steps = responses.until_runaway(step_responses(local, problem, ticks), problem)
    dead_times = responses.dead_times(responses.normalised(steps, problem))
    turn = np.minimum(softening.DELAY_ERROR * np.outer(frequencies, dead_times + 1), np.pi)
    floor = np.abs((1 + softening.GAIN_ERROR) * np.exp(1j * turn) - 1)
    return found, bool((softening.distances(differences[None], floor) >= 1 / softening.MAX_SENSITIVITY).all())


def _law(make: Callable[[], Controller], problem: Problem, frequencies: Array, ticks: int) -> Spectrum:
    """(W, m, p) K in u = −K x, in x_scale and shares of the inputs' ranges."""
    moves = np.empty((ticks, problem.inputs, problem.outputs))
    for i, pulse in enumerate(PULSE * np.diag(problem.x_scale)):
        controller, rest = make(), np.zeros(problem.outputs)
        u = [controller.step(x, rest).u for x in (rest, pulse, *[rest] * (ticks - 1))]
        moves[:, :, i] = np.diff(u, axis=0) / (PULSE * problem.u_range)
    lateness = np.exp(-1j * np.outer(frequencies, np.arange(ticks)))
    return -np.tensordot(lateness, moves, 1) / -np.expm1(-1j * frequencies)[:, None, None]
