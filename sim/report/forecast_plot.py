"""The picture of a replay: forecasts over readings for the whole log, and close up at its end."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sim.logs.replay import BAND, Replay
from sim.report.figures import save_figure

CLOSE_UP = 150  # ticks
MAX_POINTS = 20_000
MAX_OUTPUTS = 12


def plot_replay(result: Replay, title: str, path: Path) -> None:
    save_figure(lambda: _figure(result, title), path)


def _figure(result: Replay, title: str) -> Figure:
    log, outputs = result.log, result.log.outputs[:MAX_OUTPUTS]
    heights = [2.0] * len(outputs) + [1.2] * bool(log.inputs) + [0.9] * bool(result.regime.max() > 0)
    figure = Figure(figsize=(12, sum(heights) + 1), layout="constrained")
    axes = figure.subplots(len(heights), 2, sharex="col", squeeze=False, height_ratios=heights, width_ratios=[3, 1])
    end = int(np.flatnonzero(result.regime >= 0)[-1]) + 1
    whole, close = np.arange(0, len(log), len(log) // MAX_POINTS + 1), np.arange(max(end - CLOSE_UP, result.start), end)
    for column, ticks in zip(axes.T, (whole, close), strict=True):
        for i in range(len(outputs)):
            _output(column[i], result, i, ticks)
        if log.inputs:
            _inputs(column[len(outputs)], result, ticks)
        if result.regime.max() > 0:
            column[-1].plot(ticks, np.where(result.regime < 0, np.nan, result.regime)[ticks], ".", ms=2, c="#0072b2")
            column[-1].locator_params(axis="y", integer=True)
        column[-1].set_xlabel(f"tick ({log.dt:g} s each)" if log.dt else "tick")
    for axis, name in zip(axes[:, 0], [*outputs, *["inputs"] * bool(log.inputs), "regime"], strict=False):
        axis.set_ylabel(name[:30])
        axis.axvspan(0, result.start, color="0.93", zorder=0)
        axis.vlines(log.starts[1:200], 0, 1, transform=axis.get_xaxis_transform(), color="0.8", lw=0.5, zorder=0)
    axes[0, 0].set_title(f"{title}; fitted on the grey part", loc="left")
    axes[0, 1].locator_params(axis="x", nbins=4)
    axes[0, 1].set_title("close up", loc="left")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return figure


def _output(axis: Axes, result: Replay, i: int, ticks: np.ndarray) -> None:
    x, mean, band = result.log.x[ticks, i], result.mean[ticks, i], BAND * result.std[ticks, i]
    axis.plot(ticks, x, ".-" if np.isnan(x).any() else "-", c="0.15", lw=0.8, ms=2, label="reading")
    axis.plot(ticks, mean, c="#0072b2", lw=0.9, label=f"forecast, {result.horizon} ticks ahead")
    limits = axis.get_ylim()  # a wide band must not flatten the lines
    axis.fill_between(ticks, mean - band, mean + band, color="#0072b2", alpha=0.2, lw=0, label="90% band")
    axis.set_ylim(limits)


def _inputs(axis: Axes, result: Replay, ticks: np.ndarray) -> None:
    """Each as a share of its logged range, since their units differ."""
    u = result.log.u
    low, span = u.min(axis=0), np.ptp(u, axis=0)
    lines = axis.plot(ticks, 100 * (u[ticks] - low) / np.where(span > 0, span, 1), lw=0.8, drawstyle="steps-pre")
    axis.set_yticks([0, 50, 100], ["0%", "50%", "100%"])
    axis.set_ylim(-5, 140)  # room for the legend
    if not ticks[0]:
        axis.legend(
            lines, [f" {name[:30]}" for name in result.log.inputs], loc="upper left", fontsize=7, ncols=6, frameon=False
        )
