"""Forecasts as a differentiable torch function of the plans."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccast.method.engine import Engine
from ccast.rows import Array, Codes


class Means(torch.autograd.Function):
    """The means (N, H, p) under plans u (N, H, m). The gradient is that along each plan's own regimes."""

    @staticmethod
    def forward(context: Any, u: Tensor, engine: Engine, label: Codes, level: Array) -> Tensor:
        plans = u.detach().numpy().copy()
        if context.needs_input_grad[0]:  # the model may take further rows before the gradient is asked for
            context.parts = copy.deepcopy(engine, {id(engine.window): None}), plans, label, level
        return torch.from_numpy(np.stack([engine.forecast(plan, label, level, 0).mean for plan in plans]))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        engine, plans, label, level = context.parts
        jacobians = (torch.from_numpy(engine.linearise(plan, label, level, 0)[1]) for plan in plans)
        pulled = [each.reshape(-1) @ jacobian for each, jacobian in zip(gradient, jacobians, strict=True)]
        return torch.stack(pulled).reshape(plans.shape), None, None, None
