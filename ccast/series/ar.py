"""An autoregression by Yule-Walker, its order chosen by AIC."""

from typing import Any

import numpy as np

from ccast.rows import Array, whole
from ccast.series.kalman import SeriesSystem, companion
from ccast.statespace import FLOOR, StateSpaceModel

_REFILLS = 3


class AR(StateSpaceModel):
    """y[t] = Σ a[i]·y[t-1-i] + v around the series' mean, measured without noise.

    Unless `order` is given, AIC picks it from 1 to `max_order`, which is 2√rows and at most 32 by default.
    `parameters` holds `order`, `coefficients`, `variance` (of v), and `aic_excess`: each order's AIC above the least.
    """

    _ROWS = 20_000

    def __init__(self, *, order: int | None = None, max_order: int | None = None) -> None:
        if order is not None and max_order is not None:
            raise ValueError("order fixes the order and max_order bounds its search; pass only one of them")
        self._settings = {
            "order": None if order is None else whole("order", order, 1, 400),
            "max_order": None if max_order is None else whole("max_order", max_order, 1, 400),
        }

    def _estimate(self, series: list[Array]) -> dict[str, Any]:
        measured = [np.flatnonzero(~np.isnan(y)) for y in series]
        rows = sum(map(len, measured))
        found = self._yule_walker(
            [np.interp(np.arange(len(y)), at, y[at]) for y, at in zip(series, measured, strict=True)], rows
        )
        if rows == sum(map(len, series)):
            return found
        for _ in range(_REFILLS):
            system = self._assemble(found)[0]
            found = self._yule_walker([system.smooth(y)[0][:, 0] for y in series], rows)
        # Filled gaps are smoother than the series, so the variance comes from the measured rows alone.
        errors, variances = np.hstack([self._assemble(found)[0].innovations(y) for y in series])
        return found | {"variance": max(found["variance"] * float(np.mean(errors**2 / variances)), FLOOR)}

    def _yule_walker(self, series: list[Array], measured: int) -> dict[str, Any]:
        from statsmodels.tsa.stattools import levinson_durbin

        given = self._settings["order"]
        top = given or self._settings["max_order"] or min(int(2 * measured**0.5), measured // 2, 32)
        if top >= measured:
            raise ValueError(f"order {top} needs more than the {measured} measurements in x; lower it or add rows")
        products = [sum(y[lag:] @ y[: max(len(y) - lag, 0)] for y in series) for lag in range(top + 1)]
        covariance = np.array(products) / sum(map(len, series)) + FLOOR * np.eye(top + 1)[0]
        *_, variances, coefficients = levinson_durbin(covariance, top, isacov=True)
        aic = measured * np.log(variances[1:]) + 2 * np.arange(1, top + 1)
        order = given or int(aic.argmin()) + 1
        return {
            "order": order,
            "coefficients": coefficients[1 : order + 1, order].copy(),
            "variance": float(variances[order]),
            "aic_excess": aic - aic.min(),
        }

    def _assemble(self, parameters: dict[str, Any]) -> tuple[SeriesSystem, dict[str, int]]:
        return companion(parameters["coefficients"], parameters["variance"], stationary=True), {"ar": 0}
