"""The HTML report. The template escapes all text; the traces travel as JSON and are drawn by traces.js."""

import base64
import hashlib
import json
import math
from collections import Counter
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from ccast.rows import Array
from mpc.pid_forms import GAIN_UNIT
from sim.logs.replay import BAND
from sim.records import Comparison, Run
from sim.report import appraisal_tables
from sim.report.figures import controller_colours, moving_prices, spans
from sim.report.templates import write_html

MAX_NUMBERS = 1_500_000  # of traces in the page, about 8 MB; traces.csv holds them all


def write_page(comparison: Comparison, path: Path) -> None:
    script = (files("sim.report") / "traces.js").read_text("utf-8")
    colours, traces = controller_colours(comparison), _traces(comparison)
    write_html(
        path,
        "sim.report",
        "page.html",
        c=comparison,
        appraisal=comparison.appraisal and appraisal_tables.tables(comparison, comparison.appraisal),
        gain_unit=GAIN_UNIT,
        colours=colours,
        scores={name: comparison.score(name) for name in comparison.runs},
        changes=_changes(comparison),
        fallbacks={name: found for name, runs in comparison.runs.items() if (found := _fallbacks(runs))},
        limits=[row for name in comparison.runs for row in _limits_named(comparison, name)],
        forecasts=[row for name in comparison.runs for row in _forecast_quality(comparison, name)],
        times={name: _times(runs, comparison.problem.dt) for name, runs in comparison.runs.items()},
        settings=list(_flat({"problem": comparison.problem.state()} | comparison.settings)),
        seeds=len(_seeds(comparison)),
        traces=traces | {"colours": [colours[name] for name in comparison.runs]},
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _seeds(comparison: Comparison) -> list[int]:
    return list(dict.fromkeys(run.seed for runs in comparison.runs.values() for run in runs))


def _changes(comparison: Comparison) -> dict[str, Any]:
    """Each cost's change from the best rival's, and where it falls on an axis from 0 to 100."""
    rival = comparison.best_rival()
    changes = {name: comparison.change(name, rival) for name in comparison.runs if name != rival}
    shares = {name: np.array([change.low, change.mean, change.high]) for name, change in changes.items()}
    ends = np.nan_to_num([0.05, -0.05, *np.ravel(list(shares.values()))], posinf=0, neginf=0).clip(-1, 1)
    low, high = ends.min() - 0.04, ends.max() + 0.04

    def place(share: Any) -> Any:
        return np.round(100 * (np.clip(share, low, high) - low) / (high - low), 2)

    rows = {name: (share, place(np.where(np.isnan(share), share[1], share))) for name, share in shares.items()}
    return {"zero": place(0.0), "rows": {name: row for name, row in rows.items() if not np.isnan(row[0][1])}}


def _fallbacks(runs: list[Run]) -> list[tuple[str, int, str]]:
    """Each status other than ok, on how many ticks, and one example in words."""
    events = [pair for run in runs for pair in zip(run.status, run.detail, strict=True) if pair[0] != "ok"]
    examples = dict(events)
    return [(status, ticks, examples[status]) for status, ticks in Counter(s for s, _ in events).most_common()]


def _limits_named(comparison: Comparison, name: str) -> list[dict[str, Any]]:
    """Each limit that a controller's actions named, with the shares of the ticks on which it bound and was given up."""
    runs = comparison.runs[name]
    ticks = sum(len(run.x) for run in runs)
    binding = Counter(limit for run in runs for names in run.binding for limit in names.split())
    given_up = Counter(limit for run in runs for names in run.given_up for limit in names.split())
    channels = {f"{key}[{i}]": output for key in ("x_min", "x_max") for i, output in enumerate(comparison.outputs)}
    for key in ("u_min", "u_max", "du_max", "min_hold"):
        channels |= {f"{key}[{j}]": each for j, each in enumerate(comparison.inputs)}
    return [
        {"name": name, "limit": limit, "channel": channels.get(limit, "")}
        | {"binding": binding[limit] / ticks, "given_up": given_up[limit] / ticks}
        for limit, _ in (binding + given_up).most_common()
    ]


def _forecast_quality(comparison: Comparison, name: str) -> list[dict[str, Any]]:
    """Per output, one tick ahead, beside the error of repeating the last reading."""
    rows = []
    for i, output in enumerate(comparison.outputs):
        parts = []
        for run in comparison.runs[name]:
            reading, expected, spread = (
                a[np.isfinite(run.reading[:, i]), i] for a in (run.reading, run.expected, run.spread)
            )
            parts.append(np.stack([(reading - expected)[1:], np.diff(reading), spread[1:]]))
        joined = np.hstack(parts)
        miss, step, spread = joined[:, np.isfinite(joined[0])]
        if len(miss):
            rms = {"error": np.sqrt(np.mean(miss**2)), "persistence": np.sqrt(np.mean(step**2))}
            rows.append({"name": name, "output": output, "coverage": np.mean(abs(miss) <= BAND * spread)} | rms)
    return rows


def _times(runs: list[Run], dt: float) -> dict[str, Any]:
    seconds = np.concatenate([run.seconds for run in runs])
    return {"ms": 1000 * np.quantile(seconds, [0.5, 0.99, 0.999, 1]), "late": np.mean(seconds > dt)}


def _flat(settings: dict[str, Any], prefix: str = "") -> Any:
    for key, value in settings.items():
        if isinstance(value, dict) and value:
            yield from _flat(value, f"{prefix}{key}.")
        elif isinstance(value, str):
            yield prefix + key, value
        else:
            text = json.dumps(value, ensure_ascii=False, default=lambda odd: getattr(odd, "tolist", odd.__str__)())
            yield prefix + key, text.replace("Infinity", "inf").replace("NaN", "nan")


def _traces(comparison: Comparison) -> dict[str, Any]:
    """As many seeds as fit in the page; a run too long even alone keeps every `stride`-th tick."""
    problem, runs, seeds = comparison.problem, comparison.runs, _seeds(comparison)
    ticks = max((len(run.x) for each in runs.values() for run in each), default=1)
    per_seed = max(len(runs), 1) * ticks * (2 * problem.outputs + problem.inputs + 1)
    stride, seeds = math.ceil(per_seed / MAX_NUMBERS), seeds[: max(1, MAX_NUMBERS // per_seed)]
    by_seed = [{run.seed: run for run in each} for each in runs.values()]
    first = next((each[0] for each in runs.values()), None)  # all runs have the same limits and prices
    band = first.band(problem) if first else (problem.x_min[None], problem.x_max[None])
    prices = moving_prices(comparison, first) if first else []
    return {
        "dt": problem.dt,
        "ticks": ticks,
        "stride": stride,
        "names": list(runs),
        "shown": [name not in comparison.reference and i < 6 for i, name in enumerate(runs)],
        "outputs": _channels(comparison.outputs, band, stride),
        "inputs": _channels(comparison.inputs, (problem.u_min[None], problem.u_max[None]), stride),
        "prices": [{"name": title, "values": _packed(values, stride)} for title, values in prices],
        "seeds": [
            {"seed": seed, "runs": [_run(each[seed], stride) if seed in each else None for each in by_seed]}
            for seed in seeds
        ],
    }


def _channels(names: list[str], band: tuple[Array, Array], stride: int) -> list[dict[str, Any]]:
    """Each with its fixed limits as numbers, and its moving ones as traces."""
    return [
        {
            "name": name,
            "limits": [end[0] for end in ends if (end == end[0]).all() and math.isfinite(end[0])],
            "moving": [_packed(end, stride) for end in ends if (end != end[0]).any()],
        }
        for name, *ends in zip(names, band[0].T, band[1].T, strict=True)
    ]


def _packed(values: Array, stride: int) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(values[::stride].astype("<f4").tobytes()).decode()


def _run(run: Run, stride: int) -> dict[str, Any]:
    def packed(table: Array) -> list[str]:
        return [_packed(column, stride) for column in table.T]

    labelled = run.signal is not None and not np.ndim(run.signal[0])
    return {
        "x": packed(run.x),
        "setpoint": packed(run.setpoint),
        "u": packed(run.u),
        "cost": packed(np.cumsum(run.cost)[:, None]),
        "signal": spans([str(label) for label in run.signal or ()] if labelled else []),
        "regime": spans([str(regime) if regime >= 0 else "" for regime in run.regime]),
        "status": spans(
            ["" if why == "ok" else f"{who}: {why}" for who, why in zip(run.source, run.status, strict=True)]
        ),
    }
