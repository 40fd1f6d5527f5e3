"""How kernels are compiled, and kept on disk.

Kernels release the GIL and run on ordinary threads. Numba's own `parallel=True` compiles slowly, and is unsafe after
a fork or under concurrent callers.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from sketchls._backends import members, pattern
from sketchls._backends.cpu.interrupts import deferred_interrupt
from sketchls._common import acceptance

F = TypeVar("F", bound=Callable[..., Any])

# Division does not check for zero. Without Numba's runtime, arrays have no reference counts for threads to fight over.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False}
_INNER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Return the function in a form that is compiled at its first call, and cached on disk where that is possible."""
    dispatcher = _Dispatcher(function, targetoptions={**_OPTIONS, "nogil": True})
    with suppress(OSError, RuntimeError):  # The sources cannot be read, or no folder can be written to.
        # Numba would notice a change only in the kernel's own file. It names the cache's files after this attribute.
        function.__qualname__ += "_" + _digest_of_sources()
        dispatcher.enable_caching()
    return cast(F, dispatcher)


def helper(function: F) -> F:
    """Return the function in a form that is compiled into each kernel that calls it."""
    return cast(F, numba.jit(function, forceinline=True, **_INNER_OPTIONS))


def subroutine(function: F) -> F:
    """Return the function in a form that kernels can call. A long one compiles sooner so than as a `helper`."""
    return cast(F, numba.jit(function, **_INNER_OPTIONS))


@cache
def _digest_of_sources() -> str:
    """Return a short hash of every file whose code or constants end up in a kernel."""
    digest = hashlib.sha256()
    others = [Path(each) for each in (pattern.__file__, acceptance.__file__, members.__file__)]
    for path in [*sorted(Path(__file__).parent.glob("*.py")), *others]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _Dispatcher(CPUDispatcher):  # type: ignore[misc]
    def enable_caching(self) -> None:
        self._cache = _OptionalCache(self.py_func)

    def compile(self, signature: Any) -> Any:
        with deferred_interrupt():
            return super().compile(signature)


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A cache whose failures, such as a full disk or a damaged file, cost only the time to compile again."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # Saving reads the index too.
            super().save_overload(signature, compiled)
