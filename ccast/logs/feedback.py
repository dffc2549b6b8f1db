"""Tell whether a log's inputs were computed from the outputs on the same row.

Take away from Δu[t] and Δx[t] what the earlier rows predict. If what is left of the two is unrelated, the order within
a row costs at most one tick of dead time. If it is related, either u[t] drove x[t] or a controller answered x[t], and
a regression cannot tell which. Two signs, both heuristic, point to the controller:

- u sometimes jumps (a setpoint change) and x on that row does not follow as it does for the small moves;
- read as a plant, the small moves give a step response that starts at once and then dies away or changes sign.
  That is the inverse of a controller with integral action.

A response that builds up after the first row is a plant's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ccast.rows import Array

LAGS = 4
MAX_ROWS = 20_000
JUMP = 6.0  # robust standard deviations
STEP_TICKS = 200


@dataclass(frozen=True)
class Feedback:
    input: int
    output: int
    sure: bool


def find_feedback(x: Array, u: Array, run: np.ndarray) -> Feedback | None:
    """The clearest case among all pairs of x (T, p) and u (T, m), where `run` (T,) numbers the runs."""
    found = []
    for i in range(u.shape[1]):
        for j in range(x.shape[1]):
            sure = _judge(x[:, j], u[:, i], run)
            if sure is not None:
                found.append(Feedback(i, j, sure))
    return max(found, key=lambda case: case.sure, default=None)


def _windows(x: Array, u: Array, run: np.ndarray) -> tuple[Array, Array]:
    """Rows t, t-1, ..., t-LAGS of x and u, where all are known, in one run, and u is moving and not at a limit."""
    t = np.arange(LAGS, len(x))
    t = t[(run[t] == run[t - LAGS]) & (u[t] != u[t - 1])]
    t = t[:: len(t) // MAX_ROWS + 1, None] - np.arange(LAGS + 1)
    usable = np.isfinite(x[t] + u[t]).all(axis=1) & (u[t[:, :2]] > np.nanmin(u)).all(axis=1)
    t = t[usable & (u[t[:, :2]] < np.nanmax(u)).all(axis=1)]
    return x[t], u[t]


def _judge(x: Array, u: Array, run: np.ndarray) -> bool | None:
    """True for a controller, False where it may be one, None for no sign of one."""
    xs, us = _windows(x, u, run)
    if len(xs) < 15 * LAGS or not xs.std() or not us.std():
        return None
    xs, us = (xs - xs.mean()) / xs.std(), (us - us.mean()) / us.std()
    past = np.column_stack([xs[:, 1:], us[:, 1:], np.ones(len(xs))])
    now, calm = np.column_stack([xs[:, 0], us[:, 0]]), np.ones(len(xs), bool)
    for _ in range(4):
        news_x, news_u = (now - past @ np.linalg.lstsq(past[calm], now[calm], rcond=1e-9)[0]).T
        jump = np.abs(news_u) > JUMP * 1.4826 * np.median(np.abs(news_u))
        calm = np.convolve(jump, np.ones(LAGS + 1))[: len(jump)] == 0
        if calm.sum() < 10 * LAGS:
            return None
    if min(news_x[calm].std(), news_u[calm].std()) < 1e-7:
        return None
    link = np.corrcoef(news_x[calm], news_u[calm])[0, 1]
    if abs(link) < max(0.25, 5 / np.sqrt(calm.sum())):
        return None
    weights = np.linalg.lstsq(np.column_stack([us[:, 0], past])[calm], xs[calm, 0], rcond=1e-9)[0]
    direct, on_x, on_u = weights[0], weights[1 : LAGS + 1], weights[LAGS + 1 : -1]
    followed = news_x[jump] @ news_u[jump] / (direct * news_u[jump] @ news_u[jump]) if jump.any() else np.nan
    with np.errstate(all="ignore"):
        step = lfilter([direct, *on_u], [1, *-on_x], np.ones(STEP_TICKS)) / direct
    if followed > 0.5:
        return None
    tight = abs(link) > 0.9
    if (followed < 0.2 and tight) or step[-1] < -1 or (tight and step[-1] < 0.3):
        return True
    return False if step[-1] < 1.2 or followed < 0.2 else None
