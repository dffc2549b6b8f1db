"""Which limits shape a plan, and which it cannot keep."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccast.compiled.compiling import lean
from ccast.rows import Array
from mpc.planning.records import Records
from mpc.supervision.tolerances import NEGLIGIBLE_ERROR

INPUT_LIMITS = ("u_min", "u_max", "du_max", "min_hold")
OUTPUT_LIMITS = ("x_min", "x_max")
PER_INPUT, PER_OUTPUT = len(INPUT_LIMITS), len(OUTPUT_LIMITS)
FREE, BINDING, GIVEN_UP = 0, 1, 2
ON_LIMIT = 1e-5  # of an input's range, which allows for single precision
MAX_YIELD = 0.1  # in x_scale: a soft limit yields less than this to an ordinary pull

Marks = NDArray[np.int8]
"""FREE, BINDING or GIVEN_UP for each of the INPUT_LIMITS of each input, and then the OUTPUT_LIMITS of each output."""


class LimitNames(NamedTuple):
    binding: tuple[str, ...]
    given_up: tuple[str, ...]


@lean
def mark_inputs(z: Array, inputs: Records, variables: Records, marks: Marks) -> None:
    """By the plan's first move."""
    for j in range(len(inputs)):
        variable = variables[j]
        chosen = variable.low < variable.high
        continuous = chosen and not inputs[j].stepped
        marks[PER_INPUT * j] = continuous and z[j] < variable.low + ON_LIMIT
        marks[PER_INPUT * j + 1] = continuous and z[j] > variable.high - ON_LIMIT
        marks[PER_INPUT * j + 2] = abs(z[j]) > variable.move_limit - ON_LIMIT
        marks[PER_INPUT * j + 3] = chosen and inputs[j].lock > 0


@lean
def mark_outputs(z: Array, outputs: Records, predictions: Records, gain: Array, marks: Marks) -> None:
    """By the whole plan. `marks` are the outputs' own."""
    marks[:] = FREE
    for i in range(len(outputs)):
        if not outputs[i].limited:
            continue
        for row in range(i, len(gain), len(outputs)):
            prediction = predictions[row]
            x = prediction.free
            for a in range(len(z)):
                x += gain[row, a] * z[a]
            low = (prediction.x_min - outputs[i].origin) / outputs[i].scale
            high = (prediction.x_max - outputs[i].origin) / outputs[i].scale
            marks[PER_OUTPUT * i] = max(marks[PER_OUTPUT * i], _mark(low - x, prediction.floor - x))
            marks[PER_OUTPUT * i + 1] = max(marks[PER_OUTPUT * i + 1], _mark(x - high, x - prediction.ceiling))


@lean
def _mark(past_limit: float, past_margin: float) -> int:
    return GIVEN_UP if past_limit > MAX_YIELD else BINDING if past_margin > -NEGLIGIBLE_ERROR else FREE


@lru_cache(maxsize=1024)
def names(marks: bytes, inputs: int) -> LimitNames:
    """Such as "u_max[0]"."""
    outputs = (len(marks) - PER_INPUT * inputs) // PER_OUTPUT
    limits = [f"{name}[{j}]" for j in range(inputs) for name in INPUT_LIMITS]
    limits += [f"{name}[{i}]" for i in range(outputs) for name in OUTPUT_LIMITS]
    marked = list(zip(limits, marks, strict=True))
    return LimitNames(*(tuple(name for name, mark in marked if mark == kind) for kind in (BINDING, GIVEN_UP)))
