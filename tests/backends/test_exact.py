"""Gradients with next to no rounding error, at an x where nearly everything cancels. The reference is in fractions."""

import os
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from reference import U, gaussian

from sketchls._backends import CpuBackend
from sketchls._backends.cpu.sparse import SparseCpuBackend

M, N = 1203, 7
fractions = np.vectorize(Fraction, otypes=[object])


def true_gradient(A, x, b):
    """The gradient of the residual once that is rounded, which a change of u·r to b accounts for."""
    A, x, b = (np.asarray(values, complex) for values in (A, x, b))
    real_A = fractions(np.block([[A.real, -A.imag], [A.imag, A.real]]))
    r = fractions(np.concatenate([b.real, b.imag])) - real_A @ fractions(np.concatenate([x.real, x.imag]))
    gradient = (real_A.T @ fractions(r.astype(float))).astype(float)
    return gradient[:N] + 1j * gradient[N:], np.linalg.norm(r.astype(float))


def polynomial_fit(rng, dtype, target_type, noise):
    """Sorted points, columns of very different sizes, and an x that is as good as LAPACK's."""
    A = np.vander(np.linspace(0, 1, M), N) * 10.0 ** rng.integers(-9, 9, N)
    A = (A * gaussian(rng, N, dtype)).astype(dtype)
    units = np.linalg.norm(A, axis=0)
    b = A @ (gaussian(rng, N, target_type) / units) + noise * gaussian(rng, M, target_type)
    return A, np.linalg.lstsq(A / units, b)[0] / units, b


def assert_nearly_exact(found, A, x, b):
    """Ordinary sums would be wrong by u‖a‖‖b‖/√m or more. A residual may be rounded the other way now and then."""
    expected, residual_norm = true_gradient(A, x, b)
    bounds = U * np.linalg.norm(A, axis=0) * (2 * residual_norm + 1e-4 * np.linalg.norm(b)) / M**0.5
    assert np.all(abs(found[:, 0] - expected) <= bounds + 2 * U * abs(expected))


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("dtype", "target_type"), ["dd", "dD", "DD"])
def test_dense(dtype, target_type, order, compiled, rng, request):
    if compiled:
        request.getfixturevalue("kernels")
    A, x, b = polynomial_fit(rng, dtype, target_type, noise=1e-7)
    high, low, squares = CpuBackend().exact_gradient(np.asarray(A, order=order), None, x[:, None], b[:, None])
    assert_nearly_exact(high + low, A, x, b)
    np.testing.assert_allclose(squares, np.linalg.norm(b - A @ x) ** 2, rtol=1e-6)


@pytest.mark.parametrize("order", "CF")
def test_sums_of_whole_numbers_are_exact(order, rng, kernels):
    """With x = 0 only the second product counts. Its terms have 60 bits, and come in several chunks."""
    A, B = rng.integers(-(2**30), 2**30, (40_001, 5)), rng.integers(-(2**30), 2**30, (40_001, 2))
    high, low, _ = CpuBackend().exact_gradient(np.asarray(A, float, order=order), None, np.zeros((5, 2)), B * 1.0)
    assert np.all(fractions(high) + fractions(low) == A.astype(object).T @ B.astype(object))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("size", [1e-290, 1, 1e300])
def test_weights_several_targets_and_extreme_sizes(size, order, rng, kernels):
    A, X, B, s = gaussian(rng, (M, 37)), gaussian(rng, (37, 3)), gaussian(rng, (M, 3)), rng.random(M)
    cpu = CpuBackend()
    with cpu.context():
        high, low, _ = cpu.exact_gradient(np.asarray(A * size, order=order), s, X / size, B)
    weighted = s[:, None] * A
    np.testing.assert_allclose((high + low) / size, weighted.T @ (B - weighted @ X), rtol=0, atol=1e-10)


@pytest.mark.parametrize("dtype", "dD")
def test_sparse(dtype, rng):
    pytest.importorskip("numba")
    A, x, b = polynomial_fit(rng, dtype, dtype, noise=1e-7)
    G, _ = SparseCpuBackend().csr_gradient(scipy.sparse.csr_array(A), None, x[:, None], b[:, None])
    assert_nearly_exact(G, A, x, b)


@pytest.mark.slow
def test_on_a_processor_with_no_fused_multiply_add(tmp_path):
    """Numba is told to compile for the plainest processor of its family, and the tests above run again."""
    pytest.importorskip("numba")
    chosen = [f"{__file__}::{name}" for name in ("test_dense[d-d-C-True]", "test_dense[d-d-F-True]", "test_sparse[d]")]
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-m", "pytest", "-q", *chosen], env=environment, capture_output=True)
    assert run.returncode == 0, run.stdout.decode()
