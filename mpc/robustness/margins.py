"""The classical stability margins of each loop."""

from dataclasses import dataclass

import numpy as np

from ccast.rows import Array
from mpc.robustness.loop import Law, Loop, frequencies_for
from mpc.robustness.spectra import Spectrum

MOST_POINTS, FEWEST_POINTS = 2048, 64  # on each of a logarithmic and a linear grid; a large plant gets fewer


@dataclass(frozen=True)
class Margins:
    """Each field is (m,), with one loop broken at a time. A margin is infinite if no such error unsettles the loop."""

    gain: Array  # the factor by which the input's gain may rise
    phase: Array  # degrees
    delay: Array  # seconds of further dead time
    peak_sensitivity: Array  # the most by which the loop amplifies a disturbance at that input


def margins_of(law: Law, weights: Array) -> Margins:
    problem = law.task.problem
    count = max(MOST_POINTS // problem.outputs, FEWEST_POINTS)
    frequencies = np.union1d(frequencies_for(law.task.grid.horizon, count), np.linspace(0, np.pi, count)[1:])
    differences = Loop(law, frequencies).return_differences(weights)[0]
    gain, phase, delay = np.transpose([_margins(frequencies, each - 1) for each in differences.T])
    return Margins(gain, phase, delay * problem.dt, 1 / np.abs(differences).min(axis=0))


def _margins(frequencies: Array, loop: Spectrum) -> tuple[float, float, float]:
    """From L (W,): the gain margin, the phase margin, and the delay margin in ticks."""
    place = np.arange(len(loop))
    log_size = np.log(np.abs(loop) + 1e-300)
    angle = np.unwrap(np.angle(-loop))  # by which L leads −1

    opposed = np.r_[_zeros(np.sin(angle)), place[-1]]  # L is real at the last frequency too
    opposed = opposed[np.cos(np.interp(opposed, place, angle)) > 0]
    sizes = np.exp(np.interp(opposed, place, log_size))
    with np.errstate(divide="ignore", over="ignore"):
        gain = 1 / sizes[sizes < 1].max(initial=0)

    crossovers = _zeros(log_size)
    lead = np.interp(crossovers, place, angle) % (2 * np.pi)
    phase = np.degrees(np.minimum(lead, 2 * np.pi - lead)).min(initial=np.inf)
    delay = (lead / np.interp(crossovers, place, frequencies)).min(initial=np.inf)
    return gain, phase, delay if log_size[-1] < 0 else 0.0


def _zeros(values: Array) -> Array:
    """The fractional indices at which they change sign."""
    before = np.flatnonzero(values[:-1] * values[1:] < 0)
    return before + values[before] / (values[before] - values[before + 1])
