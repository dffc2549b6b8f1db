"""The outlier gate: a wild reading is set aside, and believed once the readings after it agree.

`gate` is a record with the fields of GATE, and an error is a reading minus its estimate, in output scales.
"""

from typing import Any

from ccast.compiled.compiling import part
from ccast.filtering.change_tests import CAP

OUTLIER_DEVIATIONS = 8.0  # standard deviations of the error, beyond which one reading is set aside
GROSS_ERROR = 20.0  # output scales, beyond which several in a row are
MAX_GROSS_ERRORS = 8

GATE = [
    ("suspect", "f8"),  # the error of a reading that was set aside on the last tick; else zero
    ("rejected", "i8"),  # readings set aside in a row
    ("believing", "?"),  # wild readings have outlasted the gate, which stays open until one fits again
]


@part
def sets_aside(gate: Any, error: float, variance: float, leapt: bool) -> bool:
    """Whether to treat a reading as missing. If the reading has not `leapt`, it may be the estimate that is wild."""
    patience = MAX_GROSS_ERRORS if abs(error) > GROSS_ERROR else int(leapt)
    if gate.believing or gate.rejected >= patience or not error**2 > OUTLIER_DEVIATIONS**2 * variance:
        return False
    gate.suspect = error
    gate.rejected += 1
    return True


@part
def confirms_suspect(gate: Any, error: float, variance: float) -> bool:
    """Whether this reading shows that the one before it, which was set aside, was no outlier."""
    return gate.rejected == 1 and error * gate.suspect > 0 and error**2 > CAP * variance


@part
def let_through(gate: Any, squared: float) -> None:
    """Note a reading that is used, with its squared error in variances."""
    gate.believing = (gate.believing or gate.rejected > 0) and squared > OUTLIER_DEVIATIONS**2
    gate.rejected = 0
    gate.suspect = 0.0
