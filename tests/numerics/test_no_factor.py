"""A sparse matrix that is well conditioned needs no factor, whatever its shape, and whatever is empty in it."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from reference import relative_error

import sketchls
from sketchls import RankWarning

N = 30_000  # A dense factor would take 7 GB.


def smoothing(n=N):
    """An identity above a third of the second differences: 2n − 2 rows, and a condition number of 1.7."""
    differences = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    return scipy.sparse.vstack([scipy.sparse.eye_array(n), differences / 3], format="csr")


def with_empty_columns(A, every=1000):
    return A @ scipy.sparse.diags_array((np.arange(A.shape[1]) % every > 0).astype(float))


@pytest.mark.parametrize("rows", [N, N + 50, 2 * N - 2])
def test_fewer_than_twice_as_many_rows_as_columns(rng, rows):
    A, x = smoothing()[:rows], rng.standard_normal(N)
    solution = sketchls.solve(A, A @ x)
    assert solution.sketch_size == 0
    assert relative_error(solution.x, x) < 1e-14


@pytest.mark.parametrize("start", [None, np.ones(N)], ids=["cold", "warm"])
def test_empty_columns_get_zero(rng, start):
    A = with_empty_columns(smoothing())
    x = rng.standard_normal(N) * (np.arange(N) % 1000 > 0)
    with pytest.warns(RankWarning, match=f"rank {N - 30}"):
        solution = sketchls.solve(A, A @ x, x0=start)
    assert solution.sketch_size == 0
    assert not solution.x[::1000].any()
    assert relative_error(solution.x, x) < 1e-14


def test_empty_rows_of_a_wide_matrix_are_left_in_the_residual(rng):
    A = with_empty_columns(smoothing()).T
    x = A.T @ rng.standard_normal(N)
    with pytest.warns(RankWarning, match=f"rank {N - 30}"):
        solution = sketchls.solve(A, A @ x + (np.arange(N) % 1000 == 0))
    assert solution.converged
    assert solution.residual_norm == pytest.approx(30**0.5)
    assert relative_error(solution.x, x) < 1e-13


def test_a_column_that_only_rows_of_no_weight_touch(rng):
    A = scipy.sparse.vstack([scipy.sparse.eye_array(N)] * 2, format="csr")
    x = np.append(0, rng.standard_normal(N - 1))
    with pytest.warns(RankWarning, match=f"rank {N - 1}"):
        solution = sketchls.solve(A, A @ x, weights=np.arange(2 * N) % N > 0)
    assert relative_error(solution.x, x) < 1e-14


def test_a_column_whose_squares_underflow_is_not_empty(rng):
    units = np.append(1e-200, np.ones(1499))
    A, x = smoothing(1500), rng.standard_normal(1500)
    solution = sketchls.solve(A @ scipy.sparse.diags_array(units), A @ x)
    assert relative_error(solution.x * units, x) < 1e-13


@pytest.mark.skipif(sys.platform != "linux", reason="needs another system")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_factor_beyond_the_processs_own_limit_is_refused_beforehand(limit):
    program = f"""
import resource, numpy, psutil, scipy.sparse, sketchls
most = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.{limit}, (most, most))
sketchls.solve(scipy.sparse.eye_array(24_000, 12_000), numpy.ones(24_000), method="gram")
"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False).stderr
    assert "MemoryError: The dense 12,000×12,000 factor needs" in said
