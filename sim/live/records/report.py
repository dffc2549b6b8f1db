"""The journal as one HTML page that works offline."""

import base64
import tempfile
from collections import Counter
from functools import partial
from importlib.resources import files
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from ccast.files import atomic
from ccast.rows import Array
from mpc.schedules import Schedules
from sim.live.records.journal import Entry, Journal
from sim.report.figures import BASELINE_COLOUR, COLOURS, save_figure, spans
from sim.scenarios.scenario import Scenario

MAX_EVENTS = 200  # the latest
MAX_SHADES = 500  # the latest stretches; each is slow to draw
SHADES = {"test": "#fdf0d0", "auto": "#dff0e6"}  # behind the ticks on which inputs were written


def write_live_report(scenario: Scenario, folder: Path) -> Path:
    entries = list(Journal(folder, scenario).entries())
    if not entries:
        raise ValueError(f"{folder} holds no journal with a tick in it; give the --out of a `ccast run`")
    runs = [list(group) for _, group in groupby(entries, attrgetter("run"))]
    pictures = {f"Run {runs[-1][0].run}, the latest": _picture(scenario, runs[-1])}
    if len(runs) > 1:
        pictures["All runs, end to end"] = _picture(scenario, entries)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    html = environment.from_string((files("sim.live.records") / "report.html").read_text("utf-8")).render(
        scenario=scenario,
        runs=[_summary(scenario, run) for run in runs],
        pictures=pictures,
        events=_events(entries)[-MAX_EVENTS:],
        most_events=MAX_EVENTS,
        style=(files("sim.report") / "page.css").read_text("utf-8"),
    )
    path = folder / "report.html"
    with atomic(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace", newline="\n")
    return path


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


def _picture(scenario: Scenario, entries: list[Entry]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "traces.png"
        save_figure(partial(_draw, scenario, entries), path)
        return base64.b64encode(path.read_bytes()).decode()


def _draw(scenario: Scenario, entries: list[Entry]) -> Figure:
    problem = scenario.problem
    names = [*scenario.outputs, *scenario.inputs]
    height = 1.5 * len(names) + 0.5  # inches
    figure = Figure(figsize=(10, height))
    figure.subplots_adjust(left=0.06, right=0.98, top=1 - 0.3 / height, bottom=0.5 / height, hspace=0.35)
    axes = figure.subplots(len(names), sharex=True)
    x, u, setpoint, command = (_column(entries, field) for field in ("x", "u", "setpoint", "command"))
    advice = np.where(_column(entries, "written")[:, None], np.nan, command)
    for i, panel in enumerate(axes[: problem.outputs]):
        panel.plot(setpoint[:, i], "k--", linewidth=0.8, drawstyle="steps-post")
        panel.plot(x[:, i], color=COLOURS[0], linewidth=1, marker="." if scenario.gap_max[i] > 1 else "")
    for j, panel in enumerate(axes[problem.outputs :]):
        panel.plot(advice[:, j], color=BASELINE_COLOUR, linewidth=0.8, drawstyle="steps-post")
        panel.plot(u[:, j], color=COLOURS[0], linewidth=1, drawstyle="steps-pre")
    ahead = _schedules(scenario, entries)
    limits = zip([*ahead.x_min.T, *problem.u_min], [*ahead.x_max.T, *problem.u_max], strict=True)
    writing = spans(entry.mode if entry.written else "" for entry in entries)[-MAX_SHADES:]
    for panel, name, ends in zip(axes, names, limits, strict=True):
        panel.set_title(name, loc="left", fontsize=9)
        panel.margins(x=0)
        for limit in ends:  # an infinite one is not drawn
            panel.plot(np.full(len(entries), limit), "r:", linewidth=0.8, drawstyle="steps-post")
        for start, end, mode in writing:
            panel.axvspan(start, end, color=SHADES.get(mode), linewidth=0, zorder=0)
    axes[-1].set_xlabel(f"ticks of {problem.dt:g} s")
    return figure
