"""Runs a throwaway controller before real time begins, so that no tick has to compile or import anything."""

import copy
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ccast.forecaster import Model
from ccast.planning import Plannable, Trainable, linear_in_plan
from ccast.rows import Array
from mpc.problem import Problem

ROWS = 200  # made up for a model that is not fitted yet
NOISE = 0.1  # in x_scale, of those rows
TICKS = 60  # enough for wild readings to bring about a change of regime
CALM_TICKS = 6  # come first, while the model is still trusted and so the optimizer runs
NEW_LABEL, NEW_LABEL_TICK = "a label that only the rehearsal has", 3


def stand_in(model: Any, problem: Problem) -> Any:
    """A copy of the model that is fitted, to made-up rows if need be."""
    model = copy.deepcopy(model)
    if not getattr(model, "fitted", True):
        has_equations = isinstance(model, Model) and getattr(model, "equations", None) is not None
        model.fit(*(_rows_of_equations(model, problem) if has_equations else _plain_rows(problem)))
    return model


def _plain_rows(problem: Problem) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (ROWS, problem.inputs + problem.disturbances))
    x = u.sum(axis=1, keepdims=True) + NOISE * rng.standard_normal((ROWS, problem.outputs))
    u[:, : problem.inputs] = problem.u_min + problem.u_range * (1 + u[:, : problem.inputs]) / 2
    return x * problem.x_scale, u


def _rows_of_equations(model: Any, problem: Problem) -> tuple[Array, Array]:
    """Equations cannot be fitted to just any rows, so they get their own response."""
    from ccast.equations.made_up import guessed_outputs

    rng = np.random.default_rng(0)
    u = problem.u_min + problem.u_range * (0.5 + NOISE * rng.uniform(-1, 1, (ROWS, problem.inputs)))
    u = np.pad(u, ((0, 0), (0, problem.disturbances)))
    x = guessed_outputs(model.equations, model.dt, problem.outputs, u)
    return x + NOISE * problem.x_scale * rng.standard_normal(x.shape), u


def rehearse(build: Callable[..., Any], model: Any, problem: Problem) -> None:
    """Control a copy of the model through a new label and readings that surprise it, which reach its rarer paths."""
    rng = np.random.default_rng(0)
    model = stand_in(model, problem)
    if isinstance(model, Plannable):
        _open_every_path(model)
    if isinstance(model, Trainable):
        model.trains_inline = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        controller = build(model, problem)
    layout = getattr(model, "layout", None)
    measured = np.zeros(problem.disturbances)
    x = setpoint = np.nan_to_num(layout.last_x) if layout else np.zeros(problem.outputs)
    for tick in range(TICKS if layout else 2):  # a user's own model may be slow: one tick for each way to roll it out
        sig = NEW_LABEL if layout and layout.labelled and tick == NEW_LABEL_TICK else None
        action = controller.step(x, setpoint, sig, measured=measured)
        x = setpoint if action.expected is None else action.expected
        if tick >= CALM_TICKS:
            x = x + problem.x_scale * rng.standard_normal(problem.outputs)


def _open_every_path(model: Any) -> None:
    """Later on the model may become linear or cease to be, and an input may come to show its effect."""
    linear_in_plan(model)  # loads whatever the real answer takes
    model.is_linear = itertools.cycle([True, False]).__next__
    clear = np.full(len(model.excitation()), np.inf)
    model.excitation = lambda: clear
