"""The picture of a fit: each input's step response on each output, and a simulation beside the held-back rows."""

import textwrap
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.artist import setp
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ccast.identification.cleaning.stretches import LeftOut
from ccast.logs import Log
from ccast.rows import Array
from sim.logs import responses
from sim.logs.fitting import Fit
from sim.logs.replay import BAND
from sim.logs.verdict import INTERVAL
from sim.report.figures import BASELINE_COLOUR, COLOURS, save_figure, shortened

MOST_OUTPUTS, MOST_INPUTS = 8, 8  # in the simulation
MOST_RESPONSES = 24  # rows, and columns
MAX_LABELLED = 8  # with more rows or columns, a response has no figures of its own
WIDTH, LETTERS = 12, 13  # inches, and the letters of a label that fit in one
MOST_POINTS = 20_000
SETTLING_SHARE, ROOM = 0.95, 1.5  # the responses are drawn for so many times as long as they take to go so far
FEWEST_TICKS = 20
MAX_ERROR_RATIO = 10  # times the gain; the ends of an interval so wide say nothing
ROW_HEIGHT = 1.9  # inches
BLUE = COLOURS[0]


def plot_fit(fit: Fit, title: str, path: Path) -> None:
    save_figure(lambda: _figure(fit, title), path)


def _figure(fit: Fit, title: str) -> Figure:
    log = fit.check.log
    rows = min(len(log.outputs), MOST_OUTPUTS)
    matrix = min(len(log.outputs) * ROW_HEIGHT, WIDTH) + 1
    heights = [matrix, rows * ROW_HEIGHT + 1.7] if log.inputs else [rows * ROW_HEIGHT + 0.7]
    if fit.left_out:
        heights.insert(-1, rows * ROW_HEIGHT + 1.7)
    figure = Figure(figsize=(WIDTH, sum(heights) + 0.4), layout="constrained")
    panels = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    verdict = "informative enough to control from" if fit.informative else "NOT informative enough to control from"
    figure.suptitle(f"{title}: {verdict}", color="k" if fit.informative else BASELINE_COLOUR, fontweight="bold")
    if log.inputs:
        _responses(panels[0], fit, log)
    if fit.left_out and fit.log is not None:
        _whole_log(panels[-2], fit.left_out, fit.log, rows)
    _simulation(panels[-1], fit, log, rows)
    return figure


def _responses(panel: SubFigure, fit: Fit, log: Log) -> None:
    """An output's row shares one scale, so that a weak effect looks weak."""
    steps = responses.step_responses(fit.model, log)
    ticks = max(int(ROOM * responses.ticks_to_reach(responses.in_deviations(steps, log), SETTLING_SHARE)), FEWEST_TICKS)
    sizes = responses.step_sizes(log)
    steps = np.concatenate([0 * steps[:1], steps[:ticks] * np.sign(sizes)])
    time: Array = np.arange(len(steps), dtype=np.float64) * (log.dt or 1)
    gain, error = _gains(fit, log)
    rows, columns = min(len(log.outputs), MOST_RESPONSES), min(len(sizes), MOST_RESPONSES)
    roomy = max(rows, columns) <= MAX_LABELLED
    axes = panel.subplots(rows, columns, squeeze=False, subplot_kw={} if roomy else {"xticks": [], "yticks": []})
    for i, j in product(range(rows), range(columns)):
        axis = axes[i, j]
        axis.axhline(0, c="0.6", lw=0.6)
        axis.plot(time, steps[:, i, j], c=BLUE, lw=1.5 if roomy else 1)
        if gain is not None and error is not None and sizes[j]:
            words = _band(axis, time, steps[:, i, j], gain[i, j], error[i, j], abs(sizes[j]))
            axis.set_title(words * roomy, fontsize=8)
        axis.label_outer()
    for i, row in enumerate(axes):
        limit = responses.CUT_OFF * np.nanstd(log.x[:, i]) + np.abs(steps[:, i]).max() or 1.0
        ends = np.clip(
            [axis.get_ylim() for axis in row if np.any(axis.lines[1].get_ydata())] or [[-1, 1]], -limit, limit
        )
        setp(row, ylim=(ends.min(), ends.max()))
    _name_responses(axes, log, sizes, roomy)
    banded = "; above each, the steady gain with its 95% interval" * (gain is not None and roomy)
    span = f"over {time[-1]:g} {'seconds' if log.dt else 'ticks'}"
    panel.suptitle(f"Changes after a step in each input, {span} from the end of the log{banded}", x=0.01, ha="left")


def _name_responses(axes: np.ndarray, log: Log, sizes: Array, roomy: bool) -> None:
    height, width = min(ROW_HEIGHT, WIDTH / len(axes)), (WIDTH - 1) / axes.shape[1]
    for name, axis in zip(log.outputs, axes[:, 0], strict=False):
        if roomy:
            axis.set_ylabel(_wrapped(name, height))
        else:
            axis.set_ylabel(_shortened(name, ROW_HEIGHT), rotation=0, ha="right", va="center")
    for name, size, axis in zip(log.inputs, np.abs(sizes), axes[-1], strict=False):
        if roomy:
            axis.set_xlabel(f"{_wrapped(name, width)}\nrises by {size:.3g}")
        else:
            axis.set_xlabel(_shortened(name, ROW_HEIGHT), rotation=90)


def _wrapped(name: str, inches: float) -> str:
    """On two lines at most."""
    return textwrap.fill(_shortened(name, 2 * inches - 0.5), int(LETTERS * inches), max_lines=2, placeholder="…")


def _shortened(name: str, inches: float) -> str:
    return shortened(name, int(LETTERS * inches))


def _gains(fit: Fit, log: Log) -> tuple[Array, Array] | tuple[None, None]:
    """The gains (p, m) and their errors in the regime in force, if the model can say."""
    if not hasattr(fit.model, "summary"):
        return None, None
    regime = fit.model.summary().regimes[fit.model.forecast(log.u[-1:]).regime[0]]
    return regime.gain, regime.gain_error


def _band(axis: Axes, time: Array, curve: Array, gain: float, error: float, size: float) -> str:
    """Returns the gain in words. The band opens as the response goes; one that does not settle has none."""
    if np.isinf(gain) or np.isinf(error):
        return "does not settle" if np.isinf(gain) else "no clear effect"
    reached = np.maximum.accumulate(np.abs(curve))
    opening = reached / reached[-1] if reached[-1] else time / time[-1]
    width = INTERVAL * error * size * opening
    axis.fill_between(time, curve - width, curve + width, color=BLUE, alpha=0.2, lw=0)
    return "no clear effect" if error > MAX_ERROR_RATIO * abs(gain) else f"{gain:.3g} ± {INTERVAL * error:.2g}"


def _whole_log(panel: SubFigure, left_out: Sequence[LeftOut], log: Log, rows: int) -> None:
    """A sensor's stretch is shaded on its own output, and any other on all."""
    heights = [ROW_HEIGHT] * rows + [1.0] * bool(log.inputs)
    axes = panel.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    ticks, tick = np.arange(0, len(log), len(log) // MOST_POINTS + 1), log.dt or 1.0
    for i, axis in enumerate(axes[:rows]):
        axis.plot(tick * ticks, log.x[ticks, i], ".-" if np.isnan(log.x[:, i]).any() else "-", c="0.45", lw=0.8, ms=2)
        axis.set_ylabel(_wrapped(log.outputs[i], ROW_HEIGHT))
    if log.inputs:
        _inputs(axes[-1], log, ticks, tick * ticks.astype(np.float64))
    for each in left_out:
        shaded = axes if each.whole_rows else axes[:rows][each.channel : each.channel + 1]
        for axis in shaded:
            axis.axvspan(tick * each.start, tick * each.end, color=BASELINE_COLOUR, alpha=0.2, lw=0)
        if len(shaded) and len(left_out) <= MAX_LABELLED:
            place = shaded[0].get_xaxis_transform()
            shaded[0].text(tick * each.start, 0.5, f" {each.reason}", transform=place, fontsize=8)
    axes[0].set_title("The whole log. The shaded stretches were left out, here and below", loc="left")
    axes[-1].set_xlabel("seconds" if log.dt else "tick")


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
        axis.set_ylabel(_wrapped(log.outputs[i], ROW_HEIGHT))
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
    names = [f" {_shortened(name, WIDTH / len(lines) - 0.5)}" for name in log.inputs[:MOST_INPUTS]]
    axis.legend(lines, names, loc="upper left", fontsize=8, ncols=MOST_INPUTS, frameon=False, borderaxespad=0)
