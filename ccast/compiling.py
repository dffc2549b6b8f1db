"""How kernels are compiled. They keep NaN and infinity, and may reorder sums."""

from typing import Any

from numba import njit
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_LEAN: dict[str, Any] = _OPTIONS | {"_nrt": False}

kernel = njit(cache=True, nogil=True, **_OPTIONS)

lean = njit(cache=True, nogil=True, **_LEAN)
"""A kernel that allocates nothing. It does not count references to its arrays, which can take a third of the time."""

part = register_jitable(**_LEAN)
"""As `lean`, with no entry from Python to compile. Called from Python, it runs as Python."""

allocating_part = register_jitable(**_OPTIONS, _nrt=True)
