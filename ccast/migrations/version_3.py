"""From version 3 to 4: a controller keeps a tuning for each regime, and no longer detunes itself."""

from typing import Any

import numpy as np

State = dict[str, Any]


def upgrade(state: State, kind: str) -> State:
    """The tunings are found on the next tick, and the checks for swings start afresh."""
    if kind != "controller":
        return state
    problem, planner = state["problem"], dict(state["planner"])
    m, p = len(problem["u_min"]), len(problem["x_scale"])
    oscillation = dict.fromkeys(("side", "age", "half", "period", "swings"), 0)
    swings = oscillation | dict.fromkeys(("peak", "innovation", "product", "scatter"), 0.0)
    reversals = {"side": 0, "age": 0, "count": 0}
    checks = {"oscillations": [swings] * p, "reversals": [reversals] * m, "scheduled": []}
    del planner["caution"]
    planner["performance"] = planner["performance"] | checks
    planner["start"] = ((problem["u_min"] + problem["u_max"]) / 2).tolist()  # where spare inputs have been drawn to
    planner |= {"tunings": [], "version": 0, "opposed": np.zeros(m, bool)}
    problem = problem | {"u_target": np.full(m, np.nan)}
    return state | {"problem": problem, "planner": planner, "settings": state["settings"] | {"learn": True}}
