"""Tell whether a log's inputs were computed from the outputs on the same row.

Take away from u[t] and x[t] what the earlier rows predict. If what is left of the two is unrelated, the order within
a row costs at most one tick of dead time. If it is related, either u[t] drove x[t] or a controller answered x[t], and
a regression cannot tell which. Two signs, both heuristic, point to the controller:

- u sometimes jumps (a setpoint change) and x on that row does not follow as it does for the small moves. This is sure.
- Read as a plant, the log gives a step response that starts at once and then stalls, dies away or changes sign, as the
  inverse of a controller does. So do static and inverse-response plants, so this only raises a doubt.

A response that builds up after the first row is a plant's, and an input that earlier readings all but settle answers
those. In a plant with several loops, what one pair leaves unpredicted may only be the work of another loop, so a doubt
must stand when the other columns' earlier rows are known.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ccast.rows import MAD_TO_STD, Array, Codes

LAGS = 4
MAX_ROWS = 20_000
MIN_ROWS = 10 * LAGS
JUMP = 6.0  # robust standard deviations
STEP_TICKS = 200
MIN_LINK = 0.1  # a weaker correlation within a row does a fit no harm
MAX_OTHERS = 16  # columns whose earlier rows a doubt is checked against
MAX_MOVING_SHARE, MAX_SWITCH_VALUES = (
    0.25,
    3,
)  # an input that moves on fewer rows, among more values, is stepped as in a test


@dataclass(frozen=True)
class Feedback:
    input: int
    output: int
    sure: bool


def find_feedback(x: Array, u: Array, run: Codes) -> Feedback | None:
    """The clearest case among all pairs of x (T, p) and u (T, m), where `run` (T,) numbers the runs."""
    doubt = None
    for i, column in enumerate(u.T):
        every, moving = _usable_rows(column, run)
        for j in range(x.shape[1]):
            sure, calm = _judge_small_moves(x[:, j], column, moving)
            if sure:
                return Feedback(i, j, sure=True)
            if doubt:
                continue
            suspects = [calm] if len(calm) else []
            suspects += [every] if _looks_inverted(x[:, j], column, every) else []
            if not suspects:
                continue
            others = np.column_stack([np.delete(x, j, axis=1), np.delete(u, i, axis=1)])
            if any(_stays_linked(x[:, j], column, others, rows) for rows in suspects):
                doubt = Feedback(i, j, sure=False)
    return doubt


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
    foretold: float  # the share of what u's own past leaves of it, that the other earlier rows explain
    direct: float  # x[t] per u[t]
    step: Array  # (STEP_TICKS,) the step response, in units of `direct`

    @classmethod
    def of(cls, xs: Array, us: Array, fitted: np.ndarray, *others: Array) -> "_Reading":
        past = np.column_stack([xs[:, 1:], us[:, 1:], np.ones(len(xs)), *others])
        now = np.column_stack([xs[:, 0], us[:, 0]])
        weights = np.linalg.lstsq(past[fitted], now[fitted], rcond=1e-9)[0]
        news = now - past @ weights
        (xx, xu), (_, uu) = np.cov(news[fitted].T)
        products = news[fitted].prod(axis=1)  # one wild row cannot pass this test
        left = uu / (_own_news(us[fitted]).var(ddof=1) + 1e-14)
        if min(xx, uu) < 1e-14 or left < MIN_LINK**2 or abs(products.sum()) < 4 * np.linalg.norm(products):
            return cls(news[:, 0], news[:, 1], 0.0, 1 - left, 0.0, np.ones(STEP_TICKS))
        direct = xu / uu
        on_x, on_u = np.split((weights @ [1, -direct])[: 2 * LAGS], 2)
        with np.errstate(all="ignore"):
            step = lfilter([1, *on_u / direct], [1, *-on_x], np.ones(STEP_TICKS))
        return cls(news[:, 0], news[:, 1], abs(xu) / np.sqrt(xx * uu), 1 - left, direct, step)


def _own_news(us: Array) -> Array:
    """What an input's own earlier rows do not predict of it."""
    own = np.column_stack([us[:, 1:], np.ones(len(us))])
    return us[:, 0] - own @ np.linalg.lstsq(own, us[:, 0], rcond=1e-9)[0]


def _known_rows(x: Array, u: Array, rows: Codes) -> Codes:
    """(n, LAGS + 1) the rows t, t-1, ..., t-LAGS, where x and u are known on all of them."""
    t = rows[:: len(rows) // MAX_ROWS + 1, None] - np.arange(LAGS + 1)
    return t[np.isfinite(x[t] + u[t]).all(axis=1)]


def _windows(x: Array, u: Array, t: Codes) -> tuple[Array, Array] | None:
    """The rows t of x and u in their standard deviations. None if too few."""
    xs, us = x[t], u[t]
    if len(t) < MIN_ROWS or not xs.std() or not us.std():
        return None
    return (xs - xs.mean()) / xs.std(), (us - us.mean()) / us.std()


def _stays_linked(x: Array, u: Array, others: Array, rows: Codes) -> bool:
    """Whether a pair is still related within a row, given the earlier rows of the columns that best foretell u."""
    t = _known_rows(x, u, rows)
    room = min(others.shape[1], MAX_OTHERS, len(t) // MIN_ROWS - 1)
    if room < 1 or (windows := _windows(x, u, t)) is None:
        return True
    others = pd.DataFrame(others).ffill().bfill().fillna(0).to_numpy()
    moves = others[t[:, 1]] - others[t[:, 2]]
    sizes = np.linalg.norm(moves, axis=0)
    foretold = np.abs((u[t[:, 0]] - u[t[:, 1]]) @ moves) / np.where(sizes, sizes, 1)
    pasts = [others[t[:, 1:], other] for other in np.argsort(-foretold)[:room]]
    scaled = [(past - past.mean()) / (past.std() or 1) for past in pasts]
    return _Reading.of(*windows, np.ones(len(t), bool), *scaled).link >= MIN_LINK


def _looks_inverted(x: Array, u: Array, rows: Codes) -> bool:
    """Whether x seems to answer u at once and then turn back, or stall while u answers earlier rows of x."""
    if (windows := _windows(x, u, _known_rows(x, u, rows))) is None:
        return False
    xs, us = windows
    reading = _Reading.of(xs, us, np.ones(len(xs), bool))
    if reading.link < MIN_LINK or not reading.step[-1] < 1.5:
        return False
    stepped = np.mean(us[:, 0] != us[:, 1]) < MAX_MOVING_SHARE and len(np.unique(us)) > MAX_SWITCH_VALUES
    if reading.step[-1] < -0.3 and not stepped:
        return True
    return bool(reading.foretold > max(0.005, 20 / len(us)))


def _judge_small_moves(x: Array, u: Array, rows: Codes) -> tuple[bool, Codes]:
    """Whether it is surely a controller, and the rows that look like one's, if any."""
    t = _known_rows(x, u, rows)
    no_sign = False, rows[:0]
    if (windows := _windows(x, u, t)) is None:
        return no_sign
    calm = np.ones(len(windows[0]), bool)
    for _ in range(4):
        news = _Reading.of(*windows, calm).news_u
        jump = np.abs(news) > JUMP * MAD_TO_STD * np.median(np.abs(news))
        calm = np.convolve(jump, np.ones(LAGS + 1))[: len(jump)] == 0
        if calm.sum() < MIN_ROWS:
            return no_sign
    small = _Reading.of(*windows, calm)
    if small.link < MIN_LINK:
        return no_sign
    jump &= np.append(True, calm[:-1])  # a jump's aftermath says nothing
    moves = small.news_u[jump]
    followed = small.news_x[jump] @ moves / (small.direct * moves @ moves) if jump.any() else np.nan
    if followed < 0.2 and small.link > 0.9:
        return True, t[calm, 0]
    reverses, stalls = small.step[-1] < -0.3, small.step[-1] < 1.2 and small.link > 0.6
    return (False, t[calm, 0]) if (reverses or stalls or followed < 0) and not followed > 0.5 else no_sign
