"""Choose the latent states from the data: how many, on which channels, with which dead times and starting rates."""

import numpy as np

from ccast.identification.samples import Samples, innovations
from ccast.method.tables import Lags
from ccast.rows import Array, Codes

FAST = 4.0  # per tick; such a state is its channel's last value, to within 2%
FEEDBACK = [(0, FAST), (1, FAST), (0, 0.5), (0, 0.1)]
MORE_FEEDBACK = [(delay, FAST) for delay in range(2, 12)] + [(0, rate) for rate in (0.25, 0.05, 0.025, 0.01)]
INPUT_RATES = (FAST, 0.5, 0.12, 0.04, 0.012)
DELAYS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40)
LONGEST_DELAY = 120
PRICE = 12.0  # the squared t-ratio that earns a state its place
SPARSE = 0.6  # an output measured on fewer rows than this is not fed back; the offset alone follows it
RESOLUTION = 1e-6  # squared errors below this, in output variances, are not worth more structure

GROUP = 100  # rows that a regime needs to have a say
STATES_PER_CHANNEL = 6  # at most, beyond those that are always kept
ROWS_PER_STATE = 8  # at least

Element = tuple[int, int, float]  # channel, dead time, rate


def fed_back(samples: Samples) -> Codes:
    return np.flatnonzero(samples.measured.mean(axis=0) >= SPARSE)


def choose(samples: Samples, regime: Codes) -> Lags:
    """Keep a few states per channel, so that regimes yet to come can be told, and add more while they pay."""
    longest = min(len(samples.x) // 10, LONGEST_DELAY)
    outputs = fed_back(samples).tolist()
    inputs = (samples.x.shape[1] + np.flatnonzero(samples.z.any(axis=0))).tolist()
    groups = [rows for r in np.unique(regime) if len(rows := np.flatnonzero(regime == r)) >= GROUP]
    groups = groups or [np.arange(len(regime))]
    kept: list[Element] = [(i, delay, rate) for i in outputs for delay, rate in FEEDBACK]
    offered: list[Element] = [(i, delay, rate) for i in outputs for delay, rate in MORE_FEEDBACK if delay <= longest]
    feedback = samples.states(_lags(samples, kept))
    for j in inputs:
        dead = _dead_time(samples, feedback, j, longest, groups)
        kept += [(j, dead, rate) for rate in INPUT_RATES[:3]] + [(j, 0, FAST)] * (dead > 0)
        delays = sorted(d for d in {*DELAYS, *range(dead - 3, dead + 4)} if 0 <= d <= longest)
        offered += [(j, delay, rate) for delay in delays for rate in INPUT_RATES if (j, delay, rate) not in kept]
    elements = kept + offered
    chosen = _forward_selection(samples, samples.states(_lags(samples, elements))[:, :-1], len(kept), groups)
    return _lags(samples, [elements[k] for k in chosen])


def _lags(samples: Samples, elements: list[Element]) -> Lags:
    channel, delay, rate = np.array(elements, float).reshape(-1, 3).T.copy()
    return Lags.of(
        channel.astype(np.int64), delay.astype(np.int64), rate, np.ones(len(rate)), samples.centre, samples.scale
    )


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
                blocks.append((states - states.mean(axis=0), targets - targets.mean(axis=0), size))
    return blocks


def _dead_time(samples: Samples, feedback: Array, channel: int, longest: int, groups: list[Codes]) -> int:
    """The dead time at which one lag of this channel explains most of what feedback leaves; zero if none does."""
    delays = np.arange(longest + 1)
    known = feedback.shape[1]
    best = np.zeros(len(delays))
    for rate in INPUT_RATES[:3]:
        trial = samples.states(_lags(samples, [(channel, delay, rate) for delay in delays.tolist()]))[:, :-1]
        score = np.zeros(len(delays))
        for states, targets, size in _blocks(samples, np.column_stack([feedback, trial]), groups):
            old, new = states[:, :known], states[:, known:]
            solver = np.linalg.inv(old.T @ old + 1e-6 * np.eye(known))
            left = targets - old @ (solver @ (old.T @ targets))
            shared = old.T @ new
            length = np.maximum((new**2).sum(axis=0) - (shared * (solver @ shared)).sum(axis=0), 0) + 1e-3
            squares = (left**2).sum(axis=0) + RESOLUTION * len(left)
            score += np.maximum(size * (new.T @ left) ** 2 / np.outer(length, squares) - PRICE, 0).sum(axis=1)
        best = np.maximum(best, score)
    return int(best.argmax())


def _forward_selection(samples: Samples, s: Array, kept: int, groups: list[Codes]) -> list[int]:
    """Orthogonal least squares over the columns of s, of which the first `kept` are always taken."""
    blocks = _blocks(samples, s, groups)
    most = min(kept + STATES_PER_CHANNEL * len(samples.scale), max(kept, len(s) // ROWS_PER_STATE), s.shape[1])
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
