"""The optimizers by name. Each is imported only when asked for."""

import importlib
import inspect
from typing import TYPE_CHECKING, Any, Protocol

from ccast.rows import Array

if TYPE_CHECKING:
    from mpc.planning.task import Task

_CLASSES = {"sampling": "Sampling", "convex": "Convex", "qp": "QP"}
OPTIMIZERS = tuple(_CLASSES)


class Optimizer(Protocol):
    """It keeps nothing from one solve to the next, so a failure spoils no later one and there is nothing to save."""

    @property
    def local(self) -> "Optimizer | None":
        """What solves the same problem for the linearisation alone, in the steps of `trust_region`."""

    def prepare(self, task: "Task") -> None:
        """Allocate or build whatever the task's sizes call for."""

    def solve(self, task: "Task") -> Array:
        """The best plan z (n,), or an exception that says why there is none."""


def make_optimizer(name: str, seed: int, options: dict[str, Any]) -> Optimizer:
    """Check a name and the options that go with it."""
    if name not in OPTIMIZERS:
        raise ValueError(f"unknown optimizer {name!r}; choose one of {', '.join(OPTIMIZERS)}")
    kind = getattr(importlib.import_module(f"{__name__}.{name}"), _CLASSES[name])
    accepted = inspect.signature(kind).parameters
    for option in options.keys() - accepted.keys():
        owner = "convex" if option == "extend" else "sampling"
        raise ValueError(f"{option}= belongs to the {owner} optimizer, not to {name}; leave it out or use {owner}")
    return kind(**options, **({"seed": seed} if "seed" in accepted else {}))
