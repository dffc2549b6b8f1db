"""The compiled part of one tick: predict, take each reading, and test for a change of regime.

`ode` is always `tables.ode`. It is passed apart so that a model with no network compiles none of that code. Parts get
only the tables that they use, since passing them all takes longer to compile than the work itself.
"""

import math
from typing import Any

from ccast.compiled.compiling import lean, part
from ccast.filtering import change_tests, kalman, least_squares
from ccast.filtering.gate import GROSS_ERROR
from ccast.neural import filtering
from ccast.regimes import observing
from ccast.regimes.dynamics import advance, at_rest, bounded
from ccast.regimes.observing import SIGNATURE_MEMORY, UNUSED, Innovation, Output
from ccast.regimes.ode import Ode, parts
from ccast.regimes.switcher import Switcher, switch
from ccast.regimes.tables import RECENT_ROWS, Belief, Lags, Noise, Readouts, Stream, Tables, Work
from ccast.regimes.window import CODE, REGIME, START, TICKS, write_row
from ccast.rows import Array, Codes

PARAMETER_VARIANCE_RATE = 0.1  # per tick


@lean
def take(tables: Tables, row: Array, x: Array, u: Array, label: int, level: Array, learn: bool) -> bool:
    """Store a new row in `row` and `tick` it. Returns the alarm."""
    clock = tables.stream.clock[0]
    write_row(row, x, u, label, level, clock.fresh)
    row[REGIME] = -1
    alarm = tick(tables, tables.ode, row, learn)
    row[TICKS] = clock.age
    row[REGIME] = clock.regime
    return alarm


@part
def tick(tables: Tables, ode: Ode | None, row: Array, learn: bool) -> bool:
    """Take one stored row: filter, update the active regime, and return whether another regime is called for.

    The row names its regime where that is known in hindsight, and has −1 otherwise.
    """
    lags, readouts, switcher, noise, belief, stream, work, _ = tables
    clock = stream.clock[0]
    before = clock.regime
    _begin(lags, switcher, stream, belief.sensitivity, row)
    x = stream.recent_x[clock.tick % RECENT_ROWS]
    regime = clock.regime

    own_states, starting = 0, clock.fresh > 0
    if ode is not None:
        own_states, starting = parts(ode).load, clock.run_age < len(stream.past) or not math.isfinite(belief.mean.sum())
        if regime != before:
            filtering.change_regime(ode, before, regime, belief.mean[0], belief.cov[0])
        if not starting:
            filtering.predict(ode, regime, stream.past, belief, noise.transition[0], noise.observation, work.base)
    _predict(noise, belief, stream, readouts.noise[regime], own_states, starting, work.matrix)
    if ode is not None and starting:
        filtering.start(ode, regime, stream.past, x, belief, noise, work.base)
    elif ode is not None:
        filtering.add_extrapolation(ode, regime, stream.past, belief.mean[0], belief.cov[0])
    _remember(stream, belief.mean)

    learn = learn and clock.innovation_cusum < clock.threshold / 2
    worst = UNUSED
    for i in range(len(x)):
        out = stream.output[i]
        g, level = i if ode is None else 0, noise.level[i]
        own = Output(
            i,
            out,
            stream.s,
            readouts.weights[regime, i],
            lags.reads[i],
            readouts.cov[regime, i],
            work.base[i],
            own_states > 0,
            0.0 if out.autoregressive else _mistiming(stream, readouts.weights[regime, i], lags.delay),
            noise.observation[i],
            noise.white[i] * readouts.noise[regime, i] / noise.usual[i],
            level,
            noise.load_step[g, level, level],
            belief.mean[g],
            belief.cov[g],
            belief.signature[g],
            belief.sensitivity[i],
            work.gain[i],
            work.column,
            work.regressors,
            work.weights_column,
        )
        work.error[i] = work.variance[i] = math.nan
        if math.isnan(x[i]) or (clock.fresh and out.autoregressive):  # a first reading has stood in for its own past
            out.fed_back = observing.estimate(own) if math.isnan(x[i]) else x[i]
            out.gap = out.gap + 1 if math.isnan(x[i]) else 0
            out.suspect = 0.0
            continue
        settled = clock.run_age > out.dead_time and out.jump_threshold < math.inf
        unbroken = out.gap == out.rejected
        found = observing.observe(own, lags, stream.past, x[i], settled, learn and settled)
        work.error[i], work.variance[i] = found.error, found.variance
        if found.used:
            worst = max(worst, _judge(readouts, clock, i, found, settled and unbroken, learn and settled))
        else:
            x[i] = math.nan
        if abs(out.suspect) > GROSS_ERROR:
            row[i] = math.nan  # nor may identification learn from it
        if ode is not None and found.opened:
            filtering.pull_to_zero(ode, own.mean, own.cov, work.column, own.gain)
    if learn:
        readouts.rows[regime] += 1
    readouts.last_used[regime] = clock.tick
    clock.fresh = 0
    return _test_for_change(
        readouts, switcher.member[clock.cell], noise.observation, belief.rivals, stream, work, worst
    )


@part
def _begin(lags: Lags, switcher: Switcher, stream: Stream, sensitivity: Array, row: Array) -> None:
    """Move the clock and the lags on, ask the switcher for the regime, and scale the readings into `recent_x`."""
    clock, label = stream.clock[0], int(row[CODE])
    clock.fresh = row[START] > 0
    clock.run_age = 0 if clock.fresh else clock.run_age + 1
    clock.age = clock.age + 1 if label == clock.label and label >= 0 and not clock.fresh else 0
    _push_channels(lags, stream, row)
    advance(lags, stream.s, stream.past, 0)
    regime, cell = switch(switcher, clock.regime, clock.cell, stream.past[0], label, clock.age)
    if row[REGIME] >= 0:
        regime = int(row[REGIME])
    if regime != clock.regime or clock.fresh:
        clock.dwell = 0
        stream.likelihood_cusum[:] = 0.0
        sensitivity[:] = 0.0
    switcher.active[cell] = regime
    clock.regime = regime
    clock.cell = cell
    clock.label = label
    clock.tick += 1
    clock.dwell += 1

    x = stream.recent_x[clock.tick % RECENT_ROWS]
    for i in range(len(x)):
        out = stream.output[i]
        out.repeats = out.repeats + 1 if row[i] == out.last and not clock.fresh else 0
        out.last = row[i]
        is_new = not math.isnan(row[i]) and out.repeats % out.hold == 0  # and not one that its sensor only holds
        x[i] = bounded((row[i] - lags.centre[i]) / lags.scale[i]) if is_new else math.nan


@part
def _push_channels(lags: Lags, stream: Stream, row: Array) -> None:
    """Put a row's channels at the head of `past`. A run's first row, with its own x, stands for those before it."""
    clock, past, p = stream.clock[0], stream.past, len(stream.output)
    for older in range(len(past) - 1, 0, -1):
        for j in range(past.shape[1]):
            past[older, j] = past[older - 1, j]
    for j in range(past.shape[1]):
        if j < p and (not clock.fresh or math.isnan(row[j])):
            past[0, j] = stream.output[j].fed_back
        else:
            past[0, j] = bounded((row[j] - lags.centre[j]) / lags.scale[j])
    if clock.fresh:
        for older in range(1, len(past)):
            for j in range(past.shape[1]):
                past[older, j] = past[0, j]
        for k in range(len(lags.gain)):
            stream.s[k] = at_rest(lags, k, past[0, lags.channel[k]])


@part
def _predict(
    noise: Noise, belief: Belief, stream: Stream, size: Array, own_states: int, starting: bool, scratch: Array
) -> None:
    """The filter's prediction step, under one-step errors of the variances `size`. A network moves its own states."""
    for g in range(len(belief.mean)):
        mean, cov, signature, transition = belief.mean[g], belief.cov[g], belief.signature[g], noise.transition[g]
        if starting or not math.isfinite(mean.sum()):
            _start_run(mean, cov, noise.lasting[g], noise.restart[g])
            signature[:] = 0.0
            continue
        kalman.predict_mean(transition, mean, own_states, scratch[0])
        kalman.predict_cov(transition, cov, scratch)
        kalman.add_scaled(cov, size[g] / noise.usual[g], noise.process[g])
        if stream.clock[0].run_age <= stream.output[g].dead_time:
            kalman.add_scaled(cov, 1 / stream.output[g].dead_time, noise.unrest[g])
        kalman.predict_cov(transition, signature, scratch)
        kalman.add_scaled(signature, SIGNATURE_MEMORY - 1, signature)
        kalman.add_scaled(signature, 1.0, noise.load_step[g])
        kalman.predict_columns(transition, belief.sensitivity[g], scratch)
        for rival in range(len(belief.rivals)):
            if stream.clock[0].dwell > 1:
                kalman.predict_mean(transition, belief.rivals[rival, g], own_states, scratch[0])
            else:
                belief.rivals[rival, g] = 0.0


@part
def _start_run(mean: Array, cov: Array, lasting: Array, restart: Array) -> None:
    """Only what lasts goes on from the run before."""
    for j in range(len(mean)):
        mean[j] = mean[j] if lasting[j] and math.isfinite(mean[j]) else 0.0
        for k in range(len(mean)):
            cov[j, k] = restart[j, k] + (cov[j, k] if lasting[j] and lasting[k] and math.isfinite(cov[j, k]) else 0.0)


@part
def _remember(stream: Stream, mean: Array) -> None:
    now = stream.clock[0].tick % RECENT_ROWS
    for k in range(len(stream.s)):
        stream.recent_s[now, k] = stream.s[k]
    for g in range(len(mean)):
        for j in range(mean.shape[1]):
            stream.recent_mean[now, g, j] = mean[g, j]


@part
def _mistiming(stream: Stream, weights: Array, delays: Codes) -> float:
    """The error that slightly wrong dead times give, at the pace at which the inputs are moving an output's curves."""
    before, total = stream.recent_s[(stream.clock[0].tick - 1) % RECENT_ROWS], 0.0
    for k in range(len(delays)):
        total += delays[k] * weights[k] * (stream.s[k] - before[k])
    return change_tests.DELAY_ERROR * abs(total)


@part
def _judge(readouts: Readouts, clock: Any, i: int, found: Innovation, steady: bool, learn: bool) -> float:
    """Follow the size of output i's noise. Returns its squared innovation, in variances.

    In `steady` running, that the filter has opened is no excuse for a large one.
    """
    usual, squared = readouts.noise[clock.regime, i], found.error**2 / found.variance
    if learn:
        recent = readouts.parameter_variance[clock.regime]
        recent[i] += PARAMETER_VARIANCE_RATE * (found.of_weights - recent[i])
        readouts.noise[clock.regime, i] = least_squares.next_noise(usual, squared, readouts.rows[clock.regime])
    return max(squared, found.error**2 / (2 * usual + found.of_weights)) if steady else squared


@part
def _test_for_change(
    readouts: Readouts, member: Any, observation: Array, shifts: Array, stream: Stream, work: Work, worst: float
) -> bool:
    """Add the row, whose worst squared innovation is given, to both kinds of CUSUM. Has one fired?

    Each other `member` of the cell is filtered too, with the active regime's gains, as a shift of its state. Its sum
    leaves zero from the better of two states: the active regime's, as if it took over just now, and its own, as if the
    active regime had long been wrong and its disturbance had made up for that.
    """
    clock, sums = stream.clock[0], stream.likelihood_cusum
    now, active = clock.tick % RECENT_ROWS, clock.regime
    stream.recent_surprise[now] = change_tests.surprise(worst, len(stream.output)) if worst >= 0 else 0.0
    clock.innovation_cusum = min(max(clock.innovation_cusum + stream.recent_surprise[now], 0.0), 2 * clock.threshold)
    alarm = clock.innovation_cusum > clock.threshold
    for rival in range(len(sums)):
        if rival == active or not member[rival]:
            continue
        log_ratio = 0.0
        for i in range(len(stream.output)):
            if math.isnan(stream.recent_x[now, i]) or math.isnan(work.error[i]):
                continue
            shift, usual = shifts[rival, i], readouts.noise[active, i]
            change = kalman.dot(readouts.weights[active, i], stream.s) - kalman.dot(
                readouts.weights[rival, i], stream.s
            )
            carried = kalman.dot(observation[i], shift)
            if sums[rival] > 0 or abs(work.error[i] + change - carried) < abs(work.error[i] + change):
                change -= carried
            else:
                shift[:] = 0.0
            for j in range(len(shift)):
                shift[j] += work.gain[i, j] * change
            variance = readouts.noise[rival, i] + readouts.parameter_variance[rival, i]
            log_ratio += change_tests.misfit(work.error[i], usual + readouts.parameter_variance[active, i], usual)
            log_ratio -= change_tests.misfit(work.error[i] + change, variance, usual)
        stream.rival_age[rival] = stream.rival_age[rival] + 1 if sums[rival] > 0 else 1
        sums[rival] = change_tests.likelihood_cusum(sums[rival], log_ratio)
        alarm = alarm or sums[rival] > change_tests.LIKELIHOOD_THRESHOLD
    return alarm
