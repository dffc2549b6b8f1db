"""The local level: a random walk seen through noise."""

from ccast.series.structural import Structural


class LocalLevel(Structural):
    """level[t] = level[t-1] + v and y[t] = level[t] + w, by maximum likelihood. The forecast is flat.

    `parameters` holds `trend_variance` (of v) and `noise_variance` (of w). The level is the component "trend".
    """

    _ROWS = 20_000

    def __init__(self) -> None:
        super().__init__(trend_order=1, period=1, ar_order=0)
