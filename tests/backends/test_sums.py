"""The rounding in a gradient does not grow with the number of rows, on any path. The reference is exact."""

import math

import numpy as np
import pytest
import scipy.sparse
from reference import gaussian

from sketchls._backends import Backend, CpuBackend
from sketchls._backends.cpu import compiler
from sketchls._backends.cpu.sparse import SparseCpuBackend
from sketchls._backends.sums import compensated_sum, sum_of_stack

U = 2.0**-53


def exact_dot(a, b):
    """Halves of 26 bits have exact products (Dekker), and `fsum` rounds only once."""

    def halves(x):
        spread = x * (2.0**27 + 1)
        high = spread - (spread - x)
        return high, x - high

    return math.fsum(np.concatenate([p * q for p in halves(a) for q in halves(b)]).tolist())


def exact_inner(a, r):
    if np.isrealobj(a):
        return exact_dot(a, r)
    parts = np.concatenate([a.real, a.imag])
    return complex(
        exact_dot(parts, np.concatenate([r.real, r.imag])), exact_dot(parts, np.concatenate([r.imag, -r.real]))
    )


def assert_short_chains(G, A, R, chain):
    """In one chain of c random terms the roundings come to about 0.43u√(c/2) times the norm of the terms."""
    A = A.astype(R.dtype)
    errors = []
    for j in range(A.shape[1]):
        c = j % R.shape[1]
        errors.append(abs(G[j, c] - exact_inner(A[:, j], R[:, c])) / np.linalg.norm(A[:, j] * R[:, c]))
    assert np.sqrt(np.mean(np.square(errors))) <= U * (chain / 2) ** 0.5


def fresh(gradient, A, B):
    """With X = 0 the residual is B itself, so all the error is in the sums."""
    return gradient(A, None, np.zeros((A.shape[1], B.shape[1]), B.dtype), B)[0]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("dtype", "k"), [("d", 1), ("f", 3), ("D", 1), ("d", 40), ("D", 40)])
def test_dense_gradients(dtype, k, order, compiled, rng, request):
    if compiled:
        request.getfixturevalue("kernels")
    A = np.asarray(gaussian(rng, (20_011, 13), dtype), order=order)
    B = gaussian(rng, (len(A), k), np.result_type(dtype, float))
    cpu = CpuBackend()
    G = fresh(cpu.gradient, A, B)
    assert_short_chains(G, A, B, 16 if k < 40 else 32)
    np.testing.assert_array_equal(fresh(cpu.gradient_and_residual, A, B), G)


@pytest.mark.parametrize("dtype", "dD")
def test_the_portable_gradient(dtype, rng):
    xp = pytest.importorskip("array_api_strict")
    A, B = gaussian(rng, (20_011, 13), dtype), gaussian(rng, (20_011, 2), dtype)
    A_, X, B_ = xp.asarray(A), xp.asarray(np.zeros((13, 2), dtype)), xp.asarray(B)
    G, _ = Backend(xp, A_.device).gradient(A_, None, X, B_)
    assert_short_chains(np.from_dlpack(G), A, B, 16)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("dtype", "dD")
def test_full_columns_beside_dummies(dtype, compiled, rng, monkeypatch):
    if not compiled:
        monkeypatch.setattr(compiler, "is_available", lambda: False)
    m = 30_000
    full, B = gaussian(rng, (m, 8), dtype), gaussian(rng, (m, 1), dtype)
    dummies = scipy.sparse.csr_array((np.ones(m), (np.arange(m), rng.integers(3000, size=m))))
    cpu = SparseCpuBackend()
    A = cpu.csr(scipy.sparse.hstack([scipy.sparse.csr_array(full), dummies]))
    assert_short_chains(fresh(cpu.csr_gradient, A, B), full, B, 16)


@pytest.mark.slow
@pytest.mark.parametrize("order", "CF")
def test_ten_million_rows(order, rng, kernels):
    """Entries of 26 bits have exact products."""
    A, B = (np.round(rng.uniform(-1, 1, (10_000_000, n)) * 2**26) for n in (3, 1))
    G = fresh(CpuBackend().gradient, np.asarray(A, order=order), B)
    for j, terms in enumerate((A * B).T):
        assert abs(G[j, 0] - math.fsum(terms)) <= 4 * U * np.linalg.norm(terms)


@pytest.mark.parametrize("total", [compensated_sum, lambda stack: sum_of_stack(np, stack)])
def test_totals_survive_cancellation(total, rng):
    terms = rng.standard_normal((500, 6))
    stack = np.vstack([1e6 * terms, rng.standard_normal((1, 6)), -1e6 * terms[::-1]])
    np.testing.assert_allclose(total(stack), stack[500], rtol=8 * U)
