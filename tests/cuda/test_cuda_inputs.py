"""Whole solves with CuPy's sparse matrices and linear operators."""

from importlib import import_module

import numpy as np
import pytest
import scipy.sparse
from cuda_passes import TYPES, csr_case
from cuda_problems import SKETCH, assert_solves, problem, routes

import sketchls


def sparse(name, dense):
    return getattr(import_module("cupyx.scipy.sparse"), name)(getattr(scipy.sparse, name)(dense))


def sparse_problem(*args, **kwargs):
    A, b = problem(*args, **kwargs)
    return A * (np.random.default_rng(1).random(A.shape) < 0.3), b


def operator(cupy, A, *, adjoint=True):
    A = cupy.asarray(A)
    return import_module("cupyx.scipy.sparse.linalg").LinearOperator(
        A.shape,
        matvec=lambda x: A @ x,
        rmatvec=(lambda y: A.conj().T @ y) if adjoint else None,
        dtype=A.dtype,
    )


@routes
@pytest.mark.parametrize("dtype", TYPES)
def test_sparse_types(cupy, dtype, route):
    A, b = sparse_problem(dtype, k=(2,))
    assert_solves(cupy, sketchls.solve(sparse("csr_array", A), cupy.asarray(b), **route).x, A, b)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", ["coo_array", "csc_matrix", "csr_matrix"])
def test_sparse_formats(cupy, name, wide):
    A, b = sparse_problem("complex128", *((12, 1500) if wide else ()))
    assert_solves(cupy, sketchls.solve(sparse(name, A), cupy.asarray(b), sketch=SKETCH).x, A, b)


@routes
def test_duplicates_are_summed_but_not_in_place(cupy, backend, route):
    case = csr_case(backend, (1500, 12), index="int64", k=1, optional=False)
    A, b = case.matrix, problem()[1]
    data, weights = A.data.get(), np.arange(1500) % 3.0
    x = sketchls.solve(A, cupy.asarray(b), weights=cupy.asarray(weights**2), **route).x
    assert_solves(cupy, x, weights[:, None] * case.A, weights * b)
    np.testing.assert_array_equal(A.data.get(), data)


def test_a_sparse_nan_is_located(cupy):
    A, b = sparse_problem()
    A[1200, 5] = np.nan
    with pytest.raises(ValueError, match=r"A\[1200, 5\] is NaN"):
        sketchls.solve(sparse("csr_array", A), cupy.asarray(b))


@routes
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_linear_operator(cupy, dtype, wide, route):
    A, b = problem(dtype, *((12, 1500) if wide else ()))
    assert_solves(cupy, sketchls.solve(operator(cupy, A), cupy.asarray(b), **route).x, A, b)


def test_an_operator_without_an_adjoint_is_refused(cupy):
    A, b = problem()
    with pytest.raises(TypeError, match="rmatvec"):
        sketchls.solve(operator(cupy, A, adjoint=False), cupy.asarray(b), sketch=SKETCH)
