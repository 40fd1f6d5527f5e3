"""`dense.py --device cuda`. This file has not run on a GPU."""

import time
from functools import partial

import numpy as np
from measure import table

import sketchls
from sketchls._backends.cpu.backend import explicit
from sketchls._backends.cuda import CudaBackend, require_cupy
from sketchls._backends.pattern import SignPattern


def measure(cupy, function):
    """The best synchronised time, the growth of an emptied memory pool, and the result; None if it cannot fit."""
    pool, times = cupy.get_default_memory_pool(), []
    pool.free_all_blocks()
    before = pool.total_bytes()
    try:
        for _ in range(4):  # the first call compiles
            cupy.cuda.Device().synchronize()
            start = time.perf_counter()
            result = function()
            cupy.cuda.Device().synchronize()
            times.append(time.perf_counter() - start)
    except MemoryError:
        return None
    return min(times), pool.total_bytes() - before, result


def race(cupy, title, A, b):
    import cupyx.lapack
    import cupyx.scipy.sparse

    m, n = A.shape
    solvers = {
        "auto": lambda: sketchls.solve(A, b).x,
        "spir": lambda: sketchls.solve(A, b, method="spir").x,
        "cupyx.lapack.gels": lambda: cupyx.lapack.gels(A, b),
        "cupy.linalg.lstsq": lambda: cupy.linalg.lstsq(A, b, rcond=None)[0],
    }
    read = measure(cupy, partial(cupy.matmul, A, cupy.ones(n)))[0]

    def row(name, function, error=lambda result: ""):
        if (outcome := measure(cupy, function)) is None:
            return [name, "out of memory", "", "", ""]
        seconds, memory, result = outcome
        return [name, f"{seconds:.4f}", f"{seconds / read:.1f}", f"{memory / A.nbytes:.0%}", error(result)]

    rows = [row(name, solver, lambda x: f"{sketchls.backward_error(A, b, x):.0e}") for name, solver in solvers.items()]
    pattern = SignPattern(seed=0, size=20 * n, nnz=8)
    S = cupyx.scipy.sparse.csr_matrix(explicit(pattern, m).tocsr())
    backend = CudaBackend(A.device)
    rows.append(row("sketch: our scatter kernel", partial(backend.sparse_sign, A, None, pattern)))
    rows.append(row("sketch: cuSPARSE, S already built", lambda: S @ A))
    rows.append(row("fused pass", partial(backend.gradient, A, None, cupy.ones((n, 1)), b[:, None])))
    print(f"\n## {m:,}×{n:,} {title} (one read: {read:.5f} s)\n")
    table(["solver", "seconds", "reads", "extra memory", "backward error"], rows)


def main(problems):
    cupy = require_cupy()
    name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    print(f"{name}; CuPy {cupy.__version__}, NumPy {np.__version__}")
    for title, make in problems:
        try:
            race(cupy, title, *map(cupy.asarray, make()))
        except MemoryError:
            print(f"\n{title}: does not fit on this GPU. Lower --scale.")
