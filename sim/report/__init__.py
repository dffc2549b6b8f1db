"""What a comparison leaves behind: one HTML page that works offline, and CSV files of its numbers."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ccast.files import PathLike
    from sim.records import Comparison

__all__ = ["write_report"]


def write_report(comparison: "Comparison", folder: "PathLike") -> list[Path]:
    """Write report.html, summary.csv and traces.csv into `folder`, and return their paths."""
    from sim.report import page, sheets

    paths = [Path(folder) / name for name in ("report.html", "summary.csv", "traces.csv")]
    for write, path in zip((page.write_page, sheets.write_summary, sheets.write_traces), paths, strict=True):
        write(comparison, path)
    return paths
