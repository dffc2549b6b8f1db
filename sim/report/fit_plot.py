"""The picture of a fit: each input's step response on each output, and a simulation beside the held-back rows."""

from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ccast.logs import Log
from ccast.rows import Array
from sim.logs import responses
from sim.logs.fitting import Fit
from sim.logs.replay import BAND
from sim.logs.verdict import INTERVAL
from sim.report.figures import BASELINE_COLOUR, COLOURS, save_figure

MOST_OUTPUTS, MOST_INPUTS = 8, 8
MOST_POINTS = 20_000
SETTLED, ROOM = 0.95, 1.5  # the responses are drawn for so many times as long as they take to go so far
FEWEST_TICKS = 20
HOPELESS = 10  # times the gain; the ends of an interval so wide say nothing
ROW_HEIGHT = 1.9  # inches
BLUE = COLOURS[0]


def plot_fit(fit: Fit, title: str, path: Path) -> None:
    save_figure(lambda: _figure(fit, title), path)


def _figure(fit: Fit, title: str) -> Figure:
    log = fit.check.log
    rows = min(len(log.outputs), MOST_OUTPUTS)
    heights = [rows * ROW_HEIGHT + 0.7, rows * ROW_HEIGHT + 1.7] if log.inputs else [rows * ROW_HEIGHT + 0.7]
    figure = Figure(figsize=(12, sum(heights) + 0.4), layout="constrained")
    panels = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    verdict = "informative enough to control from" if fit.informative else "NOT informative enough to control from"
    figure.suptitle(f"{title}: {verdict}", color="k" if fit.informative else BASELINE_COLOUR, fontweight="bold")
    if log.inputs:
        _responses(panels[0], fit, log, rows)
    _simulation(panels[-1], fit, log, rows)
    return figure


def _responses(panel: SubFigure, fit: Fit, log: Log, rows: int) -> None:
    """An output's row shares one scale, so that a weak effect looks weak."""
    steps = responses.step_responses(fit.model, log)
    ticks = max(int(ROOM * responses.ticks_to_reach(responses.in_deviations(steps, log), SETTLED)), FEWEST_TICKS)
    sizes = responses.step_sizes(log)
    steps = np.concatenate([0 * steps[:1], steps[:ticks] * np.sign(sizes)])
    time: Array = np.arange(len(steps), dtype=np.float64) * (log.dt or 1)
    gain, error = _gains(fit, log)
    axes = panel.subplots(rows, min(len(sizes), MOST_INPUTS), sharex=True, sharey="row", squeeze=False)
    for i, j in product(range(rows), range(axes.shape[1])):
        axis = axes[i, j]
        axis.axhline(0, c="0.6", lw=0.6)
        axis.plot(time, steps[:, i, j], c=BLUE)
        if gain is not None and error is not None and sizes[j]:
            _band(axis, time, steps[:, i, j], gain[i, j], error[i, j], abs(sizes[j]))
    for i, axis in enumerate(axes[:, 0]):
        axis.set_ylabel(f"change in\n{log.outputs[i][:30]}")
        limit = responses.CUT_OFF * np.nanstd(log.x[:, i]) + np.abs(steps[:, i]).max()
        if limit:
            axis.set_ylim(np.clip(axis.get_ylim(), -limit, limit))
    for j, axis in enumerate(axes[-1]):
        axis.set_xlabel(f"{'seconds' if log.dt else 'ticks'} after {log.inputs[j][:30]} rises by {abs(sizes[j]):.3g}")
    banded = "; the band is the steady gain's 95% interval" if gain is not None else ""
    panel.suptitle(f"Step responses from the end of the log{banded}", x=0.01, ha="left")


def _gains(fit: Fit, log: Log) -> tuple[Array, Array] | tuple[None, None]:
    """The gains (p, m) and their errors in the regime in force, if the model can say."""
    if not hasattr(fit.model, "summary"):
        return None, None
    regime = fit.model.summary().regimes[fit.model.forecast(log.u[-1:]).regime[0]]
    return regime.gain, regime.gain_error


def _band(axis: Axes, time: Array, curve: Array, gain: float, error: float, size: float) -> None:
    """The band opens as the response goes. One that does not settle has no gain, and so no band."""
    if np.isinf(gain) or np.isinf(error):
        axis.set_title("does not settle" if np.isinf(gain) else "no clear effect", fontsize=9)
        return
    reached = np.maximum.accumulate(np.abs(curve))
    opening = reached / reached[-1] if reached[-1] else time / time[-1]
    width = INTERVAL * error * size * opening
    axis.fill_between(time, curve - width, curve + width, color=BLUE, alpha=0.2, lw=0)
    interval = f"gain {gain:.3g}, from {gain - INTERVAL * error:.3g} to {gain + INTERVAL * error:.3g}"
    axis.set_title("no clear effect" if error > HOPELESS * abs(gain) else interval, fontsize=9)


def _simulation(panel: SubFigure, fit: Fit, log: Log, rows: int) -> None:
    heights = [ROW_HEIGHT] * rows + [1.0] * bool(log.inputs)
    axes = panel.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    ticks = np.arange(0, len(log), len(log) // MOST_POINTS + 1)
    time: Array = ticks.astype(np.float64) * (log.dt or 1)
    for i, axis in enumerate(axes[:rows]):
        x = log.x[ticks, i]
        axis.plot(time, x, ".-" if np.isnan(x).any() else "-", c="0.45", lw=0.8, ms=2, label="reading")
        low, high = axis.get_ylim()
        if fit.simulation is not None:
            mean, band = fit.simulation.mean[ticks, i], BAND * fit.simulation.std[ticks, i]
            axis.plot(time, mean, c=BLUE, lw=1.3, label="simulation")
            axis.fill_between(time, mean - band, mean + band, color=BLUE, alpha=0.2, lw=0, label="90% band")
        axis.set_ylim(np.clip(axis.get_ylim(), 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low))
        axis.set_ylabel(log.outputs[i][:30])
    if log.inputs:
        _inputs(axes[-1], log, ticks, time)
    for axis in axes:
        axis.axvspan(0, fit.check.start * (log.dt or 1), color="0.93", zorder=0)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    axes[0].set_title("The held-back rows, simulated from their inputs alone after a fit on the grey part", loc="left")
    axes[-1].set_xlabel("seconds" if log.dt else "tick")


def _inputs(axis: Axes, log: Log, ticks: np.ndarray, time: Array) -> None:
    """Each as a share of its logged range, since their units differ."""
    u = log.u[:, :MOST_INPUTS]
    span = np.ptp(u, axis=0)
    axis.set_prop_cycle(color=[*COLOURS[1:], BASELINE_COLOUR, "k"])
    lines = axis.plot(time, (u[ticks] - u.min(axis=0)) / np.where(span > 0, span, 1), lw=0.9, drawstyle="steps-pre")
    axis.set_yticks([0, 1], ["least", "most"])
    axis.set_ylim(-0.1, 1.6)  # room for the legend
    names = [f" {name[:30]}" for name in log.inputs[:MOST_INPUTS]]
    axis.legend(lines, names, loc="upper left", fontsize=8, ncols=MOST_INPUTS, frameon=False, borderaxespad=0)
