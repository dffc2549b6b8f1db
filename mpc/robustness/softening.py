"""The least move weights under which the peak sensitivity stays within one bound, whatever the model may lack.

At every frequency each loop must keep |1 + L| ≥ 1 / MAX_SENSITIVITY, around every plant between the model and a draw
from its posterior. Around the model itself it must keep

    |1 + L| − e(ω) |L| ≥ 1 / MAX_SENSITIVITY

where e is the relative error of a gain and a dead time that are off by their floors. That is the usual condition for
robust performance. It says nothing of a loop on its limits, so first the moves are softened until an error of one
x_scale moves no input by more than its range within a long dead time, during which the loop is blind.
"""

import numpy as np

from ccast.filtering.change_tests import DELAY_ERROR
from ccast.rows import Array, Codes
from mpc.robustness.loop import Law, Loop, frequencies_for
from mpc.robustness.spectra import Spectrum

MAX_SENSITIVITY = 8.0
GAIN_ERROR = 0.1  # a floor, like DELAY_ERROR, since a posterior is silent on what the model's form leaves out
MAX_FORCING = 3.0  # times its steady change, that an input may go where even that takes much of its range
LONG_DEAD_TIME = 20  # ticks. Within a shorter one the price of each tick's move is restraint enough
FREQUENCIES = 128
FACTOR, MOST_FACTORS = 2.0, 30  # by which a weight is raised at a time, and how often
MIN_IMPROVEMENT = 0.02  # in the distance from −1, for which a weight that cannot meet the bound is still raised


def softened(law: Law, weights: Array, dead_times: Codes) -> Array:
    """(m,) at least `weights`. If no weights meet the bound, as for some unstable plants, those that come nearest."""
    loop = Loop(law, frequencies_for(law.task.grid.horizon, FREQUENCIES))
    turn = np.minimum(DELAY_ERROR * np.outer(loop.frequencies, dead_times + 1), np.pi)  # a tick for the sampling
    floor = np.abs((1 + GAIN_ERROR) * np.exp(1j * turn) - 1)
    adjustable = ~law.task.inputs["stepped"]
    best, least_shortfall, furthest = weights, np.inf, 0.0
    for _ in range(MOST_FACTORS):
        differences = loop.return_differences(weights)
        nominal = float(np.abs(differences[0]).min())
        if not nominal > furthest / FACTOR:  # the plant needs firmer control than this, and softer would lose it
            break
        furthest = max(furthest, nominal)
        shortfalls = adjustable * (1 / MAX_SENSITIVITY - distances(differences, floor)).clip(0)
        if not shortfalls.any():
            return weights
        if shortfalls.sum() < least_shortfall - MIN_IMPROVEMENT:
            best, least_shortfall = weights, shortfalls.sum()
        weights = np.where(shortfalls > 0, FACTOR * weights, weights)
    return best


def within_range(law: Law, weights: Array, dead_times: Codes, gain: Array) -> Array:
    """(m,) at least `weights`. `gain` (p, m) is steady, in x_scale per range."""
    steady = np.abs(np.linalg.pinv(gain * law.usable)).max(axis=1)
    exempt = law.task.inputs["stepped"] | (dead_times < LONG_DEAD_TIME)
    allowed = np.where(exempt, np.inf, np.maximum(MAX_FORCING * steady, 1.0))
    for _ in range(MOST_FACTORS):
        beyond = law.excursions(weights, dead_times) > allowed
        if not beyond.any():
            break
        weights = np.where(beyond, FACTOR * weights, weights)
    return weights


def distances(differences: Spectrum, floor: Array) -> Array:
    """(m,) how near each loop may come to −1, from its return differences (1 + draws, W, m).

    No weight helps against a draw whose steady gain has the other sign, so such a draw is left out. So is the worst of
    the rest, which says more of chance than of the posterior.
    """
    nominal = differences[0]
    change = differences - nominal
    along = np.clip(-(nominal.conj() * change).real / (np.abs(change) ** 2 + 1e-300), 0, 1)
    nearest = np.abs(nominal + along * change).min(axis=1)
    same_sign = (differences[:, 0] / nominal[0]).real > GAIN_ERROR
    of_draws = np.sort(np.where(same_sign, nearest, np.inf), axis=0)[min(1, len(nearest) - 1)]
    of_floor = (np.abs(nominal) - floor * np.abs(nominal - 1)).min(axis=0)
    return np.minimum(of_draws, of_floor)
