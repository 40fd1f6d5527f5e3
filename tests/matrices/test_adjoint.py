"""The test of an operator's adjoint: slight errors are found, and rounding is not taken for one."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from designs import DESIGNS, design
from scipy.sparse.linalg import LinearOperator

import sketchls
from sketchls._inputs import Operand


def operator(A, adjoint_of=None):
    B = A if adjoint_of is None else adjoint_of
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: B.conj().T @ y, dtype=A.dtype)


def smoothing(n):
    differences = scipy.sparse.eye_array(n - 1, n, k=1) - scipy.sparse.eye_array(n - 1, n)
    return scipy.sparse.vstack([scipy.sparse.eye_array(n), differences], format="csr")


@pytest.mark.parametrize("n", [3, 200, 100_000])
@pytest.mark.parametrize("entry", [0, -1])
def test_one_forgotten_entry_is_refused(n, entry):
    A = smoothing(n)
    flawed = A.copy()
    flawed.data[entry] = 0
    with pytest.raises(ValueError, match="not the adjoint"):
        sketchls.solve(operator(A, flawed), np.ones(A.shape[0]))


@pytest.mark.parametrize("dtype", [float, complex])
def test_large_columns_do_not_hide_an_error_in_a_small_one(dtype):
    A, b = design("powers", 300, 5, dtype=dtype)
    flawed = A.copy()
    flawed[:30, 0] = 0
    with pytest.raises(ValueError, match="not the adjoint"):
        sketchls.solve(operator(A, flawed), b)


def test_an_approximate_adjoint_is_warned_of(rng):
    A = rng.standard_normal((300, 10))
    with pytest.warns(sketchls.ConvergenceWarning, match="not quite the adjoint"):
        Operand.of(operator(A, A + 1e-6 * rng.standard_normal(A.shape)))


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("shape", [(400, 12), (12, 400), (3, 2)])
@pytest.mark.parametrize("computed_in", [np.float64, np.float32])
def test_a_true_adjoint_passes_in_any_precision(name, shape, computed_in):
    """The operator says float64, whatever it computes in."""
    A = design(name, *shape, span=1)[0].astype(computed_in)
    products = (lambda x: A @ x.astype(computed_in), lambda y: y.astype(computed_in) @ A)
    assert Operand.of(LinearOperator(A.shape, *products, dtype=float)).matrix.shape == A.shape


@pytest.mark.parametrize("computed_in", [np.float64, np.float32])
def test_a_transform_with_columns_of_mere_rounding_passes(computed_in):
    kept = np.arange(4096) % 3 > 0

    def there_and_back(x):
        return scipy.fft.irfft(scipy.fft.rfft(x.astype(computed_in)))

    A = LinearOperator(
        (4096, 4096), lambda x: kept * there_and_back(x), lambda y: there_and_back(kept * y), dtype=float
    )
    assert Operand.of(A).matrix.shape == A.shape
