"""Design matrices as people build them, and the forward error, on a GPU."""

import numpy as np
import pytest
import rounded
import scipy.sparse
from cuda_passes import sparse_class
from designs import DESIGNS, assert_fits, design

import sketchls

pytestmark = pytest.mark.filterwarnings("ignore::sketchls.RankWarning", "ignore::sketchls.NoiseWarning")


@pytest.mark.parametrize(
    ("dtype", "is_sparse"), [("float64", False), ("float32", False), ("float64", True), ("float32", True)]
)
@pytest.mark.parametrize("name", DESIGNS)
def test_the_fit_is_as_good_as_lapacks(cupy, name, dtype, is_sparse):
    for shape in (300, 26), (14, 30):
        A, b = design(name, *shape, noise=1e-3 * is_sparse, dtype=dtype)
        on_device = sparse_class("csr_matrix")(scipy.sparse.csr_matrix(A)) if is_sparse else cupy.asarray(A)
        solution = sketchls.solve(on_device, cupy.asarray(b))
        assert solution.converged
        assert_fits(A, b, solution.x.get())


@rounded.needs_long_double
@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize(
    "maker", [rounded.uneven_columns, rounded.with_ridge, rounded.with_intercept, rounded.low_rank, rounded.heavy_rows]
)
def test_the_forward_error_is_on_the_high_side(cupy, rng, maker, dtype):
    ratios = []
    for shape, residual, method in ((600, 8), 0, "auto"), ((600, 8), 1, "spir"), ((8, 60), 0, "auto"):
        problem = maker(rng, *shape, 100, residual, dtype)
        solution = sketchls.solve(cupy.asarray(problem.A), cupy.asarray(problem.b), method=method, **problem.options)
        ratios.append(solution.forward_error / problem.error(solution.x.get()))
    assert 1 < min(ratios) <= 30
