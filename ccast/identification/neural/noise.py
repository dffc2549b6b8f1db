"""The filter around a network, with the noise that makes its innovations likeliest."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.identification.curves.search import SIZES
from ccast.identification.neural.record import TrainingSet
from ccast.identification.replay import replay
from ccast.identification.selection import WARM_UP
from ccast.regimes.assembly import lags_of
from ccast.regimes.ode import Ode, parts
from ccast.regimes.tables import Noise, Readouts, Tables
from ccast.regimes.window import NEWEST_ROWS, START
from ccast.rows import Array

ADAPTATION_NOISES = (1e-10, 1e-5, 1e-3, 1e-1)  # of the loads, and of the levels
FACTORS = (10.0, 3.0)  # by which a noise is then raised and lowered, for as long as that pays
MIN_GAIN = 1.0  # in the log-likelihood, that each tenfold noise on the loads or the levels must earn
GAIN_SHARE = 0.1  # the variance of a jump in a gain, per unit of that of a load
START_SHARE = 0.3  # of the visited points' variance, about the one that a run starts from


class Variances(NamedTuple):
    white: Array  # (p,)
    process: Array  # (N,) per tick
    innovation: Array  # (p,)


def tuned(ode: Ode, speed: Array, white: Array, record: TrainingSet, thorough: bool) -> Tables:
    """Tables that stand before the first row.

    It starts from the variances `white` (p,). Unless `thorough`, only the state gets process noise. Else the search
    begins on a grid of all three noises together, since each can stand in for the others.
    """
    at, likelihood = parts(ode), _Likelihood(ode, record)
    white = white + NOISE_FLOOR
    groups = state, loads, levels = slice(at.load), slice(at.load, at.gain), slice(at.offset, None)
    adaptation = ADAPTATION_NOISES if thorough else [0.0]
    starts = []
    for of_state, of_loads, of_levels in itertools.product(SIZES[:4], adaptation, adaptation):
        process = np.zeros(at.size)
        process[state], process[loads], process[levels] = of_state * speed**2, of_loads, of_levels
        starts.append(likelihood.assess(Variances(white, process, white)))
    best = min(starts, key=_cost)
    for factor in FACTORS if thorough else ():
        while True:
            trial = min(map(likelihood.assess, _neighbours(best.variances, groups, factor)), key=_cost)
            if not trial.cost < best.cost - MIN_GAIN / 2:
                break
            best = trial
    return tables_with(ode, best.variances, record)


class _Trial(NamedTuple):
    cost: float
    variances: Variances


def _cost(trial: _Trial) -> float:
    return trial.cost


def _neighbours(variances: Variances, groups: tuple[slice, ...], factor: float) -> Iterator[Variances]:
    for change in (factor, 1 / factor):
        yield variances._replace(white=change * variances.white)
        for group in groups:
            process = variances.process.copy()
            process[group] *= change
            yield variances._replace(process=process)


class _Likelihood:
    """Of the latest rows."""

    def __init__(self, ode: Ode, record: TrainingSet) -> None:
        self._ode, self._record = ode, record
        first = max(len(record.x) - NEWEST_ROWS, 0)
        self._rows = record.rows[first:].copy()
        self._rows[0, START] = 1
        age = np.minimum(record.ticks_into_run[first:], np.arange(len(self._rows)))
        self._usable = (record.weight[first:] > 0) & (age >= record.delay.max() + WARM_UP)[:, None]

    def assess(self, variances: Variances) -> _Trial:
        """−log L with the price of the adaptation, and the noise scaled so that the innovations have unit variance."""
        found = replay(tables_with(self._ode, variances, self._record), self._rows)
        standardised = found.errors[0] ** 2 / found.variances
        counted = self._usable & np.isfinite(standardised)
        count = np.maximum(counted.sum(axis=0), 1)
        size = np.where(counted, standardised, 0).sum(axis=0) / count + 1e-12
        log_variances = np.log(np.where(counted, found.variances, 1)).sum(axis=0)
        white = np.maximum(variances.white * size, NOISE_FLOOR)
        innovation = np.maximum(size * np.exp(log_variances / count), white)
        scaled = Variances(white, variances.process * np.exp(np.log(size).mean()), innovation)
        if counted.sum() < self._usable.sum():
            return _Trial(np.inf, scaled)
        adaptation = scaled.process[[parts(self._ode).load, -1]]
        price = MIN_GAIN * np.log10(adaptation + NOISE_FLOOR).sum()
        return _Trial(float(0.5 * (count @ np.log(size) + log_variances.sum()) + price), scaled)


def tables_with(ode: Ode, variances: Variances, record: TrainingSet) -> Tables:
    at, p = parts(ode), len(variances.white)
    entry = np.arange(at.size)
    is_load, is_gain = (at.load <= entry) & (entry < at.gain), (at.gain <= entry) & (entry < at.offset)
    restart = np.zeros((1, at.size, at.size))
    restart[0, : at.load, : at.load] = START_SHARE * np.cov(ode.visited[:, : at.load].T, bias=True)
    noise = Noise(
        transition=np.eye(at.size)[None],
        process=np.diag(variances.process)[None],
        observation=np.zeros((p, at.size)),
        white=variances.white,
        usual=variances.innovation,
        level=entry[at.offset :].copy(),
        load_step=np.diag(is_load + GAIN_SHARE * is_gain)[None],
        steady=np.zeros(restart.shape),
        lasting=is_gain[None].astype(float),
        restart=restart,
        unrest=np.zeros(restart.shape),
    )
    lags = lags_of([], p, ode.centre, ode.scale)
    readouts = Readouts.empty(len(ode.parked), lags)
    readouts.noise[:] = readouts.fitted_noise[:] = variances.innovation
    readouts.rows[:] = np.bincount(record.regime, minlength=len(ode.parked))
    switcher = record.switcher()
    switcher = switcher._replace(member=np.pad(switcher.member, ((0, 0), (0, len(ode.parked) - record.regimes))))
    tables = Tables.of(lags, readouts, switcher, noise, ode._replace(parked=np.zeros(ode.parked.shape)))
    tables.stream.output["hold"] = record.samples.hold
    tables.stream.output["dead_time"] = ode.delay.max()
    return tables
