"""The compiled arithmetic of one tick and of one forecast."""

import math
from typing import Any

import numpy as np

from ccast.compiled.compiling import allocating_part, kernel, lean, part
from ccast.method.tables import (
    AGE,
    CODE,
    IDLE,
    LEAF,
    NOISE_FLOOR,
    RECENT,
    REGIME,
    START,
    TICKS,
    Lags,
    Readouts,
    Stream,
    Switcher,
    Tables,
)
from ccast.rows import Array, Codes

DAMPING = 0.9  # of the disturbance's slope, per tick
LIMIT = 1e9  # forecasts of an unstable regime stop here, in units of the output's scale
WILD, ABSURD = 8.0, 20.0  # a reading is doubted beyond so many noise deviations, or so many output scales
CAP = 16.0  # no row counts for more than this squared error, in noise variances
USUAL = 2.5  # squared errors up to this add no surprise
LEAD = 16.0  # log-likelihood by which a known regime must lead to take over
MOVE = 0.1  # a change of this many scales is an input move


@part
def bounded(value: float) -> float:
    return min(max(value, -LIMIT), LIMIT)


@part
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@part
def advance(lags: Lags, s: Array, v: Array, now: int) -> None:
    """One tick of the latent state. Row `now` of v is this tick's channels, and later rows are older."""
    for k in range(len(lags.decay)):
        s[k] = lags.decay[k] * s[k] + lags.drive[k] * v[now + lags.delay[k], lags.channel[k]]


@part
def signal_ahead(switcher: Switcher, label: int, age: int, coming: int) -> tuple[int, int]:
    """The label and its age one tick further into a forecast. One that the model has not met changes nothing."""
    known = coming if coming >= 0 and switcher.alias[coming] >= 0 else label
    return known, age + 1 if known == label and label >= 0 else 0


@part
def signal_goes_left(switcher: Switcher, node: int, label: int, age: int) -> bool:
    """At a node that tests LABEL or AGE."""
    level = switcher.level[node]
    if switcher.test[node] == AGE:
        return age <= level
    return label >= 0 and (switcher.alias[label] == level or label == level)


@lean
def switch(switcher: Switcher, regime: int, cell: int, v: Array, label: int, age: int) -> tuple[int, int]:
    """C-SWITCHER: the regime and cell of a tick with channels v, coming from `regime` and `cell`."""
    node = 0
    while switcher.test[node] != LEAF:
        test = switcher.test[node]
        left = v[test] <= switcher.level[node] if test >= 0 else signal_goes_left(switcher, node, label, age)
        node = switcher.left[node] + (0 if left else 1)
    if node != cell:
        return switcher.holder[node], node
    for g in range(len(switcher.guard)):
        guard = switcher.guard[g]
        if guard[0] == regime and guard[3] * (v[guard[2]] - switcher.guard_level[g]) > 0:
            return guard[1], node
    return regime, node


@part
def least_squares_step(
    weights: Array, cov: Array, cov_s: Array, spread: float, error: float, noise: float, forgetting: float
) -> None:
    """Recursive least squares that forgets only along the new row (Kulhavý), so that it cannot wind up."""
    if spread <= 1e-12 * noise:
        return
    after = 1 / ((1 - forgetting) / spread + 1 / noise)
    step, change = after / (noise * spread) * error, (after - spread) / spread**2
    for j in range(len(weights)):
        weights[j] += step * cov_s[j]
        for k in range(len(weights)):
            cov[j, k] += change * (cov_s[j] * cov_s[k])


@part
def disturbance_step(out: Any, error: float, noise: float, rest: float, gap: int) -> None:
    """Kalman update of a level and its slope. Both open up when errors keep one sign; after a gap, only the level."""
    z = min(max(error / math.sqrt(rest + out.var_offset), -4.0), 4.0)
    out.above, out.below = max(out.above + z - 0.5, 0.0), max(out.below - z - 0.5, 0.0)
    out.var_offset += out.drift**2 / (1 - out.drift) * noise
    if max(out.above, out.below) > out.alertness:
        size = min(abs(error), out.reach)
        out.var_offset += size**2
        out.var_slope += 0.0 if gap else (size / 3) ** 2
        out.above, out.below = out.above / 2, out.below / 2
    total = rest + out.var_offset
    out.offset += out.var_offset / total * error
    out.slope += out.var_cross / total * error
    out.var_slope -= out.var_cross**2 / total
    out.var_cross *= rest / total
    out.var_offset *= rest / total
    if out.var_offset < 0.2 * noise or gap:
        out.settled += 0.02 * (out.offset - out.settled)


@part
def amend(lags: Lags, stream: Stream, i: int, change: float, whole: bool) -> None:
    """Add `change` to output i's last fed-back value, or to its whole history."""
    for row in range(len(stream.past) if whole else 1):
        stream.past[row, i] += change
    for k in range(len(lags.decay)):
        if lags.channel[k] == i and (whole or lags.delay[k] == 0):
            stream.s[k] += change * (lags.gain[k] if whole else lags.drive[k])


@part
def enter(tables: Tables, values: Array, forced: int) -> None:
    """Move the latent state, the disturbance and the regime on to a stored row. Its x only serves to start a run."""
    lags, _, switcher, stream = tables
    clock, past, p, label = stream.clock[0], stream.past, len(stream.output), int(values[CODE])
    for row in range(len(past) - 1, 0, -1):
        for j in range(past.shape[1]):
            past[row, j] = past[row - 1, j]
    moved = label != clock.label
    for j in range(past.shape[1]):
        if j < p and (not clock.fresh or math.isnan(values[j])):
            past[0, j] = stream.output[j].feed
        else:
            past[0, j] = bounded((values[j] - lags.centre[j]) / lags.scale[j])
        if j >= p and abs(past[0, j] - stream.anchor[j]) > MOVE:
            moved, stream.anchor[j] = True, past[0, j]
    if clock.fresh:
        for row in range(1, len(past)):
            for j in range(past.shape[1]):
                past[row, j] = past[0, j]
        for k in range(len(lags.gain)):
            stream.s[k] = lags.gain[k] * past[0, lags.channel[k]]
    advance(lags, stream.s, past, 0)
    for i in range(p):
        out = stream.output[i]
        out.slope *= DAMPING
        out.offset += out.slope
        out.var_slope *= DAMPING**2
        out.var_offset += 2 * DAMPING * out.var_cross + out.var_slope
        out.var_cross = DAMPING * out.var_cross + out.var_slope
    clock.age = clock.age + 1 if label == clock.label and label >= 0 and not clock.fresh else 0
    regime, cell = switch(switcher, clock.regime, clock.cell, past[0], label, clock.age)
    regime = switcher.holder[cell] = regime if forced < 0 else forced
    if regime != clock.regime:
        moved, clock.dwell = True, 0
        stream.lead[:] = 0.0
    clock.regime, clock.cell, clock.label = regime, cell, label
    clock.tick, clock.dwell, clock.quiet = clock.tick + 1, clock.dwell + 1, 0 if moved else clock.quiet + 1


@part
def misfit(readouts: Readouts, stream: Stream, regime: int, x: Array) -> float:
    """A regime's negative log-likelihood of the scaled row x, capped so that no row decides alone."""
    total = 0.0
    for i in range(len(x)):
        if not math.isnan(x[i]):
            error = x[i] - dot(readouts.weights[regime, i], stream.s)
            error = min(abs(error), abs(error - stream.output[i].settled))  # what passed for a load may have been none
            variance = readouts.noise[regime, i] + readouts.doubt[regime, i]
            usual = readouts.noise[stream.clock[0].regime, i]
            total += 0.5 * min(error**2 / variance + math.log(variance / usual), CAP)
    return total


@allocating_part
def build_up(lags: Lags, weights: Array, i: int, gap: int) -> tuple[float, float]:
    """What output i's own feedback makes, over `gap` ticks without a reading, of a unit offset and of unit noise."""
    s, response = np.zeros(len(lags.decay)), np.ones(min(gap, 100) + 1)
    for t in range(1, len(response)):
        response[t] = 0.0
        for k in range(len(s)):
            if lags.channel[k] == i and lags.delay[k] < t:
                s[k] = lags.decay[k] * s[k] + lags.drive[k] * response[t - 1 - lags.delay[k]]
                response[t] += weights[k] * s[k]
    return min(max(response.sum(), 1.0), LIMIT), min(dot(response, response), LIMIT)


@part
def observe(tables: Tables, i: int, measured: float, learn: bool, cov_s: Array) -> float:
    """Take output i's scaled reading. Returns its squared error in variances: 0 after a gap, −1 if it is set aside."""
    lags, readouts, _, stream = tables
    regime, s, out = stream.clock[0].regime, stream.s, stream.output[i]
    weights, noise = readouts.weights[regime, i], readouts.noise[regime, i]
    for j in range(len(s)):
        cov_s[j] = dot(readouts.cov[regime, i, j], s)
    estimate, spread = bounded(dot(weights, s) + out.offset), max(dot(cov_s, s), 0.0)
    error, gap = measured - estimate, max(out.gap - out.rejected, 0)
    stale = gap if gap and i in lags.channel else 0
    step, scatter = build_up(lags, weights, i, stale) if stale else (1.0, 1.0)
    total = scatter * noise + step**2 * (spread + out.var_offset)
    wild = error**2 > WILD**2 * total
    leapt = abs(measured - out.feed) > 0.5 * abs(error) and not gap  # else it may be the estimate that is wild
    if wild and out.rejected < (8 if abs(error) > ABSURD else int(leapt)):
        out.feed, out.suspect, out.rejected, out.gap = estimate, error, out.rejected + 1, out.gap + 1
        return -1.0
    if out.rejected == 1 and error * out.suspect > 0 and error**2 > CAP * total:  # it was no outlier after all
        amend(lags, stream, i, out.suspect, abs(error - out.suspect) < 0.35 * abs(out.suspect))  # a shift of level?
        error = measured - dot(weights, s) - out.offset
    squared = error**2 / total
    out.rejected = 9 if out.rejected and squared > WILD**2 else 0  # 9: believe every reading until one fits again
    out.feed, out.suspect, out.gap = measured, 0.0, 0
    if stale > 1:  # the error has built up over the gap: re-anchor the history, and learn only the load
        amend(lags, stream, i, error * stale / (stale + 1), True)
        disturbance_step(out, error / step, noise, scatter * noise / step**2 + spread, gap)
        return 0.0
    if learn:
        robust = noise + 4 * out.var_offset + leapt * total * max(math.sqrt(squared / CAP) - 1, 0.0)  # Huber's weight
        least_squares_step(weights, readouts.cov[regime, i], cov_s, spread, error, robust, out.forgetting)
        readouts.doubt[regime, i] += 0.1 * (spread - readouts.doubt[regime, i])
        pace = max(1 / (readouts.rows[regime] + 10), 0.005)
        readouts.noise[regime, i] = max(noise * (1 + pace * (min(squared, CAP) - 1)), NOISE_FLOOR)
    disturbance_step(out, error, noise, noise + spread, gap)
    return squared if gap else error**2 / (1.2 * noise + spread)  # an opened disturbance is no excuse


@part
def tick(tables: Tables, row: Array, forced: int, learn: bool) -> bool:
    """Take one stored row: filter, update the current regime, and return whether another regime is called for.

    `forced` is the row's regime where that is known in hindsight, and −1 otherwise.
    """
    lags, readouts, switcher, stream = tables
    clock, s, x = stream.clock[0], stream.s, row[: len(stream.output)]
    clock.fresh = row[START] > 0
    enter(tables, row, forced)
    regime, seen, surprise = clock.regime, stream.recent_x[clock.tick % RECENT], -1.0
    learn = learn and clock.quiet <= clock.patience and clock.surprise < 0.5 * clock.threshold
    for i in range(len(x)):
        out, seen[i] = stream.output[i], np.nan
        if math.isnan(x[i]):
            out.feed = bounded(dot(readouts.weights[regime, i], s) + out.offset)
            out.gap, out.suspect = out.gap + 1, 0.0
            continue
        measured = bounded((x[i] - lags.centre[i]) / lags.scale[i])
        if clock.fresh:
            out.feed, out.gap, out.suspect = measured, 0, 0.0
            continue
        squared = observe(tables, i, measured, learn, stream.recent_s[clock.tick % RECENT])  # it is rewritten below
        if squared >= 0:
            seen[i], surprise = measured, max(surprise, min(squared, CAP))
        elif abs(out.suspect) > ABSURD:
            x[i] = np.nan  # nor may a review learn from it
    for k in range(len(s)):
        stream.recent_s[clock.tick % RECENT, k] = s[k]
    readouts.rows[regime] += learn
    readouts.used[regime], clock.fresh = clock.tick, 0
    if surprise >= 0:  # the worst of p outputs is larger by chance
        clock.surprise = max(clock.surprise + surprise - USUAL - 1.5 * math.log(len(x)), 0.0)
    clock.onset = clock.onset + 1 if clock.surprise > 0 else 0
    alarm, own = clock.surprise > clock.threshold, misfit(readouts, stream, regime, seen)
    for other in range(len(stream.lead)):
        if other != regime and switcher.member[clock.cell, other]:
            stream.lead[other] = max(stream.lead[other] + own - misfit(readouts, stream, other, seen) - 0.25, 0.0)
            alarm = alarm or stream.lead[other] > LEAD
    return alarm


@part
def impulse(lags: Lags, weights: Array, regimes: Codes, first: int, channel: int, s: Array, v: Array) -> None:
    """The estimates that follow a unit pulse in one channel on tick `first`. Those of tick h go in v[H − h − 1]."""
    horizon = len(regimes)
    s[:], v[:] = 0.0, 0.0
    v[horizon - first, channel] = 1.0
    for h in range(first, horizon):
        advance(lags, s, v, horizon - h)
        for i in range(weights.shape[1]):
            v[horizon - h - 1, i] = bounded(dot(weights[regimes[h], i], s))


@part
def spread_of(tables: Tables, regimes: Codes, s: Array, v: Array, room: Array, std: Array) -> None:
    """Fill in std (H, p) along a forecast's regimes, in plant units. s, v and room (p + 1, H) are scratch.

    Noise spreads through the feedback by its impulse response, and an error in a regime by its step response.
    """
    lags, readouts, _, stream = tables
    (horizon, p), variance, noise = std.shape, room[1:], room[0]
    variance[:] = 0.0
    for source in range(p):
        out = stream.output[source]
        impulse(lags, readouts.weights, regimes, 1, source, s, v)
        for h in range(horizon):
            noise[h] = readouts.noise[regimes[h], source]
        for i in range(p):
            step = 0.0
            for lag in range(horizon):
                response, later = v[horizon - 1 - lag, i], variance[i, lag:]
                share, step = (response + out.drift * step) ** 2, step + response
                for h in range(len(later)):
                    later[h] += share * noise[h]
                later[0] += step**2 * (readouts.doubt[regimes[lag], source] + out.var_offset + lag**2 * out.var_slope)
    for i in range(p):
        band, growth = lags.scale[i], math.sqrt(math.sqrt(stream.output[i].band))
        for h in range(horizon):
            std[h, i], band = band * math.sqrt(variance[i, h]), band * growth if h < 4 else band


@part
def project(
    tables: Tables, u: Array, label: Codes, level: Array, s: Array, v: Array, mean: Array, regimes: Codes
) -> None:
    """Fill in the mean (H, p) and regimes (H,), going on from the latent state s. v is scratch."""
    lags, readouts, switcher, stream = tables
    (horizon, m), p, clock = u.shape, len(stream.output), stream.clock[0]
    for row in range(len(stream.past)):
        for j in range(v.shape[1]):
            v[horizon + 1 + row, j] = stream.past[row, j]
    for i in range(p):
        v[horizon, i] = stream.output[i].feed
    regime, cell, code, age, ramp = clock.regime, clock.cell, clock.label, clock.age, 0.0
    for h in range(horizon):
        now = horizon - h
        for j in range(p, v.shape[1]):
            v[now, j] = ((u[h, j - p] if j < p + m else level[h, j - p - m]) - lags.centre[j]) / lags.scale[j]
        code, age = signal_ahead(switcher, code, age, label[h])
        regime, cell = switch(switcher, regime, cell, v[now], code, age)
        advance(lags, s, v, now)
        regimes[h], ramp = regime, DAMPING * (ramp + 1)
        for i in range(p):
            out = stream.output[i]
            v[now - 1, i] = bounded(dot(readouts.weights[regime, i], s) + out.offset + ramp * out.slope)
            mean[h, i] = lags.centre[i] + lags.scale[i] * v[now - 1, i]


@kernel
def generate(tables: Tables, u: Array, label: Codes, level: Array) -> tuple[Array, Array, Codes]:
    """C-GENERATOR: the mean (H, p), spread (H, p) and regimes (H,) of the next H ticks, in plant units."""
    horizon, p, (depth, c) = len(u), len(tables.stream.output), tables.stream.past.shape
    mean, std, regimes = np.empty((horizon, p)), np.empty((horizon, p)), np.empty(horizon, np.int64)
    s, v = tables.stream.s.copy(), np.empty((horizon + 1 + depth, c))
    project(tables, u, label, level, s, v, mean, regimes)
    spread_of(tables, regimes, s, v, np.empty((p + 1, horizon)), std)
    return mean, std, regimes


@lean
def take(tables: Tables, row: Array, x: Array, u: Array, label: int, level: Array) -> tuple[bool, bool]:
    """Store a new row in `row` and `tick` it. Returns the alarm, and whether the row was idle."""
    clock, p, m = tables.stream.clock[0], len(x), len(u)
    for j in range(len(row) + CODE):
        row[j] = x[j] if j < p else u[j - p] if j < p + m else level[j - p - m]
    row[CODE], row[START] = label, clock.fresh
    alarm = tick(tables, row, -1, True)
    row[TICKS], row[IDLE], row[REGIME] = clock.age, clock.quiet > clock.patience, clock.regime
    return alarm, clock.quiet > clock.patience


@kernel
def replay(
    tables: Tables, rows: Array, learn: bool, plans: tuple[Array, Codes, Array], ahead: Codes
) -> tuple[Array, Array, float]:
    """Tick through stored rows under their own regimes, forecasting them `ahead` (K,) rows before they come.

    `plans` is the rows' u, labels and numeric signal. Returns the means and spreads (K, T, p), NaN where no forecast
    was made, and the highest surprise. Only every fourth forecast goes past the first distance.
    """
    (u, label, level), p, peak = plans, len(tables.stream.output), 0.0
    mean, std = np.full((len(ahead), len(rows), p), np.nan), np.full((len(ahead), len(rows), p), np.nan)
    for t in range(len(rows)):
        if len(ahead):
            end = min(t + ahead[0 if t % 4 else -1], len(rows))
            means, stds, _ = generate(tables, u[t:end], label[t:end], level[t:end])
            for k, h in enumerate(ahead):
                for i in range(p if t + h <= end else 0):
                    mean[k, t + h - 1, i], std[k, t + h - 1, i] = means[h - 1, i], stds[h - 1, i]
        tick(tables, rows[t], int(rows[t, REGIME]), learn)
        peak = max(peak, tables.stream.clock[0].surprise)
    return mean, std, peak
