"""How kernels are compiled.

They release the GIL and run on ordinary threads. Numba's own `parallel=True` compiles slowly, and is unsafe after
a fork or under concurrent callers.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, and keep the result on disk if there is anywhere to write it."""
    try:
        return cast(F, numba.njit(function, nogil=True, error_model="numpy", cache=True))
    except RuntimeError:
        return cast(F, numba.njit(function, nogil=True, error_model="numpy"))


def helper(function: F) -> F:
    """Compile for use inside kernels only."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(function, error_model="numpy", **options))
