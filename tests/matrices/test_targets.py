"""Many right-hand sides are converted, shifted, scaled and weighted a block at a time, for every kind of A."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from reference import centred_fit, gaussian, householder, relative_error
from scipy.sparse.linalg import LinearOperator

import sketchls
from sketchls._backends.portable import Backend
from sketchls._inputs import Operand, RightHandSide
from sketchls._matrices import Matrix

M, N, K = 600, 5, 24


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(Backend, "block_elements", 2**11)


def column_errors(X, expected):
    peaks = abs(expected).max(axis=0)
    return np.linalg.norm((X - expected) / peaks, axis=0)


def assert_fits_with_everything(convert, rng, method):
    A, w = gaussian(rng, (M, N)), rng.integers(4, size=M)
    A[:, 2] += 1e6
    B = gaussian(rng, (M, K))
    B[:, 1] += 1e9
    B[:, 2:4] *= [1e150, 1e-150]
    solution = sketchls.solve(convert(A), B, intercept=True, weights=w, ridge=2.0, method=method)
    for j in range(5):
        x, c = centred_fit(A, B[:, j], w, 2.0)
        assert column_errors(solution.x[:, j], x) < 1e-12
        assert solution.intercept[j] == pytest.approx(c, rel=1e-11)


METHODS = ["auto", "spir", "direct", "sketch_and_precondition"]


@pytest.mark.parametrize("method", METHODS)
def test_every_step_of_the_preparation(kind, rng, method):
    assert_fits_with_everything(kind, rng, method)


@pytest.mark.parametrize("method", METHODS)
def test_every_step_beside_an_array(small_blocks, rng, method):
    assert_fits_with_everything(np.asarray, rng, method)


@pytest.mark.parametrize("dtype", ["f4", "i2", "c8", "c16"])
def test_targets_of_another_type(kind, rng, dtype):
    A = gaussian(rng, (M, N))
    B = (9 * gaussian(rng, (M, K), complex if dtype[0] == "c" else float)).astype(dtype)
    solution = sketchls.solve(kind(A), B)
    expected = householder(A.astype(complex), B.astype(complex))
    assert relative_error(solution.x, expected) < 1e-13
    assert solution.residual_norm == pytest.approx(np.linalg.norm(B - A @ expected, axis=0), rel=1e-12)


def test_the_norms_are_those_of_the_prepared_columns(small_blocks, rng):
    operand = Operand.of(gaussian(rng, (M, N)))
    scale = rng.random(M)
    B = gaussian(rng, (M, K), np.float32)
    rhs = RightHandSide.of(B, operand, operand.matrix.weighted(scale), False)
    assert isinstance(rhs.B, Matrix)
    np.testing.assert_array_equal(operand.matrix.storage.gather(rhs.B), scale[:, None] * B)
    np.testing.assert_allclose(rhs.norms, np.linalg.norm(scale[:, None] * B, axis=0), rtol=1e-14)


def test_any_library(library, small_blocks, rng):
    A, B, w = gaussian(rng, (M, N)), gaussian(rng, (M, K), np.float32), rng.random(M)
    x = sketchls.solve(library.put(A), library.put(B), weights=w).x
    assert relative_error(library.get(x), householder(A * w[:, None] ** 0.5, B * w[:, None] ** 0.5)) < 1e-13


def test_a_nan_among_many_targets(kind, rng):
    B = gaussian(rng, (M, K), np.float32)
    B[556, 20] = np.nan  # Its weight is not zero.
    with pytest.raises(ValueError, match=r"b\[556, 20\] is NaN"):
        sketchls.solve(kind(gaussian(rng, (M, N))), B, weights=np.arange(M) % 5)


def operator(A):
    return LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, A.__matmul__, A.dtype, A.T.__matmul__)


def chunked(A):
    return pytest.importorskip("dask.array").from_array(A, chunks=(2000, -1))


def made(A):
    return sketchls.Rows(A.__getitem__, A.shape)


def frame(B):
    return pd.DataFrame({j: column.copy() for j, column in enumerate(B.T)}, copy=False)


@pytest.mark.parametrize("options", [{}, {"intercept": True, "weights": np.arange(20_000) % 3}], ids=["plain", "all"])
@pytest.mark.parametrize(
    ("of_A", "of_B"),
    [
        *((convert, np.asarray) for convert in (np.asarray, scipy.sparse.csr_array, operator, made, frame)),
        (chunked, chunked),
        (np.asarray, np.float64),
        (np.asarray, frame),
    ],
)
@pytest.mark.slow
def test_the_targets_are_never_copied_whole(monkeypatch, rng, of_A, of_B, options):
    monkeypatch.setattr(Backend, "block_elements", 2**16)
    B = gaussian(rng, (20_000, 300), np.float32) + np.float32(1000)
    given = of_A(gaussian(rng, (20_000, 20))), of_B(B)
    sketchls.solve(*given, **options)  # loads the kernels
    tracemalloc.start()
    try:
        sketchls.solve(*given, **options)
        assert tracemalloc.get_traced_memory()[1] < getattr(given[1], "nbytes", B.nbytes) / 2
    finally:
        tracemalloc.stop()
