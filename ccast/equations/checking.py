"""A user's module, copied and checked at the door. Whatever goes wrong inside it becomes one error that names it."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ccast.equations import EquationsError
from ccast.rows import Array


def name_of(module: nn.Module) -> str:
    """Its class, as the user wrote it."""
    return nn.utils.parametrize.type_before_parametrizations(module).__name__


def checked_copy(module: Any) -> nn.Module:
    """A copy in double precision, with dropout and the like turned off."""
    if isinstance(module, type):
        raise TypeError(f"equations is the class {module.__name__}; pass an instance, {module.__name__}()")
    if not isinstance(module, nn.Module):
        raise TypeError(f"equations is {module!r}; pass a torch.nn.Module with start, forward(s, u) and output(s, u)")
    if not callable(getattr(module, "output", None)):
        raise EquationsError(f"{name_of(module)} has no output(s, u); add one that returns the readings, (N, outputs)")
    start_of(module)
    for name, value in module.named_parameters():
        if not value.isfinite().all():
            raise EquationsError(f"{name_of(module)}.{name} is not finite; give it a first guess")
    try:
        with torch.inference_mode(False):
            return _picklable(copy.deepcopy(module).double().eval())
    except Exception as error:
        raise EquationsError(f"{name_of(module)} cannot be copied ({error}); compute in forward, not before") from error


def _picklable(module: nn.Module) -> nn.Module:
    """torch gives a parametrized module a class that refuses to be pickled, and a worker process must be sent it."""
    for part in filter(nn.utils.parametrize.is_parametrized, module.modules()):
        kind = type(part)
        members = {name: member for name, member in vars(kind).items() if name != "__getstate__"}
        part.__class__ = type(kind.__name__, kind.__bases__, members)
    return module


def start_of(module: nn.Module) -> Array:
    """(n,) its rough state."""
    given = getattr(module, "start", None)
    try:
        start = np.array(given.detach().tolist() if isinstance(given, Tensor) else given, float)
    except (TypeError, ValueError):
        start = np.empty(0)
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise EquationsError(
            f"{name_of(module)}.start is {given!r}; give a rough value for each state, as (0.8, 320.0)"
        )
    return start


def called(module: nn.Module, method: str, s: Tensor, u: Tensor, width: int) -> Tensor:
    """The value (N, width) of its `forward` or `output`."""
    try:
        value = module(s, u) if method == "forward" else getattr(module, method)(s, u)
    except Exception as error:
        raise EquationsError(
            f"{name_of(module)}.{method} raised {type(error).__name__}: {error}; it is given batches, s (N, "
            f"{s.shape[1]}) and u (N, {u.shape[1]}), in double precision"
        ) from error
    if not isinstance(value, Tensor) or value.shape != (len(s), width):
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        columns = "state in start" if method == "forward" else "column of x"
        raise EquationsError(
            f"{name_of(module)}.{method} returned {found} for s of shape {tuple(s.shape)}; return a tensor of shape "
            f"{(len(s), width)}, with one column for each {columns}"
        )
    return value


def not_finite(module: nn.Module, what: str, s: Array, u: Array) -> EquationsError:
    """`what` is such as "forward", for a failure at the state s under the inputs u."""
    point = ", ".join(
        f"{name} = [{', '.join(f'{each:.6g}' for each in values)}]" for name, values in (("s", s), ("u", u))
    )
    return EquationsError(
        f"{name_of(module)}.{what} gives NaN or an infinite value near {point}; check start and the first guesses, "
        "and clamp what goes into a root, a logarithm or a division"
    )
