"""A race on a GPU against QR, the normal equations and cuSPARSE's sketch. The problem is made on the device."""

import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from sketchls import SparseSign, solve
from sketchls._backends.cuda import CudaBackend
from sketchls._backends.dlpack import borrow
from sketchls._backends.pattern import SignPattern
from sketchls._cli.gpu_check import SKETCH_ROUTE, explicit_sketch
from sketchls._cli.known import digits, exact_problem, relative_error
from sketchls._cli.report import REPEATS, header, milliseconds, row, timed
from sketchls._common import Array, DType, Host
from sketchls._sketches import NNZ

KINDS = [(np.dtype("float64"), 1e1), (np.dtype("float64"), 1e10), (np.dtype("float32"), 1e1)]
"""The types and the condition numbers that are raced."""
FAILURES = (ImportError, MemoryError, RuntimeError, ValueError)
"""How a peer may fail. That ends no race."""

_NOISE = 10.0  # Over κ, this is ‖r‖/‖b‖. With much more, the data of an ill-conditioned A would not determine x.
_LEEWAY = 10  # the factor by which our error may exceed QR's, or the usual bound on it
_GELS = "cupyx.lapack.gels"


class _Run(NamedTuple):
    result: Any
    seconds: float
    memory: int
    """By how many bytes CuPy's emptied pool grew."""


def race(backend: CudaBackend, m: int, n: int, dtype: DType, cond: float) -> bool:
    """Print a line for each solver, and return whether our answers were right."""
    noise = _NOISE / cond
    A, b, true_x = exact_problem(m, n, cond, noise, dtype, backend.cupy)
    title = f"{m:,} x {n:,}, {dtype}, condition number {cond:.0e}. Each time is the best of {REPEATS}."
    header(title, "Solver", "ms", "Time over ours", "Correct digits", "Estimated", "Memory over A's")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # A nearly square A may lose rank.
        default = _measure(backend, partial(solve, A, b))
        sketched = _measure(backend, partial(solve, A, b, sketch=SparseSign()))

    def report(name: str, run: _Run, x: Host | None, estimate: str = "") -> float:
        error = math.inf if x is None else relative_error(x, true_x)
        correct = "" if x is None else f"{digits(error):.1f}"
        memory = f"{run.memory / A.nbytes:.2f}" if run.memory else ""
        row(name, milliseconds(run.seconds), f"{run.seconds / default.seconds:.2f}", correct, estimate, memory)
        return error

    def report_ours(name: str, run: _Run) -> float:
        return report(name, run, backend.to_host(run.result.x), f"{digits(float(run.result.forward_error)):.1f}")

    size = sketched.result.sketch_size
    route = f"{SKETCH_ROUTE} of {size:,} rows" if size < m else "QR of A, which took the place of a sketch"
    errors = [
        report_ours(f"sketchls ({default.result.method})", default),
        report_ours(f"sketchls, by {route}", sketched),
    ]
    allowed = math.sqrt(n) * np.finfo(dtype).eps * cond * (1 + cond * noise)  # Wedin's bound
    for name, prepare in _peers(backend, A, b, SignPattern(seed=0, size=size, nnz=min(NNZ, size))).items():
        try:
            run = _measure(backend, prepare())
            x = backend.to_host(run.result) if run.result.ndim == 1 else None
        except FAILURES as failure:
            row(name, type(failure).__name__, "", "", "", "")
            continue
        error = report(name, run, x)
        if name == _GELS and error < math.inf:
            allowed = max(allowed, error)
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()  # The next problem may need that memory.
    is_right = bool(max(errors) <= _LEEWAY * allowed)
    if not is_right:
        print("\nFAILED: sketchls has too few correct digits.")
    return is_right


def _peers(
    backend: CudaBackend, A: Array, b: Array, pattern: SignPattern
) -> dict[str, Callable[[], Callable[[], Any]]]:
    """Return what prepares each call to be timed. A solver's call gives x, and a sketch's a matrix."""

    def by_cusparse() -> Callable[[], Array]:
        S = import_module("cupyx.scipy.sparse").csr_matrix(explicit_sketch(pattern, len(A)).astype(A.dtype))
        return lambda: S @ A

    return {
        _GELS: lambda: partial(import_module("cupyx.lapack").gels, A, b),
        "normal equations": lambda: lambda: backend.cupy.linalg.solve(A.T @ A, A.T @ b),
        "the sketch alone, by the scatter kernel": lambda: partial(backend.sparse_sign, A, None, pattern),
        "the sketch alone, by cuSPARSE with S at hand": by_cusparse,
        "torch.linalg.lstsq (gels)": lambda: lambda: by_pytorch(A, b[:, None])[:, 0],
    }


def by_pytorch(A: Array, B: Array) -> Array:
    """Return the solution by PyTorch's gels, for a matrix or a stack of them."""
    torch = import_module("torch")
    if not torch.cuda.is_available():
        raise ImportError("PyTorch has no CUDA")
    X = torch.linalg.lstsq(torch.from_dlpack(A), torch.from_dlpack(B), driver="gels").solution
    x, _ = borrow(X, "x")
    return x


def _measure(backend: CudaBackend, function: Callable[[], Any]) -> _Run:
    pool = backend.cupy.get_default_memory_pool()
    pool.free_all_blocks()
    before = pool.total_bytes()
    result, seconds = timed(backend, function)
    return _Run(result, seconds, pool.total_bytes() - before)
