"""Whether a card gives right answers. The CPU is the judge.

A right x is not enough, since the solver can hide a wrong kernel by falling back to QR. So each solve must also end on
its own route, each pass is compared with NumPy's, and each file of kernels must have run and passed its proof.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sketchls import SparseSign, backward_error, solve
from sketchls._backends.cuda import CudaBackend, proof
from sketchls._backends.division import Batch, Divisor
from sketchls._backends.pattern import SignPattern
from sketchls._cli.known import relative_error
from sketchls._cli.report import header, row
from sketchls._common import Array, Host
from sketchls._sketches import NNZ
from sketchls._solver.iteration import SLACK
from sketchls.problems import random_problem, sparse_problem

SKETCH_ROUTE = "scatter sketch and cuSOLVER's QR"
"""The route for a matrix that is too ill conditioned for its Gram matrix."""

_SKETCH_ROWS = 400
_MOST_ENTRIES = 2**22  # in the matrix whose passes are compared: enough to fill any card, and quick for NumPy
# How far a pass may be from NumPy's. That allows for the longest sums, and one lost row would change it by more.
_IN_DOUBLE = 1e-11
_IN_SINGLE = 2e-7
_FITS_IN_SINGLE = 1e-5  # A fit to noise magnifies the rounding.
_MEMBER = (64, 8)  # the shape of [b A] in one of many small fits


class _Trial(NamedTuple):
    name: str
    A: Any
    b: Host
    options: dict[str, Any]
    method: str
    """The one that the solution must report."""


class _Probe(NamedTuple):
    name: str
    run: Callable[[], Array]
    expected: Host
    tolerance: float = _IN_DOUBLE


def check(backend: CudaBackend, m: int, n: int) -> bool:
    """Print the checks, and return whether all passed. The passes are tried on up to m×n entries."""
    n = min(n, math.isqrt(_MOST_ENTRIES))
    m = min(m, _MOST_ENTRIES // n)
    header("Whole solves.", "Check", "Backward error", "Result")
    results = [_line(case.name, _judge_solve, backend, case) for case in _cases()]
    header(f"Each pass over a {m:,} x {n:,} matrix, against NumPy's.", "Pass", "Relative error", "Result")
    with backend.context():
        results += [_line(one.name, _judge_pass, backend, one) for one in _passes(backend, m, n)]
    return all(results)


def check_kernels(backend: CudaBackend, *, all_ran: bool = True) -> bool:
    """Print how the kernels fared in the proofs so far, and return whether none failed.

    If `all_ran`, a file that has never run counts as a failure.
    """
    header("The kernels' proofs.", "File", "Programs proven", "Result")
    number = backend.device.id
    results = []
    for file in sorted(path.name for path in files("sketchls._backends.cuda").iterdir() if path.name.endswith(".cu")):
        proven = sum((name, device) == (file, number) for name, _, device in proof.proven)
        flaw = proof.flaws.get((file, number), "it never ran" if all_ran and not proven else None)
        verdict = "ok" if proven else "not used"
        row(file, proven, verdict if flaw is None else f"FAILED: {flaw}")
        results.append(flaw is None)
    return all(results)


def _line(name: str, judge: Callable[..., tuple[float, str | None]], *args: Any) -> bool:
    """Print the error and the complaint that the judge returns, and return whether it had none."""
    try:
        with warnings.catch_warnings(action="error"):
            error, complaint = judge(*args)
    except Exception as failure:  # Whatever it is, it belongs in the report.
        row(name, "", f"FAILED: {failure!r}")
        return False
    row(name, f"{error:.1e}", "ok" if complaint is None else f"FAILED: {complaint}")
    return complaint is None


def _cases() -> Iterator[_Trial]:
    """Yield small problems that between them take every route of a dense and a sparse matrix."""
    A, b = random_problem(3000, 40, cond=10, residual_norm=1)[:2]
    by_sketch = {"sketch": SparseSign(_SKETCH_ROWS)}
    targets = np.column_stack([np.roll(b, shift) for shift in range(12)])
    yield _Trial("float64, by the Gram matrix", A, b, {"method": "gram"}, "gram")
    yield _Trial("float32, column-major", np.asfortranarray(A, np.float32), b.astype(np.float32), by_sketch, "spir")
    yield _Trial("float32, 12 targets", A.astype(np.float32), targets.astype(np.float32), by_sketch, "spir")
    yield _Trial("complex128", A + 1j * A[::-1], b + 0j, by_sketch, "spir")
    yield _Trial("by Householder QR", A, b, {"method": "direct"}, "direct")
    yield _Trial(f"condition number 1e10, by {SKETCH_ROUTE}", *random_problem(3000, 40)[:2], by_sketch, "spir")
    yield _Trial("wide", A.T, b[:40], by_sketch, "spir")
    yield _Trial("sparse", *sparse_problem(3000, 40), by_sketch, "spir")


def _judge_solve(backend: CudaBackend, case: _Trial) -> tuple[float, str | None]:
    solution = solve(_uploaded(backend, case.A), _uploaded(backend, case.b), **case.options)
    x = backend.to_host(solution.x)
    error = float(np.max(backward_error(case.A, case.b, x))) if np.isfinite(x).all() else math.inf
    if not error <= SLACK * np.finfo(case.A.dtype).eps / 2:
        return error, "x is wrong"
    factored_rows = _SKETCH_ROWS if "sketch" in case.options else max(case.A.shape)
    if (solution.method, solution.sketch_size) != (case.method, factored_rows):
        return error, f"it fell back to {solution.method!r}, on {solution.sketch_size:,} rows"
    return error, None


def _passes(backend: CudaBackend, m: int, n: int) -> Iterator[_Probe]:
    """Yield passes that between them run every kernel, on enough rows that many blocks work at once."""
    rng = np.random.default_rng(0)
    single = rng.standard_normal((m, n), np.float32)
    A = single.astype(float)
    X = rng.standard_normal((n, 12))
    B = rng.standard_normal((m, 12))
    pattern = SignPattern(seed=0, size=_SKETCH_ROWS, nnz=NNZ)
    S = explicit_sketch(pattern, m)
    G = A.T @ A
    gradient = A.T @ (B - A @ X)
    d_single, d_A, d_X, d_B = (_uploaded(backend, M) for M in (np.asfortranarray(single), A, X, B))
    d_x = d_X[:, :1]
    d_b = d_B[:, :1]

    def of_either(name: str, M: Array) -> Iterator[_Probe]:
        yield _Probe(f"sketch, {name}", lambda: backend.sparse_sign(M, None, pattern), S @ A)
        yield _Probe(f"gradient, {name}", lambda: backend.gradient(M, None, d_x, d_b)[0], gradient[:, :1])
        yield _Probe(f"Gram matrix, {name}", lambda: backend.normal_equations(M, None, d_b)[0], G)
        yield _Probe(f"column norms, {name}", lambda: backend.safe_norms(M), np.sqrt(G.diagonal()))

    yield from of_either("float64, row-major", d_A)
    yield from of_either("float32, column-major", d_single)
    yield _Probe("gradient, 12 targets", lambda: backend.gradient(d_A, None, d_X, d_B)[0], gradient)
    yield _Probe("Gram matrix in float32", lambda: backend.single_normal_equations(d_A, None, d_b)[0], G, _IN_SINGLE)

    pivot = 2 * math.sqrt(np.max(np.sum(A * A, axis=1)))  # so that no row is heavy
    divisor = Divisor(*(_uploaded(backend, M) for M in (pivot * np.eye(n), pivot * X, X)))
    products = np.hstack([G / pivot, gradient]) / pivot
    yield _Probe("division of rows", lambda: backend.divide(Batch(d_A, d_B), divisor).products, products)

    stack = rng.standard_normal((max(m // _MEMBER[0], 1), *_MEMBER), np.float32)
    fits = (np.linalg.pinv(stack[..., 1:].astype(float)) @ stack[..., :1])[..., 0]

    def fitted(dtype: type) -> Array:
        both = _uploaded(backend, stack.astype(dtype))
        return solve(both[..., 1:], both[..., 0]).x

    yield _Probe("many small fits, float64", lambda: fitted(np.float64), fits)
    yield _Probe("many small fits, float32", lambda: fitted(np.float32), fits, _FITS_IN_SINGLE)

    sparse = scipy.sparse.csr_matrix(np.where(rng.random((m, n)) < 5 / n, A, 0))
    dense = sparse.toarray()

    def on_sparse(name: str, *args: Any) -> Any:
        return getattr(backend, name)(_uploaded(backend, sparse), None, *args)

    yield _Probe("sparse rows", lambda: on_sparse("csr_block", slice(None)), dense)
    yield _Probe("sparse sketch", lambda: on_sparse("csr_sparse_sign", pattern), S @ dense)
    yield _Probe("sparse gradient", lambda: on_sparse("csr_gradient", d_X, d_B)[0], dense.T @ (B - dense @ X))
    yield _Probe("sparse Gram matrix", lambda: on_sparse("csr_normal_equations", d_b)[0], dense.T @ dense)


def _judge_pass(backend: CudaBackend, one: _Probe) -> tuple[float, str | None]:
    error = relative_error(backend.to_host(one.run()), one.expected)
    return error, None if error <= one.tolerance else "that is more than rounding"


def explicit_sketch(pattern: SignPattern, m: int) -> Any:
    """Return the first m columns of S as a SciPy matrix."""
    rows, values = pattern.entries(0, m)
    starts = np.arange(m + 1) * pattern.nnz
    return scipy.sparse.csc_matrix((values.ravel(), rows.ravel(), starts), (pattern.size, m)).tocsr()


def _uploaded(backend: CudaBackend, M: Any) -> Any:
    if isinstance(M, np.ndarray):
        return backend.cupy.asarray(M)
    return import_module("cupyx.scipy.sparse").csr_matrix(M)
