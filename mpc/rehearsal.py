"""Runs a throwaway controller before real time begins, so that no tick has to compile or import anything."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ccast.planning import Trainable
from mpc.learning import FIRST_FIT
from mpc.problem import Problem

TICKS = 60


def rehearse(build: Callable[..., Any], model: Any, problem: Problem) -> None:
    """Control a copy of the model through readings that surprise it, which reach its rarer paths as well."""
    rng, model = np.random.default_rng(0), copy.deepcopy(model)
    if not getattr(model, "fitted", True):
        low = np.concatenate([problem.u_min, np.zeros(problem.disturbances)])
        high = np.concatenate([problem.u_max, np.ones(problem.disturbances)])
        u = rng.uniform(low, high, (FIRST_FIT, len(low)))
        x = (u / (high - low)).sum(axis=1, keepdims=True) + 0.1 * rng.standard_normal((FIRST_FIT, problem.outputs))
        model.fit(x * problem.x_scale, u)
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
