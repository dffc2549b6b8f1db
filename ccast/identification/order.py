"""Choose the latent states from the data: how many, on which channels, with which dead times and starting rates."""

from dataclasses import replace

import numpy as np

from ccast.identification.samples import RESOLUTION, Element, Samples, innovations
from ccast.identification.time_scale import Curves, block_size
from ccast.method.tables import Lags
from ccast.rows import Array, Codes

FAST = 4.0  # per tick; such a state is its channel's last value, to within 2%
FEEDBACK = [(0, FAST), (1, FAST), (0, 0.5), (0, 0.1)]
MORE_FEEDBACK = [(delay, FAST) for delay in range(2, 12)] + [(0, rate) for rate in (0.25, 0.05, 0.025, 0.01)]
INPUT_RATES = (FAST, 0.5, 0.12, 0.04, 0.012)
DELAYS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40)
LONGEST_DELAY = 120  # every dead time up to this is tried, and longer ones only near that of a curve
NEAR_LONGEST = 0.75  # a dead time above this share of that may be a longer one, whose plant has no curve
LATER_DELAYS = 80  # on the grid that is then tried, up to a tenth of the log
UNEXPLAINED = 0.3  # of an output's variance; curves that leave more are not heeded
TELLING = 2.0  # nor is one that explains less than so many times what they leave
SEEN_THROUGH = 3  # time constants in the log, for a slow curve to become a state; else feedback serves better
SLOW_RATES = (0.5, 1.0, 2.0, 6.0)  # times a slow curve's own
PRICE = 12.0  # the squared t-ratio that earns a state its place
SPARSE = 0.6  # an output measured on fewer rows than this is not fed back; the offset alone follows it

GROUP = 100  # rows that a regime needs to have a say
STATES_PER_CHANNEL = 6  # at most, beyond those that are always kept
ROWS_PER_STATE = 8  # at least, once a few have been added to those
SHORT_LOG = 300  # rows; fewer cannot be relied on to find a dead time
SHORT_LOG_DELAYS = 3  # so each input's latest values are all kept, and the prior shrinks those that do nothing


def fed_back(samples: Samples) -> Codes:
    return np.flatnonzero(samples.measured.mean(axis=0) >= SPARSE)


def choose(samples: Samples, regime: Codes, curves: Curves) -> Lags:
    """States for all outputs together, or for each apart if they do not all feel every channel."""
    if samples.felt.all():
        return samples.lags(_elements(samples, regime, curves))
    chosen = [_elements_of(i, samples, regime, curves) for i in range(samples.x.shape[1])]
    column = {element: k for k, element in enumerate(sorted(set().union(*chosen)))}
    return samples.lags(list(column)).read_only_by([sorted(column[each] for each in own) for own in chosen])


def _elements_of(i: int, samples: Samples, regime: Codes, curves: Curves) -> set[Element]:
    """The states of output i, on the channels that it feels."""
    p = samples.x.shape[1]
    channels = np.flatnonzero(samples.felt[i])
    own = samples.only(channels)
    own = replace(own, weight=own.weight * (channels[channels < p] == i))
    pairs = np.ix_([i], channels[channels >= p] - p)
    curves = Curves(curves.dead_time[pairs], curves.time_constant[pairs], curves.share[pairs], curves.unexplained[[i]])
    return {(int(channels[j]), delay, rate) for j, delay, rate in _elements(own, regime, curves)}


def _elements(samples: Samples, regime: Codes, curves: Curves) -> list[Element]:
    """Keep a few states per channel, so that regimes yet to come can be told, and add more while they pay."""
    longest = min(len(samples.x) // 10, LONGEST_DELAY)
    short = len(samples.x) < SHORT_LOG
    outputs = fed_back(samples).tolist()
    inputs = (samples.x.shape[1] + np.flatnonzero(samples.z.any(axis=0))).tolist()
    groups = [rows for r in np.unique(regime) if len(rows := np.flatnonzero(regime == r)) >= GROUP]
    groups = groups or [np.arange(len(regime))]
    kept: list[Element] = [(i, delay, rate) for i in outputs for delay, rate in FEEDBACK]
    offered: list[Element] = [(i, delay, rate) for i in outputs for delay, rate in MORE_FEEDBACK if delay <= longest]
    feedback = kept.copy()
    for j in inputs:
        hints = _hints(curves, j - samples.x.shape[1])
        slack = 3 * block_size(len(samples.x))
        far = {d for delay, _ in hints for d in range(max(delay - slack, longest), delay + slack)}
        dead = _dead_time(samples, feedback, j, np.array(sorted({*range(longest + 1), *far})), groups)
        if not hints and dead > NEAR_LONGEST * LONGEST_DELAY:
            dead = _later_dead_time(samples, feedback, j, dead, groups)
        kept += [(j, dead, rate) for rate in INPUT_RATES[:3]]
        prompt = SHORT_LOG_DELAYS if short else int(dead <= DELAYS[-1])
        kept += [(j, delay, FAST) for delay in range(prompt) if delay != dead]
        early = DELAYS if dead <= LONGEST_DELAY else ()  # under feedback they would fit the controller's echo of noise
        delays = sorted(d for d in {*early, *range(dead - 3, dead + 4)} if 0 <= d <= max(longest, dead + 3))
        offered += [(j, delay, rate) for delay in delays for rate in INPUT_RATES if (j, delay, rate) not in kept]
        for delay, rate in hints:
            if (rate < INPUT_RATES[-1] or delay > longest) and rate * len(samples.x) >= SEEN_THROUGH:
                kept.append((j, delay, rate))
                offered += [(j, d, rate * factor) for d in {delay, dead} for factor in SLOW_RATES]
                offered += [(i, 0, rate * factor) for i in outputs for factor in SLOW_RATES[1:]]
    elements = kept + offered
    chosen = _forward_selection(samples, samples.states(samples.lags(elements))[:, :-1], len(kept), groups)
    return [elements[k] for k in chosen]


def _hints(curves: Curves, column: int) -> list[tuple[int, float]]:
    """The dead times and rates of the curves by which one input explains much of an output."""
    telling = (curves.share[:, column] > TELLING * curves.unexplained) & (curves.unexplained < UNEXPLAINED)
    times = zip(curves.dead_time[telling, column], curves.time_constant[telling, column], strict=True)
    return sorted({(int(dead_time), 1 / float(time_constant)) for dead_time, time_constant in times})


def _blocks(samples: Samples, s: Array, groups: list[Codes]) -> list[tuple[Array, Array, float]]:
    """Centred (states, targets, effective rows) for each regime and each set of outputs that are measured together."""
    together: dict[bytes, list[int]] = {}
    for i, column in enumerate(samples.weight.T):
        together.setdefault(np.r_[column, samples.observer_gain[i]].tobytes(), []).append(i)
    blocks = []
    for group in groups:
        for outputs in together.values():
            rows = group[samples.weight[group, outputs[0]] > 0]
            if len(rows) > 1:
                states, targets = s[rows], samples.x[np.ix_(rows, outputs)]
                if observer_gain := samples.observer_gain[outputs[0]]:
                    states, targets = innovations(states, observer_gain), innovations(targets, observer_gain)
                size = samples.weight[rows, outputs[0]].sum()
                states -= states.mean(axis=0)
                blocks.append((states, targets - targets.mean(axis=0), size))
    return blocks


def _dead_time(samples: Samples, feedback: list[Element], channel: int, delays: Codes, groups: list[Codes]) -> int:
    """The dead time at which one lag of this channel explains most of what feedback leaves; zero if none does."""
    known = len(feedback)
    best = np.zeros(len(delays))
    for rate in INPUT_RATES[:3]:
        trial = samples.lags(feedback + [(channel, delay, rate) for delay in delays.tolist()])
        score = np.zeros(len(delays))
        for states, targets, size in _blocks(samples, samples.states(trial), groups):
            old, new = states[:, :known], states[:, known:-1]
            solver = np.linalg.inv(old.T @ old + 1e-6 * np.eye(known))
            left = targets - old @ (solver @ (old.T @ targets))
            shared = old.T @ new
            length = np.maximum(np.einsum("tk,tk->k", new, new) - (shared * (solver @ shared)).sum(axis=0), 0) + 1e-3
            squares = (left**2).sum(axis=0) + RESOLUTION * len(left)
            freedom = max(size - known - 1, 1) if size < SHORT_LOG else size  # feedback uses up much of a short log
            t_squared = freedom * (new.T @ left) ** 2 / np.outer(length, squares)
            score += np.maximum(t_squared - PRICE, 0).sum(axis=1)
        best = np.maximum(best, score)
    return int(delays[best.argmax()])


def _later_dead_time(samples: Samples, feedback: list[Element], channel: int, dead: int, groups: list[Codes]) -> int:
    grid = np.unique(np.geomspace(dead, max(len(samples.x) // 10, dead), LATER_DELAYS).round().astype(np.int64))
    rough = _dead_time(samples, feedback, channel, grid, groups)
    slack = np.diff(grid, prepend=dead)[grid == rough].sum()
    return _dead_time(samples, feedback, channel, np.arange(rough - slack, rough + slack + 1), groups)


def _forward_selection(samples: Samples, s: Array, kept: int, groups: list[Codes]) -> list[int]:
    """Orthogonal least squares over the columns of s, of which the first `kept` are always taken."""
    blocks = _blocks(samples, s, groups)
    most = min(
        kept + STATES_PER_CHANNEL * len(samples.scale),
        max(kept + STATES_PER_CHANNEL, len(s) // ROWS_PER_STATE),
        s.shape[1],
    )
    grams = [states.T @ states for states, _, _ in blocks]
    lengths = [np.diag(gram).copy() for gram in grams]
    moments = [states.T @ targets for states, targets, _ in blocks]
    squares = [(targets**2).sum(axis=0) for _, targets, _ in blocks]
    factors = [np.zeros((most, s.shape[1])) for _ in blocks]
    chosen: list[int] = []
    while len(chosen) < most:
        noises = [np.maximum(left, 0) / len(block[0]) + RESOLUTION for left, block in zip(squares, blocks, strict=True)]
        ridges = [0.1 * noise.min() for noise in noises]
        k = len(chosen)
        if k >= kept:
            score = np.zeros(s.shape[1])
            for b, (states, _, size) in enumerate(blocks):
                t_squared = size / len(states) * moments[b] ** 2 / np.outer(lengths[b] + ridges[b], noises[b])
                score += np.maximum(t_squared - PRICE, 0).sum(axis=1)
            score[chosen] = 0
            k = int(score.argmax())
            if score[k] <= 0:
                break
        for b, factor in enumerate(factors):
            root = np.sqrt(lengths[b][k] + ridges[b])
            row = factor[len(chosen)] = (grams[b][k] - factor[:, k] @ factor) / root
            explained = moments[b][k] / root
            moments[b] -= np.outer(row, explained)
            lengths[b] = np.maximum(lengths[b] - row**2, 0)
            squares[b] = squares[b] - explained**2
        chosen.append(k)
    return chosen
