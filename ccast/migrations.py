"""Bring the state of a stored file up to the present format version, one version at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib import recfunctions

Step = Callable[[dict[str, Any], str], dict[str, Any]]
"""From a file's state and kind in one version, to its state in the next."""


def _add_lasting_and_independence(state: dict[str, Any], kind: str) -> dict[str, Any]:
    """C-CAST's whole disturbance was taken to last, and its inputs to have moved independently of its outputs."""
    model = state.get("model") if kind == "controller" else state
    if isinstance(model, dict) and model.get("model") == "ccast" and "tables" in model.get("learned", {}):
        tables = model["learned"]["tables"]
        output = tables["stream"]["output"]
        lasting = output["offset"] + 9 * output["slope"]  # the slope faded by a tenth each tick
        tables["stream"]["output"] = recfunctions.append_fields(output, "lasting", lasting, usemask=False)
        inputs = len(tables["lags"]["scale"]) - len(output)
        tables["readouts"]["independence"] = np.ones((len(tables["readouts"]["rows"]), inputs))
    return state


STEPS: dict[int, Step] = {1: _add_lasting_and_independence}
"""By the version that each starts from. A step names stored keys only, so that no later renaming can break it."""

FORMAT_VERSION = 1 + len(STEPS)


def upgrade(state: dict[str, Any], kind: str, version: int) -> dict[str, Any]:
    """The state of a `kind` of file that was written in `version`, as the present version would hold it."""
    for older in range(version, FORMAT_VERSION):
        state = STEPS[older](state, kind)
    return state
