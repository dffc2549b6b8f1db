"""From version 4 to 5: a model has what is known and what its fit left out, and a controller its angles."""

from typing import Any

import numpy as np

State = dict[str, Any]


def upgrade(state: State, kind: str) -> State:
    """The range of each sensor is learned afresh."""
    if kind == "model":
        return _model(state)
    if kind != "controller":
        return state
    problem = state["problem"] | {"x_period": np.full(len(state["problem"]["x_scale"]), np.nan)}
    repeats = [sensor | {"least": -np.inf, "greatest": np.inf} for sensor in state["screen"]["repeats"]]
    screen = state["screen"] | {"repeats": repeats}
    return state | {"model": _model(state["model"]), "problem": problem, "screen": screen}


def _model(state: State) -> State:
    if state["model"] != "ccast" and "equations" not in state.get("learned", ()):
        return state
    learned = state["learned"]
    settings = {"dt": 1.0} | learned["settings"] | {"known": [], "clean": True}
    return state | {"learned": learned | {"settings": settings, "findings": {"left_out": [], "contradictions": []}}}
