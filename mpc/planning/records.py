"""The records of a `Task`. Each table is one array with named fields, which is cheap to hand to a kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Records = NDArray[Any]

INPUT = np.dtype(
    [
        ("u_min", "f8"),
        ("u_max", "f8"),
        ("span", "f8"),
        ("anchor", "f8"),  # the input in force
        ("rest", "f8"),  # its steady-state target, if some are spare
        ("command", "f8"),  # for a stepped input, the last action,
        ("lock", "i8"),  # and the coming ticks for which that must stand
        ("stepped", "?"),
    ],
    align=True,
)
"""One for each input, in plant units: u = anchor + span·z."""

OUTPUT = np.dtype(
    [
        ("scale", "f8"),
        ("origin", "f8"),  # the next forecast; measuring from it keeps single precision accurate
        ("limited", "?"),  # whether it has a limit on any row,
        ("priced", "?"),  # and a price
    ],
    align=True,
)
"""One for each output, in plant units: x = origin + scale·(free + gain·z)."""

VARIABLE = np.dtype(
    [
        ("low", "f8"),
        ("high", "f8"),
        ("rest", "f8"),
        ("move_limit", "f8"),  # on the change from the knot before
        ("move_weight", "f8"),  # the price of that change squared
        ("price", "f8"),  # of the variable itself, over all the ticks that it moves
    ]
)
"""One for each knot and input, in shares of the input's range."""

PREDICTION = np.dtype(
    [
        ("free", "f8"),  # the free response: the forecast with every input held
        ("target", "f8"),  # NaN where there is no setpoint
        ("floor", "f8"),  # the soft limits, less the margin
        ("ceiling", "f8"),
        ("weight", "f8"),  # the ticks that the row stands for
        ("limit_weight", "f8"),  # the price of the excess squared, over those ticks
        ("price", "f8"),  # of the output itself, over those ticks
        ("x_min", "f8"),  # the limits as they were given, in plant units
        ("x_max", "f8"),
    ]
)
"""One for each row and output, in x_scale from the origin."""
