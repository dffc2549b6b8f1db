"""The picture of a comparison: outputs, inputs, regimes and the cost so far, on one seed."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccast.files import PathLike
from ccast.rows import Array
from sim.records import Comparison, Run
from sim.report.figures import controller_colours, moving_prices, save_figure, spans, time_unit

MAX_CHANNELS = 6  # of outputs, and of inputs


def plot_comparison(comparison: Comparison, path: PathLike) -> None:
    """Traces are drawn for the best rival and the cheapest MPC, and the cost so far for every controller."""
    save_figure(lambda: _figure(comparison), path)


def _figure(comparison: Comparison) -> Figure:
    problem, colours, seed = (
        comparison.problem,
        controller_colours(comparison),
        next(iter(comparison.runs.values()))[0].seed,
    )
    runs = {name: run for name, each in comparison.runs.items() for run in each if run.seed == seed}
    ranked = (comparison.best_rival(), *comparison.mpcs(), comparison.baseline, *comparison.rivals())
    shown = [name for name in dict.fromkeys(ranked) if name in runs][:2] or list(runs)
    last = runs[shown[-1]]
    unit, seconds = time_unit(len(last.x) * problem.dt)
    time = np.arange(len(last.x) + 1) * problem.dt / seconds

    outputs, inputs = comparison.outputs[:MAX_CHANNELS], comparison.inputs[:MAX_CHANNELS]
    prices, strips = moving_prices(comparison, last)[:MAX_CHANNELS], _strips(last, runs)
    heights = [1.9] * len(outputs) + [1.3] * len(inputs) + [0.6] * len(prices)
    heights += [0.27 * len(strips)] * bool(strips) + [1.6]
    figure = Figure(figsize=(11, sum(heights) + 0.8), layout="constrained")
    axes = list(figure.subplots(len(heights), sharex=True, height_ratios=heights))
    for i, title in enumerate(outputs):
        _channel(axes[i], title, time, {colours[name]: runs[name].x[:, i] for name in shown})
        axes[i].plot(time[1:], last.setpoint[:, i], "k--", linewidth=0.8)
        _limits(axes[i], time, *(limit[:, i] for limit in last.band(problem)))
    for j, (title, axis) in enumerate(zip(inputs, axes[len(outputs) :], strict=False)):
        _channel(axis, title, time, {colours[name]: runs[name].u[:, j] for name in shown})
        _limits(axis, time, problem.u_min[j], problem.u_max[j])
    for (title, values), axis in zip(prices, axes[len(outputs) + len(inputs) :], strict=False):
        _channel(axis, title, time, {"k": values})
    if strips:
        _draw_strips(axes[-2], time, strips)
    title, zero = "cost so far", np.zeros(len(last.x))
    if comparison.objective and np.isfinite(runs[shown[0]].cost).all():  # most of a bill is the same for all
        title, zero = f"cost so far, less that of {shown[0]}", runs[shown[0]].cost
    _channel(axes[-1], title, time, {colours[name]: (run.cost - zero).cumsum() for name, run in runs.items()})
    handles = [axes[-1].plot([], color=colours[name])[0] for name in runs]
    axes[-1].legend(handles, list(runs), frameon=False, ncols=min(len(runs), 6), loc="upper left")
    axes[-1].set(xlabel=f"time ({unit})", xlim=(0, time[-1]))
    figure.suptitle(
        f"{comparison.scenario}, seed {seed}: {' and '.join(shown)}. Setpoints are dashed and limits dotted."
    )
    return figure


def _channel(axis: Axes, title: str, time: Array, traces: dict[str, Array]) -> None:
    for colour, values in traces.items():
        axis.plot(time[1:], np.where(abs(values) < 1e100, values, np.nan), color=colour, linewidth=1)
    axis.set_title(title, loc="left", fontsize=9, pad=3)
    axis.spines[["top", "right"]].set_visible(False)


def _limits(axis: Axes, time: Array, *limits: Array | float) -> None:
    """Only those near the traces, which would otherwise be flattened."""
    low, high = axis.get_ylim()
    for limit in limits:
        values = np.broadcast_to(limit, len(time) - 1)
        near = (2 * low - high < values) & (values < 2 * high - low)
        axis.plot(time[1:], np.where(near, values, np.nan), "k:", linewidth=0.8)


def _strips(last: Run, runs: dict[str, Run]) -> dict[str, list[str]]:
    """A label for each tick: the signal, and an MPC's regime and the reason why it did not act."""
    labelled = last.signal is not None and not np.ndim(last.signal[0])
    mpc = next((run for run in (last, *runs.values()) if run.regime.max() >= 0), last)
    strips = {
        "signal": [str(label) for label in last.signal or () if labelled],
        "regime": [str(regime) if regime >= 0 else "" for regime in mpc.regime],
        "status": ["" if status == "ok" else status for status in mpc.status],
    }
    return {name: labels for name, labels in strips.items() if any(labels)}


def _draw_strips(axis: Axes, time: Array, strips: dict[str, list[str]]) -> None:
    for row, labels in enumerate(strips.values()):
        stretches, order = spans(labels), {label: k for k, label in enumerate(dict.fromkeys(labels))}
        boxes = [(time[start], time[end] - time[start]) for start, end, _ in stretches]
        shades = [colormaps["Set3"](order[label] % 12) for *_, label in stretches]
        axis.broken_barh(boxes, (row - 0.45, 0.9), facecolors=shades)
        for start, end, label in stretches:
            if end - start > len(labels) * (len(label) + 1) / 250:
                axis.text((time[start] + time[end]) / 2, row, label, ha="center", va="center", fontsize=6)
    axis.set_yticks(range(len(strips)), list(strips))
    axis.invert_yaxis()
    axis.tick_params(length=0)
    axis.spines[:].set_visible(False)
