"""The journal as one HTML page that works offline."""

import base64
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ccast.rows import Array
from mpc.schedules import Schedules
from sim.live.records.fitness import MISFIT_RATIO, Fitness, fitness
from sim.live.records.journal import Entry, Journal
from sim.report.figures import BASELINE_COLOUR, COLOURS, save_figure, shortened, spans
from sim.report.matrix import matrix
from sim.report.templates import write_html
from sim.scenarios.scenario import Scenario

MAX_EVENTS = 200  # the latest
MAX_SHADES = 500  # the latest stretches; each is slow to draw
WINDOW = 100  # ticks, over which innovations are averaged
PANELS = 8  # in a picture, which then fits a printed page
TITLE_LETTERS = 100
SHADES = {"test": "#fdf0d0", "auto": "#dff0e6"}  # behind the ticks on which inputs were written


def write_live_report(scenario: Scenario, folder: Path) -> Path:
    entries = list(Journal(folder, scenario).entries())
    if not entries:
        raise ValueError(f"{folder} holds no journal with a tick in it; give the --out of a `ccast run`")
    runs = [list(group) for _, group in groupby(entries, attrgetter("run"))]
    pictures = {f"Run {runs[-1][0].run}, the latest": _traces(scenario, runs[-1])}
    if len(runs) > 1:
        pictures["All runs, end to end"] = _traces(scenario, entries)
    try:
        found, trouble = fitness(scenario, folder, entries), ""
    except ValueError as error:  # the journal is worth showing all the same
        found, trouble = None, str(error)
    path = folder / "report.html"
    write_html(
        path,
        "sim.live.records",
        "report.html",
        scenario=scenario,
        runs=[_summary(scenario, run) for run in runs],
        fit=found and _fit(scenario, found),
        trouble=trouble,
        pictures=pictures,
        events=_events(entries)[-MAX_EVENTS:],
        most_events=MAX_EVENTS,
    )
    return path


def _fit(scenario: Scenario, found: Fitness) -> dict[str, Any]:
    ratios = np.array([_running_rms(found.of_fit), _running_rms(found.in_use)])
    latest = np.array([pd.DataFrame(each).ffill().to_numpy()[-1] for each in ratios])
    names, gains = scenario.outputs, found.gains.repeat(2, axis=1)  # each is drawn as a level stretch
    across = np.linspace(0, 1, len(found.saved) + 1).repeat(2)[1:-1]
    return {
        "window": WINDOW,
        "bound": MISFIT_RATIO,
        "rows": list(zip(names, found.noise, *latest, strict=True)),
        "judged": bool(np.isfinite(latest[0]).any()),
        "misfits": [name for name, ratio in zip(names, latest[0], strict=True) if ratio > MISFIT_RATIO],
        "pictures": _pictures(partial(_draw_innovations, scenario, ratios), len(names)),
        "saved": [f"run {each.run} at tick {each.tick}" if each.run else "the fit" for each in found.saved],
        "gains": matrix(gains, across, scenario.problem.u_range, names, scenario.inputs),
    }


def _running_rms(values: Array) -> Array:
    """(T, p) over each output's last WINDOW values, once it has a quarter of them."""
    squares = pd.DataFrame(values**2)
    means = [own.dropna().rolling(WINDOW, WINDOW // 4).mean().reindex(own.index) for _, own in squares.items()]
    return np.sqrt(np.transpose(means).clip(0))


def _column(entries: list[Entry], field: str) -> Array:
    return np.array([getattr(entry, field) for entry in entries])


def _schedules(scenario: Scenario, entries: list[Entry]) -> Schedules:
    """The limits and prices of the tick that each entry began."""
    ticks = [entry.tick for entry in entries]
    return Schedules(*(table.take(ticks, axis=0, mode="clip") for table in scenario.schedules()))


def _summary(scenario: Scenario, run: list[Entry]) -> dict[str, Any]:
    """A reading is held against the setpoint, limits, prices and forecast of the tick before it."""
    problem = scenario.problem
    x, u, setpoint, expected = (_column(run, field) for field in ("x", "u", "setpoint", "expected"))
    ahead = _schedules(scenario, run)
    cost = problem.cost(x[1:], setpoint[:-1], np.diff(u, axis=0), u[1:], **ahead._asdict())
    past = ((x[1:] < ahead.x_min[:-1]) | (x[1:] > ahead.x_max[:-1])).any(axis=1)
    return {
        "first": run[0],
        "ticks": len(run),
        "written": Counter(entry.written for entry in run)[True] / len(run),
        "cost": f"{cost.mean():.3g}" if cost.size else "–",
        "tracking": _rms((x[1:] - setpoint[:-1]) / problem.x_scale),
        "forecast": _rms((x[1:] - expected[:-1]) / problem.x_scale),
        "past": past.mean() if past.size else 0.0,
        "missing": np.isnan(x).mean(),
    }


def _rms(values: Array) -> str:
    known = values[np.isfinite(values)]
    return f"{np.sqrt(np.mean(known**2)):.3g}" if known.size else "–"


def _events(entries: list[Entry]) -> list[tuple[Entry, int]]:
    """The first tick and the length of each stretch that was not plainly in order."""
    stretches = (list(group) for _, group in groupby(entries, attrgetter("run", "source", "status", "detail")))
    return [(each[0], len(each)) for each in stretches if each[0].status != "ok" or each[0].detail]


def _pictures(draw: Callable[[range], Figure], channels: int) -> list[str]:
    """PNG files in base64, each of some of the channels."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "picture.png"
        for first in range(0, channels, PANELS):
            save_figure(partial(draw, range(channels)[first : first + PANELS]), path)
            found.append(base64.b64encode(path.read_bytes()).decode())
    return found


def _panels(scenario: Scenario, channels: range) -> tuple[Figure, dict[int, Any]]:
    """A titled panel for each of these channels, which count the outputs and then the inputs."""
    names, height = [*scenario.outputs, *scenario.inputs], 1.5 * len(channels) + 0.5  # inches
    figure = Figure(figsize=(10, height))
    figure.subplots_adjust(left=0.06, right=0.98, top=1 - 0.3 / height, bottom=0.5 / height, hspace=0.35)
    panels = dict(zip(channels, figure.subplots(len(channels), sharex=True, squeeze=False)[:, 0], strict=True))
    for k, panel in panels.items():
        panel.set_title(shortened(names[k], TITLE_LETTERS), loc="left", fontsize=9)
        panel.margins(x=0)
    panels[channels[-1]].set_xlabel(f"ticks of {scenario.problem.dt:g} s")
    return figure, panels


def _draw_innovations(scenario: Scenario, ratios: Array, channels: range) -> Figure:
    figure, panels = _panels(scenario, channels)
    for i, panel in panels.items():
        panel.plot(np.ones(ratios.shape[1]), "k--", linewidth=0.8)
        panel.axhline(MISFIT_RATIO, color="r", linestyle=":", linewidth=0.8)
        for own, colour in zip(ratios[:, :, i], COLOURS, strict=False):
            panel.plot(own, color=colour, linewidth=1, marker="." if scenario.gap_max[i] > 1 else "")
        panel.set_ylim(0, 1.1 * np.max(ratios[:, :, i], initial=MISFIT_RATIO, where=np.isfinite(ratios[:, :, i])))
    return figure


def _traces(scenario: Scenario, entries: list[Entry]) -> list[str]:
    return _pictures(partial(_draw_traces, scenario, entries), len(scenario.outputs) + len(scenario.inputs))


def _draw_traces(scenario: Scenario, entries: list[Entry], channels: range) -> Figure:
    problem, ahead = scenario.problem, _schedules(scenario, entries)
    figure, panels = _panels(scenario, channels)
    x, u, setpoint, command = (_column(entries, field) for field in ("x", "u", "setpoint", "command"))
    advice = np.where(_column(entries, "written")[:, None], np.nan, command)
    limits = list(zip([*ahead.x_min.T, *problem.u_min], [*ahead.x_max.T, *problem.u_max], strict=True))
    writing = spans(entry.mode if entry.written else "" for entry in entries)[-MAX_SHADES:]
    for k, panel in panels.items():
        if (j := k - problem.outputs) < 0:
            panel.plot(setpoint[:, k], "k--", linewidth=0.8, drawstyle="steps-post")
            panel.plot(x[:, k], color=COLOURS[0], linewidth=1, marker="." if scenario.gap_max[k] > 1 else "")
        else:
            panel.plot(advice[:, j], color=BASELINE_COLOUR, linewidth=0.8, drawstyle="steps-post")
            panel.plot(u[:, j], color=COLOURS[0], linewidth=1, drawstyle="steps-pre")
        for limit in limits[k]:  # an infinite one is not drawn
            panel.plot(np.full(len(entries), limit), "r:", linewidth=0.8, drawstyle="steps-post")
        for start, end, mode in writing:
            panel.axvspan(start, end, color=SHADES.get(mode), linewidth=0, zorder=0)
    return figure
