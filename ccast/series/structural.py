"""Trend + season + autoregression + noise, by maximum likelihood."""

from typing import Any

import numpy as np

from ccast.lags import lag_table, one_hot
from ccast.rows import Array, carry_forward, whole
from ccast.series.kalman import SeriesSystem, companion, summed
from ccast.statespace import FLOOR, StateSpaceModel

_MAX_FOUND_PERIOD = 60
_TRENDS = {1: [1.0], 2: [2.0, -1.0]}


class Structural(StateSpaceModel):
    """y = trend + season + ar + noise, where each component is driven by a white noise of its own.

    The trend's `trend_order`-th difference is white, and so is the season's sum over `period` rows. With `period`
    None, BIC picks one up to 60, or none; `period=1` and `ar_order=0` leave those components out. `parameters` holds
    `period`, the AR `coefficients`, and `noise_variance`, `trend_variance`, `season_variance` and `ar_variance`.
    """

    _ROWS = 2000

    def __init__(self, *, trend_order: int = 1, period: int | None = None, ar_order: int = 2) -> None:
        self._settings = {
            "trend_order": whole("trend_order", trend_order, 1, 2),
            "period": None if period is None else whole("period", period, 1, 400),
            "ar_order": whole("ar_order", ar_order, 0, 32),
        }

    def _estimate(self, series: list[Array]) -> dict[str, Any]:
        from scipy.optimize import minimize

        longest, lags = max(series, key=len), self._settings["ar_order"]
        period = self._settings["period"] or _find_period(longest)
        if period > 1 and len(longest) < 2 * period:
            raise ValueError(f"period {period} needs a run of {2 * period} rows and the longest has {len(longest)}")
        names = ["noise", "trend"] + ["season"] * (period > 1) + ["ar"] * (lags > 0)
        steps = np.concatenate([np.diff(y[~np.isnan(y)]) for y in series])
        unit = float(np.mean(steps**2)) if len(steps) else 1.0

        def decode(point: Array) -> dict[str, Any]:
            """From standard deviations, in units of a typical step, and the AR part's partial autocorrelations."""
            coefficients = np.empty(0)
            for partial in 0.999 * np.tanh(point[len(names) :]):
                coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
            variances = {f"{name}_variance": float(unit * point[i] ** 2 + FLOOR) for i, name in enumerate(names)}
            return variances | {"period": period} | ({"coefficients": coefficients} if lags else {})

        def deviance(point: Array) -> float:
            system = self._assemble(decode(point))[0]
            errors, variances = np.hstack([system.innovations(y) for y in series])
            variances = np.maximum(variances, FLOOR)
            return float(np.mean(np.log(variances) + errors**2 / variances))

        # Trend and AR part can stand in for each other, which gives the likelihood a peak for each.
        starts = [({"noise": 0.5, "trend": 0.3, "season": 0.05, "ar": 0.4}, [0.5])]
        starts += [({"noise": 0.2, "trend": 0.05, "season": 0.05, "ar": 0.6}, [2.0, -0.5])] * (lags > 0)
        points = [
            np.r_[[sizes[name] for name in names], (partials + [0.0] * lags)[:lags]] for sizes, partials in starts
        ]
        options = {"eps": 1e-6, "ftol": 1e-7, "maxiter": 60}
        results = [minimize(deviance, point, method="L-BFGS-B", options=options) for point in points]
        return decode(min(results, key=lambda result: result.fun).x)

    def _assemble(self, parameters: dict[str, Any]) -> tuple[SeriesSystem, dict[str, int]]:
        recursions = {"trend": np.array(_TRENDS[self._settings["trend_order"]])}
        if parameters["period"] > 1:
            recursions["season"] = -np.ones(parameters["period"] - 1)
        if "coefficients" in parameters:
            recursions["ar"] = parameters["coefficients"]
        parts = [companion(a, parameters[f"{name}_variance"], name == "ar") for name, a in recursions.items()]
        places = np.cumsum([0, *(len(part.h) for part in parts[:-1])]).tolist()
        return summed(parts, parameters["noise_variance"]), dict(zip(recursions, places, strict=True))


def _find_period(y: Array) -> int:
    """The period whose means best explain, by BIC, what the recent values and a slope leave over; 1 for none."""
    lags = lag_table(carry_forward(y[:, None]), 8, 1)[:, :, 0]
    past = np.column_stack([lags[:, :2], lags.mean(axis=1), np.linspace(0, 1, len(y))])
    rows = np.flatnonzero(~np.isnan(y))[2:]
    scores = {}
    for period in range(1, min(len(rows) // 5, _MAX_FOUND_PERIOD) + 1):
        table = np.hstack([past[rows], one_hot(rows % period, period)])
        residual = y[rows] - table @ np.linalg.lstsq(table, y[rows])[0]
        scores[period] = len(rows) * np.log(np.mean(residual**2) + FLOOR) + period * np.log(len(rows))
    return min(scores, key=scores.__getitem__, default=1)
