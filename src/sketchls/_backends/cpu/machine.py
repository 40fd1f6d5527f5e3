"""What this machine has, and how much of it this process may use."""

import os
import sys
from collections.abc import Iterator
from functools import cache

from sketchls._backends.cpu import cgroups
from sketchls._backends.cpu.interrupts import deferred_interrupt

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@cache
def cores() -> int:
    """Return the processors of this machine or container. Routes are planned for these, whatever the thread limit."""
    count = os.cpu_count() or 1
    return min(count, cgroups.processor_quota() or count)


def usable_cores() -> int:
    """Return the processors that this process may run on at present."""
    if hasattr(os, "sched_getaffinity"):
        return min(cores(), len(os.sched_getaffinity(0)))
    if sys.platform == "win32":
        with deferred_interrupt():
            import psutil
        return min(cores(), len(psutil.Process().cpu_affinity()) or cores())
    return cores()


def threads_in_environment() -> int:
    """Return the threads that the usual variables allow, for a BLAS that has no limit to read."""
    limits = [cores()]
    for name in _THREAD_VARIABLES:
        outermost = os.environ.get(name, "").split(",")[0]  # OpenMP takes a count for each level of nesting.
        if outermost.isdecimal():
            limits.append(max(int(outermost), 1))
    return min(limits)


@cache
def vector_width() -> int:
    """Return the doubles in a vector register, as NumPy sees it. Asking Numba would import it."""
    features = getattr(sys.modules.get("numpy._core._multiarray_umath"), "__cpu_features__", {})
    if features.get("AVX512_SKX"):
        return 8
    return 4 if features.get("AVX2") else 2


def free_memory() -> int:
    """Return the bytes that can still be allocated, within the limits of the process, its container or its job."""
    with deferred_interrupt():
        import psutil
    return min([int(psutil.virtual_memory().available), *cgroups.free_memory(), *_within_own_limits()])


def _within_own_limits() -> Iterator[int]:
    """Yield the bytes that are left under `ulimit -v` and `ulimit -d`, where the system enforces them."""
    if sys.platform == "linux":
        with deferred_interrupt():
            import psutil
        process = psutil.Process()
        usage = process.memory_info()
        for resource, used in (psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data):
            limit, _ = process.rlimit(resource)
            if limit != psutil.RLIM_INFINITY:
                yield max(limit - used, 0)
