"""Tell whether a log's inputs were computed from the outputs on the same row.

Take away from u[t] and x[t] what the earlier rows predict. If what is left of the two is unrelated, the order within
a row costs at most one tick of dead time. If it is related, either u[t] drove x[t] or a controller answered x[t], and
a regression cannot tell which. Two signs, both heuristic, point to the controller:

- u sometimes jumps (a setpoint change) and x on that row does not follow as it does for the small moves. This is sure.
- Read as a plant, the log gives a step response that starts at once and then stalls, dies away or changes sign, as the
  inverse of a controller does. So do static and inverse-response plants, so this only raises a doubt.

A response that builds up after the first row is a plant's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ccast.rows import Array, Codes

LAGS = 4
MAX_ROWS = 20_000
MIN_ROWS = 10 * LAGS
JUMP = 6.0  # robust standard deviations
STEP_TICKS = 200
HELD, SWITCHED = 0.25, 3  # an input that moves on fewer rows, among more values, is stepped as in a test


@dataclass(frozen=True)
class Feedback:
    input: int
    output: int
    sure: bool


def find_feedback(x: Array, u: Array, run: Codes) -> Feedback | None:
    """The clearest case among all pairs of x (T, p) and u (T, m), where `run` (T,) numbers the runs."""
    found = []
    for i, column in enumerate(u.T):
        every, moving = _usable_rows(column, run)
        for j in range(x.shape[1]):
            sure = _judge_small_moves(x[:, j], column, moving)
            if sure is not None or _looks_inverted(x[:, j], column, every):
                found.append(Feedback(i, j, bool(sure)))
    return max(found, key=lambda case: case.sure, default=None)


def _usable_rows(u: Array, run: Codes) -> tuple[Codes, Codes]:
    """The rows with a past in their run, and of those the ones on which a linear controller may be at work."""
    t = np.arange(LAGS, len(u))
    t = t[run[t] == run[t - LAGS]]
    moves, free = u[t] != u[t - 1], (np.nanmin(u) < u) & (u < np.nanmax(u))
    return t, t[moves & free[t] & free[t - 1] & (4 * moves.sum() >= len(t))]


@dataclass(frozen=True)
class _Reading:
    """Some rows of a log, fitted as if u[t] drove x[t]."""

    news_x: Array  # what the earlier rows do not predict
    news_u: Array
    link: float  # the size of their correlation; 0 if it is within chance
    direct: float  # x[t] per u[t]
    step: Array  # (STEP_TICKS,) the step response, in units of `direct`

    @classmethod
    def of(cls, xs: Array, us: Array, fitted: np.ndarray) -> "_Reading":
        past = np.column_stack([xs[:, 1:], us[:, 1:], np.ones(len(xs))])
        now = np.column_stack([xs[:, 0], us[:, 0]])
        weights = np.linalg.lstsq(past[fitted], now[fitted], rcond=1e-9)[0]
        news = now - past @ weights
        (xx, xu), (_, uu) = np.cov(news[fitted].T)
        products = news[fitted].prod(axis=1)  # one wild row cannot pass this test
        if min(xx, uu) < 1e-14 or abs(products.sum()) < 4 * np.linalg.norm(products):
            return cls(news[:, 0], news[:, 1], 0.0, 0.0, np.ones(STEP_TICKS))
        direct = xu / uu
        on_x, on_u = np.split((weights @ [1, -direct])[:-1], 2)
        with np.errstate(all="ignore"):
            step = lfilter([1, *on_u / direct], [1, *-on_x], np.ones(STEP_TICKS))
        return cls(news[:, 0], news[:, 1], abs(xu) / np.sqrt(xx * uu), direct, step)


def _windows(x: Array, u: Array, rows: Codes) -> tuple[Array, Array] | None:
    """Rows t, t-1, ..., t-LAGS of x and u in their standard deviations, where all are known. None if too few."""
    t = rows[:: len(rows) // MAX_ROWS + 1, None] - np.arange(LAGS + 1)
    t = t[np.isfinite(x[t] + u[t]).all(axis=1)]
    xs, us = x[t], u[t]
    if len(t) < MIN_ROWS or not xs.std() or not us.std():
        return None
    return (xs - xs.mean()) / xs.std(), (us - us.mean()) / us.std()


def _looks_inverted(x: Array, u: Array, rows: Codes) -> bool:
    """Whether x seems to answer u at once and then turn back, or stall while u answers earlier rows of x."""
    if (windows := _windows(x, u, rows)) is None:
        return False
    xs, us = windows
    reading = _Reading.of(xs, us, np.ones(len(xs), bool))
    if reading.link < 0.1 or not reading.step[-1] < 1.5:
        return False
    stepped = np.mean(us[:, 0] != us[:, 1]) < HELD and len(np.unique(us)) > SWITCHED
    if reading.step[-1] < -0.3 and not stepped:
        return True
    own = np.column_stack([us[:, 1:], np.ones(len(us))])
    unexplained = us[:, 0] - own @ np.linalg.lstsq(own, us[:, 0], rcond=1e-9)[0]
    return bool(1 - reading.news_u.var() / unexplained.var() > max(0.005, 20 / len(us)))


def _judge_small_moves(x: Array, u: Array, rows: Codes) -> bool | None:
    """True for a controller, False where it may be one, None for no sign of one."""
    if (windows := _windows(x, u, rows)) is None:
        return None
    calm = np.ones(len(windows[0]), bool)
    for _ in range(4):
        news = _Reading.of(*windows, calm).news_u
        jump = np.abs(news) > JUMP * 1.4826 * np.median(np.abs(news))
        calm = np.convolve(jump, np.ones(LAGS + 1))[: len(jump)] == 0
        if calm.sum() < MIN_ROWS:
            return None
    small = _Reading.of(*windows, calm)
    if small.link < 0.1:
        return None
    jump &= np.append(True, calm[:-1])  # a jump's aftermath says nothing
    moves = small.news_u[jump]
    followed = small.news_x[jump] @ moves / (small.direct * moves @ moves) if jump.any() else np.nan
    if followed < 0.2 and small.link > 0.9:
        return True
    reverses, stalls = small.step[-1] < -0.3, small.step[-1] < 1.2 and small.link > 0.6
    return False if (reverses or stalls or followed < 0) and not followed > 0.5 else None
