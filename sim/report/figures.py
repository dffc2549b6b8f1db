"""What the pictures and the report share: colours, prices, stretches of one label, and safe saving."""

import warnings
from collections.abc import Callable, Iterable
from itertools import cycle, groupby
from typing import TYPE_CHECKING

import numpy as np

from ccast.files import PathLike, atomic
from ccast.rows import Array
from mpc.schedules import Schedules

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sim.records import Comparison, Run

COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b4fb5", "#8c6d31")  # safe for colour-blind readers
BASELINE_COLOUR, REFERENCE_COLOUR = "#d55e00", "#7a7f87"
TIME_UNITS = (("days", 86400), ("h", 3600), ("min", 60))
_WIDE_FONTS = ("Noto Sans CJK JP", "Yu Gothic", "Microsoft YaHei", "Hiragino Sans", "Arial Unicode MS")


def save_figure(draw: Callable[[], "Figure"], path: PathLike) -> None:
    """Draw and save atomically, with users' names kept as plain text and in a font that has their letters."""
    from matplotlib import font_manager, rc_context

    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts = ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed)]
    with rc_context({"text.parse_math": False, "font.family": fonts, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        with atomic(path) as scratch:
            draw().savefig(scratch, dpi=110)


def time_unit(seconds: float) -> tuple[str, int]:
    """The unit in which to show so long a time, and its seconds."""
    return next((each for each in TIME_UNITS if seconds >= 4 * each[1]), ("s", 1))


def shortened(name: str, letters: int) -> str:
    """Tags differ most at their ends, so the middle goes."""
    half = max(letters // 2, 2)
    return name if len(name) <= 2 * half else f"{name[: half - 1]}…{name[-half:]}"


def controller_colours(comparison: "Comparison") -> dict[str, str]:
    fixed = dict.fromkeys(comparison.reference, REFERENCE_COLOUR) | {comparison.baseline: BASELINE_COLOUR}
    palette = cycle(COLOURS)
    return {name: fixed.get(name) or next(palette) for name in comparison.runs}


def moving_prices(comparison: "Comparison", run: "Run") -> list[tuple[str, Array]]:
    """The title and the values (T,) of each price that changes during a run."""
    ahead = Schedules.of(comparison.problem, **run.schedules)
    columns = zip([*comparison.inputs, *comparison.outputs], [*ahead.u_price.T, *ahead.x_price.T], strict=True)
    return [(f"price of {name}", column) for name, column in columns if np.ptp(column)]


def spans(labels: Iterable[str]) -> list[tuple[int, int, str]]:
    """(first tick, end, label) for each stretch of one label that is not blank."""
    found, start = [], 0
    for label, group in groupby(labels):
        end = start + sum(1 for _ in group)
        found += [(start, end, label)] if label else []
        start = end
    return found
