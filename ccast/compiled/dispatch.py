"""Calls a kernel without looking up the types of its tables again, which takes longer than a short forecast does."""

from collections.abc import Callable
from typing import Any

import numba


def direct(kernel: Any) -> Callable[..., Any]:
    """While the first argument is the same tuple as last time, go straight to the version that served that call.

    The other arguments are then not examined, so arrays must always be C-contiguous and of the same type.
    """
    known: tuple[Any, Any] = (None, None)

    def call(tables: Any, *rest: Any) -> Any:
        nonlocal known
        last, compiled = known
        if tables is last:
            return compiled(tables, *rest)
        result = kernel(tables, *rest)
        versions = getattr(kernel, "overloads", {})
        if len(versions) > 1:
            signature = tuple(map(numba.typeof, (tables, *rest)))
            versions = {signature: versions[signature]} if signature in versions else {}
        for version in versions.values():
            known = tables, version.entry_point
        return result

    return call
