"""A matrix of small plots, with a row for each output and a column for each input, as plain data for parts.html."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ccast.rows import Array

REACH = 2.0  # times a row's largest value; a band that is wider is cut off


def matrix(curves: Array, across: Array, spans: Array, outputs: Sequence[str], inputs: Sequence[str]) -> dict[str, Any]:
    """Paths in boxes of 100 by 100. A row shares one scale, on which each input counts by its span (m,).

    curves (3, N, p, m): the values, and the lower and upper ends of their band. across (N,): their places, from 0 to 1.
    """
    rows = []
    for output, own in zip(outputs, np.nan_to_num(curves).transpose(2, 3, 0, 1), strict=True):
        scaled = own * spans[:, None, None]
        reach = REACH * np.abs(scaled[:, 0]).max() or 1.0
        scaled = scaled.clip(-reach, reach)
        low, high = scaled.min(initial=0), scaled.max(initial=0)
        slope = 90 / (high - low or 1.0)
        cells = [
            {"input": name, "end": end, "error": top - end, "line": _points(across, line)}
            | {"band": _points(np.r_[across, across[::-1]], np.r_[lower, upper[::-1]])}
            for name, (end, _, top), (line, lower, upper) in zip(
                inputs, own[:, :, -1], 95 - slope * (scaled - low), strict=True
            )
        ]
        rows.append({"output": output, "zero": round(95 + slope * low, 1), "cells": cells})
    return {"inputs": inputs, "rows": rows}


def _points(across: Array, down: Array) -> str:
    return " ".join(f"{100 * x:.1f},{y:.1f}" for x, y in zip(across, down, strict=True))
