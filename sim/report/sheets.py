"""CSV files that open in a spreadsheet with users' text still text."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ccast.files import atomic

if TYPE_CHECKING:
    from sim.logs.replay import Replay
    from sim.records import Comparison, Run

Columns = list[tuple[str, Sequence[Any] | np.ndarray]]

CHUNK = 10_000  # rows turned into text at a time
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[=+\-@＝＋－＠])")  # some locales cut cells at semicolons or tabs
_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")


def as_text(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return as_text(value)
    return "" if value is None or value != value else value


def write_csv(path: Path, blocks: Iterable[Columns]) -> None:
    """Write blocks of the same named columns one below another. The byte-order mark tells Excel that it is UTF-8."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        writer = csv.writer(file)
        for number, block in enumerate(blocks):
            if not number:
                writer.writerow(as_text(name) for name, _ in block)
            for start in range(0, len(block[0][1]), CHUNK):
                parts = (values[start : start + CHUNK] for _, values in block)
                cells = (map(_cell, part.tolist() if isinstance(part, np.ndarray) else part) for part in parts)
                writer.writerows(zip(*cells, strict=True))


def _each(names: Sequence[str], table: np.ndarray, suffix: str = "") -> Columns:
    return [(name + suffix, column) for name, column in zip(names, table.T, strict=True)]


def write_traces(comparison: "Comparison", path: Path) -> None:
    """One row per controller, seed and tick."""
    write_csv(path, (_trace(comparison, name, run) for name, runs in comparison.runs.items() for run in runs))


def _trace(comparison: "Comparison", name: str, run: "Run") -> Columns:
    ticks, outputs = len(run.x), comparison.outputs
    signal = [" ".join(map(str, sig)) if np.ndim(sig) else sig for sig in run.signal or [None] * ticks]
    return [
        ("controller", [name] * ticks),
        ("seed", [run.seed] * ticks),
        ("time (s)", (np.arange(1, ticks + 1) * comparison.problem.dt).round(9)),
        *_each(outputs, run.x),
        *_each(comparison.inputs, run.u),
        *_each(outputs, run.setpoint, " setpoint"),
        *_each(outputs, run.reading, " reading"),
        *_each(outputs, run.expected, " forecast"),
        *_each(outputs, run.spread, " forecast std"),
        ("signal", signal),
        ("regime", np.where(run.regime < 0, None, run.regime)),  # type: ignore[call-overload]
        ("source", run.source),
        ("status", run.status),
        ("cost", run.cost),
        ("step (ms)", (1000 * run.seconds).round(4)),
        ("binding", run.binding or [None] * ticks),
        ("given up", run.given_up or [None] * ticks),
        *(column for key, table in run.schedules.items() for column in _scheduled(comparison, key, table)),
    ]


def _scheduled(comparison: "Comparison", key: str, table: np.ndarray) -> Columns:
    names = comparison.inputs if key == "u_price" else comparison.outputs
    return _each(names, np.where(np.isinf(table), np.nan, table), f" {key}")


def write_summary(comparison: "Comparison", path: Path) -> None:
    """One row per controller."""

    def row(name: str) -> Iterator[tuple[str, Any]]:
        score = asdict(comparison.score(name))
        yield from {"controller": name, "seeds": len(comparison.runs[name])}.items()
        for key, interval in ("cost", score.pop("cost")), ("difference", asdict(comparison.difference(name))):
            yield from zip((key, f"{key}_low", f"{key}_high"), interval.values(), strict=True)
        totals = score.pop("totals")
        yield from (*score.items(), *totals.items())

    write_csv(path, ([(key, [value]) for key, value in row(name)] for name in comparison.runs))


def write_forecasts(result: "Replay", path: Path) -> None:
    """One row per tick after the training part, with the forecast that was made of it."""
    log, ticks = result.log, np.arange(len(result.log))
    columns: Columns = [("tick", ticks), ("run", np.searchsorted(log.starts, ticks, side="right"))]
    columns += [] if log.time is None else [("time (s)", log.time)]
    columns += _each(log.outputs, log.x) + _each(log.outputs, result.mean, " forecast")
    columns += _each(log.outputs, result.std, " forecast std")
    columns += [("regime", np.where(result.regime < 0, None, result.regime))]  # type: ignore[call-overload]
    write_csv(path, [[(name, values[result.start :]) for name, values in columns]])
