"""How kernels are compiled and cached. Use these decorators, and never numba's own `cache=True`, which can fail."""

import ast
import hashlib
import importlib.util
import logging
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGES = ("ccast", "mpc", "sim")
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function, **options: Any) -> Function:
    """A compiled function that honours NaN, may reorder sums, and releases the interpreter lock."""
    return _cached(function, nogil=True, **_OPTIONS, **options)


def strict(function: Function) -> Function:
    """A compiled function whose arithmetic is done as written, and which raises on a division by zero."""
    return _cached(function)


def lean(function: Function) -> Function:
    """A kernel that allocates nothing. It counts no references to its arrays, which can take a third of the time."""
    return kernel(function, _nrt=False)


part = register_jitable(**_OPTIONS, _nrt=False)
"""A `lean` kernel with no entry from Python to compile. Called from Python, it runs as Python."""

inlined_part = register_jitable(**_OPTIONS, _nrt=False, forceinline=True)
"""A `part` so short that passing it its tables would take about as long as its work."""

allocating_part = register_jitable(**_OPTIONS, _nrt=True)


def _cached(function: Function, **options: Any) -> Function:
    """numba's cache does not see a change to what a kernel takes from other files, so their hash goes in its name."""
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    compiled = njit(**options)(function)
    try:
        from ccast.compiled.cache import ForgivingCache

        compiled._cache = ForgivingCache(function)
    except (RuntimeError, OSError):
        _warn_uncached("no cache folder is writable; set NUMBA_CACHE_DIR to one that is")
    except (ImportError, AttributeError, TypeError):
        _warn_uncached("this release of numba keeps its cache in another way; install one that ccast asks for")
    return compiled


@cache
def _warn_uncached(reason: str) -> None:
    logging.getLogger(__name__).warning("ccast compiles its kernels at every start, because %s", reason)


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module's source, and of every module of this project that it imports, directly or not."""
    found, pending = {module}, [module]
    while pending:
        new = _imports(pending.pop()) - found
        found |= new
        pending += new
    return hashlib.sha256("".join(map(_source, sorted(found))).encode()).hexdigest()[:12]


@cache
def _imports(module: str) -> frozenset[str]:
    """The project's modules that are imported at the top of this one."""
    names = set()
    for node in ast.parse(_source(module)).body:
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), sys.modules[module].__package__
            )
            names |= {origin, *(f"{origin}.{alias.name}" for alias in node.names)}
    return frozenset(name for name in names if name.partition(".")[0] in _PACKAGES and name in sys.modules)


@cache
def _source(module: str) -> str:
    return Path(str(sys.modules[module].__file__)).read_text("utf-8")
