"""Whether a log shows what its inputs do. It does not if they only answer the outputs, or come after them."""

import numpy as np

from ccast.filtering.least_squares import NOISE_FLOOR
from ccast.identification.curves import scan
from ccast.identification.curves.fitting import piece_of, relevant_columns
from ccast.identification.curves.likelihood import Piece
from ccast.identification.curves.search import search
from ccast.identification.samples import Samples
from ccast.regimes.criteria import MIN_F_RATIO, ROWS_PER_ESTIMATE
from ccast.regimes.window import CAPACITY
from ccast.rows import Array, Codes, Mask

MIN_OWN_SHARE = 0.1  # the share of an input's movement that must be its own, for a log to show its effect
ORDER = 6  # of the vector autoregression, at most
MIN_HORIZON, MAX_HORIZON = 200, 1000  # ticks over which an input's movement is traced to its sources
HORIZON_SHARE = 0.125  # of the log, between those
STEP_BLOCKS = 128  # few, so that a block outlasts quantisation and a sensor's filter
STEP = 0.08  # of an input's range, from one block to the next
MAX_MOVING_SHARE = 0.25  # share of the blocks in which an input that is held may move
MAX_LEAD_RESIDUAL = 0.2  # of an output's variance, at most, that curves which start before an input's steps leave
LEAD_RATIO = 0.8  # and at most this share of what causal curves leave, alone and beside the other inputs
MIN_CAUSAL_RESIDUAL = 0.01  # of an output's variance; causal curves that leave less are beyond doubt


def independence(samples: Samples) -> Array:
    """(m + q,) the share of each input's movement that is its own, and no answer to the outputs.

    This is the forecast error variance decomposition of a vector autoregression of the inputs and outputs. Under a
    controller at one setpoint the share is near zero: the log then fits the controller's inverse as well as the plant.
    """
    p = samples.x.shape[1]
    share = np.ones(samples.z.shape[1])
    moving = np.flatnonzero(samples.z.any(axis=0))
    values = np.column_stack([samples.x, samples.z[:, moving]])
    size = values.shape[1]
    order = min(ORDER, len(values) // (ROWS_PER_ESTIMATE * size))
    rows = np.flatnonzero(np.arange(len(values)) - samples.run_start >= order)
    rows = rows[_unsaturated(values[:, p:], rows, order)]
    if not len(moving) or order < 2 or len(rows) < 2 * order * size:
        return share
    past = values[rows[:, None] - np.arange(1, order + 1)].reshape(len(rows), -1)
    past -= past.mean(axis=0)
    now = values[rows] - values[rows].mean(axis=0)
    weights, shocks = _autoregress(past, now)
    _, unaided = _autoregress(past[:, np.arange(order * size) % size >= p], now[:, p:])
    left = np.diag(shocks)[p:]
    answering = (np.diag(unaided) - left) / (order * p) > MIN_F_RATIO * left / (len(rows) - order * size)
    if answering.any():
        horizon = int(np.clip(HORIZON_SHARE * len(values), MIN_HORIZON, MAX_HORIZON))
        share[moving[answering]] = _own_share(weights, shocks, p, horizon)[answering]
    return share


def led(samples: Samples) -> Mask:
    """(m + q,) whether some output moves before each input does."""
    return lead_times(samples).sum(axis=0) > 0


def lead_times(samples: Samples) -> Array:
    """(p, m + q) the ticks by which each output moves before a stepped input does; zero where it does not."""
    leads = np.zeros((samples.x.shape[1], samples.z.shape[1]))
    stepped = [j for j, z in enumerate(samples.z.T) if _is_stepped(z)]
    for i in range(len(leads) if stepped else 0):
        piece, columns = piece_of(samples, i), relevant_columns(samples, i)
        for j in sorted(set(stepped) & set(columns)):
            early = scan.coarse(piece, [j], leading=j)  # alone, since another input of the same period can stand in
            if early.paths[0].dead_time == 0 or early.unexplained > min(
                MAX_LEAD_RESIDUAL, LEAD_RATIO * scan.coarse(piece, [j]).unexplained
            ):
                continue
            two_speeds = scan.coarse(piece, [*columns, j])  # a jump and then a lag looks like one lag that starts early
            causal = min(
                scan.coarse(piece, columns).unexplained, two_speeds.unexplained, _left_by_curves(piece, columns)
            )
            if (
                causal > MIN_CAUSAL_RESIDUAL
                and scan.coarse(piece, columns, leading=j).unexplained < LEAD_RATIO * causal
            ):
                leads[i, j] = -early.paths[0].dead_time
    return leads


def _is_stepped(z: Array) -> bool:
    """Whether an input (T,) makes large moves in a few blocks of the log, and is held in the rest."""
    size = -(-len(z) // STEP_BLOCKS)
    means = np.add.reduceat(z, np.arange(0, len(z), size))[: len(z) // size] / size
    moves = np.diff(means, prepend=z[0])
    large = np.abs(moves) > STEP * np.ptp(z)
    return bool(0 < large.mean() < MAX_MOVING_SHARE and np.std(np.cumsum(moves * ~large)) <= STEP / 2 * np.ptp(z))


def _left_by_curves(piece: Piece, columns: list[int]) -> float:
    """The share of the output's variance that the likeliest curves leave, where the log need not start at rest."""
    blocks = scan.block_means(piece, -(-len(piece.x) // CAPACITY))
    fit = search(blocks, columns)
    age = np.arange(len(blocks.x)) - blocks.run_start
    unrest = np.column_stack([np.ones(len(age)), *(np.exp(-age / path.lag) for path in fit.structure.paths)])[
        blocks.seen
    ]
    residual = fit.residual(blocks)[blocks.seen]
    left = residual - unrest @ np.linalg.lstsq(unrest, residual)[0]
    return float(left.var() / (blocks.x[blocks.seen].var() + 1e-12))


def _unsaturated(z: Array, rows: Codes, order: int) -> Mask:
    """Which rows come from a stretch with no input at a limit. An input that mostly is at one is switched, not cut."""
    limited = (z == z.min(axis=0)) | (z == z.max(axis=0))
    limited &= (limited.mean(axis=0) < 0.5) & (np.mean(np.diff(z, axis=0, prepend=0) != 0, axis=0) > 0.4)
    return ~limited.any(axis=1)[rows[:, None] - np.arange(order + 1)].any(axis=1)


def _autoregress(past: Array, now: Array) -> tuple[Array, Array]:
    """The weights, and the covariance of the shocks that they leave."""
    gram = past.T @ past + NOISE_FLOOR * len(past) * np.eye(past.shape[1])
    weights = np.asarray(np.linalg.solve(gram, past.T @ now), np.float64)
    shocks = now - past @ weights
    return weights, shocks.T @ shocks / len(now) + NOISE_FLOOR * np.eye(now.shape[1])


def _own_share(weights: Array, shocks: Array, p: int, horizon: int) -> Array:
    """For each input, the variance that its own shocks give it, as a share of that and what the outputs' shocks do."""
    size = len(shocks)
    precision = np.linalg.inv(shocks[p:, p:])
    through = shocks[:p, p:] @ precision  # the inputs of a row act before its outputs are read
    of_outputs = np.linalg.cholesky(shocks[:p, :p] - through @ shocks[p:, :p])
    of_inputs = np.diag(np.diag(precision) ** -0.5)  # each apart from the other inputs'
    history = np.zeros((len(weights), size))
    history[:p, :p] = of_outputs
    history[:p, p:] = through @ of_inputs
    history[p:size, p:] = of_inputs
    variance = np.zeros((size, size))
    for _ in range(horizon):
        variance += history[:size] ** 2
        history = np.vstack([(weights.T @ history).clip(-1e100, 1e100), history[:-size]])
    own = np.diag(variance)[p:]
    return own / (own + variance[p:, :p].sum(axis=1))
