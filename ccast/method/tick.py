"""The compiled part of one tick: move the state on, take each reading, and test for a change of regime."""

import math

import numpy as np

from ccast.compiled.compiling import allocating_part, lean, part
from ccast.filtering import change_tests, disturbance, gate, least_squares
from ccast.method.dynamics import LIMIT, advance, bounded, dot
from ccast.method.switcher import switch
from ccast.method.tables import RECENT, Lags, Readouts, Stream, Tables
from ccast.method.window import CODE, IDLE, MOVE, REGIME, START, TICKS, write_row
from ccast.rows import Array

SET_ASIDE = -1.0  # what `observe` returns for an outlier
LONGEST_GAP = 100  # ticks over which an error is followed through the feedback
SAME_ERROR = 0.35  # two errors that agree to this share tell of a shift in level
LOAD_DISTRUST = 4.0  # how many times the disturbance's variance counts against a row in least squares
PARAMETER_VARIANCE_RATE = 0.1  # per tick
CLOSED_VARIANCE = 1.2  # of an innovation while the disturbance filter is closed, in noise variances


@lean
def take(tables: Tables, row: Array, x: Array, u: Array, label: int, level: Array) -> tuple[bool, bool]:
    """Store a new row in `row` and `tick` it. Returns the alarm, and whether the row was idle."""
    clock = tables.stream.clock[0]
    write_row(row, x, u, label, level, clock.fresh)
    alarm = tick(tables, row, -1, True)
    idle = clock.quiet > clock.patience
    row[TICKS] = clock.age
    row[IDLE] = idle
    row[REGIME] = clock.regime
    return alarm, idle


@part
def tick(tables: Tables, row: Array, forced: int, learn: bool) -> bool:
    """Take one stored row: filter, update the active regime, and return whether another regime is called for.

    `forced` is the row's regime where that is known in hindsight, and −1 otherwise.
    """
    lags, readouts, _, stream = tables
    clock = stream.clock[0]
    clock.fresh = row[START] > 0
    _push_channels(lags, stream, row)
    advance(lags, stream.s, stream.past, 0)
    _choose_regime(tables, int(row[CODE]), forced)

    learn = learn and clock.quiet <= clock.patience and clock.innovation_cusum < 0.5 * clock.threshold
    used = stream.recent_x[clock.tick % RECENT]
    remembered_s = stream.recent_s[clock.tick % RECENT]
    worst = SET_ASIDE
    for i in range(len(stream.output)):
        out = stream.output[i]
        disturbance.predict(out)
        used[i] = np.nan
        if math.isnan(row[i]):
            out.fed_back = bounded(dot(readouts.weights[clock.regime, i], stream.s) + out.offset)
            out.gap += 1
            out.suspect = 0.0
            continue
        measured = bounded((row[i] - lags.centre[i]) / lags.scale[i])
        if clock.fresh:
            out.fed_back = measured
            out.gap = 0
            out.suspect = 0.0
            continue
        squared = observe(tables, i, measured, learn, remembered_s)  # as scratch, until it is written below
        if squared >= 0:
            used[i] = measured
            worst = max(worst, squared)
        elif abs(out.suspect) > gate.ABSURD:
            row[i] = np.nan  # nor may identification learn from it
    for k in range(len(stream.s)):
        remembered_s[k] = stream.s[k]
    readouts.rows[clock.regime] += learn
    readouts.last_used[clock.regime] = clock.tick
    clock.fresh = 0
    return _test_for_change(tables, used, worst)


@part
def _push_channels(lags: Lags, stream: Stream, row: Array) -> None:
    """Put a row's channels at the head of `past`. A run starts at rest, with its own x in place of the one before."""
    clock, past, p = stream.clock[0], stream.past, len(stream.output)
    for older in range(len(past) - 1, 0, -1):
        for j in range(past.shape[1]):
            past[older, j] = past[older - 1, j]
    clock.quiet += 1
    for j in range(past.shape[1]):
        if j < p and (not clock.fresh or math.isnan(row[j])):
            past[0, j] = stream.output[j].fed_back
        else:
            past[0, j] = bounded((row[j] - lags.centre[j]) / lags.scale[j])
        if j >= p and abs(past[0, j] - stream.last_move[j]) > MOVE:
            clock.quiet = 0
            stream.last_move[j] = past[0, j]
    if clock.fresh:
        for older in range(1, len(past)):
            for j in range(past.shape[1]):
                past[older, j] = past[0, j]
        for k in range(len(lags.gain)):
            stream.s[k] = lags.gain[k] * past[0, lags.channel[k]]


@part
def _choose_regime(tables: Tables, label: int, forced: int) -> None:
    """Move the clock on to a tick with this label, and ask the switcher for its regime."""
    _, _, switcher, stream = tables
    clock = stream.clock[0]
    clock.age = clock.age + 1 if label == clock.label and label >= 0 and not clock.fresh else 0
    regime, cell = switch(switcher, clock.regime, clock.cell, stream.past[0], label, clock.age)
    if forced >= 0:
        regime = forced
    if regime != clock.regime:
        clock.dwell = 0
        stream.likelihood_cusum[:] = 0.0
    if regime != clock.regime or label != clock.label:
        clock.quiet = 0
    switcher.active[cell] = regime
    clock.regime = regime
    clock.cell = cell
    clock.label = label
    clock.tick += 1
    clock.dwell += 1


@part
def observe(tables: Tables, i: int, measured: float, learn: bool, cov_s: Array) -> float:
    """Take output i's scaled reading. Returns its squared innovation in variances: 0 after a gap, or SET_ASIDE."""
    lags, readouts, _, stream = tables
    regime, out = stream.clock[0].regime, stream.output[i]
    weights = readouts.weights[regime, i]
    noise = readouts.noise[regime, i]
    parameter_variance = least_squares.estimate_variance(readouts.cov[regime, i], stream.s, lags.reads[i], cov_s)
    estimate = bounded(dot(weights, stream.s) + out.offset)
    error = measured - estimate

    gap = max(out.gap - out.rejected, 0)  # ticks with no reading at all
    stale = gap if gap and i in lags.channel else 0  # ticks for which the estimate has fed itself
    offset_gain, noise_gain = _build_up(lags, weights, i, stale) if stale else (1.0, 1.0)
    variance = noise_gain * noise + offset_gain**2 * (parameter_variance + out.var_offset)

    leapt = abs(measured - out.fed_back) > 0.5 * abs(error) and not gap
    if gate.sets_aside(out, error, variance, leapt):
        out.fed_back = estimate
        out.gap += 1
        return SET_ASIDE
    if gate.confirms_suspect(out, error, variance):
        shifted = abs(error - out.suspect) < SAME_ERROR * abs(out.suspect)
        _amend(lags, stream, i, out.suspect, shifted)
        error = measured - dot(weights, stream.s) - out.offset
    squared = error**2 / variance
    gate.let_through(out, squared)
    out.fed_back = measured
    out.gap = 0

    if stale > 1:  # the error has built up over the gap: re-anchor the history, and learn only the load
        _amend(lags, stream, i, error * stale / (stale + 1), True)
        other_variance = noise_gain * noise / offset_gain**2 + parameter_variance
        disturbance.correct(out, error / offset_gain, noise, other_variance, True)
        return 0.0
    if learn:
        row_variance = noise + LOAD_DISTRUST * out.var_offset + leapt * variance * least_squares.huber_excess(squared)
        cov = readouts.cov[regime, i]
        least_squares.update(
            weights, lags.reads[i], cov, cov_s, parameter_variance, error, row_variance, out.forgetting
        )
        recent = readouts.parameter_variance[regime]
        recent[i] += PARAMETER_VARIANCE_RATE * (parameter_variance - recent[i])
        readouts.noise[regime, i] = least_squares.next_noise(noise, squared, readouts.rows[regime])
    disturbance.correct(out, error, noise, noise + parameter_variance, gap > 0)
    return squared if gap else error**2 / (CLOSED_VARIANCE * noise + parameter_variance)  # an open filter is no excuse


@allocating_part
def _build_up(lags: Lags, weights: Array, i: int, gap: int) -> tuple[float, float]:
    """What output i's own feedback makes, over `gap` ticks without a reading, of a unit offset and of unit noise."""
    ticks = min(gap, LONGEST_GAP)
    s = np.zeros(len(weights))
    v = np.zeros((ticks + 1 + lags.delay.max(), len(lags.scale)))
    v[ticks, i] = offset_gain = noise_gain = 1.0
    for now in range(ticks, 0, -1):
        advance(lags, s, v, now)
        v[now - 1, i] = dot(weights, s)
        offset_gain += v[now - 1, i]
        noise_gain += v[now - 1, i] ** 2
    return min(max(offset_gain, 1.0), LIMIT), min(noise_gain, LIMIT)


@part
def _amend(lags: Lags, stream: Stream, i: int, change: float, whole: bool) -> None:
    """Add `change` to output i's last fed-back value, or to its whole history."""
    for row in range(len(stream.past) if whole else 1):
        stream.past[row, i] += change
    for k in range(len(lags.decay)):
        if lags.channel[k] == i and (whole or lags.delay[k] == 0):
            stream.s[k] += change * (lags.gain[k] if whole else lags.drive[k])


@part
def _test_for_change(tables: Tables, x: Array, worst: float) -> bool:
    """Add the scaled row x, whose worst squared innovation is given, to both kinds of CUSUM. Has one fired?"""
    _, readouts, switcher, stream = tables
    clock, sums = stream.clock[0], stream.likelihood_cusum
    if worst >= 0:
        clock.innovation_cusum = change_tests.innovation_cusum(clock.innovation_cusum, worst, len(x))
    clock.onset = clock.onset + 1 if clock.innovation_cusum > 0 else 0
    alarm = clock.innovation_cusum > clock.threshold
    own = _misfit(readouts, stream, clock.regime, x)
    for rival in range(len(sums)):
        if rival != clock.regime and switcher.member[clock.cell, rival]:
            sums[rival] = change_tests.likelihood_cusum(sums[rival], own - _misfit(readouts, stream, rival, x))
            alarm = alarm or sums[rival] > change_tests.LIKELIHOOD_THRESHOLD
    return alarm


@part
def _misfit(readouts: Readouts, stream: Stream, regime: int, x: Array) -> float:
    """A regime's negative log-likelihood of the scaled row x."""
    total = 0.0
    for i in range(len(x)):
        if not math.isnan(x[i]):
            error = x[i] - dot(readouts.weights[regime, i], stream.s)
            error = min(abs(error), abs(error - stream.output[i].settled))  # what passed for a load may have been none
            variance = readouts.noise[regime, i] + readouts.parameter_variance[regime, i]
            total += change_tests.misfit(error, variance, readouts.noise[stream.clock[0].regime, i])
    return total
