"""The filter's correction step: gate a reading, open for a jump, and move the state and the weights.

A Gaussian filter is slow to take up a step in the load. So when an output's errors keep one sign, the covariance opens
along the signature that a recent step would have left (after Willsky and Jones, 1976). What a slightly wrong dead time
would explain does not count: else a controller's own moves open the filter, and its answer opens it again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ccast.compiled.compiling import allocating_part, part
from ccast.filtering import gate, kalman, least_squares
from ccast.filtering.change_tests import CAP, sign_test
from ccast.regimes.dynamics import MAX_ESTIMATE, advance, bounded
from ccast.regimes.tables import Lags
from ccast.rows import Array, Codes

UNUSED = -1.0  # in place of the squared innovation of a reading that was not used
SIGNATURE_MEMORY = 0.9  # per tick
OFFSET_SHARE = 0.3  # of a squared error, by which the output's own level opens
LONGEST_GAP = 100  # ticks over which an error is followed through the feedback
SAME_ERROR = 0.35  # two errors that agree to this share tell of a shift in level
UNDERWEIGHTING = 0.1  # of the state's share of an error's variance, added to the noise where the output map bends


class Output(NamedTuple):
    """One output's part of the tables, in the active regime. The arrays are views."""

    channel: int
    out: Any  # its record of OUTPUT
    s: Array  # (n + 1,) the lags
    weights: Array  # (n + 1,)
    reads: Codes  # (k,)
    weights_cov: Array  # (k, k)
    base: float  # the network's part of the estimate
    is_curved: bool
    mistiming: float  # the error that a slightly wrong dead time would give now
    observation: Array  # (N,)
    white: float
    level: int  # the state that is its lasting offset
    load_variance: float  # that a step of one input scale in the load gives that state
    mean: Array  # (N,)
    cov: Array  # (N, N)
    signature: Array  # (N, N)
    sensitivity: Array  # (N, k)
    gain: Array  # (N,) the Kalman gain. This and the rest are scratch
    column: Array  # (N,)
    regressors: Array  # (k,)
    weights_column: Array  # (k,)


class Innovation(NamedTuple):
    error: float
    variance: float
    of_weights: float  # the part of that variance which uncertain weights give
    used: bool
    opened: bool


@part
def estimate(own: Output) -> float:
    """The reading that the filter expects."""
    return bounded(kalman.dot(own.weights, own.s) + own.base + kalman.dot(own.observation, own.mean))


@part
def observe(own: Output, lags: Lags, past: Array, measured: float, settled: bool, learn: bool) -> Innovation:
    """Take a scaled reading: gate it, take up any jump, correct the state, and learn.

    Until a run has `settled`, none is an outlier or a jump.
    """
    out = own.out
    expected = estimate(own)
    error = measured - expected
    stale = max(out.gap - out.rejected, 0) if out.autoregressive else 0  # ticks for which the estimate has fed itself
    offset_gain, noise_gain = _build_up(lags, own.weights, own.channel, stale) if stale else (1.0, 1.0)
    white = noise_gain * own.white
    of_weights = _weights_variance(own)
    variance = white + offset_gain**2 * (kalman.variance_along(own.cov, own.observation, own.column) + of_weights)

    leapt = abs(measured - out.fed_back) > abs(error) / 2 and not stale
    if settled and gate.sets_aside(out, error, variance, leapt):
        out.fed_back = expected
        out.gap += 1
        return Innovation(error, variance, of_weights, False, False)
    error, opened = _take_up_jump(own, lags, past, measured, error, variance, offset_gain, settled)
    squared = error**2 / variance
    gate.let_through(out, squared)
    out.fed_back = measured
    out.gap = 0

    if stale > 1:  # the error has built up over the gap: re-anchor the history, and learn only the disturbance
        _amend(lags, own.s, past, own.channel, error * stale / (stale + 1), True)
        correct(own, error / offset_gain, white / offset_gain**2 + of_weights)
    else:
        noise = correct(own, error, white)
        ordinary = squared < CAP  # any other row may be a load's, or another regime's
        if learn and out.learns and ordinary and of_weights > least_squares.MIN_LEVERAGE * noise:
            _learn(own, error, of_weights, noise)
    return Innovation(error, variance, of_weights, True, opened)


@part
def _take_up_jump(
    own: Output, lags: Lags, past: Array, measured: float, error: float, variance: float, build_up: float, settled: bool
) -> tuple[float, bool]:
    """Open the filter if the reading confirms a leap, or the errors have kept one sign.

    Returns the error that is left, and whether it opened. `build_up` is what feedback has made of an offset in a gap.
    """
    out = own.out
    at_output = at_input = 0.0  # the variances of the errors that jumps would give
    if gate.confirms_suspect(out, error, variance):
        leap = math.copysign(min(abs(out.suspect), abs(error) / SAME_ERROR), error)  # the rest was an outlier after all
        if out.autoregressive:
            _amend(lags, own.s, past, own.channel, leap, abs(error - leap) < SAME_ERROR * abs(leap))
            error = measured - estimate(own)
        else:
            at_output, at_input = leap**2, (error - leap) ** 2
    unexplained = math.copysign(max(abs(error) - own.mistiming, 0.0), error)
    if settled and sign_test(out, unexplained / math.sqrt(variance), out.jump_threshold):
        at_input += (error / build_up) ** 2
        at_output += OFFSET_SHARE * (error / build_up) ** 2
    if at_output:
        _open(own, at_output, at_input)
    return error, at_output > 0


@part
def correct(own: Output, error: float, white: float) -> float:
    """Move the state by an innovation. Returns that innovation's variance, given the weights."""
    of_state = kalman.variance_along(own.cov, own.observation, own.column)
    variance = white + of_state * (1 + UNDERWEIGHTING if own.is_curved else 1.0)
    kalman.correct_cov(own.cov, own.column, variance, own.gain)
    kalman.pass_through(own.signature, own.observation, own.gain, own.column)
    for j in range(len(own.gain)):
        own.mean[j] += own.gain[j] * error
        for k in range(len(own.regressors)):
            own.sensitivity[j, k] -= own.gain[j] * own.regressors[k]
    return variance


@part
def _weights_variance(own: Output) -> float:
    """The variance that uncertain weights give the estimate. It leaves that estimate's gradient in `regressors`."""
    for k in range(len(own.regressors)):
        own.regressors[k] = own.s[own.reads[k]]
    for j in range(len(own.observation)):
        for k in range(len(own.regressors) if own.observation[j] else 0):
            own.regressors[k] += own.observation[j] * own.sensitivity[j, k]
    return kalman.variance_along(own.weights_cov, own.regressors, own.weights_column)


@part
def _learn(own: Output, error: float, of_weights: float, noise: float) -> None:
    """Move the weights, and the state with them."""
    step = least_squares.update(own.weights_cov, own.weights_column, of_weights, error, noise, own.out.forgetting)
    for k in range(len(own.reads)):
        own.weights[own.reads[k]] += step * own.weights_column[k]
    for j in range(len(own.mean)):
        own.mean[j] += step * kalman.dot(own.sensitivity[j], own.weights_column)


@part
def _open(own: Output, at_output: float, at_input: float) -> None:
    """A load jumps by one input scale at most. So does the level where feedback makes much of it."""
    seen = kalman.variance_along(own.signature, own.observation, own.column)
    kalman.add_scaled(own.cov, min(at_input / (seen + 1e-30), 1 - SIGNATURE_MEMORY), own.signature)
    own.cov[own.level, own.level] += min(at_output, own.load_variance) if own.out.autoregressive else at_output


@allocating_part
def _build_up(lags: Lags, weights: Array, i: int, gap: int) -> tuple[float, float]:
    """What output i's own feedback makes, over `gap` ticks without a reading, of a unit offset and of unit noise."""
    ticks = min(gap, LONGEST_GAP)
    s = np.zeros(len(weights))
    v = np.zeros((ticks + 1 + lags.delay.max(), len(lags.scale)))
    v[ticks, i] = offset_gain = noise_gain = 1.0
    for now in range(ticks, 0, -1):
        advance(lags, s, v, now)
        v[now - 1, i] = kalman.dot(weights, s)
        offset_gain += v[now - 1, i]
        noise_gain += v[now - 1, i] ** 2
    return min(max(offset_gain, 1.0), MAX_ESTIMATE), min(noise_gain, MAX_ESTIMATE)


@part
def _amend(lags: Lags, s: Array, past: Array, i: int, change: float, whole: bool) -> None:
    """Add `change` to output i's last fed-back value, or to its whole history."""
    for row in range(len(past) if whole else 1):
        past[row, i] += change
    for k in range(len(lags.decay)):
        if lags.channel[k] == i and (whole or lags.delay[k] == 0):
            s[k] += change * (lags.gain[k] if whole else lags.drive[k])
