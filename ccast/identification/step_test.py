"""A step test, fitted as an engineer would: two lags behind a dead time, for each input and output.

So few responses cannot support a free choice of states, feedback or regimes. No output is fed back, and the
disturbance follows what the curves leave.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccast.identification.samples import RESOLUTION, Samples, scan
from ccast.identification.time_scale import Curves, block_means, block_size
from ccast.method.tables import Lags, Readouts
from ccast.rows import Array, Codes, Mask

MOST_STEPS, MOST_FAST_STEPS = 10, 2  # of each input, on a slow plant and on any other
STEP = 0.08  # of an input's range, from one block to the next
BLOCKS = 128  # few, so that a block outlasts quantisation and a sensor's filter
SLOW = 25  # ticks of dead time and time constant together
VERY_SLOW = 350  # beyond this, one-step regression sees so little that any number of steps is better fitted here
RESPONSES_PER_INPUT = 2  # that the log must then hold, to tell several inputs apart
FEWEST = 20  # readings of each output
UNEXPLAINED = 0.1  # of an output's variance, at most, beyond its noise
ROUGHLY = 0.3  # the same for the survey's coarser curves, noise included
SETTLES = 1.5  # lengths of the log; a longer time constant may be an integrator's, which needs feedback
BUSIEST = 0.25  # share of the blocks in which an input that is held may move
FAINT = 0.05  # of an output's variance; an input with less has no dead time to be found
FIRST_RATIO = 0.15  # of the shorter time constant to the longer, to start from
EARLIER = (0.4, 1.0, 2.0)  # factors for a second start, as an inverse response passes for dead time
DRIFT = 0.05  # observer gain per block, which keeps a slow drift from bending the times
CLEARLY = 0.5  # share of the error, below which separate dead times for the inputs are believed
APART = 1.25  # least ratio of the two time constants, which keeps their weights moderate
TAIL, TAIL_SIZE = 2.0, 0.3  # a third lag, so many times slower, may hold about this share of the gain
WEIGHT_SIZE = 30.0  # prior deviation of the other weights, in output scales per input scale
OBSERVER_GAINS = np.geomspace(0.002, 0.95, 14)
PLAUSIBLE = 1.0  # log-likelihood; of the drifts that are so nearly the likeliest, the largest is assumed
EVALUATIONS = 25  # of the error, in refining the times


class StepFit(NamedTuple):
    samples: Samples  # with the observer gains
    lags: Lags
    readouts: Readouts


class Posterior(NamedTuple):
    log_evidence: float
    mean: Array
    cov: Array


def count_steps(z: Array) -> float:
    """How many steps an input (T,) makes; infinite unless it is held between them."""
    means = block_means(z[:, None], np.ones(len(z)), block_size(len(z), BLOCKS))[0][:, 0]
    moves = np.diff(means, prepend=z[0])
    large = np.abs(moves) > STEP * np.ptp(z)
    held = np.std(np.cumsum(moves * ~large)) <= STEP / 2 * np.ptp(z)
    return int(np.sum(large & ~np.r_[False, large[:-1]])) if held and large.mean() < BUSIEST else np.inf


def fit(samples: Samples, curves: Curves) -> StepFit | None:
    """None unless the rows are a step test of a plant that settles, and the curves explain every output."""
    moving = np.flatnonzero(samples.z.any(axis=0))
    if not _is_step_test(samples, curves, moving):
        return None
    p = samples.x.shape[1]
    inputs = [moving[felt[p + moving]] if felt[p + moving].any() else moving for felt in samples.felt]
    times = [_times(samples, curves, i, own) for i, own in enumerate(inputs)]
    owner = np.repeat(np.arange(p), [3 * len(own) for own in inputs])
    lags = _lags(samples, np.concatenate(inputs), np.concatenate(times))
    lags = lags.read_only_by([np.flatnonzero(owner == i) for i in range(p)])
    s = samples.states(lags)
    readouts = Readouts.empty(1, lags)
    readouts.rows[0] = len(s)
    observer_gain = np.zeros(p)
    for i in range(p):
        _, own = lags.read_by(i)
        weights = _weights(s[:, own], samples.x[:, i], samples.weight[:, i])
        seen = samples.weight[:, i] > 0
        errors = (samples.x[:, i] - s[:, own] @ weights.mean)[seen]
        if not _explained(samples.x[seen, i], errors):
            return None
        readouts.weights[0, i, own] = weights.mean
        readouts.cov[0, i, : len(own), : len(own)] = weights.cov
        observer_gain[i], readouts.noise[0, i] = _observer(errors)
    return StepFit(replace(samples, observer_gain=observer_gain), lags, readouts)


def _is_step_test(samples: Samples, curves: Curves, moving: Codes) -> bool:
    if not len(moving) or np.ptp(samples.label) or np.count_nonzero(samples.weight, axis=0).min() < FEWEST:
        return False
    strongest = np.arange(len(curves.share)), curves.share.argmax(axis=1)
    response = (curves.dead_time + curves.time_constant)[strongest]
    explained = curves.unexplained < ROUGHLY
    settles = curves.time_constant[strongest] < SETTLES * len(samples.x)
    if not explained.any() or (explained & ~settles).any():
        return False
    slowest = response[explained].max()
    steps = np.array([count_steps(samples.z[:, j]) for j in moving])
    responses = len(samples.x) / slowest
    if slowest >= VERY_SLOW and (len(moving) == 1 or responses >= RESPONSES_PER_INPUT * len(moving)):
        return bool(np.isfinite(steps).all())
    apart = steps.sum() <= max(responses, 1)  # else the responses run into each other
    return bool(apart and steps.max() <= (MOST_STEPS if slowest >= SLOW else MOST_FAST_STEPS))


def _lags(samples: Samples, inputs: Codes, times: Array) -> Lags:
    """Three states for each row of times: a dead time, a time constant, and the ratio of a shorter one to that."""
    dead_time, longer, ratio = times.T
    rate = 1 / np.column_stack([longer, ratio * longer, TAIL * longer]).ravel()
    channel = np.repeat(samples.x.shape[1] + inputs, 3)
    delay = np.repeat(dead_time.round().astype(np.int64), 3)
    return samples.lags(list(zip(channel, delay, rate, strict=True)))


def _times(samples: Samples, curves: Curves, i: int, moving: Codes) -> Array:
    """Output i's times for `_lags`. One input's late effect can pass for another's, so prompt ones are favoured."""
    lag = curves.time_constant[i, moving].clip(max=len(samples.x))
    share = curves.share[i, moving]
    dead_time = np.maximum(curves.dead_time[i, moving] - FIRST_RATIO * lag, 0)
    surveyed = np.column_stack([dead_time, lag, np.full(len(lag), FIRST_RATIO)])
    prompt = np.tile(surveyed[share.argmax()], (len(lag), 1))
    prompt[:, 0] = dead_time[share >= min(FAINT, share.max())].min()
    starts = surveyed, surveyed * EARLIER
    cost, times = min((_refine(samples, i, moving, start) for start in starts), key=lambda found: found[0])
    if len(moving) == 1:
        return times
    prompt_cost, prompt = _refine(samples, i, moving, prompt)
    return times if cost < CLEARLY * prompt_cost else prompt


def _refine(samples: Samples, i: int, moving: Codes, times: Array) -> tuple[float, Array]:
    """The least simulation error near these times, and where it lies. The gains are projected out."""
    from scipy.optimize import least_squares

    rows = len(samples.x)
    size = block_size(rows)
    ticks = np.arange(rows)
    run_start = samples.run_start
    unit = np.column_stack([times[:, 1], times[:, 1], np.ones(len(times))])

    def errors(scaled: Array) -> Array:
        columns = [np.ones(rows)]
        for z, (dead_time, longer, ratio) in zip(samples.z[:, moving].T, scaled.reshape(-1, 3) * unit, strict=True):
            late = np.interp(np.maximum(ticks - dead_time, run_start), ticks, z)
            columns.append(_through_lags(late, np.array([longer, ratio * longer]), samples.start))
        means, counts = block_means(np.column_stack([*columns, samples.x[:, i]]), samples.weight[:, i], size)
        table = _whitened(means[counts > 0], DRIFT)
        return table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-9)[0] - table[:, -1]

    low, high = ((bound / unit).ravel() for bound in np.array([[0, 0.25, 0.01], [rows, 2 * rows, 1 / APART]]))
    start = (times / unit).ravel().clip(low + 0.01, high)
    found = least_squares(errors, start, bounds=(low, high), ftol=1e-3, gtol=1e-12, max_nfev=EVALUATIONS)
    return found.cost, found.x.reshape(-1, 3) * unit


def _through_lags(values: Array, time_constants: Array, start: Mask) -> Array:
    decay = np.exp(-1 / time_constants)
    return scan(decay, values[:, None] * np.where(start[:, None], 1.0, 1 - decay), start)


def _weights(s: Array, x: Array, weight: Array) -> Posterior:
    """Bayesian least squares on block means, whose errors are white noise on a random walk.

    A drifting load looks like part of the response, so the drift decides how well the gain is known. The mean is that
    under the least drift: a misfit of the curve's shape passes for drift too, and must not move its final level.
    """
    means, counts = block_means(np.column_stack([s, x]), weight, block_size(len(x), BLOCKS))
    table = means[counts > 0]
    prior = np.full(s.shape[1], WEIGHT_SIZE)
    main = np.arange(len(prior)) % 3 < 2
    first = np.linalg.lstsq(table[:, :-1][:, main], table[:, -1], rcond=1e-9)[0]
    prior[2::3] = TAIL_SIZE * np.abs(first[:-1:2] + first[1::2]) + 1e-6
    fits = [_regress(_whitened(table, gain), prior) for gain in OBSERVER_GAINS]
    likeliest = max(fit.log_evidence for fit in fits)
    drifting = next(fit for fit in reversed(fits) if fit.log_evidence >= likeliest - PLAUSIBLE)
    return drifting._replace(mean=fits[0].mean)


def _whitened(table: Array, gain: float) -> Array:
    """What is new in each row, beyond a level that starts at zero and follows with this observer gain."""
    level = scan(np.full(table.shape[1], 1 - gain), gain * table, np.zeros(len(table), bool))
    return table - np.vstack([0 * level[:1], level[:-1]])


def _regress(table: Array, prior: Array) -> Posterior:
    """The last column on the others, whose weights have these prior deviations."""
    s, x = table[:, :-1], table[:, -1]
    freedom = max(len(x) - len(prior), 1)
    noise = RESOLUTION
    for _ in range(3):
        precision = s.T @ s / noise + np.diag(prior**-2)
        cov = np.linalg.inv(precision)
        mean = cov @ s.T @ x / noise
        noise = np.sum((x - s @ mean) ** 2) / freedom + RESOLUTION
    deviance = len(x) * np.log(noise) + np.sum((mean / prior) ** 2) + np.linalg.slogdet(precision)[1]
    return Posterior(-deviance / 2, mean, (cov + cov.T) / 2)


def _explained(x: Array, errors: Array) -> bool:
    """Whether the errors are small beside the output, once the noise from one reading to the next is taken off."""
    noise = np.mean(np.diff(errors) ** 2) / 2
    return bool(errors.var() - noise <= UNEXPLAINED * x.var())


def _observer(errors: Array) -> tuple[float, float]:
    """The gain of the level that follows these errors best, and the variance of the white noise on that level."""
    variances = [np.mean(_whitened(errors[:, None], gain) ** 2) for gain in OBSERVER_GAINS[:-1]]
    best = int(np.argmin(variances))
    return OBSERVER_GAINS[best], (1 - OBSERVER_GAINS[best]) * variances[best] + RESOLUTION
