"""The distance from the true x, beside that of LAPACK's Householder QR in the data's own precision."""

from contextlib import contextmanager
from itertools import product

import numpy as np
import pytest
import scipy.sparse
from cuda_passes import arrange, sparse_class
from cuda_problems import ITERATIVE, SKETCH, assert_solves, conditioned, problem
from forced import force_route
from reference import householder, true_backward_error

import sketchls
from sketchls._backends.cuda import CudaBackend
from sketchls._solver.routes import Gram, SingleGram

M = 2000
N = 12
CONDITIONS = {"float64": [1e1, 1e5, 1e10], "float32": [1e1, 1e3, 1e5], "complex64": [1e1, 1e3]}


@pytest.fixture
def term_types(monkeypatch):
    """The types in which the entries of A have been multiplied, in gradients."""
    types = set()
    term_type = CudaBackend._term_type

    def spy(backend, A):
        types.add(term_type(backend, A).name)
        return term_type(backend, A)

    monkeypatch.setattr(CudaBackend, "_term_type", spy)
    return types


def place(cupy, A, layout):
    if layout == "sparse":
        return sparse_class("csr_matrix")(scipy.sparse.csr_matrix(A))
    return arrange(cupy, A, layout)


@pytest.fixture
def error_ratio(cupy, benchmarks):
    """Return a function that solves, checks the certificate, and gives the last x's error over Householder's."""
    exact = benchmarks("exact")

    def error_ratio(A, B, layout):
        solution = sketchls.solve(place(cupy, A, layout), cupy.asarray(B), sketch=SKETCH)
        assert solution.converged
        b = B.reshape(len(A), -1)[:, -1]
        x = solution.x.get().reshape(A.shape[1], -1)[:, -1]
        u = np.finfo(x.dtype).eps / 2
        backward_error = true_backward_error(A, b, x)
        assert backward_error <= 2 * u
        assert backward_error <= 2 * cupy.asnumpy(solution.backward_error).ravel()[-1] + u / 2

        true = exact.true_solution(A, b)
        least = 2 * u * np.linalg.norm(x)  # Two roundings of x itself count as no error.
        return true.distance(x) / max(true.distance(householder(A, b)), least)

    return error_ratio


def geometric_mean(values):
    return np.exp(np.mean(np.log(np.maximum(values, 0.01))))  # One lucky hit must not outweigh the rest.


each_way = pytest.mark.parametrize(
    ("dtype", "layout", "route", "k"),
    [
        ("float64", "columns", Gram(), 1),
        ("float64", "rows", None, 1),
        ("float64", "sparse", None, 1),
        ("float64", "rows", None, 9),
        ("float32", "rows", SingleGram(), 1),
        ("float32", "columns", None, 1),
        ("float32", "rows", SingleGram(), 9),
        ("complex64", "rows", None, 1),
    ],
    ids=lambda x: x if isinstance(x, str | int) else type(x).__name__.replace("NoneType", "sketch"),
)
"""None stands for a sketch. A Gram matrix that proves too coarse hands a problem of this size to Householder QR."""


@each_way
def test_the_forward_error_is_below_householders(error_ratio, monkeypatch, dtype, layout, route, k):
    if route is not None:
        force_route(monkeypatch, route)
    kinds = enumerate(product(CONDITIONS[dtype], [0, 1e-3, 1]))
    problems = (conditioned(cond, dtype, M, N, residual, k, seed) for seed, (cond, residual) in kinds)
    ratios = [error_ratio(A, B, layout) for A, B in problems]
    assert geometric_mean(ratios) <= 0.7


@each_way
@pytest.mark.parametrize("kind", ["rotated", "polynomial"])
def test_a_large_residual_does_not_spoil_it(error_ratio, monkeypatch, kind, dtype, layout, route, k):
    """The error is then all the gradient's rounding, magnified by κ². Householder's varies a hundredfold by seed."""
    if route is not None:
        force_route(monkeypatch, route)
    ratios = []
    for seed in range(10):
        A, B = conditioned(CONDITIONS[dtype][1], dtype, M, N, 1, k, seed)
        if kind == "polynomial":
            points = np.random.default_rng(seed).random(M)
            A = np.vander(points, 9 if dtype == "float64" else 5).astype(dtype)
        ratios.append(error_ratio(A, B, layout))
    assert geometric_mean(ratios) <= 2


@pytest.mark.parametrize("method", ["auto", *ITERATIVE])
def test_float32_data_get_float32_arithmetic(cupy, term_types, method):
    A, b = conditioned(1e3, "float32")
    weights = 1 + np.arange(len(b)) % 3
    solution = sketchls.solve(cupy.asarray(A), cupy.asarray(b), method=method, sketch=SKETCH, weights=weights**2)
    assert solution.converged
    assert "float32" in term_types or method == "sketch_and_apply"  # which iterates on a matrix of its own
    roots = weights.astype("float32")
    assert_solves(cupy, solution.x, roots[:, None] * A, roots * b)


@pytest.mark.parametrize("reason", ["a double b", "a start", "a fill value", "a crushing ridge", "a tiny column"])
def test_double_arithmetic_is_kept_where_single_would_fail(cupy, term_types, reason):
    A, b = problem("float32")
    options = {"sketch": SKETCH}
    if reason == "a double b":
        b = b.astype(float)
    elif reason == "a start":
        options["x0"] = np.full(12, 1e38)
    elif reason == "a fill value":
        A[0] = 3e38
        b *= 1000
        options["weights"] = np.arange(len(b))
    elif reason == "a crushing ridge":
        A *= 1e-35
        b *= 1e-7
        options["ridge"] = 1e-12
    else:
        A[:, 0] *= 1e-30
    x = sketchls.solve(cupy.asarray(A), cupy.asarray(b), **options).x.get()
    assert term_types == {"float64"}
    expected = sketchls.solve(A, b, **options).x
    np.testing.assert_allclose(x, expected, rtol=1e4 * np.finfo(x.dtype).eps)


@contextmanager
def largest_arrays(cupy, monkeypatch):
    """Yield a dictionary that receives the bytes of the largest allocation and download within the context."""
    largest = {"allocation": 0, "download": 0}
    to_host = CudaBackend.to_host

    def download(backend, x):
        largest["download"] = max(largest["download"], x.nbytes)
        return to_host(backend, x)

    def allocate(size):
        largest["allocation"] = max(largest["allocation"], size)
        return cupy.get_default_memory_pool().malloc(size)

    monkeypatch.setattr(CudaBackend, "to_host", download)
    if hasattr(cupy.cuda, "using_allocator"):
        with cupy.cuda.using_allocator(allocate):
            yield largest
    else:
        from standin.device import GPU

        GPU.reset()
        yield largest
        largest["allocation"] = GPU.largest_allocation


@pytest.mark.parametrize("route", [Gram(), SingleGram(), None], ids=["Gram", "SingleGram", "sketch"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_many_targets_need_neither_copies_nor_downloads(cupy, monkeypatch, dtype, route):
    """Beside the inputs, nothing larger than a few blocks is ever on the device."""
    monkeypatch.setattr(CudaBackend, "block_elements", 2**13)
    if route is not None:
        force_route(monkeypatch, route)
    A, B = problem(dtype, m=4000, n=6, k=(40,))
    on_device = cupy.asarray(A), cupy.asarray(B)
    with largest_arrays(cupy, monkeypatch) as largest:
        X = sketchls.solve(*on_device, sketch=sketchls.SparseSign(200)).x
    assert largest["allocation"] <= 2 * 8 * 2**13 < B.nbytes / 4
    assert largest["download"] <= 300 * B.shape[1] * 8  # a sample of its rows, to look for heavy ones
    assert_solves(cupy, X, A, B)
