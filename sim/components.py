"""Plot a series as the sum of its components, with its gaps filled and a long-range forecast."""

from pathlib import Path
from typing import Any

import numpy as np

from ccast.files import PathLike, atomic
from ccast.rows import numbers
from ccast.statespace import StateSpaceModel
from sim.logs.replay import BAND

__all__ = ["plot_components"]


def plot_components(
    model: StateSpaceModel,
    x: Any,
    path: PathLike,
    *,
    horizon: int = 0,
    output: int = 0,
    name: str = "x",
    tick: str = "tick",
) -> Path:
    """Draw one `output` of x and each of its smoothed components, with 90% bands, into an image file.

    `model` is a fitted `AR`, `LocalLevel` or `Structural`. With a `horizon`, its forecast is drawn after the last row
    of x, which should then be the last row that the model took.
    """
    from matplotlib.figure import Figure

    if not isinstance(model, StateSpaceModel):
        raise ValueError(f"a {type(model).__name__} has no components; fit an AR, a LocalLevel or a Structural")
    if output not in range(model.layout.outputs):
        raise ValueError(f"output is {output!r}; this model's outputs are numbered 0 to {model.layout.outputs - 1}")
    parts = model.smooth(x)
    ticks, measured = np.arange(len(parts.mean)), numbers("x", x).reshape(parts.mean.shape)[:, output]
    figure = Figure(figsize=(10, 3.2 + 1.5 * len(parts.components)), layout="constrained")
    top, *below = figure.subplots(
        1 + len(parts.components), sharex=True, height_ratios=[2] + [1] * len(parts.components)
    )

    def band(axes: Any, at: np.ndarray, mean: np.ndarray, std: np.ndarray, colour: str, label: str) -> None:
        mean, half = mean[:, output], BAND * std[:, output]
        axes.plot(at, mean, color=colour, linewidth=1, label=label)
        axes.fill_between(at, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0)
        axes.margins(x=0.01)
        axes.grid(alpha=0.25)

    top.plot(ticks, measured, ".", color="0.2", markersize=3, label="measured")
    band(top, ticks, parts.mean, parts.std, "C0", "smoothed, 90% band")
    if (gaps := np.isnan(measured)).any():
        top.plot(ticks[gaps], parts.mean[gaps, output], "o", color="C3", markersize=3, fillstyle="none", label="filled")
    if horizon:
        ahead = model.forecast(horizon=horizon)
        band(top, len(ticks) + np.arange(horizon), ahead.mean, ahead.std, "C1", "forecast, 90% band")
    top.set_ylabel(name, parse_math=False)
    top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    for axes, (part, mean) in zip(below, parts.components.items(), strict=True):
        band(axes, ticks, mean, parts.component_std[part], "C0", part)
        axes.set_ylabel("AR part" if part == "ar" else part)
    below[-1].set_xlabel(tick, parse_math=False)
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=120)
    return Path(path)
