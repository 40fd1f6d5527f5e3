"""`Factorization.preconditioner`, judged by the singular values of AM."""

import numpy as np
import pytest
from reference import gaussian

from sketchls import SparseSign, factorize


def as_it_is_fitted(A, weights, intercept):
    """A with its weights, and centred if there is an intercept; transposed if it is wide."""
    if intercept:
        A = A - np.average(A, axis=0, weights=weights)
    A = A * np.sqrt(weights)[:, None]
    return A if len(A) > A.shape[1] else A.conj().T


def trend_and_dummies(m):
    """Years, their squares and a dummy for every quarter but the first, in order and in raw units."""
    years = 1900 + np.arange(m) / 16
    return np.column_stack([years, years**2, np.eye(4)[np.arange(m) % 4, 1:]])


@pytest.mark.parametrize("sketch", [None, SparseSign(300)], ids=str)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("shape", ["tall", "wide", "wide and complex"])
def test_am_is_nearly_orthonormal(rng, shape, dependent, intercept, sketch):
    A = (
        trend_and_dummies(2000)
        if shape == "tall"
        else gaussian(rng, (2000, 5), complex if "complex" in shape else float)
    )
    if dependent:
        A = np.column_stack([A, A[:, 2]])
    A = A if shape == "tall" else A.T
    weights = 1e6 * rng.uniform(0.5, 2, len(A))
    M = factorize(A, weights=weights, intercept=intercept, sketch=sketch).preconditioner()
    assert M.shape == (min(A.shape), 5 - (intercept and shape != "tall"))
    values = np.linalg.svdvals(as_it_is_fitted(A, weights, intercept) @ M)
    np.testing.assert_allclose(values, 1, atol=1e-6 if sketch is None else 0.3)


@pytest.mark.parametrize("wide", [False, True])
def test_it_is_that_of_the_given_sketch(rng, wide):
    A, S = gaussian(rng, (500, 6), complex), gaussian(rng, (30, 500), complex)
    factorization = factorize(A.conj().T if wide else A, sketch=S)
    np.testing.assert_allclose(np.linalg.svdvals(S @ A @ factorization.preconditioner()), 1, atol=1e-13)


def test_a_ridge_in_an_earlier_solve_leaves_no_trace(rng):
    A = gaussian(rng, (500, 6))
    factorization = factorize(A)
    before = factorization.preconditioner()
    factorization.solve(np.ones(500), ridge=1e3)
    np.testing.assert_array_equal(factorization.preconditioner(), before)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_every_library(library, rng, dtype):
    A = gaussian(rng, (400, 4), dtype)
    M = library.get(factorize(library.put(A)).preconditioner())
    assert M.dtype == dtype
    np.testing.assert_allclose(np.linalg.svdvals(A @ M), 1, atol=0.5)


def test_every_kind_of_matrix(kind):
    A = trend_and_dummies(2000)
    M = factorize(kind(A), intercept=True).preconditioner()
    np.testing.assert_allclose(np.linalg.svdvals((A - A.mean(axis=0)) @ M), 1, atol=0.5)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(0, 3), (5, 0), (9, 2), (2, 9)])
def test_nothing_is_kept_of_zeros(shape, intercept):
    assert factorize(np.zeros(shape), intercept=intercept).preconditioner().shape == (min(shape), 0)
