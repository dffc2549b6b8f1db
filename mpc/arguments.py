"""Check what an `MPC` is built from. `signals` checks what its `step` is given."""

from typing import Any

import numpy as np

from ccast.forecaster import Forecaster, Model
from ccast.rows import Array, numbers
from mpc import signals
from mpc.pid import PID
from mpc.problem import Problem

MAX_HORIZON = 2000  # the linearisation grows as its square
MAX_STEPPED_HORIZON = 500  # with levels every tick is a variable, and the work grows as the cube
MAX_PROBE = 0.5  # of the range; the test signal then swings from one limit to the other


def check_parts(model: Any, problem: Any, fallback: Any) -> Any:
    """Refuse parts that do not fit together. Returns the model's layout, if it has one."""
    if isinstance(model, type) or not isinstance(model, Forecaster):
        raise TypeError(f"model is {model!r}; pass a forecaster with fit, update and forecast, such as CCast()")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is {problem!r}; pass a Problem")
    if (problem.horizon or 0) > MAX_HORIZON:
        raise ValueError(f"horizon is {problem.horizon:,} ticks and the most is {MAX_HORIZON:,}; use a longer dt")
    if isinstance(fallback, PID):
        if (fallback.problem.inputs, fallback.problem.outputs) != (problem.inputs, problem.outputs):
            raise ValueError("the fallback PID has other inputs or outputs than the problem; build it on the same one")
    elif fallback not in (None, "hold"):
        raise ValueError(f"fallback is {fallback!r}; pass a PID, 'hold', or None to derive a PID from the model")
    if not isinstance(model, Model) or not model.fitted:
        return None
    layout = model.layout
    if layout.outputs != problem.outputs:
        raise ValueError(f"the model has {layout.outputs} outputs and x_scale has {problem.outputs}; give one each")
    if layout.inputs != problem.inputs + problem.disturbances:
        raise ValueError(
            f"the model has {layout.inputs} inputs, and the problem {problem.inputs} with {problem.disturbances}"
            " measured disturbances; give each input limits, or count it in disturbances="
        )
    return layout


def start_from_known(model: Any, problem: Any, fallback: Any, u0: Any) -> None:
    """Let a model with no log stand on what is known of the plant, if that is enough."""
    if getattr(model, "known", None) and not isinstance(model, type) and not model.fitted:
        check_parts(model, problem, fallback)
        u = signals.starting_input(problem, getattr(fallback, "u", None) if u0 is None else u0)
        d = problem.disturbances
        model.start_from_known(np.r_[u, np.zeros(d)], np.r_[problem.u_range, np.ones(d)], problem.x_scale)


def check_levels(problem: Problem, optimizer: str) -> None:
    if not problem.stepped:
        return
    if optimizer in ("qp", "convex"):
        raise ValueError(f"the {optimizer} optimizer cannot keep inputs on their u_levels; use the sampling optimizer")
    if (problem.horizon or 0) > MAX_STEPPED_HORIZON:
        raise ValueError(
            f"horizon is {problem.horizon:,} ticks and the most with u_levels is {MAX_STEPPED_HORIZON}; raise dt"
        )


def check_successor(problem: Problem, before: Problem) -> None:
    """Refuse a problem that cannot replace another on a running controller."""
    for name in ("inputs", "outputs", "disturbances", "dt"):
        if (new := getattr(problem, name)) != (old := getattr(before, name)):
            raise ValueError(f"the new problem has {name} = {new:g} and the old one {old:g}; build a new MPC")


def checked_probe(value: Any, inputs: int) -> Array:
    probe = numbers("probe", value)
    if probe.shape not in ((), (inputs,)) or not ((probe >= 0) & (probe <= MAX_PROBE)).all():
        raise ValueError(
            f"probe is {probe.tolist()}; pass a share of the range from 0 to {MAX_PROBE}, or one per input"
        )
    return probe


def checked_learn(learn: Any, model: Any) -> bool:
    if not learn and not (hasattr(model, "observe") and getattr(model, "fitted", True)):
        raise ValueError("learn=False needs a model that can filter without learning; pass a fitted CCast")
    return bool(learn)
