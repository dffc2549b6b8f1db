"""Runs a throwaway controller before real time begins, so that no tick has to compile or import anything."""

import copy
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ccast.planning import Plannable, Trainable
from mpc.problem import Problem

ROWS, TICKS = 200, 60


def stand_in(model: Any, problem: Problem) -> Any:
    """A copy of the model that is fitted, to made-up rows if need be."""
    rng, model = np.random.default_rng(0), copy.deepcopy(model)
    if not getattr(model, "fitted", True):
        u = rng.uniform(-1, 1, (ROWS, problem.inputs + problem.disturbances))
        x = u.sum(axis=1, keepdims=True) + 0.1 * rng.standard_normal((ROWS, problem.outputs))
        u[:, : problem.inputs] = problem.u_min + problem.u_range * (1 + u[:, : problem.inputs]) / 2
        model.fit(x * problem.x_scale, u)
    return model


def rehearse(build: Callable[..., Any], model: Any, problem: Problem) -> None:
    """Control a copy of the model through readings that surprise it, which reach its rarer paths as well."""
    rng, model = np.random.default_rng(0), stand_in(model, problem)
    if isinstance(model, Plannable):  # it may become steerable later, or cease to be
        model.steerable()
        model.steerable = itertools.cycle([False, True]).__next__  # type: ignore[method-assign]
    if isinstance(model, Trainable):
        model.trains_inline = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        controller = build(model, problem)
    layout, measured = getattr(model, "layout", None), np.zeros(problem.disturbances)
    x = setpoint = np.nan_to_num(layout.last_x) if layout else np.zeros(problem.outputs)
    for tick in range(TICKS if layout else 2):
        action = controller.step(x, setpoint, measured=measured)
        x = setpoint if action.expected is None else action.expected
        x = x + problem.x_scale * rng.standard_normal(problem.outputs) * (tick > 5)
