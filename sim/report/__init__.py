"""What a comparison leaves behind: one HTML page that works offline, and CSV files of its numbers."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ccast.files import PathLike, write_each

if TYPE_CHECKING:
    from sim.records import Comparison

__all__ = ["write_report"]


def write_report(comparison: "Comparison", folder: PathLike) -> list[Path]:
    """Write report.html, summary.csv and traces.csv into `folder`, and return their paths."""
    from sim.report import page, sheets

    report, summary, traces = paths = report_paths(folder)
    write_each(
        partial(page.write_page, comparison, report),
        partial(sheets.write_summary, comparison, summary),
        partial(sheets.write_traces, comparison, traces),
    )
    return paths


def report_paths(folder: PathLike) -> list[Path]:
    return [Path(folder) / name for name in ("report.html", "summary.csv", "traces.csv")]
