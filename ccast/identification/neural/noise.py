"""The filter around a network, with the noise that makes its innovations likeliest."""

from typing import NamedTuple

import numpy as np

from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.identification.neural.record import Record
from ccast.identification.replay import replay
from ccast.identification.selection import WARM_UP
from ccast.method.assembly import lags_of
from ccast.method.tables import Noise, Readouts, Tables
from ccast.method.window import START
from ccast.neural.tables import Ode, parts
from ccast.rows import Array

TUNING_ROWS = 2500  # the latest
STATE_NOISES = (1e-6, 1e-4, 1e-2, 1.0)  # in each state's squared speed
ADAPTATION_NOISES = (1e-10, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
STATE_FACTORS = (0.01, 0.1, 0.3, 1, 3, 10, 100)
MIN_GAIN, MAX_LOSS = 4.0, 40.0  # log-likelihood that more noise must earn, and that ends the search for it
ROUNDS = 2
GAIN_SHARE = 0.1  # the variance of a jump in a gain, per unit of that of a load
START_SHARE = 0.3  # of the visited points' variance, about the one that a run starts from


class Variances(NamedTuple):
    white: Array  # (p,)
    process: Array  # (N,) per tick
    innovation: Array  # (p,)


def tuned(ode: Ode, speed: Array, white: Array, record: Record, thorough: bool) -> Tables:
    """Tables that stand before the first row.

    It starts from the variances `white` (p,). Unless `thorough`, only the state gets process noise.
    """
    at = parts(ode)
    first = max(len(record.x) - TUNING_ROWS, 0)
    rows = record.rows[first:].copy()
    rows[0, START] = 1
    warm = np.minimum(record.ticks_into_run[first:], np.arange(len(rows))) >= record.delay.max() + WARM_UP
    usable = (record.weight[first:] > 0) & warm[:, None]

    def assess(variances: Variances) -> tuple[float, Variances]:
        """The negative log-likelihood, and the noise scaled so that the innovations have unit variance."""
        found = replay(tables_with(ode, variances, record), rows)
        standardised = found.errors[0] ** 2 / found.variances
        counted = usable & np.isfinite(standardised)
        count = np.maximum(counted.sum(axis=0), 1)
        size = np.where(counted, standardised, 0).sum(axis=0) / count + 1e-12
        log_variances = np.log(np.where(counted, found.variances, 1)).sum(axis=0)
        cost = 0.5 * (count @ np.log(size) + log_variances.sum())
        white = np.maximum(variances.white * size, NOISE_FLOOR)
        innovation = np.maximum(size * np.exp(log_variances / count), white)
        scaled = Variances(white, variances.process * np.exp(np.log(size).mean()), innovation)
        return (float(cost) if counted.sum() == usable.sum() else np.inf), scaled

    def best_of(variances: Variances, part: slice, values: list[Array]) -> Variances:
        """Each further value is larger, and must earn its place."""
        least, best = np.inf, variances
        for value in values:
            process = variances.process.copy()
            process[part] = value
            cost, scaled = assess(variances._replace(process=process))
            if cost < least - MIN_GAIN:
                least, best = cost, scaled
            elif part != state and cost > least + MAX_LOSS:
                break
        return best

    state = slice(at.load)
    variances = Variances(white + NOISE_FLOOR, np.zeros(at.size), white + NOISE_FLOOR)
    variances = best_of(variances, state, [level * speed**2 for level in STATE_NOISES])
    for _ in range(ROUNDS if thorough else 0):
        for part in (slice(at.load, at.gain), slice(at.offset, None)):
            variances = best_of(variances, part, [np.array(level) for level in ADAPTATION_NOISES])
        variances = best_of(variances, state, [factor * variances.process[state] for factor in STATE_FACTORS])
    return tables_with(ode, variances, record)


def tables_with(ode: Ode, variances: Variances, record: Record) -> Tables:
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
