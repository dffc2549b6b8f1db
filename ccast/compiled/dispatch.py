"""Calls a kernel without looking up the types of its tables again, which takes longer than a short forecast does."""

from collections.abc import Callable
from typing import Any


def direct(kernel: Any) -> Callable[..., Any]:
    """While the first argument is the same tuple as last time, go straight to the kernel's one compiled version.

    The other arguments are then not examined, so arrays must always be C-contiguous and of the same type.
    """
    known: tuple[Any, Any] = (None, None)

    def call(tables: Any, *rest: Any) -> Any:
        nonlocal known
        last, compiled = known
        if tables is last:
            return compiled(tables, *rest)
        result, versions = kernel(tables, *rest), list(getattr(kernel, "overloads", {}).values())
        if len(versions) == 1:
            known = tables, versions[0].entry_point
        return result

    return call
