"""The page's sections for a comparison that was made from a log, as plain data for appraisal.html."""

import math
from typing import Any

import numpy as np

from ccast.rows import Array
from mpc import Margins
from sim.comparison import findings
from sim.comparison.appraisal import LOGGED, ON_STEPS, WITH_PREVIEW, Appraisal
from sim.records import Comparison
from sim.report.figures import time_unit
from sim.report.matrix import matrix

POINTS = 40  # on each drawn response
HOUR = 3600.0


def tables(comparison: Comparison, appraisal: Appraisal) -> dict[str, Any]:
    leading = [LOGGED, comparison.baseline, comparison.best_rival(), *comparison.mpcs()[:1]]
    names = [name for name in dict.fromkeys(leading) if name in comparison.runs]
    steps = {name: np.mean(costs) for name, costs in appraisal.steps.get(ON_STEPS, {}).items()}
    ahead = {name: np.mean(costs) for name, costs in appraisal.steps.get(WITH_PREVIEW, {}).items()}
    span = appraisal.responses.shape[1] * comparison.problem.dt
    unit, seconds = time_unit(span)
    return {
        "span": f"{span / seconds:.3g} {unit}",
        "names": names,
        "measured": appraisal.logged_spread is not None,
        "rows": _loop_rows(comparison, appraisal, names),
        "settings": [row for name in names for row in _settings(comparison, name)],
        "steps": [(name, cost, ahead.get(name, math.nan)) for name, cost in steps.items()],
        "responses": _responses(comparison, appraisal.responses),
    }


def _loop_rows(comparison: Comparison, appraisal: Appraisal, names: list[str]) -> list[dict[str, Any]]:
    """A row for each measure and channel: its value in the log, under each controller, and at best."""
    p, m, per_hour = len(comparison.outputs), len(comparison.inputs), HOUR / comparison.problem.dt
    runs, unknown = [comparison.runs[name] for name in names], Margins(*np.full((4, m), np.nan))
    margins = [appraisal.margins.get(name, unknown) for name in names]
    logged_travel = None if appraisal.logged_travel is None else per_hour * appraisal.logged_travel

    def rows(title: str, channels: list[str], values: list[Array], logged: Any = None, least: Any = None) -> list[Any]:
        logged, least = (np.full(max(p, m), np.nan) if each is None else each for each in (logged, least))
        return [
            {"title": title, "first": not k, "channel": channel, "logged": logged[k], "least": least[k]}
            | {"values": [own[k] for own in values]}
            for k, channel in enumerate(channels)
        ]

    spreads = [findings.spread_of(comparison, name) for name in names]
    travels = [per_hour * np.abs(np.vstack([run.du for run in each])).mean(axis=0) for each in runs]
    return [
        *rows("Spread", comparison.outputs, spreads, appraisal.logged_spread, appraisal.least_spread),
        *rows("Travel per hour", comparison.inputs, travels, logged_travel),
        *rows("Gain margin (×)", comparison.inputs, [own.gain for own in margins]),
        *rows("Phase margin (°)", comparison.inputs, [own.phase for own in margins]),
        *rows("Delay margin (s)", comparison.inputs, [own.delay for own in margins]),
        *rows("Peak sensitivity", comparison.inputs, [own.peak_sensitivity for own in margins]),
    ]


def _settings(comparison: Comparison, name: str) -> list[dict[str, Any]]:
    if (gains := findings.gains_of(comparison, name)) is None:
        return []
    return [
        {"name": name, "input": comparison.inputs[j], "output": comparison.outputs[gains.pairing[j]]}
        | {"forms": findings.forms_of(gains, j), "filter": gains.tf[j], "weight": gains.weight[j]}
        for j in np.flatnonzero(gains.pairing >= 0).tolist()
    ]


def _responses(comparison: Comparison, responses: Array) -> dict[str, Any]:
    ticks = responses.shape[1]
    kept = np.unique(np.linspace(0, ticks, POINTS).astype(int))
    curves = np.pad(responses, ((0, 0), (1, 0), (0, 0), (0, 0)))[:, kept]
    return matrix(curves, kept / ticks, comparison.problem.u_range, comparison.outputs, comparison.inputs)
