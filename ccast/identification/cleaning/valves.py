"""Valves that do not follow their command: the outputs go on as if the input had been held.

With the innovations ε and an input's whitened effect e, both in standard deviations, each row adds ½ (ε² − (ε + e)²)
to the log odds of that. The squares are capped, so that a row which fits neither counts for neither.
"""

import numpy as np

from ccast.filtering.change_tests import CAP
from ccast.filtering.disturbance import LEVEL, Component
from ccast.filtering.whitening import whiten
from ccast.identification.cleaning.stretches import (
    FAULT_LOG_ODDS,
    STUCK,
    TAIL_SHARE,
    LeftOut,
    far_out,
    no_task,
    run_end,
    spells,
)
from ccast.identification.curves.fitting import piece_of
from ccast.identification.curves.likelihood import CurveFit, Piece
from ccast.identification.samples import Samples
from ccast.rows import Array

MAX_MEDIAN_ERROR = 1.0  # in standard deviations, with the input held; noise gives 0.67
MAX_GAIN_SHARE = 0.2  # of its usual gain, that a stuck valve may seem to have
LEVEL_SHARE = 0.1  # of the innovations' variance
SETTLING_LAGS = 3


def wind_ups(rows: Array, inputs: int, fits: list[CurveFit]) -> list[LeftOut]:
    """Where a controller has kept its output far out for longer than the plant takes to settle.

    They would bend the curves that are to judge them.
    """
    found = []
    for j, u in enumerate(rows[:, len(fits) :].T[:inputs]):
        ticks = _settling_ticks(fits, j, len(rows))
        if _is_controlled(u):
            long = [(start, end) for start, end in spells(far_out(u)) if end - start > ticks]
            found += no_task([LeftOut(max(start - ticks, 0), end + ticks, STUCK, j) for start, end in long], rows)
    return found


def stuck_valves(rows: Array, samples: Samples, inputs: int, fits: list[CurveFit]) -> list[LeftOut]:
    """`samples` are the rows in the scaling of the `fits`."""
    fits = [_quick_to_forget(fit) for fit in fits]
    pieces = [piece_of(samples, i) for i in range(len(fits))]
    errors = np.array([fit.innovations(piece) / fit.scale**0.5 for fit, piece in zip(fits, pieces, strict=True)])
    found = []
    for j in range(inputs):
        effects = np.array([_effect(fit, piece, j) for fit, piece in zip(fits, pieces, strict=True)])
        shown = errors + effects
        log_odds = (np.minimum(errors**2, CAP) - np.minimum(shown**2, CAP)).sum(axis=0) / 2
        u, settling = samples.z[:, j], _settling_ticks(fits, j, len(rows))
        suspects = [
            LeftOut(start, min(end + settling, run_end(rows, end - 1)), STUCK, j)
            for start, peak, end in _rises(log_odds)
            if np.median(np.abs(shown[:, start:peak]), axis=1).max() < MAX_MEDIAN_ERROR
            and abs(_gain_share(shown[:, start:peak], effects[:, start:peak])) < MAX_GAIN_SHARE
            and _tells_of_the_valve(u, start, end, settling)
        ]
        found += no_task(suspects, rows)
    return found


def _quick_to_forget(fit: CurveFit) -> CurveFit:
    """With a level that soon takes up the offset of wherever the valve has stopped."""
    return fit._replace(
        structure=fit.structure.with_component(Component(LEVEL, LEVEL_SHARE * fit.innovation / fit.scale))
    )


def _effect(fit: CurveFit, piece: Piece, j: int) -> Array:
    """(T,) input j's part of the estimate, as the innovations would show it."""
    for path, weights in zip(fit.structure.paths, fit.path_weights(), strict=True):
        if path.column == j:
            response = path.responses(piece.z[j], piece.run_start) @ weights[:, None]
            return whiten(fit.structure.system(), response, piece.seen, piece.run_start).table[:, 0] / fit.scale**0.5
    return np.zeros(len(piece.x))


def _gain_share(shown: Array, effects: Array) -> float:
    """How much of the effects the outputs show. It is a weighted median, since a valve jumps as it comes free."""
    shown, effects = shown[effects != 0], effects[effects != 0]
    ratios = shown / effects
    order = ratios.argsort()
    weights = np.minimum(effects[order] ** 2, CAP).cumsum()
    return float(ratios[order[np.searchsorted(weights, weights[-1] / 2)]])


def _rises(log_odds: Array) -> list[tuple[int, int, int]]:
    """The start and peak of each rise of Page's sum beyond FAULT_LOG_ODDS, and the row by which it has lost as much."""
    found: list[tuple[int, int, int]] = []
    first = 0
    while first < len(log_odds):
        total = np.cumsum(log_odds[first:])
        page = total - np.minimum(np.minimum.accumulate(total), 0)
        if page.max() <= FAULT_LOG_ODDS:
            break
        alarm = int(np.argmax(page > FAULT_LOG_ODDS))
        start = alarm - int(np.append(page[:alarm][::-1] > 0, False).argmin())
        lost = np.maximum.accumulate(total[alarm:]) - total[alarm:]
        end = alarm + int(np.append(lost > FAULT_LOG_ODDS, True).argmax())
        found.append((first + start, first + alarm + int(total[alarm:end].argmax()) + 1, first + end))
        first += end
    return found


def _tells_of_the_valve(u: Array, start: int, end: int, settling: int) -> bool:
    """A controller that cancels a load seems to do nothing too, but it neither winds up to a limit nor comes back.

    And a step to where the input has never worked may only show the plant's curvature.
    """
    if end - start < settling or 2 * (end - start) > len(u):
        return False
    during, elsewhere = u[start:end], np.delete(u, slice(start, end))
    if _is_controlled(u):
        low, high = np.quantile(elsewhere, [TAIL_SHARE, 1 - TAIL_SHARE])
        beyond = (during < low) | (during > high)
        at_limit = np.isin(during, (u.min(), u.max()))
        return bool(at_limit.sum() > settling or (beyond.sum() > settling and not beyond[-1]))
    return bool(elsewhere.min() <= during.min() and during.max() <= elsewhere.max())


def _is_controlled(u: Array) -> bool:
    """Whether an input moves on most ticks."""
    return bool(np.count_nonzero(np.diff(u)) > (len(u) - 1) / 2)


def _settling_ticks(fits: list[CurveFit], j: int, rows: int) -> int:
    """Of input j's quickest path. An integrator shows its slope at once."""
    paths = [path for fit in fits for path in fit.structure.paths if path.column == j]
    lags = [sum(lag for lag in path.lags if lag < np.inf) for path in paths]
    return 1 + int(
        min((path.dead_time + SETTLING_LAGS * lag for path, lag in zip(paths, lags, strict=True)), default=rows)
    )
