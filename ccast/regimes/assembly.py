"""From each output's equation and disturbance to the tables that the kernels run."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ccast.filtering.disturbance import LEVEL, START, Disturbance, Shape, System
from ccast.filtering.whitening import whiten
from ccast.regimes.tables import INTEGRATOR_RATE, Lags, Noise, Readouts, reads_all
from ccast.rows import Array

Element = tuple[int, int, float]  # a lag's channel, dead time and rate

MIN_LEVEL_GAIN = 0.02  # of the filter on a level, however still it was in the log: this is what removes an offset
SETTLING_TICKS = 1000  # that the filter is given to reach its steady gain


@dataclass(frozen=True)
class Upsets:
    """All that moves one output beside its inputs, in scaled units."""

    disturbance: Disturbance
    shape: Shape  # of its response to a step in the load
    load_size: float  # of that response, for a step of one input scale
    level_variance: float = 0.0  # of its lasting offset as a run begins
    slope_variance: float = 0.0  # and of its drift per tick, if it integrates


@dataclass(frozen=True)
class Equation:
    """One output as a weighted sum of k lags and a constant, in each of R regimes or in one for them all."""

    elements: list[Element]
    weights: Array  # (R, k + 1)
    cov: Array  # (R, k + 1, k + 1)
    relative_noise: Array  # (R,) the factor on the disturbance's variances
    upsets: Upsets
    parameters: int = 0  # that were fitted to the rows on which it will be judged


def lags_of(elements: list[Element], outputs: int, centre: Array, scale: Array) -> Lags:
    """These lags, read by every output."""
    channel, delay, rate = np.array(elements, float).reshape(-1, 3).T.copy()
    gain = np.where(rate > INTEGRATOR_RATE, 1.0, 1 / INTEGRATOR_RATE)
    reads = reads_all(outputs, len(rate))
    return Lags.of(channel.astype(np.int64), delay.astype(np.int64), rate, gain, centre, scale, reads)


def assemble(equations: list[Equation], regimes: int, centre: Array, scale: Array) -> tuple[Lags, Readouts, Noise]:
    column = {element: k for k, element in enumerate(sorted({each for own in equations for each in own.elements}))}
    columns = [np.array([column[each] for each in own.elements], np.int64) for own in equations]
    lags = lags_of(list(column), len(equations), centre, scale).read_only_by([np.sort(own) for own in columns])
    noise = noise_of([own.upsets for own in equations])
    readouts = Readouts.empty(regimes, lags)
    for i, (equation, own) in enumerate(zip(equations, columns, strict=True)):
        order = np.r_[own.argsort(), len(own)]
        readouts.weights[:, i, np.r_[own, len(column)]] = equation.weights
        readouts.cov[:, i, : len(order), : len(order)] = equation.cov[:, order][:, :, order]
        readouts.noise[:, i] = readouts.fitted_noise[:, i] = equation.relative_noise * noise.usual[i]
    return lags, readouts, noise


def noise_of(upsets: list[Upsets]) -> Noise:
    """The filter's model, with a group of states for each output."""
    systems = [_running_system(each) for each in upsets]
    p, size = len(systems), max(len(system.observation) for system in systems)
    transition, process, load_step, steady, restart, unrest = np.zeros((6, p, size, size))
    observation, lasting = np.zeros((2, p, size))
    usual = np.empty(p)
    for i, (system, own) in enumerate(zip(systems, upsets, strict=True)):
        n = len(system.observation)
        transition[i, :n, :n] = system.transition
        process[i, :n, :n] = system.process
        observation[i, :n] = system.observation
        lasting[i, :n] = system.lasting
        load_step[i, :n, :n] = own.load_size**2 * np.outer(system.load_step, system.load_step)
        usual[i], steady[i, :n, :n] = _steady_state(system)
        unrest[i, :n, :n] = system.unrest
        restart[i, :n, :n] = system.stationary + system.unrest
        restart[i, 0, 0] += own.level_variance
        restart[i, 1, 1] += own.slope_variance
    white = np.array([system.white for system in systems])
    level = np.zeros(p, np.int64)
    return Noise(transition, process, observation, white, usual, level, load_step, steady, lasting, restart, unrest)


def _running_system(upsets: Upsets) -> System:
    """With the least adaptation that control needs, whatever the log showed."""
    innovation, _ = _steady_state(upsets.disturbance.without(START).system(None))
    system = upsets.disturbance.at_least(LEVEL, MIN_LEVEL_GAIN**2 * innovation).system(upsets.shape)
    if not math.isinf(upsets.shape.lag):
        return system
    slope_noise = MIN_LEVEL_GAIN**4 * innovation * np.outer(system.load_step, system.load_step)
    return system._replace(process=system.process + slope_noise)


def _steady_state(system: System) -> tuple[float, Array]:
    """The variance of the innovations, and the covariance of the state after a reading."""
    quiet = system._replace(unrest=0 * system.unrest, dead_time=0, drift=0.0)
    found = whiten(
        quiet, np.zeros((SETTLING_TICKS, 1)), np.ones(SETTLING_TICKS, bool), np.zeros(SETTLING_TICKS, np.int64)
    )
    return found.variance, found.cov


def with_disturbance(upsets: Upsets, disturbance: Disturbance) -> Upsets:
    """With another disturbance, and the same allowance for a run that does not start at rest."""
    return replace(upsets, disturbance=disturbance.at_least(START, upsets.disturbance.variance_of(START)))
