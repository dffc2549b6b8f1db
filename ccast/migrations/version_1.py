"""From format version 1 to 2."""

import math
from typing import Any

import numpy as np
from numpy.lib import recfunctions


def _model_from_1(state: dict[str, Any], kind: str) -> dict[str, Any]:
    """In C-CAST the whole disturbance lasted, every output read every state, and the inputs counted as independent."""
    model = state.get("model") if kind == "controller" else state
    if isinstance(model, dict) and model.get("model") == "ccast" and "tables" in model.get("learned", {}):
        model["learned"]["settings"]["nonlinear"] = True  # as a new model would have it
        tables = model["learned"]["tables"]
        output = tables["stream"]["output"]
        lasting = output["offset"] + 9 * output["slope"]  # the slope faded by a tenth each tick
        tables["stream"]["output"] = recfunctions.append_fields(output, "lasting", lasting, usemask=False)
        inputs = len(tables["lags"]["scale"]) - len(output)
        tables["lags"]["reads"] = np.tile(np.arange(len(tables["lags"]["rate"]) + 1), (len(output), 1))
        tables["readouts"]["independence"] = np.ones((len(tables["readouts"]["rows"]), inputs))
    return state


def _controller_from_1(state: dict[str, Any]) -> dict[str, Any]:
    """Version 2 adds the plan's grid, and checks on the signals and on the loop, which start afresh."""
    p, m, d = len(state["gate"]["last"]), len(state["u"]), len(state["measured"])
    inf, nan = math.inf, math.nan
    sensor: dict[str, Any]
    oscillation: dict[str, Any]
    offset: dict[str, Any]
    sensor = dict.fromkeys(("repeats", "age", "period", "pushed"), 0) | {"inputs": None, "frozen": False}
    sensor |= {"last": nan, "change": 0.0, "quantum": inf, "restless": 0.0, "usual_hold": 0.0}
    screen = {
        "measured": {"scale": [inf] * d, "last": list(state["measured"]), "usual": [0.0] * d, "refused": [0] * d},
        "repeats": [sensor] * p,
        "readbacks": [{"last": nan, "astray": False, "refused": 0}] * m,
        "expected": [nan] * p,
    }
    oscillation = dict.fromkeys(("side", "age", "half", "period", "swings", "judged_period", "rest"), 0)
    oscillation |= {"peak": 0.0, "judged_peak": inf, "detuning": 1.0, "driven": False}
    offset = dict.fromkeys(("ticks", "readings", "windows"), 0)
    offset |= {"total": 0.0, "disturbed": False, "last": inf, "least": inf, "grown": False}
    problem = state["problem"] | {"u_price": np.zeros(m), "x_price": np.zeros(p), "u_levels": [None] * m}
    problem |= {"min_hold": np.zeros(m, np.int64), "limit_rank": np.ones(p, np.int64)}
    plan = state["planner"]["inputs"]
    planner = state["planner"] | {
        "grid": None if plan is None else list(range(len(plan))),
        "performance": {"oscillations": [oscillation] * p, "offsets": [offset] * p, "setpoints": [nan] * p},
        "deadlock": state["planner"]["deadlock"] | {"overload": 0.0},
        "caution": 0,
        "far_sighted": False,
        "settling": len(state["planner"]["steps"]),
        "scheduled": np.zeros((2, p), bool),
        "band": None if state["planner"]["extra_margin"] is None else [problem["x_min"], problem["x_max"]],
        "measured_scale": [inf] * d,
    }
    return state | {"problem": problem, "ages": None, "screen": screen, "planner": planner}


def _comparison_from_1(state: dict[str, Any]) -> dict[str, Any]:
    """Version 2 adds schedules, the limits that each action named, and the total that the verdict speaks of."""
    added: dict[str, Any] = {"schedules": {}, "binding": [], "given_up": []}
    runs = {name: [run | added for run in each] for name, each in state["runs"].items()}
    return state | {"runs": runs, "objective": ""}


def upgrade(state: dict[str, Any], kind: str) -> dict[str, Any]:
    state = _model_from_1(state, kind)
    if kind == "comparison":
        return _comparison_from_1(state)
    return _controller_from_1(state) if kind == "controller" else state
