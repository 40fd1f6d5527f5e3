"""`lstsq` against NumPy's."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import gaussian, relative_error

from sketchls import lstsq
from sketchls.problems import random_problem

pytestmark = pytest.mark.parametrize("short_cut", [False, True], indirect=True)

DTYPES = st.sampled_from(["float32", "float64", "complex64", "complex128", "int64"])
SIZES = st.integers(0, 12)


@settings(max_examples=400, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(
    shape=st.one_of(st.tuples(SIZES, SIZES), st.tuples(st.just(2500), SIZES), st.tuples(SIZES, st.just(2500))),
    rank=SIZES,
    rhs=st.sampled_from([(), (0,), (1,), (3,)]),
    dtypes=st.tuples(DTYPES, DTYPES),
    rcond=st.sampled_from([None, 1e-9, 0.3]),
    singular_values=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_agrees_with_numpy(shape, rank, rhs, dtypes, rcond, singular_values, seed):
    rng = np.random.default_rng(seed)
    # Whole numbers, so that the rank is exact in every type.
    left, right = (np.round(9 * gaussian(rng, part, dtypes[0])) for part in ((shape[0], rank), (rank, shape[1])))
    A, b = left @ right, 9 * gaussian(rng, (shape[0], *rhs), dtypes[1])
    x, residuals, rank, s = lstsq(A, b, rcond, singular_values=singular_values)
    expected = np.linalg.lstsq(A, b, rcond)
    assert rank == expected[2]
    cond = expected[3][0] / expected[3][rank - 1] if rank else 1
    tolerance, size = 200 * np.finfo(x.dtype).eps * cond, np.linalg.norm(b)
    reach = cond * size / expected[3][0] if rank else 0
    np.testing.assert_allclose(x, expected[0], rtol=0, atol=tolerance * reach, strict=True)
    np.testing.assert_allclose(residuals, expected[1], rtol=0, atol=tolerance * size**2, strict=True)
    if singular_values:
        np.testing.assert_allclose(s, expected[3], rtol=0, atol=tolerance * s.max(initial=0), strict=True)
    else:
        assert s is None


@pytest.mark.parametrize("rcond", [None, -1, 0, 1, 5.0])
def test_cutoffs(rcond):
    A, b, _, _ = random_problem(3000, 12, cond=1e14, residual_norm=0)
    x, _, rank, _ = lstsq(A, b, rcond)
    assert rank == np.linalg.lstsq(A, b, rcond)[2]
    assert relative_error(A @ x, b) < 1e-11


@pytest.mark.parametrize(
    ("a", "b"), [((4,), (4,)), ((2, 4, 3), (4,)), ((4, 3), (5,)), ((4, 3), (4, 1, 1)), ((4, 3), ())]
)
def test_shape_errors_are_linalg_errors(a, b):
    with pytest.raises(np.linalg.LinAlgError, match="shape"):
        lstsq(np.ones(a), np.ones(b))


@pytest.mark.parametrize(
    "rcond",
    [0, -0.0, False, np.False_, np.int8(0), np.inf, np.float32(1e-9), np.array(1e-9), np.array(0), np.array(-1)],
)
def test_rcond_is_read_as_numpy_reads_it(rcond):
    """The powers' singular values span 1e21, so each reading of the cutoff gives another rank."""
    A = np.vander(np.linspace(1, 900, 45), 8)
    b = np.cos(np.arange(45))
    assert lstsq(A, b, rcond)[2] == np.linalg.lstsq(A, b, rcond)[2] < 8


@pytest.mark.parametrize("rcond", [np.nan, "0.1", 1e-3j, np.array([1e-3, 1e-3])])
def test_an_rcond_that_is_no_real_number_is_refused(rcond):
    with pytest.raises((TypeError, ValueError), match="rcond"):
        lstsq(np.eye(3), np.ones(3), rcond)


@pytest.mark.parametrize("form", [np.asarray, list, np.ndarray.tolist])
def test_a_stack_is_sent_to_solve(form):
    with pytest.raises(np.linalg.LinAlgError, match=r"sketchls\.solve"):
        lstsq(form(np.ones((2, 4, 3))), np.ones((2, 4)))
