"""Choose the latent states from the data: how many, on which channels, with which dead times and starting rates."""

from dataclasses import replace

import numpy as np

from ccast.identification.samples import RESOLUTION, Samples
from ccast.regimes.assembly import Element, Equation
from ccast.regimes.criteria import MIN_FIT_ROWS, RATES, ROWS_PER_ESTIMATE, SHORT_LOG, TIMING_ERROR
from ccast.regimes.tables import Lags
from ccast.rows import Array, Codes

FAST_RATE = RATES[0]  # such a state is its channel's last value, to within 2%
FEEDBACK = [(0, FAST_RATE), (1, FAST_RATE), (0, 0.5), (0, 0.1)]  # dead time and rate
FEEDBACK_REACH = 12  # ticks. Quicker colour is for the weights to learn, which a new regime can change
MORE_FEEDBACK = [(delay, FAST_RATE) for delay in range(2, FEEDBACK_REACH)]
MORE_FEEDBACK += [(0, rate) for rate in (0.25, 0.05, 0.025, 0.01)]
DELAYS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40)
LONGEST_DELAY = 120  # every dead time up to this is tried, and longer ones only near that of a curve
PRICE = 12.0  # the squared t-ratio that earns a state its place
MIN_MEASURED_SHARE = 0.6  # an output measured on fewer rows than this is not fed back; the disturbance alone follows it

STATES_PER_CHANNEL = 6  # at most, beyond those that are always kept


def fed_back(samples: Samples) -> Codes:
    return np.flatnonzero(samples.measured.mean(axis=0) >= MIN_MEASURED_SHARE)


def choose(samples: Samples, regime: Codes, curves: list[Equation]) -> Lags:
    """Lags for all outputs together, or for each apart if they do not all feel every channel."""
    if samples.relevant.all():
        return samples.lags(_elements(samples, regime, [each for own in curves for each in _hints(own)]))
    chosen = [_elements_of(i, samples, regime, own) for i, own in enumerate(curves)]
    column = {element: k for k, element in enumerate(sorted(set().union(*chosen)))}
    return samples.lags(list(column)).read_only_by([sorted(column[each] for each in own) for own in chosen])


def _hints(curves: Equation) -> list[Element]:
    """The lags that carry an output's curves."""
    return [each for each, weight in zip(curves.elements, curves.weights[0], strict=False) if weight]


def _elements_of(i: int, samples: Samples, regime: Codes, curves: Equation) -> set[Element]:
    """The lags of output i, on the channels that it feels."""
    channels = np.flatnonzero(samples.relevant[i])
    own = samples.only(channels)
    own = replace(own, weight=own.weight * (channels[channels < samples.x.shape[1]] == i))
    hints = [(int(np.searchsorted(channels, j)), delay, rate) for j, delay, rate in _hints(curves)]
    return {(int(channels[j]), delay, rate) for j, delay, rate in _elements(own, regime, hints)}


def _elements(samples: Samples, regime: Codes, hints: list[Element]) -> list[Element]:
    """Keep a few states per channel, so that regimes yet to come can be told, and add more while they pay."""
    longest = min(len(samples.x) // 10, LONGEST_DELAY)
    short = len(samples.x) < SHORT_LOG
    outputs = fed_back(samples).tolist()
    inputs = (samples.x.shape[1] + np.flatnonzero(samples.z.any(axis=0))).tolist()
    groups = [rows for r in np.unique(regime) if len(rows := np.flatnonzero(regime == r)) >= MIN_FIT_ROWS]
    groups = groups or [np.arange(len(regime))]
    kept: list[Element] = [(i, delay, rate) for i in outputs for delay, rate in FEEDBACK]
    offered: list[Element] = [(i, delay, rate) for i in outputs for delay, rate in MORE_FEEDBACK if delay <= longest]
    feedback = kept.copy()
    for j in inputs:
        far = {d for channel, delay, _ in hints if channel == j for d in _near(delay) if d >= longest}
        dead = _dead_time(samples, feedback, j, np.array(sorted({*range(longest + 1), *far})), groups)
        kept += [(j, dead, rate) for rate in RATES[:3]]
        prompt = TIMING_ERROR if short else int(dead <= DELAYS[-1])  # the prior shrinks those that do nothing
        kept += [(j, delay, FAST_RATE) for delay in range(prompt) if delay != dead]
        early = DELAYS if dead <= LONGEST_DELAY else ()  # under feedback they would fit the controller's echo of noise
        delays = sorted(d for d in {*early, *_near(dead)} if 0 <= d <= max(longest, dead + TIMING_ERROR))
        offered += [(j, delay, rate) for delay in delays for rate in RATES if (j, delay, rate) not in kept]
    offered += [each for each in hints if each[2] * len(samples.x) > 1]
    elements = list(dict.fromkeys(kept + offered))
    chosen = _forward_selection(samples, samples.states(samples.lags(elements))[:, :-1], len(kept), groups)
    return [elements[k] for k in chosen]


def _near(delay: int) -> range:
    return range(delay - TIMING_ERROR, delay + TIMING_ERROR + 1)


def _blocks(samples: Samples, s: Array, groups: list[Codes]) -> list[tuple[Array, Array, float]]:
    """Centred (states, targets, effective rows) for each regime and each set of outputs that are measured together."""
    together: dict[bytes, list[int]] = {}
    for i, column in enumerate(samples.weight.T):
        together.setdefault(column.tobytes(), []).append(i)
    blocks = []
    for group in groups:
        for outputs in together.values():
            rows = group[samples.weight[group, outputs[0]] > 0]
            if len(rows) > 1:
                states, targets = s[rows], samples.x[np.ix_(rows, outputs)]
                size = samples.weight[rows, outputs[0]].sum()
                states -= states.mean(axis=0)
                blocks.append((states, targets - targets.mean(axis=0), size))
    return blocks


def _dead_time(samples: Samples, feedback: list[Element], channel: int, delays: Codes, groups: list[Codes]) -> int:
    """The dead time at which one lag of this channel explains most of what feedback leaves; zero if none does."""
    known = len(feedback)
    best = np.zeros(len(delays))
    for rate in RATES[:3]:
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


def _forward_selection(samples: Samples, s: Array, kept: int, groups: list[Codes]) -> list[int]:
    """Orthogonal least squares over the columns of s, of which the first `kept` are always taken."""
    blocks = _blocks(samples, s, groups)
    most = min(
        kept + STATES_PER_CHANNEL * len(samples.scale),
        max(kept + STATES_PER_CHANNEL, len(s) // ROWS_PER_ESTIMATE),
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
