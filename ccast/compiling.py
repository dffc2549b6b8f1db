"""How kernels are compiled and cached. They honour NaN, may reorder sums, and release the interpreter lock."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Function, **options: Any) -> Function:
    """numba's cache does not see a change to what a kernel takes from other files, so their hash goes in its name."""
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    return njit(cache=True, nogil=True, **_OPTIONS, **options)(function)


def lean(function: Function) -> Function:
    """A kernel that allocates nothing. It counts no references to its arrays, which can take a third of the time."""
    return kernel(function, _nrt=False)


part = register_jitable(**_OPTIONS, _nrt=False)
"""As `lean`, with no entry from Python to compile. Called from Python, it runs as Python."""

allocating_part = register_jitable(**_OPTIONS, _nrt=True)


@cache
def _fingerprint(module: str) -> str:
    """Of a module's source and, in turn, that of each module of this project that it imports names from."""
    source = Path(str(sys.modules[module].__file__)).read_text("utf-8")
    imported = re.findall(r"^from ((?:ccast|mpc)\.[\w.]+) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_fingerprint, imported)]).encode()).hexdigest()[:12]
